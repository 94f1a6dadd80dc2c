"""What follows from a Gaussian state, with errors from its bootstrap replicas and from the calibration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.spectra import DIMS, normal_modes, supermodes
from mmtomo_cli.detector import Detector
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.states.gaussian import symplectic_eigenvalues, symplectic_form

Function = Callable[[Array, Array], dict[str, Array]]
"""Named values (B, …) of B states, from their means (B, 2N) and covariances (B, 2N, 2N)."""

_DIMS = DIMS | {"mean_photons": ("mode",), "mean": ("quadrature",), "covariance": ("quadrature", "other_quadrature")}
_BIASED = "the error is mostly a bias from noise, which settings planned for squeezing would shrink"
_BOUNDED = "noise makes pure modes look mixed, so the error is only a guide"


@dataclass(frozen=True)
class Ensemble:
    """A fitted state, its `sources` (K, 2N, 2N), and a detector whose calibration may be off.

    replicas: (K, B, 2N, 2N) the fits to B data sets from each source. replica_means: (B, 2N) for every source.
    """

    mean: Array
    covariance: Array
    sources: Array
    replica_means: Array
    replicas: Array
    detector: Detector

    def quantities(self, function: Function) -> dict[str, Quantity]:
        """Each of the function's values for the fitted state, with the larger of the errors that the sources give."""
        sources, draws = self.replicas.shape[:2]
        means = [self.mean] * (1 + sources) + [*self.replica_means] * sources
        covariances = [self.covariance, *self.sources, *np.concatenate(self.replicas)]
        variations, modes = self.detector.variations(), len(self.mean) // 2
        for variation, shift in zip(variations, self.detector.covariance_shifts(self.covariance), strict=True):
            gain = variation.scale * self.detector.quadrature_gains(modes) / variation.detector.quadrature_gains(modes)
            means.append(gain * self.mean)
            covariances.append(self.covariance + shift / variation.to_error)
        found = {}
        for name, values in function(np.array(means), np.array(covariances)).items():
            (value,), true, replicas, shifted = np.split(values, np.cumsum([1, sources, sources * draws]))
            changes = [v.to_error * (other - value) for v, other in zip(variations, shifted, strict=True)]
            replicas = replicas.reshape(sources, draws, *np.shape(value))
            bias, scatter = replicas.mean(axis=1) - true, replicas.std(axis=1, ddof=1)
            error, note = _covering_error(bias, scatter).max(axis=0), ""
            if name == "supermodes":
                # A direction has no bias to guard against, and the more mixed source alone overstates its scatter.
                error, note = scatter.mean(axis=0), "the sign of each is arbitrary"
            elif name == "squeezing_db" and (np.abs(bias) > scatter)[:, 0].any():
                note = _BIASED
            found[name] = Quantity(
                np.asarray(value),
                np.asarray(error),
                dims=_DIMS.get(name, ()),
                note=note,
                systematic=np.asarray(np.linalg.norm(changes, axis=0)) if changes else None,
            )
        return found

    def derived(self, noise: Array) -> dict[str, Quantity]:
        """The state's own quantities. `noise` are draws (K, 2N, 2N) of the error of a linear estimate of V."""
        found, modes = self.quantities(state_values), len(self.mean) // 2
        # Replicas stick to the bound ν = 1/2, which says nothing of how finely the data resolve ν = w† V w.
        w, symplectic = normal_modes(self.covariance, symplectic_form(modes))[1], found["symplectic_eigenvalues"]
        resolution = np.sqrt(np.mean((w.conj() * (noise @ w)).sum(axis=1).real ** 2, axis=0))
        found["symplectic_eigenvalues"] = replace(
            symplectic, stderr=np.maximum(np.asarray(symplectic.stderr), resolution)
        )
        if (symplectic.value - 0.5 < 3 * resolution).any():
            found |= {name: replace(found[name], note=_BOUNDED) for name in ("symplectic_eigenvalues", "purity")}
        return found


def no_surer_than(ppt: Quantity, p_values: Array) -> Quantity:
    """Where entanglement is not shown, the lowest ν is given no more errors below 1/2 than the verdict's p allows.

    A product of pure modes has many ν = 1/2, which noise splits. A source is split already, and hides that bias.
    """
    from scipy.special import ndtri

    least = (0.5 - ppt.value) / np.fmax(-ndtri(p_values), 1)
    return replace(ppt, stderr=np.maximum(np.asarray(ppt.stderr), np.where(p_values >= SHOWN_BELOW, least, 0)))


def _covering_error(bias: Array, scatter: Array) -> Array:
    """The h with P(|bias + scatter · z| < h) = 68%, for normal z. The constraint biases a fit, and h includes that."""
    ratio = np.abs(bias) / np.maximum(scatter, 1e-150)
    return np.asarray(np.abs(bias) + scatter * np.interp(ratio, *_margins()))


@cache
def _margins() -> tuple[Array, Array]:
    """Ratios b = |bias|/scatter, and for each the m with Φ(m) − Φ(−m − 2b) = 68%. It falls from 1 to 0.475."""
    from scipy.special import ndtr

    ratios, margins = np.linspace(0, 4, 41), np.linspace(0.4, 1.1, 141)
    inside = ndtr(margins) - ndtr(-margins - 2 * ratios[:, None])
    return ratios, np.array([np.interp(ndtr(1) - ndtr(-1), row, margins) for row in inside])


def state_values(mean: Array, covariance: Array) -> dict[str, Array]:
    """A `Function`: photon numbers, supermodes and their squeezing, symplectic eigenvalues and purity.

    ⟨n_j⟩ = (V_xx + V_pp + μ_x² + μ_p² − 1)/2        purity = Π_k 1/(2 ν_k)
    """
    modes = mean.shape[1] // 2
    squares = np.einsum("bii->bi", covariance) + mean**2
    axes, quiet, loud = supermodes(covariance)
    symplectic = symplectic_eigenvalues(covariance)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = {
            "purity": np.exp(-np.log(2 * symplectic).sum(axis=1)),
            "mean_photons": (squares[:, :modes] + squares[:, modes:] - 1) / 2,
            "mean": mean,
            "covariance": covariance,
            "squeezing_db": 10 * np.log10(2 * quiet),
            "antisqueezing_db": 10 * np.log10(2 * loud),
            "supermodes": axes * np.where((axes * axes[0]).sum(axis=-1, keepdims=True) < 0, -1, 1),
            "symplectic_eigenvalues": symplectic,
        }
    return found | ({"ppt_eigenvalue": np.array([_transposed(matrix) for matrix in covariance])} if modes > 1 else {})


def _transposed(covariance: Array) -> Array:
    """The lowest symplectic eigenvalue (N,) with each mode transposed: a singular value of Lᵀ Ω' L, for V = L Lᵀ."""
    modes = len(covariance) // 2
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0))
    own = root[:modes, :, None] * root[modes:, None]
    forms = root.T @ symplectic_form(modes) @ root - 2 * (own - own.swapaxes(1, 2))
    return np.sqrt(np.maximum(np.linalg.eigvalsh(forms.swapaxes(1, 2) @ forms)[:, 0], 0))
