"""The designs that `simulate` offers: which settings to measure, and how often."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.kernels.quadrature import gauss_jacobi_nodes
from mmtomo_cli.limits import MAX_ORDER, MAX_SHOTS, check_range
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.axis_rules import Axis
from mmtomo_cli.sphere.rows import Settings

_TAKES = {
    "gauss": ("angles", "phases"),
    "paper-q": ("angles", "phases"),
    "paper-moments": ("angles", "phases"),
    "random": ("settings",),
    "sobol": ("settings",),
    "minimal": ("order",),
    "pairs": ("phases",),
    "balanced-pairs": ("phases",),
}
_GAUSS_SIZES = {1: (1, 48), 2: (10, 21), 3: (7, 13), 4: (4, 7), 5: (3, 5), 6: (2, 5)}
_PAPER_SHOTS = {"paper-q": 50, "paper-moments": 200}
_DEFAULT_RECORDS = 1_000_000
_MAX_SETTINGS = 1 << 30


@dataclass(frozen=True)
class Design:
    """`size` settings. `angles(first, stop)` gives θ and ψ side by side.

    shots: at each setting, or 0 if they differ; `counts` (size,) then has them.
    """

    name: str
    modes: int
    size: int
    shots: int
    angles: Callable[[int, int], Array]
    counts: Array | None = None

    @cached_property
    def _offsets(self) -> Array:
        return np.append(0, np.cumsum(np.asarray(self.counts)))

    def records_before(self, row: int) -> int:
        """The shots of rows [0, row)."""
        return row * self.shots if self.counts is None else int(self._offsets[row])

    def runs(self) -> list[tuple[int, int, int]]:
        """(first, stop, shots) of each run of rows with equal shots."""
        if self.counts is None:
            return [(0, self.size, self.shots)]
        edges = [0, *(np.flatnonzero(np.diff(self.counts)) + 1).tolist(), self.size]
        return [(first, stop, int(self.counts[first])) for first, stop in pairwise(edges)]

    def settings(self, first: int, stop: int) -> Settings:
        """Rows [first, stop)."""
        table = self.angles(first, stop)
        psi = table[:, self.modes - 1 :] if table.shape[1] >= self.modes else None
        count = np.full(stop - first, self.shots) if self.counts is None else self.counts[first:stop]
        return Settings(table[:, : self.modes - 1], psi, count)


def make_design(
    name: str,
    modes: int,
    *,
    angles: int | None = None,
    phases: int | None = None,
    settings: int | None = None,
    order: int | None = None,
    shots: int | None = None,
    phase_averaged: bool = False,
    seed: int = 0,
) -> Design:
    """A design by name. Sizes left out get defaults that give about a million records."""
    if name not in _TAKES:
        raise UsageError(f"unknown design {name!r}; choose from {', '.join(_TAKES)}")
    sizes = {"angles": angles, "phases": phases, "settings": settings, "order": order}
    highest = {"angles": 2000, "phases": 10**8, "settings": _MAX_SETTINGS, "order": MAX_ORDER}
    for key, value in sizes.items():
        if value is not None:
            if key not in _TAKES[name]:
                raise UsageError(f"design {name} takes --{' and --'.join(_TAKES[name])}, not --{key}")
            sizes[key] = check_range(f"--{key}", value, 1, highest[key])
    angles, phases, settings, order = sizes.values()
    if shots is not None:
        shots = check_range("--shots", shots, 1, MAX_SHOTS)
    columns = modes - 1 if phase_averaged else 2 * modes - 1
    if name in ("random", "sobol"):
        size = settings or max(_DEFAULT_RECORDS // (shots or 1), 1000)
        cube = _sobol_cube(columns, seed) if name == "sobol" and columns else partial(_random_cube, columns, seed)
        return Design(name, modes, size, shots or 1, lambda first, stop: _onto_sphere(cube(first, stop), modes))
    if name == "minimal":
        table = _fewest_settings(modes, order or 2, phase_averaged)
        size = len(table)
        return Design(name, modes, size, shots or -(-_DEFAULT_RECORDS // size), lambda a, b: table[a:b])
    if name in ("pairs", "balanced-pairs"):
        check_memory(160.0 * modes**3 * (phases or 3), "this design", "lower --phases")
        z = pixels_and_pairs(modes, phases or 3, balanced=name != "pairs")
        z = np.unique(np.abs(z).round(15), axis=0) + 0j if phase_averaged else z
        return listed_design(name, z, np.full(len(z), shots or -(-_DEFAULT_RECORDS // len(z))), phase_averaged)
    axes = grid_axes(name, modes, angles, phases)
    size = math.prod(map(len, axes[:columns]))
    if size > _MAX_SETTINGS:
        raise UsageError(f"this grid has {size:.3g} settings, over {_MAX_SETTINGS:.3g}; use --design sobol")
    if name in _PAPER_SHOTS:
        usual = _PAPER_SHOTS[name] * math.prod(map(len, axes[columns:]))
    else:
        usual = max(-(-_DEFAULT_RECORDS // size), 2)
    return Design(name, modes, size, shots or usual, partial(_grid_rows, axes[:columns]))


def listed_design(name: str, z: Array, shots: Array, phase_averaged: bool = False) -> Design:
    """The settings z (S, N) with their shots (S,)."""
    table = np.hstack(coordinates.angles(z)[: 1 if phase_averaged else 2])
    common = int(shots[0]) if shots.min() == shots.max() else 0
    return Design(name, z.shape[1], len(z), common, lambda first, stop: table[first:stop], None if common else shots)


def pixels_and_pairs(modes: int, phases: int = 3, *, balanced: bool = False) -> Array:
    """z (N² · phases, N): each e_j, (e_j + e_k)/√2 and (e_j + i e_k)/√2, at overall phases over half a turn.

    balanced: with (e_j − e_k)/√2 and (e_j − i e_k)/√2 too. For any state, the variances at (e_j ± e_k)/√2 add up to
    those at e_j and e_k, so an LO whose power depends on the setting shows.
    """
    factors = (1, 1j, -1, -1j) if balanced else (1, 1j)
    unit, (first, second) = np.eye(modes), np.triu_indices(modes, 1)
    pairs = np.stack([unit[first] + factor * unit[second] for factor in factors], axis=1) / math.sqrt(2)
    return at_phases(np.concatenate([unit, pairs.reshape(-1, modes)]), phases)


def at_phases(shapes: Array, phases: int) -> Array:
    """Each of the shapes (K, N) at this many overall phases over half a turn, (K · phases, N)."""
    turns = np.exp(-1j * np.pi * np.arange(phases) / phases)
    # Adding zero turns −0 into 0, so that a dark pixel has the phase 0.
    return (shapes[:, None] * turns[:, None]).reshape(-1, shapes.shape[1]) + 0.0


def grid_axes(name: str, modes: int, angles: int | None, phases: int | None) -> list[Array]:
    """The nodes of each θ and then each ψ, for `gauss` or one of the paper's designs."""
    if name in _PAPER_SHOTS:
        theta, psi = (np.arange(1, count + 1) * np.pi / count for count in (angles or 10, phases or 10))
        if name == "paper-q":
            theta, psi = theta / 2, psi * 2
        return [theta] * (modes - 1) + [psi] * modes
    usual = _GAUSS_SIZES.get(modes, (2, 3))
    angles, phases = angles or usual[0], phases or usual[1]
    nodes = [np.arcsin(np.sqrt(gauss_jacobi_nodes(angles, modes - 2 - axis))) for axis in range(modes - 1)]
    turn = np.arange(phases) * 2 * np.pi / phases
    # An even count over a full turn in every phase would measure each setting twice, as z and −z.
    return [*nodes, turn / 2 if modes == 1 or phases % 2 == 0 else turn, *[turn] * (modes - 1)]


