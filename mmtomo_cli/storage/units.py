"""The units that files state for angles and signals, in their many spellings."""

import math
import re
import unicodedata

from mmtomo_cli.errors import DataError

RADIANS_PER = {"deg": math.pi / 180, "rad": 1.0, "mrad": 1e-3, "pi": math.pi, "turn": 2 * math.pi}

_ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "o"), "deg"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "rad"),
    **dict.fromkeys(("pi", "π", "pi rad", "π rad", "units of pi", "units of π"), "pi"),
    **dict.fromkeys(("turn", "turns", "cycle", "cycles", "cyc", "cycs", "rev", "revs", "revolutions"), "turn"),
    **dict.fromkeys(("2pi", "2π", "2pi rad", "2π rad", "units of 2pi", "units of 2π"), "turn"),
    "mrad": "mrad",
}
_SIGNAL_UNITS = {
    **dict.fromkeys(("v", "volt", "volts"), "V"),
    **dict.fromkeys(("uv", "μv", "microvolt", "microvolts"), "µV"),
    **dict.fromkeys(("mv", "millivolt", "millivolts"), "mV"),
    "nv": "nV",
    "kv": "kV",
    "snu": "SNU",
    "counts": "counts",
}
SIGNAL_UNITS = frozenset(_SIGNAL_UNITS.values())
UNITS = _ANGLE_UNITS | _SIGNAL_UNITS | {"db": "dB", "dbm": "dBm"}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_PREFIXED = re.compile(rf"([{''.join(_PREFIXES)}]?)(?:(v)|(a|amps?|amperes?)|s|secs?|seconds?)")

UNIT_NAMES = {"deg": "degrees", "rad": "radians", "mrad": "milliradians", "pi": "units of π", "turn": "turns"}

VACUUM_ASSUMED = (
    "vacuum variance taken as 1/2, since the data state no calibration; "
    "if X is in shot-noise units, convert with mmtomo import --vacuum-variance 1"
)
RADIANS_ASSUMED = "angles taken as radians, since the data state no unit; mmtomo import --degrees changes that"


def fold(text: str) -> str:
    """The text without case, quotes and typography."""
    return unicodedata.normalize("NFKC", text.replace("˚", "°")).casefold().strip(" \t\"'$\ufeff")


def unit_of(text: str) -> str | None:
    """The usual spelling of a unit, the text itself if it is unknown, or None if it states none."""
    folded = fold(text).strip("()[]{} ").removeprefix("in ")
    return None if folded.strip("-–—=_ ") in ("", "1") else UNITS.get(folded, folded)


def without_prefix(unit: str | None) -> tuple[str | None, float]:
    """V, A or s, and the unit's size in it: ("V", 0.001) for mV. Any other unit is its own base."""
    match = _PREFIXED.fullmatch(fold(unit or ""))
    return ("V" if match[2] else "A" if match[3] else "s", _PREFIXES[match[1]]) if match else (unit, 1.0)


def is_known(unit: str | None) -> bool:
    """Whether a unit is one of angle or of signal."""
    return unit in RADIANS_PER or unit in SIGNAL_UNITS


def is_decibels(unit: str | None) -> bool:
    """Whether a unit is dB, dBm, dBµV or the like."""
    return bool(re.match(r"db(m|[mμu]?v|w|c|fs)?\b", fold(unit or "")))


def check_not_decibels(unit: str | None, name: str) -> None:
    """Refuse quadratures in a unit of noise power."""
    if is_decibels(unit):
        raise DataError(
            f"{name}: the values are in {unit}, so they are noise powers and not quadratures; "
            "import them with --noise-powers"
        )


def uncalibrated(name: str, unit: str) -> str:
    """The warning due if X has a detector's unit and is not rescaled."""
    return f"{name}: x is in {unit}, but is taken to have a vacuum variance of 1/2; give --vacuum or --vacuum-variance"
