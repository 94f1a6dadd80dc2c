"""What `plan` returns."""

from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity


@dataclass(frozen=True)
class Plan:
    """Settings z (S, N) with their shots (S,), and the errors to expect if the guess is right.

    expected: the guess's values of the target, with their rms errors as `stderr`. Complex values have the real and
    the imaginary parts along the first axis. linear: the same for `moments` in place of `command`.
    command: the analysis that the errors are for. design: the settings, in words.
    pilot_error: for negativity, how far the pilot's noise may have moved the expected value.
    """

    target: str
    settings: Array
    shots: Array
    expected: Quantity
    command: str
    design: str
    linear: Quantity | None = None
    pilot_error: float | None = None

    @property
    def records(self) -> int:
        return int(self.shots.sum())

    @property
    def error(self) -> float:
        """The largest error among the target's values."""
        return float(np.nanmax(np.asarray(self.expected.stderr)))