@dataclass(frozen=True)
class Grid:
    """The design `gauss` for N modes."""

    modes: int
    angles: int
    phases: int

    @property
    def size(self) -> int:
        return int(self.angles ** (self.modes - 1) * self.phases**self.modes)

    @property
    def axes(self) -> list[Array]:
        return grid_axes("gauss", self.modes, self.angles, self.phases)

    def settings(self, phase_averaged: bool = False) -> tuple[Settings, Array]:
        """All its settings, or only each combination of the θ; and their shares (S,) of the sphere."""
        axes, weight = self.axes[: self.modes - 1 if phase_averaged else None], np.ones(1)
        for axis, nodes in enumerate(axes[: self.modes - 1]):
            weight = np.outer(weight, Axis(np.pi, self.modes - 1 - axis, True).weights(nodes)).ravel()
        turns = 1 if phase_averaged else self.phases**self.modes
        design = Design("gauss", self.modes, len(weight) * turns, 1, partial(_grid_rows, axes))
        return design.settings(0, design.size), np.repeat(weight / turns, turns)


def _grid_rows(axes: list[Array], first: int, stop: int) -> Array:
    """Rows [first, stop) of the product of the axes, the first slowest."""
    table, index = np.empty((stop - first, len(axes))), np.arange(first, stop)
    for column in reversed(range(len(axes))):
        index, level = np.divmod(index, len(axes[column]))
        table[:, column] = axes[column][level]
    return table


