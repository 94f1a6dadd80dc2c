"""The smallest Gauss grid for Q or ρ, from the aliasing that it would give for the guess.

Both are integrals of the characteristic function χ(β) = ⟨D(β)⟩:

    Q(α) = π^(−2N) ∫ χ(β) exp(−|β|²/2 + α·β* − α*·β)        ρ_mn = π^(−N) ∫ χ(β) ⟨m|D(−β)|n⟩

A setting z gives χ along the whole line β = i k z*. So what the sampling functions return on average is the same
integral, exact in k, with the grid's rule over the sphere. Its distance from the true value is the aliasing.
"""

import math
from collections.abc import Callable

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.kernels.quadrature import gauss_legendre
from mmtomo_cli.planning.shares import Allocation
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.designs import Grid
from mmtomo_cli.sphere.weights import sphere_area
from mmtomo_cli.states.fock import FockState
from mmtomo_cli.states.gaussian import GaussianState, gaussian_twin
from mmtomo_cli.states.phase_space import on_each_mode
from mmtomo_cli.states.state import State
from mmtomo_cli.states.subtracted import SubtractedState

MOST_SETTINGS = 300_000
ALLOWED_ALIASING = 1 / 3
"""In standard errors."""

_MOST_FOCK_STATES = 1500
_RANDOM = "measure random settings, which cannot alias; mmtomo simulate --design random shows their errors"


def allocation(grid: Grid) -> Allocation:
    """Each setting gets records in proportion to its share of the sphere."""
    settings, shares = grid.settings()
    return Allocation(settings.z, shares)


