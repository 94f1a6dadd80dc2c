"""From the records to a density-matrix result: the fit, its checks and its errors."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Variation
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density.estimate import CHOOSING, STATES, Estimate
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.likelihood import cutoff as cutoffs
from mmtomo_cli.estimators.likelihood.chunks import Bins
from mmtomo_cli.estimators.likelihood.cutoff import basis_size, truncated_basis
from mmtomo_cli.estimators.likelihood.data import Gathered, LikelihoodData
from mmtomo_cli.estimators.likelihood.debiasing import debiased
from mmtomo_cli.estimators.likelihood.findings import open_parameters, worded
from mmtomo_cli.estimators.likelihood.goodness import goodness_of_fit
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.estimators.likelihood.search import MOST_PASSES, Likelihood, Mapper, Optimum
from mmtomo_cli.inference.result import Provenance, Quantity
from mmtomo_cli.kernels.oscillator import fock_basis, moved
from mmtomo_cli.limits import MAX_ML_PHOTONS, MAX_ML_STATES
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.states.measures import square_root
from mmtomo_cli.summaries.contract import Facts


class Engine(Protocol):
    """What the search needs of a prepared run. `local` maps on threads."""

    @property
    def facts(self) -> Facts: ...

    @property
    def settings(self) -> Settings: ...

    @property
    def local(self) -> Mapper: ...

    def complete(self, estimator: LikelihoodData, /) -> Gathered: ...

    def progress(self, what: str, done: int, total: int) -> None: ...


@dataclass(frozen=True)
class Request:
    """bounds: the cutoff and the most photons in all, or None to choose them. The rest is as in `reconstruct_rho`."""

    bounds: tuple[int, int] | None
    diagonal: bool
    errors: bool
    replicas: int
    seed: int
    tolerance: float | None
    passes: int | None


def check_likelihood_size(modes: int, cutoff: int, photons: int, *, diagonal: bool, replicas: int) -> None:
    """Refuse a basis that is too large to fit, to fit accurately, or to write out."""
    what = f"maximum likelihood with cutoff {cutoff} and up to {photons} photons in {modes} mode(s)"
    remedy = "lower --cutoff or --max-photons"
    check_memory(48.0 * (2 * replicas + 2) * float(cutoff) ** (modes if diagonal else 2 * modes), what, remedy)
    if modes > 1 and photons > MAX_ML_PHOTONS:
        raise UsageError(f"{what} would lose precision; set --max-photons to {MAX_ML_PHOTONS} or less")
    if (size := basis_size(modes, cutoff, photons)) > MAX_ML_STATES:
        raise UsageError(f"{what} has {size:,} basis states, over the limit of {MAX_ML_STATES}; {remedy}")


def most_likely(engine: Engine, request: Request) -> DensityResult:
    """The ρ ≥ 0 that maximises Σ log p(X | z). Its provenance holds the notes, the warnings and any chosen bounds."""
    facts = engine.facts
    gathered, likelihood, start, wider = _begin(engine, request)
    model = likelihood.model
    cutoff = request.bounds[0] if request.bounds else int(model.basis.max()) + 1
    check_likelihood_size(facts.modes, cutoff, model.photons, diagonal=request.diagonal, replicas=request.replicas)

    # A tenth of a unit of log-likelihood, and less for small data sets, whose optimum is flat.
    tolerance, passes = request.tolerance or min(0.1, 1e-6 * facts.records), request.passes or MOST_PASSES
    optimum = likelihood.maximise(start, tolerance, "fit", passes)
    if wider is None and optimum.converged:
        wider = cutoffs.check(likelihood, optimum)
    fit = goodness_of_fit(likelihood, optimum.rho, engine.settings, gathered)
    missing = open_parameters(model, engine.settings, likelihood.records)

    fock = fock_basis(facts.modes, cutoff)
    rho = np.diag(optimum.rho).real if request.diagonal else optimum.rho
    states, arrays, largest_error, solved = {"value": rho}, dict[str, Any](), np.inf, True
    if request.errors:
        generous, centre = (wider.likelihood, wider.rho) if wider else (likelihood, optimum.rho)
        estimate, solved = debiased(generous, centre, request.seed, request.replicas)
        estimate = estimate.diagonals() if request.diagonal else estimate
        states |= _other_fits(rho, model.basis, estimate, request.replicas)
        arrays = {name: vars(estimate)[name] for name in STATES} | {"responses": estimate.responses[:CHOOSING]}
        arrays |= {"wider": np.diag(centre).real if request.diagonal else centre, "wider_fock": estimate.fock}
        largest_error = float(np.max(np.std(estimate.deviations, axis=0)))
    arrays |= {name: moved(each, model.basis, fock, request.diagonal) for name, each in states.items()}
    chosen = {} if request.bounds else {"cutoff": cutoff} | ({"max_photons": model.photons} if facts.modes > 2 else {})
    notes, warnings, doubt = worded(model, optimum, wider, not request.bounds, missing, fit, largest_error)
    if not solved:
        notes.append("the errors may be too large, since their search was cut short; a lower --cutoff avoids that")
    made = Provenance(records=facts.records, options=chosen, notes=tuple(notes), warnings=tuple(warnings))
    result = DensityResult(stderr_real=None, stderr_imag=None, fock=fock, method="ml", provenance=made, **arrays)
    return replace(result, doubt=doubt).assessed(_figures(likelihood, optimum, fit))


def _begin(engine: Engine, request: Request) -> tuple[Gathered, Likelihood, Array, cutoffs.Wider | None]:
    """The records; their likelihood in the basis given or chosen; a start; and any wider fit made on the way."""
    facts = engine.facts
    bounds = [request.bounds] if request.bounds else cutoffs.candidates(facts)
    check_likelihood_size(facts.modes, *bounds[0], diagonal=request.diagonal, replicas=request.replicas)
    # Bins and chunks are sized for the first bounds that reach as far as X does.
    likely = next((pair for pair in bounds if pair[1] >= facts.largest**2 / 2), bounds[-1])
    data = LikelihoodData(facts, likely[1], basis_size(facts.modes, *likely), bounds[-1][1])
    check_memory(data.bytes_needed, "maximum likelihood on this many records", "use part of them, or --method pattern")
    gathered = engine.complete(data)
    model = Measurement(truncated_basis(facts.modes, *bounds[0]), facts.detector, facts.phase_averaged)
    likelihood = Likelihood(model, [chunk.under(model) for chunk in gathered.chunks], engine.local, engine.progress)
    if request.bounds:
        return gathered, likelihood, likelihood.start(), None
    return gathered, *cutoffs.choose(likelihood, bounds)


def _other_fits(rho: Array, basis: Array, estimate: Estimate, replicas: int) -> dict[str, Array]:
    """The `varied`, `replicas` and `complements` of a result, in the basis of the fit ρ. No error rests on them."""
    diagonal, found = rho.ndim == 1, {}

    def physical(state: Array) -> Array:
        if diagonal:
            return np.asarray(state.clip(0) / state.clip(0).sum())
        root = square_root(state)
        return np.asarray(root @ root.conj().T / np.linalg.norm(root) ** 2)

    if estimate.shifts is not None:
        found["varied"] = rho + moved(estimate.shifts, estimate.fock, basis, diagonal) / Variation.to_error
    if replicas:
        changes = moved(estimate.responses[:replicas], estimate.fock, basis, diagonal)
        found["replicas"] = np.array([physical(rho + change) for change in changes])
        found["complements"] = np.array([physical(rho - change) for change in changes])
    return found


def _figures(likelihood: Likelihood, optimum: Optimum, fit: tuple[float, int, float]) -> dict[str, Quantity]:
    """The derived quantities that describe the fit."""
    model, moments = likelihood.model, likelihood.model.moments(optimum.rho)
    blur = sum(bins.blur_cost(model, moments) for bins in likelihood.chunks if isinstance(bins, Bins))
    figures = {
        "log_likelihood": optimum.log_likelihood + blur,
        "likelihood_gap": optimum.gap,
        "iterations": optimum.passes,
        "converged": optimum.converged,
        **dict(zip(("chi_square", "chi_square_dof", "fit_p_value"), fit, strict=True)),
    }
    return {name: Quantity(np.asarray(float(figure))) for name, figure in figures.items()}
