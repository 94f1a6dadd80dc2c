"""Planners for the covariance, the squeezing and moments, whose settings are optimised."""

from __future__ import annotations

import math
import re

import numpy as np

from mmtomo_cli.api.moments import moments
from mmtomo_cli.api.planners.bench import Bench, Planner, expected_from
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.moments.fit import check_fit_size
from mmtomo_cli.estimators.moments.targets import all_moments, moment_name, parse_moment
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.limits import MAX_ORDER, check_range
from mmtomo_cli.planning import covariance
from mmtomo_cli.planning.moments import for_moments
from mmtomo_cli.planning.result import Plan
from mmtomo_cli.planning.shares import CHECK_SHARE, FEWEST_SHOTS
from mmtomo_cli.states.gaussian import gaussian_twin

# Records in a trial. They tell the error of a moment of order 4 to a few per cent.
_TRIAL = 1 << 20
_DESIGN = f"optimised for the guess, with {CHECK_SHARE:.0%} of the records spread evenly as a check"


def second_order_planner(bench: Bench, target: str) -> Planner:
    """For `covariance` or `squeezing`. A guess that is not Gaussian is left to `moments`."""
    twin, measurement = gaussian_twin(bench.state), bench.measurement
    fixed = covariance.for_covariance(twin, measurement) if target == "covariance" else None

    def planner(records: int) -> Plan:
        shares = fixed or covariance.for_squeezing(twin, measurement, records)
        records = max(records, FEWEST_SHOTS * len(shares.z))
        shots = shares.shots(records, FEWEST_SHOTS)
        if twin is bench.state:
            expected, linear = covariance.expected_errors(target, shares.z, shots, twin, measurement)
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
            others = "covariance, squeezing, order=M, a moment such as 1,0:0,1, q or rho"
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
