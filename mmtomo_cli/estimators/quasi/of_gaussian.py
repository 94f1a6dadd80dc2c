"""Quasidistributions of a reconstructed Gaussian state."""

from dataclasses import replace

import numpy as np

from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.quasi.estimator import quasi_result
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.window import Window
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.verdicts import verdict


def quasi_of_gaussian(state: GaussianResult, window: Window, ordering: float) -> QuasiResult:
    """W_s in the window, with its errors."""
    value, stderr, systematic = state.quasi(window.points, ordering)
    result, whole = quasi_result(window, ordering, value, stderr), Quantity(value, stderr, systematic=systematic)
    derived = {"minimum": whole.take((np.argmin(value), ...)), "maximum": whole.take((np.argmax(value), ...))}
    derived |= verdict("negative", derived["minimum"], withheld="a Gaussian fit is never negative; use --method ml")
    return replace(
        result, derived=derived, systematic=None if systematic is None else systematic.reshape(result.value.shape)
    )
