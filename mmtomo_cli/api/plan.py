"""`plan`."""

import math
import os
from pathlib import Path
from typing import Any, cast

from mmtomo_cli.api.planners import Bench, Pilot, Planner, negativity_planner, pilot_result, planner_for
from mmtomo_cli.api.reconstruct_gaussian import reconstruct_gaussian
from mmtomo_cli.api.reference import StateLike, stored_state, to_state
from mmtomo_cli.covariance.packing import along
from mmtomo_cli.detector import Detector, Efficiency
from mmtomo_cli.engine.executors import blas_threads, job_count
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.errors import UsageError, takes_flag_names
from mmtomo_cli.inference.result import Result
from mmtomo_cli.inference.thresholds import SHOWN_SIGMAS
from mmtomo_cli.limits import MAX_SHOTS, check_range
from mmtomo_cli.planning.result import Plan
from mmtomo_cli.planning.shares import as_directions
from mmtomo_cli.report.planning import write_settings
from mmtomo_cli.states.gaussian import gaussian_twin
from mmtomo_cli.storage.atomic import PathName, atomic_output, check_ending, check_output
from mmtomo_cli.storage.powers import read_powers
from mmtomo_cli.storage.streams import Input

# The search for the records starts here, and ends when the error lies within these shares of the one wanted.
_FIRST_RECORDS = 10**6
_CLOSE = (0.95, 1.0)
_MOST_TRIES = 8


@takes_flag_names
def plan(
    state: StateLike | Pilot,
    *,
    target: str,
    records: int | None = None,
    error: float | None = None,
    cutoff: int | None = None,
    unheralded: Pilot | None = None,
    efficiency: Efficiency | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    output: PathName | None = None,
    force: bool = False,
    jobs: int | None = None,
    observer: Observer | None = None,
) -> Plan:
    """The settings and shots that measure a target best, if the state is as guessed, and the errors to expect.

    state: the guess, as for `simulate`. A pilot run's result, or its noise powers, also supply the detector.
    target: "covariance", "squeezing", "order=M", a moment such as "1,0:0,1", "q", or "rho" with its `cutoff`.
        Or "negativity": W(0) in the mode where a subtracted photon makes it lowest. `state` is then a heralded pilot
        and `unheralded` one without the herald, each as records or as a result with a covariance.
    records: how many to take in all. error: in place of that, the largest error wanted; in dB for squeezing.
    efficiency: the detection efficiency η, or one for each mode. clearance: vacuum over electronic noise, in dB.
    phase_jitter: the standard deviation of the LO's overall phase, in radians.
    output: a CSV file for the settings. force: replace it. jobs: threads. observer: receives notes and warnings.

    >>> found = plan("comb:modes=3", target="squeezing", records=100_000, efficiency=0.8)
    >>> found.records, round(found.error, 1)
    (100000, 0.1)
    """
    observer, inputs = Log(observer), [each for each in (state, unheralded) if isinstance(each, str | os.PathLike)]
    target = str(target).strip().lower()
    if (cutoff is None) == (target == "rho"):
        raise UsageError("--cutoff goes with the target rho, and rho needs it")
    if (unheralded is None) == (target == "negativity"):
        raise UsageError("--unheralded goes with the target negativity, and negativity needs it")
    if (records is None) == (error is None):
        raise UsageError("give either --records or --error")
    if records is not None:
        records = check_range("--records", records, 1, MAX_SHOTS)
    elif not 0 < float(error or 0) < math.inf:
        raise UsageError(f"--error must be a positive number, got {error:g}")
    if output is not None:
        check_ending(output, "CSV", "text", drawn_by="")
        check_output(output, force=force, inputs=inputs)
    given, jobs = {"eta": efficiency, "clearance": clearance, "phase_jitter": phase_jitter}, job_count(jobs)
    options: dict[str, Any] = given | {"jobs": jobs, "observer": observer}
    with blas_threads(jobs):
        if unheralded is None:
            if inputs and os.path.isfile(inputs[0]) and read_powers(Input(Path(inputs[0]), os.fspath(inputs[0]))):
                state = reconstruct_gaussian(inputs[0], bootstrap=2, **options)
            guess, pilot = to_state(cast(StateLike, state)), stored_state(cast(StateLike, state))
            for message in guess.warnings:
                observer.warn(message)
            bench = Bench(guess, _detector(given, pilot, observer), jobs)
            planner = planner_for(bench, target, cutoff)
        else:
            heralded = pilot_result(state, "heralded", **options)
            plain = pilot_result(unheralded, "unheralded", **options)
            bench, planner = negativity_planner(heralded, plain, _detector(given, heralded, observer), jobs, observer)
        found = _for_error(planner, float(error or 0), observer) if records is None else planner(records)
    if records is not None and found.records > records:
        raise UsageError(f"the {len(found.shots):,} settings for this target need --records {found.records} or more")
    if target == "negativity" and found.expected.value > -SHOWN_SIGMAS * found.error:
        remedy = "take more --records" if found.expected.value < 0 else "the pilot suggests that no mode has any"
        observer.warn(f"this run is not expected to give a significantly negative W; {remedy}")
    if output is not None:
        with atomic_output(output, force=force, inputs=inputs) as path:
            write_settings(path, found.settings, found.shots, _readings(bench, found))
    return found


def _detector(given: dict[str, Any], pilot: object, observer: Observer) -> Detector:
    """Each field from the caller, else from the pilot's result."""
    if isinstance(pilot, Result) and pilot.provenance.basis is not None:
        raise UsageError("the pilot has a --basis, but settings are written in the measured modes; use one without")
    known = pilot.provenance.own_detector().stated() if isinstance(pilot, Result) else {}
    taken = {key: known[key] for key, value in given.items() if value is None and key in known}
    if taken:
        observer.note(", ".join(f"{key} = {value}" for key, value in taken.items()) + ", from the pilot run")
    elif given["eta"] is None:
        observer.note("eta = 1, since --eta gives none: the errors are those of a detector without loss")
    return Detector.of(given | taken)


def _for_error(planner: Planner, wanted: float, observer: Observer) -> Plan:
    """Errors fall as about 1/√records, but the best design changes with them, so the estimate is refined."""
    records, enough = _FIRST_RECORDS, []
    for _ in range(_MOST_TRIES):
        found = planner(records)
        ratio = found.error / wanted
        enough += [found] * (ratio <= _CLOSE[1])
        if found.records > records and ratio <= _CLOSE[1]:
            observer.note("fewer records would give this error, but the settings need so many")
            break
        if _CLOSE[0] <= ratio <= _CLOSE[1]:
            break
        needed = found.records * (ratio * 2 / sum(_CLOSE)) ** 2 if ratio < 1e9 else math.inf
        if needed > MAX_SHOTS:
            raise UsageError(f"--error {wanted:g} would take more than {MAX_SHOTS:.0e} records")
        records = max(int(float(f"{needed:.3g}")), 1)
    return min(enough or [found], key=lambda candidate: candidate.records)


def _readings(bench: Bench, found: Plan) -> dict[str, list[str]]:
    """What X should show at each setting, so that a wrong guess is seen while measuring."""
    twin, r, gain = gaussian_twin(bench.state), as_directions(found.settings), bench.detector.gain
    mean = gain * r @ (twin.mean * bench.measurement.mean_gain)
    variance = gain**2 * along(r, bench.measurement.seen_covariance(twin.mean, twin.covariance))
    columns = {"expected_mean": mean.round(12) + 0.0, "expected_variance": variance}
    return {name: [f"{value:.6g}" for value in values] for name, values in columns.items()}
