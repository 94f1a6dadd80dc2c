"""The guessed state behind the detector. Where no formula gives the errors, a trial of the analysis itself does."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmtomo_cli.api.simulate import records_of
from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.executors import threads
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.engine.simulation import Simulation
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.planning.result import Plan
from mmtomo_cli.planning.shares import FEWEST_SHOTS, Allocation
from mmtomo_cli.sphere.designs import Design, listed_design
from mmtomo_cli.states.state import State

Planner = Callable[[int], Plan]
"""The plan for so many records, or for the fewest that its settings need, if that is more."""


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
