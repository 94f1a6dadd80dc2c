"""One planner for each kind of target: optimised settings for the covariance and moments, and grids for Q and ρ.

That for `negativity` goes from a heralded and an unheralded pilot to phases of one mode.
The `Bench` is the guessed state behind the detector. Where no formula gives the errors, a trial of the analysis does.
"""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from mmtomo_cli.api.moments import moments
from mmtomo_cli.api.reconstruct_q import reconstruct_q
from mmtomo_cli.api.reconstruct_rho import reconstruct_rho
from mmtomo_cli.api.simulate import records_of
from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.executors import threads
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.engine.simulation import Simulation
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.kinds import GaussianResult, MomentsResult, Result
from mmtomo_cli.estimators.moments.fit import check_fit_size
from mmtomo_cli.estimators.moments.targets import all_moments, moment_name, parse_moment
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.limits import MAX_CUTOFF, MAX_ORDER, check_range
from mmtomo_cli.planning import grids, negativity
from mmtomo_cli.planning.optimised import expected_errors, for_covariance, for_moments, for_squeezing
from mmtomo_cli.planning.result import Plan
from mmtomo_cli.planning.shares import CHECK_SHARE, FEWEST_SHOTS, Allocation, as_settings
from mmtomo_cli.sphere.designs import Design, Grid, listed_design, make_design
from mmtomo_cli.states.gaussian import gaussian_twin
from mmtomo_cli.states.state import State
from mmtomo_cli.states.subtracted import SubtractedState, quadrature_pair
from mmtomo_cli.storage.result_files import file_format, read_result

Planner = Callable[[int], Plan]
"""The plan for so many records, or for the fewest that its settings need, if that is more."""
# The most records in a trial. The error of a longer run is scaled from it.
# They tell the error of a moment of order 4 to a few per cent.
_TRIAL = 1 << 20
_DESIGN = f"optimised for the guess, with {CHECK_SHARE:.0%} of the records spread evenly as a check"
# Records in a trial: as many as an analysis looks at to judge a grid.
_GRID_TRIAL = 1 << 18
# The aliasing of Q is checked at every so many points of the window, along each axis.
_STRIDE = 4
_MOST_TRIALS = 7
Pilot = Data | GaussianResult | MomentsResult


class _Silent(Observer):
    def warn(self, message: str) -> None:
        """A trial's warnings are read from its result."""


@dataclass(frozen=True)
class Bench:
    """Runs an analysis, the `verb` with its `options`, on simulated records of the guess."""

    state: State
    detector: Detector
    jobs: int

    @property
    def measurement(self) -> Measurement:
        return Measurement(self.detector, self.state.modes)

    def trial(self, design: Design, verb: Callable[..., Any], **options: Any) -> Any:
        """The result for this design."""
        simulation = Simulation(self.state, design, self.detector, 0, (0, design.size), False)
        with threads(self.jobs) as executor:
            records = records_of(simulation, executor, _Silent())
        try:
            return verb(records, compare=self.state, jobs=self.jobs, observer=_Silent(), **options)
        except DataError as error:
            raise UsageError(f"the analysis would refuse such data: {error.message}") from None

    def small_trial(self, shares: Allocation, records: int, most: int, verb: Callable[..., Any], **options: Any) -> Any:
        """The result for these shares of the records, or of `most` of them if the settings allow so few."""
        shots = shares.shots(min(max(most, FEWEST_SHOTS * len(shares.z)), records), 2)
        return self.trial(listed_design("plan", shares.z, shots), verb, **options)


def parts(values: Array) -> Array:
    """Real values as they are, and complex ones as their two parts along a new first axis."""
    return np.array([values.real, values.imag]) if np.iscomplexobj(values) else values


def expected_from(trial: Any, records: int) -> Quantity:
    """The exact values of a trial's result, with the errors that so many records would give."""
    errors = np.array(trial.errors()) if np.iscomplexobj(trial.value) else trial.errors()[0]
    return Quantity(parts(trial.exact), errors * math.sqrt(trial.provenance.records / records))


def planner_for(bench: Bench, target: str, cutoff: int | None) -> Planner:
    """For any target but `negativity`."""
    bench.detector.check_modes(bench.state.modes)
    if target in ("q", "rho"):
        return GridPlanner(bench, None if cutoff is None else check_range("--cutoff", cutoff, 1, MAX_CUTOFF))
    return (second_order_planner if target in ("covariance", "squeezing") else moments_planner)(bench, target)


def second_order_planner(bench: Bench, target: str) -> Planner:
    """For `covariance` or `squeezing`. A guess that is not Gaussian is left to `moments`."""
    twin, measurement = gaussian_twin(bench.state), bench.measurement
    fixed = for_covariance(twin, measurement) if target == "covariance" else None

    def planner(records: int) -> Plan:
        shares = fixed or for_squeezing(twin, measurement, records)
        records = max(records, FEWEST_SHOTS * len(shares.z))
        shots = shares.shots(records, FEWEST_SHOTS)
        if twin is bench.state:
            expected, linear = expected_errors(target, shares.z, shots, twin, measurement)
            return Plan(target, shares.z, shots, expected, "reconstruct-gaussian", _DESIGN, linear)
        trial = bench.small_trial(shares, records, _TRIAL, moments, order=2)
        found = trial.derived["covariance"] if fixed else trial.derived["squeezing_db"].take(0)
        stderr = np.asarray(found.stderr * math.sqrt(trial.provenance.records / records))
        return Plan(target, shares.z, shots, Quantity(np.asarray(found.exact), stderr), "moments --order 2", _DESIGN)

    return planner


