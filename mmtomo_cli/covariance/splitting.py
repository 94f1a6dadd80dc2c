"""Two independent estimates from one: the first chooses a witness, and the second measures it.

Let ξ be a draw of the noise of V. Then V + tξ and V − ξ/t have independent errors, for any t. With t = 1 they are like
two halves of the records, and a smaller t leaves more to the first. Each ξ is used with both signs.

Any rule may choose the witness, so the first estimate is *denoised*. V = C + S, where C = (V + ΩVΩᵀ)/2 holds ⟨a†a⟩ and
S holds ⟨aa⟩. Squeezers behind a common loss, with a common thermal noise, have

    C = c + √(d² + S²)          (pure ones have c = 0 and d = 1/2)

so their squeezed directions follow from the antisqueezed ones, which stand far above the noise. c and d are fitted.
Of the residual R, the share 1 − (its noise)/R² is kept, as James and Stein do. So a state of another kind is left as
it is, as soon as the data show that. A wrong model makes a poorer choice, but measures it no less fairly.
"""

import math
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.estimate import CovarianceEstimate
from mmtomo_cli.states.gaussian import symplectic_form

# The values of d that are tried. It is half the transmission.
_HALF_TRANSMISSIONS = np.linspace(0.1, 0.5, 41)[:, None, None]
# The residual's noise is raised by this many of its own deviations. With fewer, chance widens the errors of combs that
# fit the model. With more, unlike losses stay hidden for longer.
_MARGIN = 1.5
# An entry whose variance is below this share of R² is known better than the model could predict it, and is kept.
_WELL_KNOWN = 0.3
# The model fits one mode exactly, so its R is rounding. An R² below this share of the noise must not decide anything.
_ROUNDING = 1e-8
_TINY = 1e-30


class Split(NamedTuple):
    """kicks (2K, 2N, 2N): K draws tξ, and then their negatives. choosers: each V + kick, denoised.

    centre (2N, 2N): V itself, denoised.
    """

    kicks: Array
    choosers: Array
    centre: Array

    @property
    def all(self) -> Array:
        """The centre, and then the choosers."""
        return np.concatenate([self.centre[None], self.choosers])


def split(estimate: CovarianceEstimate, size: float, pairs: int, *, ranks: bool = True) -> Split:
    """The splits with t = `size`, for so many pairs ±ξ.

    ranks: they are to find the best directions. S is then shrunk, so that no noisy one seems to beat a well-known one.
    """
    draws = estimate.noise[:pairs]
    kicks = size * np.concatenate([draws, -draws])
    matrices = np.concatenate([estimate.covariance[None], estimate.covariance + kicks])
    # Noise alone gives S eigenvalues up to e, with e² = 2 Σ_j Var V_ij.
    edge_squared = 4 * estimate.modes * np.mean(estimate.noise**2) * ranks
    residuals, departures = matrices - _squeezers(matrices, np.array([0, edge_squared]))

    # R has N² independent entries, so its mean square scatters by √2/N of itself.
    up, down = np.split(residuals[1:], 2)
    of_noise = np.mean((up - down) ** 2) / (2 * size) ** 2
    observed = np.mean(residuals**2, axis=(1, 2), keepdims=True)
    observed[1:] -= size**2 * of_noise
    observed = np.maximum(observed, _ROUNDING * np.mean(estimate.noise**2) + _TINY)
    real_share = np.maximum(1 - of_noise * (1 + _MARGIN * math.sqrt(2) / estimate.modes) / observed, 0)

    # A plan measures a few directions far better than the rest. They are the lowest eigenvectors of ⟨ξ²⟩.
    stacked = estimate.noise.reshape(-1, 2 * estimate.modes)
    axes = np.linalg.eigh(stacked.T @ stacked)[1]
    variances = np.mean((axes.T @ estimate.noise @ axes) ** 2, axis=0)
    kept = np.maximum(real_share, 1 - variances / (_WELL_KNOWN * observed))
    denoised = matrices - axes @ ((1 - kept) * (axes.T @ departures @ axes)) @ axes.T
    return Split(kicks, denoised[1:], denoised[0])


def _squeezers(matrices: Array, edges_squared: Array) -> Array:
    """The model S + c + √(d² + S²) (E, K, 2N, 2N) nearest to each matrix (K, 2N, 2N), all with the d of the first.

    For each of the e² (E,), the eigenvalues of S are first shrunk to s³/(s² + e²), so that noise is not squeezing.
    """
    form, models = symplectic_form(matrices.shape[-1] // 2), []
    squeezing = (matrices - form @ matrices @ form.T) / 2
    plain, axes = np.linalg.eigh(squeezing)
    measured = ((matrices - squeezing) @ axes * axes).sum(axis=1)  # (K, 2N): C along each axis of S
    for edge_squared in edges_squared:
        s = plain**3 / (plain**2 + edge_squared + _TINY)
        curves = np.hypot(_HALF_TRANSMISSIONS, s)  # (d, K, 2N)
        curves += (measured - curves).mean(axis=-1, keepdims=True)
        best = ((curves[:, 0] - measured[0]) ** 2).sum(axis=-1).argmin()
        models.append((axes * (s + curves[best])[:, None]) @ axes.swapaxes(1, 2))
    return np.array(models)
