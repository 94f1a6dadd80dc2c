"""From the likelihood of the records to a density-matrix result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density.derived import all_quantities, with_scatter
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.likelihood import checks
from mmtomo_cli.estimators.likelihood.data import Bins, Chunk, LikelihoodData
from mmtomo_cli.estimators.likelihood.measurement import Measurement, basis_size, truncated_basis
from mmtomo_cli.estimators.likelihood.search import Likelihood, Mapper, Optimum
from mmtomo_cli.estimators.result import Provenance, Quantity
from mmtomo_cli.estimators.summary import Facts
from mmtomo_cli.kernels.oscillator import fock_basis
from mmtomo_cli.limits import MAX_ML_PHOTONS, MAX_ML_STATES
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.rows import Settings

_POOR_FIT = 1e-4
_DEFAULT_PASSES = 20_000


class Engine(Protocol):
    """What the search needs of a prepared run. `local` maps on threads; `remote` may be a cluster."""

    @property
    def facts(self) -> Facts: ...

    @property
    def settings(self) -> Settings: ...

    @property
    def local(self) -> Mapper: ...

    @property
    def remote(self) -> Mapper: ...

    def complete(self, estimator: LikelihoodData, /) -> list[Chunk]: ...

    def progress(self, what: str, done: int, total: int) -> None: ...


def check_likelihood_size(modes: int, cutoff: int, photons: int, *, diagonal: bool, replicas: int) -> None:
    """Refuse a basis that is too large to fit, to fit accurately, or to write out."""
    what = f"maximum likelihood with cutoff {cutoff} and up to {photons} photons in {modes} mode(s)"
    remedy = "lower --cutoff or --max-photons"
    check_memory(48.0 * (replicas + 2) * float(cutoff) ** (modes if diagonal else 2 * modes), what, remedy)
    if modes > 1 and photons > MAX_ML_PHOTONS:
        raise UsageError(f"{what} would lose precision; set --max-photons to {MAX_ML_PHOTONS} or less")
    if (size := basis_size(modes, cutoff, photons)) > MAX_ML_STATES:
        raise UsageError(f"{what} has {size:,} basis states, over the limit of {MAX_ML_STATES}; {remedy}")


def most_likely(
    engine: Engine,
    cutoff: int,
    photons: int,
    *,
    diagonal: bool,
    replicas: int,
    seed: int,
    tolerance: float | None,
    passes: int | None,
) -> DensityResult:
    """The ρ ≥ 0 that maximises Σ log p(X | z), with fewer than `cutoff` photons a mode and `photons` in all."""
    facts = engine.facts
    model = Measurement(truncated_basis(facts.modes, cutoff, photons), facts.detector, facts.phase_averaged)
    gather = LikelihoodData(facts, model)
    remedy = "use part of them, or --method pattern"
    check_memory(gather.bytes_needed, "maximum likelihood on this many records", remedy)
    chunks = engine.complete(gather)
    # A tenth of a unit of log-likelihood, and less for small data sets, whose optimum is flat.
    tolerance, passes = tolerance or min(0.1, 1e-6 * facts.records), passes or _DEFAULT_PASSES
    likelihood = Likelihood(model, chunks, engine.local, lambda done: engine.progress("passes", done, 0))
    optimum = likelihood.maximise(tolerance, passes)
    refit, refits = Bootstrap(Likelihood(model, chunks), optimum, seed, tolerance, passes), []
    for replica in engine.remote(refit, range(replicas)) if replicas else ():
        refits.append(replica)
        engine.progress("bootstrap fits", len(refits), replicas)
    return _result(likelihood, optimum, refits, engine.settings, cutoff=cutoff, diagonal=diagonal, tolerance=tolerance)


@dataclass(frozen=True)
class Bootstrap:
    """Refits one resampled copy of the records. It can be sent to another process."""

    likelihood: Likelihood
    optimum: Optimum
    seed: int
    tolerance: float
    limit: int

    def __call__(self, replica: int) -> Optimum:
        size = len(self.optimum.rho)
        start = replace(self.optimum, rho=0.9999 * self.optimum.rho + 1e-4 / size * np.eye(size))
        found = self.likelihood.resampled(self.seed, replica).maximise(self.tolerance, self.limit, start)
        return replace(found, curvature=None)


def _result(
    likelihood: Likelihood,
    optimum: Optimum,
    refits: list[Optimum],
    settings: Settings,
    *,
    cutoff: int,
    diagonal: bool,
    tolerance: float,
) -> DensityResult:
    """The result in the full product basis, with its diagnostics. `settings` are the distinct ones."""
    model = likelihood.model
    fock = fock_basis(model.modes, cutoff)
    index = np.ravel_multi_index(tuple(model.basis.T), [cutoff] * model.modes)

    def embed(rho: Array) -> Array:
        if diagonal:
            return np.bincount(index, np.diag(rho).real, len(fock))
        full = np.zeros((len(fock), len(fock)), complex)
        full[np.ix_(index, index)] = rho
        return full

    value, copies = embed(optimum.rho), np.array([embed(refit.rho) for refit in refits]) if refits else None
    derived = with_scatter(lambda rho: all_quantities(rho, fock), value, copies)
    chi_square, freedom, p_value = checks.goodness_of_fit(likelihood, optimum.rho, settings)
    figures = {
        "log_likelihood": optimum.log_likelihood
        + sum(
            bins.blur_cost(model, model.moments(optimum.rho)) for bins in likelihood.chunks if isinstance(bins, Bins)
        ),
        "likelihood_gap": optimum.gap,
        "iterations": optimum.passes,
        "converged": optimum.gap <= tolerance,
        "chi_square": chi_square,
        "chi_square_dof": freedom,
        "fit_p_value": p_value,
    }
    derived |= {name: Quantity(np.asarray(float(figure))) for name, figure in figures.items()}

    warnings = [checks.truncation_warning(model, optimum.rho, cutoff)]
    if optimum.gap > tolerance:
        warnings.append(
            f"maximum likelihood did not converge: after {optimum.passes:,} passes the log-likelihood may "
            f"still rise by {optimum.gap:.3g}; raise --max-iterations or lower --cutoff"
        )
    if unfinished := sum(refit.gap > 10 * tolerance for refit in refits):
        warnings.append(
            f"{unfinished} bootstrap fits did not converge, so the errors may be too small; raise --max-iterations"
        )
    missing, parameters = checks.open_parameters(model, settings)
    if missing:
        warnings.append(
            f"the settings leave {missing:,} of the {parameters:,} parameters of rho undetermined, and only "
            "positivity bounds them; measure more settings or lower --cutoff"
        )
    if p_value < _POOR_FIT:
        warnings.append(
            f"the best state fits the data poorly (chi-square {chi_square:.0f} for {freedom} degrees of "
            "freedom); check eta, the cutoff, and the unit and offset of X"
        )
    errors = (None, None) if copies is None else (copies.real.std(axis=0, ddof=1), copies.imag.std(axis=0, ddof=1))
    provenance = Provenance(warnings=tuple(filter(None, warnings)))
    return DensityResult(value, errors[0], errors[1], fock, "ml", None, copies, derived, provenance)