def moments_planner(bench: Bench, target: str) -> Planner:
    """For `order=M`, or a moment `M:N`."""
    modes = bench.state.modes
    if found := re.fullmatch(r"order=(\d{1,9})", target):
        named, order = None, int(found[1])
    else:
        try:
            named = parse_moment(target, modes)
        except UsageError as error:
            others = "covariance, squeezing, order=M, a moment such as 1,0:0,1, q, rho or negativity"
            own = error.message.replace("--moment", "--target")
            raise UsageError(own if ":" in target else f"--target must be {others}; got {target!r}") from None
        order = sum(named)
    check_fit_size(modes, check_range("the order of --target", order, 1, MAX_ORDER), False)
    powers = all_moments(modes, order, False) if named is None else np.array([named])
    shares = for_moments(gaussian_twin(bench.state), bench.measurement, powers)
    key, value = ("order", order) if named is None else ("moment", moment_name(powers))

    def planner(records: int) -> Plan:
        records = max(records, FEWEST_SHOTS * len(shares.z))
        expected = expected_from(bench.small_trial(shares, records, _TRIAL, moments, **{key: value}), records)
        return Plan(
            target, shares.z, shares.shots(records, FEWEST_SHOTS), expected, f"moments --{key} {value}", _DESIGN
        )

    return planner


class GridPlanner:
    """For ρ up to the `cutoff`, or without one for Q.

    Random settings cannot alias, so a trial on them gives the first errors, and the warnings that no grid would cure.
    """

    def __init__(self, bench: Bench, cutoff: int | None) -> None:
        self._bench, self._cutoff, self._modes = bench, cutoff, bench.state.modes
        self._fewest = 3 if cutoff is None else cutoff if self._modes == 1 else 2 * cutoff - 1
        # Refuses at once what even the coarsest grid is too large for.
        grids.smallest_grid(self._modes, self._fewest, lambda grid: 0)
        self._verb: Callable[..., Any] = reconstruct_q if cutoff is None else partial(reconstruct_rho, cutoff=cutoff)
        self._random = bench.trial(make_design("random", self._modes, settings=_GRID_TRIAL // 4), self._verb)
        self._checked = (slice(None, None, _STRIDE if cutoff is None else 1),) * 2
        self._command, self._bias = f"reconstruct-rho --cutoff {cutoff}", cache(self._find_bias)
        if cutoff is None:
            window = {key: self._random.provenance.options[key] for key in ("re", "im")}
            self._verb = partial(reconstruct_q, **window)
            ranges = (f"--{key}={low:g}:{high:g}:{count}" for key, (low, high, count) in window.items())
            self._command = f"reconstruct-q {' '.join(ranges)}"

    def __call__(self, records: int) -> Plan:
        errors, fewest = expected_from(self._random, records), self._fewest
        tried: dict[Grid, tuple[tuple[bool, int, int], Plan]] = {}
        for _ in range(_MOST_TRIALS):
            grid = grids.smallest_grid(self._modes, fewest, partial(self._aliasing, errors))
            if grid in tried:
                break
            shares, used = grids.allocation(grid), max(records, 2 * grid.size)
            trial = self._bench.small_trial(shares, used, _GRID_TRIAL, self._verb)
            errors = expected_from(trial, used)
            aliasing = self._aliasing(errors, grid)
            sizes = f"{grid.angles} Gauss angles and " * (self._modes > 1) + f"{grid.phases} phases"
            design = f"a grid of {sizes}, whose aliasing is at most {aliasing:.2f} of the error"
            found = Plan("rho" if self._cutoff else "q", shares.z, shares.shots(used, 2), errors, self._command, design)
            complaints = max(len(trial.provenance.warnings) - len(self._random.provenance.warnings), 0)
            tried[grid] = (aliasing > grids.ALLOWED_ALIASING, complaints, grid.size), found
            # The analysis cannot know the guess, and may ask for more phases than it needs.
            fewest = grid.phases + 1 + grid.phases // 5 if complaints else fewest
        return min(tried.values(), key=lambda entry: entry[0])[1]

    def _aliasing(self, errors: Quantity, grid: Grid) -> float:
        stderr = np.asarray(errors.stderr)[(..., *self._checked)]
        return float((self._bias(grid) / np.where(stderr > 0, stderr, np.inf)).max())

    def _find_bias(self, grid: Grid) -> Array:
        """That of the guess, or half that of its Gaussian twin, by which the analysis judges a grid."""

        def bias(state: State) -> Array:
            if self._cutoff:
                return np.abs(parts(grids.rho_aliasing(state, grid, self._cutoff)))
            alpha = self._random.alpha[self._checked]
            return np.abs(grids.q_aliasing(state, grid, alpha.reshape(-1, self._modes))).reshape(alpha.shape[:2])

        guess, twin = self._bench.state, gaussian_twin(self._bench.state)
        return bias(guess) if twin is guess else np.maximum(bias(guess), bias(twin) / 2)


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
