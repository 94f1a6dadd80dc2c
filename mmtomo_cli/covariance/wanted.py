"""The settings that would supply what a covariance lacks, in the terms of a pulse shaper."""

import itertools
import math

import numpy as np

from mmtomo_cli.arrays import Array

PROBES = 12
"""Random changes of V that `wanted_settings` needs. Two modes have ten entries, so these tell them all apart."""

_DEGREES = (0, 90, 45)
# Noise on the recorded angles lets a thousandth or so of the changes into settings that were measured.
_NEW = 0.01
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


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
