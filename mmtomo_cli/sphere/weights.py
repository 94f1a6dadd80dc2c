"""Finding each record's share of the sphere from the settings alone."""

from __future__ import annotations

from dataclasses import replace

from mmtomo_cli.errors import DataError
from mmtomo_cli.sphere.grid_weights import find_levels, grid_weights
from mmtomo_cli.sphere.one_mode_weights import one_mode_weights
from mmtomo_cli.sphere.scattered_weights import scattered_weights
from mmtomo_cli.sphere.weighting import SettingsView, Weighting, weight_unit


def find_weights(view: SettingsView) -> Weighting:
    """Recognise the design. Raises DataError, saying what is missing, if no weights would be right."""
    sample = view.sample
    if not weight_unit(sample) > 0:
        raise DataError("the dataset 'weight' is zero throughout; remove it to have the weights found")
    if sample.modes == 1 and sample.psi is not None:
        weighting = one_mode_weights(view)
    else:
        levels = find_levels(view)
        weighting = grid_weights(view, levels) or scattered_weights(view, levels)
    if sample.weight is None:
        return weighting
    return replace(weighting, description=f"{weighting.description}, weighted by the file", unit=weight_unit(sample))
