"""The planner for `negativity`: from a heralded and an unheralded pilot to phases of one mode."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from mmtomo_cli.api.moments import moments
from mmtomo_cli.api.planners import Bench, Planner
from mmtomo_cli.api.reconstruct_q import reconstruct_q
from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.inference.result import Quantity, Result
from mmtomo_cli.planning import negativity
from mmtomo_cli.planning.result import Plan
from mmtomo_cli.planning.shares import FEWEST_SHOTS, as_settings
from mmtomo_cli.states.subtracted import SubtractedState, quadrature_pair
from mmtomo_cli.storage.result_files import file_format, read_result

Pilot = Data | GaussianResult | MomentsResult

# The most records in a trial. The error of a longer run is scaled from it.
_TRIAL = 1 << 20


def pilot_result(pilot: Any, role: str, **options: Any) -> GaussianResult | MomentsResult:
    """The result with the whole covariance: the one given, or that of `moments` with these options for records."""
    name = f"the {role} pilot"
    if isinstance(pilot, str | os.PathLike):
        name = os.fspath(pilot)
        pilot = read_result(name) if os.path.isfile(name) and file_format(name) in Result.KINDS else pilot
    if not isinstance(pilot, Result):
        pilot = moments(pilot, order=2, compare="none", **options)
    if not isinstance(pilot, GaussianResult | MomentsResult) or pilot.estimate is None:
        raise DataError(f"{name}: holds no covariance with errors; give the {role} records, or a result of moments")
    if pilot.provenance.basis is not None:
        raise DataError(f"{name}: has a --basis, but settings are written in the measured modes; use one without")
    if pilot.provenance.phase_averaged or not pilot.estimate.is_complete:
        raise DataError(f"{name}: its settings do not determine the whole covariance; measure the design pairs")
    return pilot


def negativity_planner(
    heralded: Any, plain: Any, detector: Detector, jobs: int, observer: Observer
) -> tuple[Bench, Planner]:
    """The model of the whole comb, and the planner, for two results of `pilot_result`.

    The error to expect is half the 68% interval in a trial of maximum likelihood on the model's state of that mode.
    The trial's `stderr` would be less steady, since it holds the bias that this one fit happened to have.
    """
    negativity.check_pilots(heralded.estimate, plain.estimate, observer.warn)
    detector.check_modes(plain.modes)
    covariances, added = negativity.plausible_states(heralded.estimate, plain.estimate)
    u = negativity.lowest_mode(covariances, added)
    value, *replicas = negativity.at_origin(covariances, added, u)[0]
    pilot_error = math.sqrt(np.mean((np.array(replicas) - value) ** 2))

    # The LO is stronger in the lossier pixels, so that the mode it measures is u, behind one efficiency.
    z = as_settings(u[None] / detector.quadrature_gains(plain.modes))
    own = replace(detector, eta=float(np.abs(z[0]) ** 2 @ np.resize(detector.eta, plain.modes)))
    command = "reconstruct-q --basis PLAN --method ml --s wigner" + f" --eta {own.eta:.4g}" * (not detector.is_uniform)
    pair = quadrature_pair(u)
    mode = SubtractedState(pair.T @ covariances[0] @ pair, pair.T @ added[0] @ pair)
    phases = negativity.phases(own.detected_covariance(mode.unheralded))

    def planner(records: int) -> Plan:
        records = max(records, FEWEST_SHOTS * len(phases.z))
        trial = Bench(mode, own, jobs).small_trial(
            phases, records, _TRIAL, reconstruct_q, method="ml", ordering=0, at=[0]
        )
        expected = Quantity(
            np.asarray(value), (trial.high - trial.low)[0] / 2 * math.sqrt(trial.provenance.records / records)
        )
        shots, design = phases.shots(records, FEWEST_SHOTS), "phases of the mode in which W(0) is lowest"
        return Plan("negativity", phases.z * z, shots, expected, command, design, pilot_error=pilot_error)

    return Bench(SubtractedState(covariances[0], added[0]), detector, jobs), planner
