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
    """The result with a systematic error beside each value, and verdicts that allow for it."""
    real, imaginary = (
        systematic_error(part(result.value), [(v, part(r.value)) for v, r in shifted]) for part in (np.real, np.imag)
    )
    changes: dict[str, Any] = {"systematic_real": real, "systematic_imag": imaginary}
    changes = {"systematic": real} if "systematic" in vars(result) else changes
    changes["derived"] = derived_systematics(result.derived, [(v, other.derived) for v, other in shifted])
    return replace(result, **changes)


def derived_systematics(
    derived: dict[str, Quantity], shifted: Sequence[tuple[Variation, dict[str, Quantity]]]
) -> dict[str, Quantity]:
    """The same for derived quantities alone. One that has a systematic error already keeps it."""
    derived = dict(derived)
    for name, quantity in derived.items():
        if (
            quantity.systematic is None
            and name not in FIGURES_OF_A_FIT
            and not name.endswith(("_p", "_p_value", "_trials"))
        ):
            unknown = Quantity(quantity.value * np.nan)
            others = [(variation, other.get(name, unknown).value) for variation, other in shifted]
            derived[name] = replace(quantity, systematic=systematic_error(quantity.value, others))
    return judged_again(derived)


def systematic_error(value: Array, shifted: Sequence[tuple[Variation, Array]]) -> Array:
    """The formula above, for one array and its values under each shifted calibration."""
    return np.asarray(np.linalg.norm([variation.to_error * (other - value) for variation, other in shifted], axis=0))
