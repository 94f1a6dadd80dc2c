"""Whether the settings determine the covariance, and those that would complete it, in the terms of a pulse shaper."""

import itertools
import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.errors import DataError

NO_XP = "no-xp"

LARGEST_INFLATION = 50.0
"""An entry is undetermined if its error is this many times what evenly spread settings would give it.

`pairs` has about 2, and a plan for squeezing 5. An entry that rests on noise of 1 mrad in the angles has about 1000.
"""

PROBES = 12
"""Random changes of V that `wanted_settings` needs. Two modes have ten entries, so these tell them all apart."""

_DEGREES = (0, 90, 45)
# Noise on the recorded angles lets a thousandth or so of the changes into settings that were measured.
_NEW = 0.01
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def free_entries(modes: int, assume: str | None) -> Array:
    """The packed entries that the assumption leaves free."""
    rows, columns, _, _ = packing.layout(2 * modes)
    return np.flatnonzero(((rows < modes) == (columns < modes)) | (assume != NO_XP))


def check_determined(r: Array, count: Array, assume: str | None) -> None:
    """Refuse settings r (S, 2N) that do not determine all of V. The uncertainty relation would fill it in unseen."""
    size = r.shape[1]
    # A few settings with most of the shots must not make the others look negligible.
    weight = np.minimum(count, 10 * np.median(count))
    evenly = 2 * weight.sum() / (size * (size + 2))
    information, least = packing.gram(r, weight / evenly), LARGEST_INFLATION**-2

    def unconstrained(free: Array) -> tuple[int, Array]:
        """How many entries are unconstrained, and random changes (PROBES, free) that the settings hardly see."""
        solve = packing.solver(
            packing.plus(packing.part(information, free), packing.diagonal(np.full(len(free), least / 1e3)))
        )
        # If no combination of entries is unconstrained, which inverse iteration shows cheaply, then no single one is.
        probes = np.random.default_rng(0).standard_normal((PROBES, len(free)))
        for _ in range(4):
            probes = least * solve(probes / np.linalg.norm(probes))
        if np.linalg.norm(probes) < 0.5:
            return 0, probes
        return int((packing.inverse_diagonal(solve, len(free), np.arange(len(free))) * least > 1).sum()), probes

    free = free_entries(size // 2, assume)
    lacking, probes = unconstrained(free)
    if not lacking:
        return
    unseen = np.zeros((PROBES, size * (size + 1) // 2))
    unseen[:, free] = probes
    remedy = f"also measure {wanted_text(wanted_settings(packing.unpack(unseen)))}"
    if assume is None and not unconstrained(free_entries(size // 2, NO_XP))[0]:
        remedy += "; or, if x and p are uncorrelated, add --assume no-xp"
    raise DataError(
        f"the settings do not determine {lacking:,} of the {len(free):,} entries of the covariance; {remedy}; "
        "mmtomo moments --order 2 gives the part that is determined"
    )


def wanted_settings(unseen: Array) -> list[str]:
    """Single modes and pairs that would complete V, such as `(e₁ + i e₂)/√2 at 0°`.

    unseen: (PROBES, 2N, 2N) random changes of V that no setting measured so far would notice. A setting is wanted
    if its variance responds to them in a way that those of its one or two modes before it do not.
    """
    modes, names = unseen.shape[-1] // 2, []
    unseen, unit = unseen / np.abs(unseen).max(), np.eye(modes)

    def add(z: Array, name: str, known: list[Array]) -> None:
        new = []
        for degrees in _DEGREES:
            turned = z * np.exp(-1j * math.radians(degrees))
            r = np.concatenate([turned.real, -turned.imag])
            used = np.flatnonzero(r)
            response = unseen[:, used[:, None], used] @ r[used] @ r[used]
            if known:
                response = response - np.transpose(known) @ np.linalg.lstsq(np.transpose(known), response, 1e-9)[0]
            if np.linalg.norm(response) > _NEW:
                known.append(response)
                new.append(degrees)
        if new:
            names.append(f"{name} at {' and '.join(f'{degrees}°' for degrees in sorted(new))}")

    pixels = [f"e{mode + 1}".translate(_LOWERED) for mode in range(modes)]
    own: list[list[Array]] = [[] for _ in pixels]
    for mode, pixel in enumerate(pixels):
        add(unit[mode], pixel, own[mode])
    for j, k in itertools.combinations(range(modes), 2):
        known = own[j] + own[k]
        for factor, sign in ((1, "+"), (1j, "+ i")):
            add((unit[j] + factor * unit[k]) / math.sqrt(2), f"({pixels[j]} {sign} {pixels[k]})/√2", known)
    return names


def wanted_text(names: list[str] | tuple[str, ...], most: int = 3) -> str:
    """The first few names, for a message."""
    more = f", and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
