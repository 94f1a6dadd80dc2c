"""The moments up to order 2 of a state, from an estimate of its mean and covariance:

⟨b_i b_j⟩_s = Σ L_ik (V + μμᵀ − s/2)_kl L_jl,     b = (a†, a) = L (x, p).
"""

from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.determined import wanted_text
from mmtomo_cli.covariance.estimate import CovarianceEstimate
from mmtomo_cli.covariance.spectra import spectral_quantities
from mmtomo_cli.covariance.witnesses import Witnesses
from mmtomo_cli.estimators.moments.derived import derived_quantities
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.moments.targets import all_moments, moment_name
from mmtomo_cli.inference.result import Provenance
from mmtomo_cli.kernels.noise import square_root

_ROUNDING = 1e-6


def moments_of(estimate: CovarianceEstimate, unseen: Array, ordering: float, doubt: str) -> MomentsResult:
    """unseen: (PROBES, 2N, 2N) changes of V that the data would not notice. What they change is left out."""
    modes, unit = estimate.modes, np.eye(2 * estimate.modes)
    powers, ladder = all_moments(modes, 2, False), np.kron([[1, -1j], [1, 1j]], np.eye(modes)) / np.sqrt(2)
    first, second = powers.argmax(axis=1), 2 * modes - 1 - powers[:, ::-1].argmax(axis=1)

    def parts(matrix: Array, mean: Array) -> Array:
        """The real and then the imaginary parts (…, 2K) of the moments, for V + μμᵀ (…, 2N, 2N) and μ (…, 2N)."""
        values = (ladder @ matrix @ ladder.T)[..., first, second]
        values = np.where(powers.sum(axis=1) == 2, values, (mean @ ladder.T)[..., first])
        return np.concatenate([values.real, values.imag], axis=-1)

    def of_state(mean: Array, covariance: Array) -> Array:
        return parts(covariance + np.outer(mean, mean), mean)

    def moments(ordering: float) -> Array:
        return np.asarray([1, 1j] @ of_state(estimate.mean, estimate.covariance - ordering * unit / 2).reshape(2, -1))

    moves, zero = square_root(estimate.mean_spread), np.zeros(2 * modes)
    swings = moves[:, :, None] * estimate.mean
    of_mean, hidden = parts(swings + swings.swapaxes(1, 2), moves), parts(unseen, zero)
    root = np.concatenate([parts(estimate.noise, zero) / np.sqrt(len(estimate.noise)), of_mean])
    known = np.abs(hidden).reshape(-1, len(powers)).max(axis=0) < _ROUNDING
    derived = derived_quantities(powers, moments(1.0), [root], hidden)
    quantities = derived.quantities
    whole = replace(estimate, covariance=quantities["covariance"].value)
    witnesses = Witnesses(whole)
    quantities["covariance"] = replace(quantities["covariance"], systematic=whole.systematic(lambda _, v: v))
    quantities["mean"] = replace(quantities["mean"], systematic=whole.systematic(lambda mean, _: mean))
    photons = quantities["mean_photons"]
    photons = replace(photons, systematic=estimate.mean_photons().systematic, fitted=photons.value)
    quantities |= {"mean_photons": photons.within(0)} | spectral_quantities(whole, whole.covariance)
    systematic = estimate.systematic(of_state)
    shifts = (None, None) if systematic is None else systematic.reshape(2, -1)[:, known]
    left_out = f"{np.sum(~known):,} of {len(known):,} moments are left out because the settings do not determine them"
    warnings = [f"{left_out}; to complete the covariance, measure {wanted_text(derived.wanted)}"] * (not known.all())
    errors, (m, n) = np.linalg.norm(root, axis=0).reshape(2, -1)[:, known], np.hsplit(powers[known], 2)
    return MomentsResult(
        moments(ordering)[known],
        errors[0],
        errors[1] * (m != n).any(axis=1),
        m,
        n,
        ordering,
        undetermined=tuple(map(moment_name, powers[~known])),
        derived=quantities | witnesses.entanglement(doubt),
        provenance=Provenance(warnings=tuple(warnings)),
        systematic_real=shifts[0],
        systematic_imag=shifts[1],
        wanted_settings=derived.wanted,
        covariance_noise=estimate.noise,
        doubt=doubt,
        mean_spread=estimate.mean_spread,
        shifts=estimate.stored_shifts(),
    )
