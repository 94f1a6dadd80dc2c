"""Which real pattern function and which phase factor make up each element of ρ.

    f_mn = F_mn(X, θ) · exp(i (m − n)·ψ)                                                (Eq. 28)

F depends on m and n only through δ = |m − n| and ν = min(m, n), mode by mode. A *class* is one δ. Its rows of F
are its values of ν, and its *waves* are cos and sin of d·ψ for the signed steps d = ±δ_j. Every pair of a row
and a wave of one class is one output: the real or imaginary part of ⟨ν + d₊|ρ|ν + d₋⟩, where d₊ = max(d, 0) and
d₋ = max(−d, 0).
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels.pattern import PatternFunctions, row_products
from mmtomo_cli.sphere.coordinates import cos_sin


class Layout:
    """The outputs of one triangle of ρ, class by class, with rows of F slowest.

    row, column, imaginary: (outputs,) the element, as places in the Fock basis, and 1 for its imaginary part.
    difference: (outputs,) its |m| − |n|.
    classes: for each class, its slice of the rows of F and its slice of the waves.
    steps: (waves, N) the d of each wave. is_sine: (waves,) 1 for sin(d·ψ), 0 for cos(d·ψ).
    """

    def __init__(self, functions: PatternFunctions) -> None:
        strides = functions.cutoff ** np.arange(functions.modes - 1, -1, -1)
        self.classes: list[tuple[slice, slice]] = []
        waves: list[tuple[tuple[int, ...], int]] = []
        elements = []
        for delta, start, stop in zip(functions.classes, functions.bounds, functions.bounds[1:], strict=False):
            own = _waves(delta)
            self.classes.append((slice(start, stop), slice(len(waves), len(waves) + len(own))))
            waves += own
            steps, is_sine = map(np.array, zip(*own, strict=True))
            lower = (functions.nu[start:stop] @ strides)[:, None]
            row, column = lower + steps.clip(0) @ strides, lower + (-steps).clip(0) @ strides
            elements.append([row.ravel(), column.ravel(), *np.tile([is_sine, steps.sum(axis=1)], stop - start)])
        self.row, self.column, self.imaginary, self.difference = np.hstack(elements)
        self.steps, self.is_sine = map(np.array, zip(*waves, strict=True))
        self._deltas = functions.classes

    def waves(self, psi: Array | None, count: int) -> Iterator[Array]:
        """The waves (waves, S) of each class in turn, at `count` settings with phases (S, N)."""
        yield np.ones((1, count))
        if psi is None or len(self.classes) == 1:
            return
        # exp(±i δ ψ_j) as (δ − 1, mode, sign, S).
        turns = np.empty((self.steps.max(), psi.shape[1], 2, count), complex)
        turns[0, :, 0].real, turns[0, :, 0].imag = cos_sin(np.ascontiguousarray(psi.T))
        np.conjugate(turns[0, :, 0], out=turns[0, :, 1])
        for step in range(1, len(turns)):
            np.multiply(turns[step - 1], turns[0], out=turns[step])
        for delta in self._deltas[1:]:
            leading, *others = (turns[step - 1, mode] for mode, step in enumerate(delta) if step)
            exponentials = row_products([leading[:1], *others])
            yield np.stack([exponentials.real, exponentials.imag], axis=1).reshape(-1, count)


def _waves(delta: tuple[int, ...]) -> list[tuple[tuple[int, ...], int]]:
    """The pairs (d, is_sine) of a class. −d gives the conjugate element, so only d with a leading + is kept."""
    signed = list(itertools.product(*[(step, -step) if step else (0,) for step in delta]))
    return [(d, is_sine) for d in signed[: max(len(signed) // 2, 1)] for is_sine in ((0, 1) if any(d) else (0,))]
