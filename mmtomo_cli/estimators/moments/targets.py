"""Which moments to estimate, and the form in which both methods return them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.kernels import polynomials

MomentName = str | tuple[Sequence[int], Sequence[int]]
ROWS_AT_ONCE = 256
"""At tens of modes, a matrix with a row for each moment is large, so its products are formed in parts."""


def parse_moment(name: MomentName, modes: int) -> tuple[int, ...]:
    """`1,0:0,1` or ((1, 0), (0, 1)) as the exponents m followed by n."""
    try:
        halves = [half.split(",") for half in name.split(":")] if isinstance(name, str) else name
        m, n = ([int(str(power)) for power in half] for half in halves)
    except (TypeError, ValueError):
        raise UsageError(f"--moment needs M:N, whole numbers for each mode such as 1,0:0,1; got {name!r}") from None
    if len(m) != modes or len(n) != modes or min(m + n) < 0 or not any(m + n):
        raise UsageError(f"--moment {name!r} needs {modes} exponent(s) on each side, none negative and not all zero")
    return (*m, *n)


def moment_name(powers: Array) -> str:
    """The inverse of `parse_moment`."""
    return ":".join(",".join(map(str, half)) for half in np.reshape(powers, (2, -1)))


def all_moments(modes: int, order: int, phase_averaged: bool) -> Array:
    """Exponents (K, 2N) of every moment of order 1 … `order`; only those with m = n if phase-averaged."""
    if phase_averaged:
        parts = [np.tile(polynomials.exponents(modes, half), 2) for half in range(1, order // 2 + 1)]
    else:
        parts = [polynomials.exponents(2 * modes, degree) for degree in range(1, order + 1)]
    return np.concatenate([np.zeros((0, 2 * modes), int), *parts])


@dataclass(frozen=True)
class Targets:
    """Distinct moments, lowest order first, with one of each conjugate pair.

    powers: (K, 2N), m beside n. ordering: (K,). core: the ones whose covariance is wanted.
    """

    powers: Array
    ordering: Array
    core: Array

    @property
    def orders(self) -> Array:
        return self.powers.sum(axis=1)


@dataclass(frozen=True)
class Estimates:
    """value: complex (K,). variance: (2, K), of the real and imaginary parts. determined: (K,).

    root: a square root (R, 2 core) of the covariance of the core's parts, each real one followed by its imaginary one.
        It comes once, a few rows at a time.
    unseen: (PROBES, 2 core) random changes of those parts that no setting would notice; zero if there are none.
    """

    value: Array
    variance: Array
    determined: Array
    root: Iterator[Array]
    unseen: Array


def in_parts(*matrices: Array) -> Iterator[Array]:
    """Their rows, `ROWS_AT_ONCE` at a time."""
    for matrix in matrices:
        for start in range(0, max(len(matrix), 1), ROWS_AT_ONCE):
            yield matrix[start : start + ROWS_AT_ONCE]