def _random_cube(columns: int, seed: int, first: int, stop: int) -> Array:
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(0,)))
    bits.advance(first * columns)
    return np.random.Generator(bits).random((stop - first, columns))


def _sobol_cube(columns: int, seed: int) -> Callable[[int, int], Array]:
    """Scrambled Sobol points. Calls must come in rising order, from one thread."""
    import warnings

    from scipy.stats import qmc

    sequence = qmc.Sobol(columns, seed=seed)

    def points(first: int, stop: int) -> Array:
        if first != sequence.num_generated:
            sequence.reset()
            if first:
                sequence.fast_forward(first)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return np.asarray(sequence.random(stop - first))

    return points


def _onto_sphere(cube: Array, modes: int) -> Array:
    """Angles that are uniform on the sphere when `cube` is uniform: sin θ_l = u^(1/(2(N−l)))."""
    cube[:, : modes - 1] = np.arcsin(cube[:, : modes - 1] ** (0.5 / np.arange(modes - 1, 0, -1)))
    cube[:, modes - 1 :] *= 2 * np.pi
    return cube


def _fewest_settings(modes: int, order: int, phase_averaged: bool) -> Array:
    """As many settings as there are moments of this order, chosen for a large determinant."""
    from scipy.linalg import qr

    if modes == 1:
        return np.empty((1, 0)) if phase_averaged else np.pi / (order + 1) * np.arange(order + 1)[:, None]
    variables, degree = (modes, max(order // 2, 1)) if phase_averaged else (2 * modes, order)
    size = polynomials.term_count(variables, degree)
    pool = max(12 * size, 2000)
    check_memory(40 * size * pool, f"a minimal design of order {order} for {modes} modes", "lower --order")
    table = _onto_sphere(_random_cube(2 * modes - 1, 0, 0, pool), modes)
    theta, psi = table[:, : modes - 1], table[:, modes - 1 :]
    points = coordinates.amplitudes(theta) ** 2 if phase_averaged else coordinates.directions(theta, psi)
    basis = np.linalg.qr(polynomials.monomials(points.T, degree)[-1].T)[0]
    chosen = qr(basis.T, mode="r", pivoting=True)[1][:size]
    # Exchange while a candidate, written in the chosen rows, has a coefficient above 1.
    gain = basis @ np.linalg.inv(basis[chosen])
    for _ in range(min(size, 200)):
        row, slot = np.unravel_index(np.argmax(np.abs(gain)), gain.shape)
        if abs(gain[row, slot]) < 1.02:
            break
        gain -= np.outer(gain[:, slot] / gain[row, slot], gain[row] - (np.arange(size) == slot))
        chosen[slot] = row
    return (theta if phase_averaged else table)[np.sort(chosen)]
