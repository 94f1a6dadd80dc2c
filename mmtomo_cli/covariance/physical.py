"""The physical covariance nearest to a linear estimate, in the metric of its errors:

    minimise (x − x̂)ᵀ F (x − x̂)     subject to     G(x) = T (V(x) + iΩ/2) Tᵀ ⪰ 0

The problem is convex, so it has one answer. Douglas–Rachford splitting finds it with a Hermitian matrix Y = Y₊ + Y₋,
split by the signs of its eigenvalues:

    x = argmin (x − x̂)ᵀ F (x − x̂) + ρ ‖G(x) − (Y₊ − Y₋)‖²,     Y ← G(x) + Y₋

until G(x) = Y₊. Any T and ρ give the same answer, and those that make ρ ‖T δV Tᵀ‖² resemble δxᵀ F δx give it soonest.
One factorisation serves every step and every bootstrap sample. Anderson's mixing of the last steps saves most of them.
"""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.regression import Regression, normal_solver
from mmtomo_cli.errors import DataError
from mmtomo_cli.kernels import hermitian
from mmtomo_cli.progress import counted
from mmtomo_cli.states.gaussian import symplectic_form

ROUGH, FINE = 2e-3, 1e-6
"""Tolerances on G(x) − Y₊, in units of the noise in x̂: for a bootstrap sample, and for the result."""

# Tuned on combs of 1 to 64 modes: ρ over the typical information in an entry, and the steps that are mixed.
_STIFFNESS = 2.0
_MEMORY = 8
# Where rounding stalls the iteration, it is accepted at this tolerance, and fails beyond it.
_STALLED = 1e-2
_MOST_STEPS = 500
_NUMBERS_AT_ONCE = 1 << 16


class Projection:
    """Finds nearest physical states in the metric of one regression."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        metric = _metric(regression)
        self._whitening = np.linalg.cholesky(metric).T
        penalty = packing.congruence(metric)[regression.free][:, regression.free]
        errors = regression.errors(1 + 64 // len(regression.free), np.random.default_rng(0))
        self._noise = float(np.sqrt(np.vdot(errors.T, penalty @ errors.T) / len(errors)))
        self._stiffness = _STIFFNESS * regression.dispersion * len(regression.free) / self._noise**2
        self._solve = normal_solver(regression.information, self._stiffness * penalty)
        vacuum = (np.eye(len(metric)) + 1j * symplectic_form(regression.modes)) / 2
        self._vacuum = self._whitening @ vacuum @ self._whitening.T

    def nearest(self, linear: Array, tolerance: float) -> Array:
        """The physical V (B, 2N, 2N) nearest to each x̂ (B, free)."""
        groups = np.array_split(linear, min(-(-len(linear) * self._vacuum.size // _NUMBERS_AT_ONCE), len(linear)))
        fits = [self._search(group, tolerance) for group in counted("batches of refits for the errors", groups)]
        found = self.regression.covariance(np.concatenate(fits))
        # What the iteration leaves below zero is made up with a little noise in every quadrature.
        lowest = np.linalg.eigvalsh(self._constraint(self.regression.unknowns(found)))[:, 0]
        return found - np.minimum(lowest, 0)[:, None, None] * np.linalg.inv(self._whitening.T @ self._whitening)

    def replicas(self, covariance: Array, count: int, rng: np.random.Generator) -> Array:
        """The physical fits (…, count, 2N, 2N) to data sets like the regression's, from each state (…, 2N, 2N).

        All the states get the same noise.
        """
        linear = self.regression.unknowns(covariance)[..., None, :] + self.regression.errors(count, rng)
        fits = self.nearest(linear.reshape(-1, linear.shape[-1]), ROUGH)
        return fits.reshape(*linear.shape[:-1], *fits.shape[1:])

    def _constraint(self, x: Array) -> Array:
        return self._vacuum + self._whitening @ self.regression.matrix(x) @ self._whitening.T

    def _step(self, y: Array, pull: Array) -> tuple[Array, Array]:
        """x, and the change G(x) − Y₊ that it makes to Y."""
        values, vectors = np.linalg.eigh(y)
        positive = (vectors * np.maximum(values, 0)[:, None]) @ vectors.conj().swapaxes(1, 2)
        aim = 2 * positive.real - y.real - self._vacuum.real
        x = self._solve(pull + self._stiffness * self.regression.entries(self._whitening.T @ aim @ self._whitening))
        return x, self._constraint(x) - positive

    def _search(self, linear: Array, tolerance: float) -> Array:
        found, active = linear.copy(), np.arange(len(linear))
        y, pull = self._constraint(linear), (self.regression.information @ linear.T).T
        mixer = _Anderson(len(y), y[0].size)
        for _ in range(_MOST_STEPS):
            found[active], change = self._step(y, pull[active])
            going = np.linalg.norm(change, axis=(1, 2)) > tolerance * self._noise
            if not going.all():
                active, y, change = active[going], y[going], change[going]
                mixer.keep(going)
            if not len(active):
                return found
            mixed = mixer.mixed(hermitian.pack(y, diagonal=False), hermitian.pack(change, diagonal=False))
            y = hermitian.unpack(mixed, diagonal=False)
        if np.linalg.norm(change, axis=(1, 2)).max() > max(tolerance, _STALLED) * self._noise:
            raise DataError(
                "the physical fit does not converge, as when the variances differ by over 60 dB or the shots are very "
                "few; mmtomo moments --order 2 gives the linear fit"
            )
        return found


class _Anderson:
    """For each of B fixed-point iterations y ← y + change, the mix of its last steps that has the least change."""

    def __init__(self, count: int, size: int) -> None:
        self._images, self._changes = np.zeros((2, count, _MEMORY, size))
        self._overlaps = np.zeros((count, _MEMORY, _MEMORY))
        self._taken = 0

    def keep(self, chosen: Array) -> None:
        self._images = self._images[chosen]
        self._changes = self._changes[chosen]
        self._overlaps = self._overlaps[chosen]

    def mixed(self, y: Array, change: Array) -> Array:
        slot, self._taken = self._taken % _MEMORY, self._taken + 1
        used = min(self._taken, _MEMORY)
        self._images[:, slot], self._changes[:, slot] = y + change, change
        self._overlaps[:, slot] = self._overlaps[:, :, slot] = (self._changes @ change[:, :, None])[:, :, 0]
        overlaps = self._overlaps[:, :used, :used]
        shares = np.linalg.solve(overlaps * (1 + 1e-6 * np.eye(used)), np.ones((len(y), used, 1)))
        shares /= shares.sum(axis=1, keepdims=True)
        return (shares.swapaxes(1, 2) @ self._images[:, :used])[:, 0]


def _metric(regression: Regression) -> Array:
    """M = TᵀT with F ≈ M ⊗ M up to a factor, from F(M⁻¹) ∝ M. For many modes it mixes none, so that F stays sparse."""
    size = 2 * regression.modes
    few = size * (size + 1) // 2 <= packing.DENSE_UP_TO and isinstance(regression.information, np.ndarray)
    allowed = np.ones((size, size)) if few else np.tile(np.eye(regression.modes), (2, 2))
    metric = np.eye(size)
    for _ in range(20):
        inverse = np.linalg.inv(metric)
        image = allowed * regression.matrix(regression.information @ regression.entries(inverse))
        metric = (metric + image * size / np.vdot(image, inverse)) / 2
    return metric