def smallest_grid(modes: int, fewest_phases: int, aliasing: Callable[[Grid], float]) -> Grid:
    """Grow the grid until its aliasing, in standard errors, is allowed; then shrink each size while it stays so."""
    # Several modes need an odd number of phases.
    step = 1 if modes == 1 else 2
    fewest = max(fewest_phases, 3) | (step - 1)
    grid = Grid(modes, (fewest + 1) // 2, fewest)
    while True:
        if grid.size > MOST_SETTINGS:
            raise UsageError(f"no grid of up to {MOST_SETTINGS:,} settings keeps the aliasing small; {_RANDOM}")
        if aliasing(grid) <= ALLOWED_ALIASING:
            break
        phases = grid.phases + step * (1 + grid.phases // 12)
        grid = Grid(modes, (phases + 1) // 2, phases)
    while modes > 1 and grid.angles > 2 and aliasing(Grid(modes, grid.angles - 1, grid.phases)) <= ALLOWED_ALIASING:
        grid = Grid(modes, grid.angles - 1, grid.phases)
    while grid.phases > fewest and aliasing(Grid(modes, grid.angles, grid.phases - step)) <= ALLOWED_ALIASING:
        grid = Grid(modes, grid.angles, grid.phases - step)
    return grid


def q_aliasing(state: State, grid: Grid, alpha: Array) -> Array:
    """The grid's Q less the true one, at the points α (points, N)."""

    def transform(characteristic: Array, k: Array, lengths: Array, phases: list[Array]) -> Array:
        values: Array = characteristic.reshape(len(k), -1, 1)
        for mode, psi in enumerate(phases):
            turned = (np.exp(-1j * psi)[:, None] * alpha[:, mode]).real
            waves = np.exp(-2j * lengths[mode][:, None, None] * turned)
            values = values.reshape(len(k), len(psi), -1, values.shape[-1])
            values = np.einsum("kprq,kpq->krq", values, waves) if mode else values[..., 0].swapaxes(1, 2) @ waves
        return values[:, 0].real * np.exp(-(k[:, None] ** 2) / 2) / np.pi ** (2 * grid.modes)

    reach = float(np.linalg.norm(alpha, axis=1).max())
    return _integral(state, grid, transform, 0, reach) - state.quasi(alpha, -1.0)


def rho_aliasing(state: State, grid: Grid, cutoff: int) -> Array:
    """The grid's ρ less the true one, (D^N, D^N)."""
    modes = grid.modes

    def transform(characteristic: Array, k: Array, lengths: Array, phases: list[Array]) -> Array:
        operators = [_displacements(-length, psi, cutoff) for length, psi in zip(lengths, phases, strict=True)]
        return on_each_mode(characteristic, operators) / np.pi**modes

    by_mode = _integral(state, grid, transform, modes * (cutoff - 1), 0.0).reshape((cutoff,) * (2 * modes))
    matrix = by_mode.transpose(*range(0, 2 * modes, 2), *range(1, 2 * modes, 2)).reshape(cutoff**modes, -1)
    return (matrix + matrix.conj().T) / 2 - state.density(cutoff)


def _integral(state: State, grid: Grid, transform: Callable[..., Array], photons: int, reach: float) -> Array:
    """∫ k^(2N−1) dk dΩ of the transform (k, outputs), which sums over the phases and reaches so many photons."""
    twin, phases = gaussian_twin(state), grid.axes[grid.modes - 1 :]
    width = np.linalg.norm(twin.mean) + 3 * math.sqrt(np.linalg.eigvalsh(twin.covariance)[-1])
    longest = math.sqrt(4 * photons + 2 * grid.modes) + 5.5
    k, radial = gauss_legendre(longest, math.sqrt(2) * width + 2 * reach + 2 * math.sqrt(photons) + 2)
    radial = radial * k ** (2 * grid.modes - 1) * sphere_area(grid.modes) / grid.phases**grid.modes
    characteristic, parts = _characteristic(state, phases), []
    angles, shares = grid.settings(phase_averaged=True)
    for u, weight in zip(coordinates.amplitudes(angles.theta), shares, strict=True):
        lengths = np.outer(u, k)
        parts.append(weight * radial @ transform(characteristic(k, u), k, lengths, phases))
    return np.sum(parts, axis=0)


def _characteristic(state: State, phases: list[Array]) -> Callable[[Array, Array], Array]:
    """(k, u) ↦ χ (k, all combinations of the phases), at β_j = i k u_j exp(iψ_j)."""
    if isinstance(state, GaussianState | SubtractedState):
        psi = np.stack(np.meshgrid(*phases, indexing="ij"), axis=-1).reshape(-1, len(phases))

        def of_gaussian(k: Array, u: Array) -> Array:
            r = np.hstack([u * np.cos(psi), u * np.sin(psi)])
            if isinstance(state, SubtractedState):
                v, a = (np.outer(k**2, ((r @ matrix) * r).sum(axis=1)) for matrix in (state.unheralded, state.added))
                return (1 - a) * np.exp(-v)
            variance = ((r @ state.covariance) * r).sum(axis=1)
            return np.exp(np.outer(1j * math.sqrt(2) * k, r @ state.mean) - np.outer(k**2, variance))

        return of_gaussian
    if not isinstance(state, FockState) or max(state.dims) ** state.modes > _MOST_FOCK_STATES:
        raise UsageError(f"{state.label} has too many Fock states to plan a grid for; lower its cutoff, or {_RANDOM}")
    levels, modes = max(state.dims), state.modes
    # χ = Σ ρ_nm Π_j ⟨m_j|D|n_j⟩, with each mode's pair (m_j, n_j) as one axis.
    pairs = [axis for mode in range(modes) for axis in (modes + mode, mode)]
    table = state.density(levels).reshape((levels,) * (2 * modes)).transpose(pairs).reshape(1, -1)
    return lambda k, u: on_each_mode(
        table, [_displacements(size * k, psi, levels).swapaxes(1, 2) for size, psi in zip(u, phases, strict=True)]
    )


def _displacements(length: Array, psi: Array, levels: int) -> Array:
    """⟨m|D(i · length · e^(iψ))|n⟩, (length, ψ, levels²), by Laguerre's polynomials."""
    from scipy.special import eval_genlaguerre, gammaln

    m, n = np.divmod(np.arange(levels**2), levels)
    lower, step, x = np.minimum(m, n), np.abs(m - n), length[:, None] ** 2
    size = np.exp((gammaln(lower + 1) - gammaln(lower + step + 1) + step * np.log(x) - x) / 2)
    radial = size * eval_genlaguerre(lower, step, x) * (1j * np.sign(length[:, None])) ** step
    return radial[:, None] * np.exp(1j * np.outer(psi, m - n))
