"""The states from which bootstrap replicas are drawn.

Noise biases a fit in two ways. It pushes the eigenvalues of V apart, which overstates the squeezing of a mixed mode.
The constraint turns it into thermal photons, which understates that of a pure one. Replicas drawn from the fit itself
would show only part of either. So a state is sought whose own fits have, on average, the observed variances along the
supermodes. The bias changes quickly with how mixed that state is, which the data fix only roughly. The two *sources*
therefore lie on either side of it, with quiet variances a little lower and a little higher.
"""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.spectra import supermodes
from mmtomo_cli.estimators.gaussian.physical import ROUGH, Projection
from mmtomo_cli.states.gaussian import symplectic_form

# A fit follows a change of its source by a third or more, so these rounds leave a tenth of the bias.
_ROUNDS = 6
# Modes times replicas in one round. The spectrum of many modes hardly varies from draw to draw.
_EFFORT = 128
# Covariances between supermodes count if they are this many errors from zero, as judged from so many draws.
_SIGNIFICANT, _DRAWS = 4.0, 40
# Noise spreads n equal variances over about 2√n errors. Beyond this many √n, a supermode stands out from the start.
_PLAINLY_OUT = 6.0
# The sources' distance from that state, in errors of a quiet variance. Tuned for coverage on pure and mixed combs.
_SHIFT = 0.75


def sources_of(covariance: Array, projection: Projection, rng: np.random.Generator) -> Array:
    """The two sources (2, 2N, 2N) of a fit.

    They have only what noise cannot explain. Supermodes within the range of the noise share one variance, and the
    others *stand out* with two of their own. Supermodes are *coupled* only if the fit's are far more so than its
    replicas'. Each round fits some replicas, and adds to the variances what those lack.
    """
    regression, modes = projection.regression, len(covariance) // 2
    basis, observed, between = _along_supermodes(covariance)
    error = np.sqrt(np.mean((basis @ regression.matrix(regression.errors(_DRAWS, rng)) @ basis.T) ** 2, axis=0))
    couplings = between * (np.abs(between) > _SIGNIFICANT * error)
    # Noise can swap two supermodes, so the variances are compared by rank.
    rank = observed.argsort().argsort()

    def state(variances: Array, coupled: bool) -> Array:
        matrix = basis.T @ (np.diag(variances.ravel()) + coupled * couplings) @ basis
        return projection.nearest(regression.unknowns(matrix[None]), ROUGH)[0]

    shared, own_error = max(np.median(observed), 0.5), np.diag(error).reshape(2, modes)
    stands_out = (np.abs(observed - shared) > _PLAINLY_OUT * np.sqrt(2 * modes) * own_error).any(axis=0)
    variances, coupled = np.where(stands_out, observed, shared), False
    for rounds in range(_ROUNDS + 1):
        fits = projection.replicas(state(variances, coupled), int(np.clip(_EFFORT // modes, 4, 24)), rng)
        _, fitted, fitted_between = _along_supermodes(fits)
        fitted = np.take_along_axis(np.sort(fitted), rank[None], axis=-1)  # (replicas, quiet and loud, N)
        lacking = observed - fitted.mean(axis=0)
        variances[:, stands_out] += lacking[:, stands_out]
        if not stands_out.all():
            of_noise = fitted[..., ~stands_out]
            new = ~stands_out & ((observed[0] < of_noise.min()) | (observed[1] > of_noise.max()))
            variances[:, new], stands_out = observed[:, new], stands_out | new
            if not new.any():
                variances[:, ~stands_out] += lacking[:, ~stands_out].mean()
        coupled |= bool(rounds and (between**2).sum() > 2 * (fitted_between**2).sum(axis=(1, 2)).max())
        variances = _physical(variances)
    shift = _SHIFT * np.array([own_error[0] * stands_out, np.zeros(modes)])
    return np.array([state(_physical(variances + sign * shift), coupled) for sign in (-1, 1)])


def _along_supermodes(covariance: Array) -> tuple[Array, Array, Array]:
    """For V (…, 2N, 2N): the quiet and then the loud axes, their variances (…, 2, N), and the rest of V along them."""
    axes, quiet, loud = supermodes(covariance)
    basis = np.concatenate([axes, axes @ symplectic_form(quiet.shape[-1])], axis=-2)
    between = (basis @ covariance @ basis.swapaxes(-1, -2)) * (1 - np.eye(covariance.shape[-1]))
    return basis, np.stack([quiet, loud], axis=-2), between


def _physical(variances: Array) -> Array:
    """Quiet and loud variances (2, N), raised until each pair keeps the uncertainty relation."""
    loud = np.maximum(variances[1], 0.5)
    return np.array([np.maximum(variances[0], 0.25 / loud), loud])
