"""Which entries of the covariance are fitted, and whether the settings determine them."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.wanted import PROBES, wanted_settings, wanted_text
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.gaussian import packing

NO_XP = "no-xp"

LARGEST_INFLATION = 50.0
"""An entry is undetermined if its error is this many times what evenly spread settings would give it.

`pairs` has about 2, and a plan for squeezing 5. An entry that rests on noise of 1 mrad in the angles has about 1000.
"""


def free_entries(modes: int, assume: str | None) -> Array:
    """The packed entries that the assumption leaves free."""
    rows, columns, _, _ = packing.layout(2 * modes)
    return np.flatnonzero(((rows < modes) == (columns < modes)) | (assume != NO_XP))


def check_determined(r: Array, count: Array, assume: str | None) -> None:
    """Refuse settings r (S, 2N) that leave part of V open. The uncertainty relation would fill it in unseen."""
    size = r.shape[1]
    # A few settings with most of the shots must not make the others look negligible.
    weight = np.minimum(count, 10 * np.median(count))
    evenly = 2 * weight.sum() / (size * (size + 2))
    information, least = packing.gram(r, weight / evenly), LARGEST_INFLATION**-2

    def open_entries(free: Array) -> tuple[int, Array]:
        """How many are open, and random changes (PROBES, free) that the settings hardly see."""
        solve = packing.solver(
            packing.plus(information[free][:, free], packing.diagonal(np.full(len(free), least / 1e3)))
        )
        # If no combination of entries is open, which inverse iteration shows cheaply, then no single one is.
        probes = np.random.default_rng(0).standard_normal((PROBES, len(free)))
        for _ in range(4):
            probes = least * solve(probes / np.linalg.norm(probes))
        if np.linalg.norm(probes) < 0.5:
            return 0, probes
        return int((packing.inverse_diagonal(solve, len(free), np.arange(len(free))) * least > 1).sum()), probes

    free = free_entries(size // 2, assume)
    lacking, probes = open_entries(free)
    if not lacking:
        return
    unseen = np.zeros((PROBES, size * (size + 1) // 2))
    unseen[:, free] = probes
    remedy = f"also measure {wanted_text(wanted_settings(packing.unpack(unseen)))}"
    if assume is None and not open_entries(free_entries(size // 2, NO_XP))[0]:
        remedy += "; or, if x and p are uncorrelated, add --assume no-xp"
    raise DataError(
        f"the settings do not determine {lacking:,} of the {len(free):,} entries of the covariance; {remedy}; "
        "mmtomo moments --order 2 gives the part that is determined"
    )
