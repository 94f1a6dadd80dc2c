"""`reconstruct_q` by way of a state: a stored result, or the most likely state of some records."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from mmtomo_cli.api.analysis import conclude, prepare
from mmtomo_cli.api.basis import stored_in_basis
from mmtomo_cli.api.reconstruct_rho import DensityAnalysis, most_likely
from mmtomo_cli.api.reference import STATES, choose_state, reduced
from mmtomo_cli.api.shared import Shared, among
from mmtomo_cli.detector import FLAGS, Detector, listed
from mmtomo_cli.engine.executors import Executor, job_count, threads
from mmtomo_cli.engine.log import Log
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.quasi.of_state import gaussian_outline, quasi_of_gaussian, quasi_of_result, values_alone
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.window import SMOOTH_COUNT, tight_ranges
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.inference.result import Provenance
from mmtomo_cli.states.state import State
from mmtomo_cli.storage.result_files import read_result
from mmtomo_cli.storage.streams import Input

if TYPE_CHECKING:
    from mmtomo_cli.api.reconstruct_q import QuasiAnalysis

StoredState = DensityResult | GaussianResult

# A quasidistribution stores no bootstrap samples, but released programs may read this field of its options.
_RELEASED_BOOTSTRAP = 50


def of_most_likely(data: Data, analysis: QuasiAnalysis, shared: Shared) -> QuasiResult:
    """W_s of the state that best explains the records."""
    fit = among(DensityAnalysis, vars(analysis))
    with prepare(data, replace(fit, bootstrap=None), shared) as run:
        modes = run.facts.modes if shared.modes is None else np.size(shared.modes)
        analysis.window(np.zeros(2 * modes), np.eye(2 * modes))
        rho = conclude(most_likely(run), run.provenance, run.log, None, shared.modes)
        options = rho.provenance.options | {"bootstrap": fit.bootstrap or _RELEASED_BOOTSTRAP}
        return _evaluated(rho, replace(rho.provenance, options=options), analysis, run.log, run.state, run.local)


def of_stored(given: StoredState | Input, analysis: QuasiAnalysis, shared: Shared) -> QuasiResult:
    """W_s of a stored state."""
    name = given.name if isinstance(given, Input) else STATES[given.FORMAT]
    rho = cast(StoredState, read_result(given, name) if isinstance(given, Input) else given)
    _refuse_what_cannot_apply(rho.provenance, name, analysis, shared)
    log = Log(shared.observer)
    log.note(f"{_described(_detector(rho.provenance))}, already compensated in {name}")
    for message in rho.provenance.warnings:
        log.warn(f"{name}: {message}")
    if isinstance(rho, DensityResult):
        _remark_on(rho, name, log)
    rho = stored_in_basis(rho, shared.basis, log)
    state = choose_state(shared.compare, None, rho.modes, log, shared.modes, rho.provenance.basis)
    rho = reduced(rho, shared.modes)
    kept = {key: value for key, value in rho.provenance.options.items() if key in ("modes", "basis")}
    provenance = replace(rho.provenance, inputs=(name,), options=kept, compared_with="")
    with threads(job_count(shared.jobs)) as executor:
        return _evaluated(rho, provenance, analysis, log, state, executor)


def _evaluated(
    rho: StoredState, provenance: Provenance, analysis: QuasiAnalysis, log: Log, state: State | None, executor: Executor
) -> QuasiResult:
    outline = gaussian_outline(rho) if isinstance(rho, DensityResult) else (rho.mean, rho.value)
    if isinstance(rho, DensityResult) and analysis.at is None and analysis.re is None and analysis.im is None:
        # A Gaussian outline frames a cat or a ring too widely.
        rough = analysis.window(*outline)
        across, up = tight_ranges(rough, values_alone(rho, rough.points, analysis.ordering))
        analysis = replace(analysis, re=across, im=up)
    window = analysis.window(*outline, count=SMOOTH_COUNT)
    options = {key: option for key, option in vars(analysis.fixed(window)).items() if option is not None}
    if isinstance(rho, DensityResult):
        result, averaged = quasi_of_result(rho, window, analysis.ordering, executor), rho.diagonal
    else:
        result, averaged = quasi_of_gaussian(rho, window, analysis.ordering), False
    provenance = replace(provenance, options=options | provenance.options, phase_averaged=averaged)
    return conclude(result, provenance, log, state, None)


def _remark_on(rho: DensityResult, name: str, log: Log) -> None:
    if rho.diagonal:
        log.note(f"{name} holds only the diagonal, so this is the phase-averaged quasidistribution")
    if rho.method == "pattern":
        log.warn(f"{name}: the noise of every element enters these values, unseen; prefer a rho from --method ml")
    if rho.debiased is None and rho.replicas is None:
        log.note("no errors are known for these values; --method ml gives a rho that has them")
    elif rho.debiased is None:
        log.note(f"{name} has bootstrap errors from before version 0.3, which can be too small; fit its records again")
    if (trace := float(rho.value.sum() if rho.diagonal else np.trace(rho.value).real)) < 0.98:
        log.warn(f"{name}: its trace is {trace:.3g}, so part of the state is missing here too; raise --cutoff")


def _detector(made: Provenance) -> Detector:
    return Detector.of({"eta": made.efficiency} | made.detector)


def _described(detector: Detector, *keys: str) -> str:
    """The fields that `keys` name, or all that are stated, as `eta = 0.8, clearance = 12`."""
    values = {key: getattr(detector, key) for key in keys or detector.stated()}
    return ", ".join(f"{key} = {'none' if value is None else listed(value)}" for key, value in values.items())


def _refuse_what_cannot_apply(made: Provenance, name: str, analysis: QuasiAnalysis, shared: Shared) -> None:
    """A stored state is past the detector and the records. What repeats how it was made is let through."""
    detector, given = _detector(made), Detector.of(shared.detector)
    for key in filter(lambda key: shared.detector[key] is not None, FLAGS):
        then, now = np.ravel(getattr(detector, key) or 0.0), np.ravel(getattr(given, key))
        if (len(now) not in (1, len(then)) and len(then) > 1) or not np.allclose(now, then, rtol=1e-6, atol=0):
            raise UsageError(
                f"{name}: its loss is already undone, with {_described(detector, key)}; leave out {FLAGS[key]}, "
                "or analyse the records again with it"
            )
    for_records = {
        "--method": analysis.method,
        "--scheduler": shared.scheduler,
        "--drop-invalid": shared.drop_invalid,
        "--keep-wild": shared.keep_wild,
        "--phase-averaged": shared.phase_averaged and not made.phase_averaged,
    }
    for flag in filter(for_records.get, for_records):
        raise UsageError(f"{name}: holds a state, and {flag} is for records; leave it out")
