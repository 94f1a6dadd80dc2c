"""Systematic errors: the same records, analysed again with the calibration shifted.

    systematic² = Σ_k (∂value/∂c_k · uncertainty of c_k)²,     c = (η, vacuum variance)

Each derivative is a finite difference. Both analyses see the same records, so their noise cancels in it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Variation
from mmtomo_cli.inference.result import Kind, Quantity
from mmtomo_cli.inference.verdicts import judged_again

FIGURES_OF_A_FIT = ("log_likelihood", "likelihood_gap", "iterations", "converged", "chi_square", "chi_square_dof")
"""Derived quantities that describe the fit and not the state. So do p-values and counts of trials."""


def with_systematics(result: Kind, shifted: Sequence[tuple[Variation, Kind]]) -> Kind:
    """The result with a systematic error beside each value, and verdicts that allow for it.

    A derived quantity that has a systematic error already keeps it.
    """
    real, imaginary = (
        systematic_error(part(result.value), [(v, part(r.value)) for v, r in shifted]) for part in (np.real, np.imag)
    )
    changes: dict[str, Any] = {"systematic_real": real, "systematic_imag": imaginary}
    changes = {"systematic": real} if "systematic" in vars(result) else changes
    derived = dict(result.derived)
    for name, quantity in derived.items():
        of_the_state = name not in FIGURES_OF_A_FIT and not name.endswith(("_p", "_p_value", "_trials"))
        if of_the_state and quantity.systematic is None:
            unknown = Quantity(quantity.value * np.nan)
            others = [(variation, other.derived.get(name, unknown).value) for variation, other in shifted]
            derived[name] = replace(quantity, systematic=systematic_error(quantity.value, others))
    return replace(result, derived=judged_again(derived), **changes)


def systematic_error(value: Array, shifted: Sequence[tuple[Variation, Array]]) -> Array:
    """The formula above, for one array and its values under each shifted calibration."""
    return np.asarray(np.linalg.norm([variation.to_error * (other - value) for variation, other in shifted], axis=0))
