"""From an analyser's readings to linear powers, their means, and the doubts that its stated settings raise."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.thresholds import OUTLIER_SIGMAS
from mmtomo_cli.kernels.noise import PER_DECIBEL, correlation_length
from mmtomo_cli.storage.units import is_decibels

_LINEAR = {
    "power": r"power|snu|[mμunp]?w(atts?)?(/hz)?|[mμu]?v(rms)?\^?2(/hz)?",
    "amplitude": r"amplitude|[mμun]?v(rms)?",
}
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}
# No analyser is steadier than this, and a computed trace without noise still needs a weight.
_LEAST_ERROR = 1e-5
# In dB: the least height of a spike, however steady a short trace seems, and the rises of the mean that are
# passed over and refused.
_SPIKE, _HARMLESS, _RUINOUS = 2.0, 0.01, 1.0


def checked_unit(stated: str | None, given: str | None, name: str) -> str:
    """The unit that the file states, or else --power-unit."""
    if stated and _kind(stated):
        if given and _kind(given) != _kind(stated):
            raise DataError(f"{name}: its powers are stated in {stated}, which contradicts --power-unit; leave it out")
        return stated
    if not given:
        raise DataError(f"{name}: states no known unit of power; add --power-unit dbm, db, power or amplitude")
    return given


def _kind(unit: str) -> str | None:
    linear = (kind for kind, names in _LINEAR.items() if re.fullmatch(names, unit.casefold()))
    return "decibels" if is_decibels(unit) else next(linear, None)


def linear_power(values: Array, unit: str, name: str) -> Array:
    """10^(dB/10), the square of an amplitude, or the power itself."""
    with np.errstate(over="ignore"):
        power = 10 ** (values / 10) if is_decibels(unit) else values * np.abs(values) ** (_kind(unit) == "amplitude")
    if (bad := ~((power > 1e-100) & (power < 1e100))).any():
        raise DataError(f"{name}: {values[bad][0]:g} cannot be a noise power in '{unit}'; check it and --power-unit")
    return np.asarray(power)


def in_unit(power: float, unit: str) -> str:
    """A linear power as the file would show it."""
    if is_decibels(unit):
        return f"{10 * math.log10(power):.2f} {unit}"
    return f"{math.sqrt(power) if _kind(unit) == 'amplitude' else power:.4g} ({unit})"


def relative_error(errors: Array, values: Array, unit: str) -> Array:
    """The relative standard errors of the powers, from those of `values` in their own unit."""
    return errors * PER_DECIBEL if is_decibels(unit) else errors / values * (1 + (_kind(unit) == "amplitude"))


def mean_powers(traces: Sequence[Array], *, sloped: bool) -> tuple[Array, Array, float]:
    """Each trace's mean power, its relative standard error s √(τ/n), and τ.

    The video filter or the FFT's window correlates the n points, so that τ of them count as one. The traces share it.
    sloped: a spectrum may slope across the band, which is no noise.
    """
    means = np.array([trace.mean() for trace in traces])
    residuals = []
    for trace, mean in zip(traces, means, strict=True):
        position = np.linspace(-1, 1, len(trace))
        residuals.append(trace / mean - np.polyval(np.polyfit(position, trace / mean, int(sloped)), position))
    length = correlation_length(residuals, fitted=1 + sloped)
    points = np.array([len(trace) for trace in traces])
    # What was fitted took about τ points' worth of the scatter for each parameter.
    variance = np.array([r @ r for r in residuals]) / np.maximum(points - (1 + sloped) * length, points / 4)
    return means, np.sqrt(variance * length / points).clip(_LEAST_ERROR), length


def check_no_spike(trace: Array, name: str) -> list[str]:
    """Warn of a point far above the others, as a spur is. Refuse one that takes over the mean."""
    above = 10 * np.log10(trace / np.median(trace))
    spikes = above > max(OUTLIER_SIGMAS * 1.4826 * np.median(np.abs(above)), _SPIKE)
    raised = 10 * math.log10(trace.mean() / trace[~spikes].mean())
    message = (
        f"{name}: {spikes.sum():,} point(s) lie up to {above.max():.3g} dB above the rest, as noise never does, and "
        f"raise the mean by {raised:.2g} dB; remove them, or keep clear of them with --band"
    )
    if raised > _RUINOUS:
        raise DataError(message)
    return [message] * (raised > _HARMLESS)


def check_alike(stated: Mapping[str, Mapping[str, str]], keys: Sequence[str]) -> list[str]:
    """Refuse files that state different values of a setting, and warn of those that show peaks. `stated` is by file."""
    for key in keys:
        values = {
            _meaning(settings[key]): (name, settings[key]) for name, settings in stated.items() if key in settings
        }
        if len(values) > 1:
            (name, ours), (other, theirs), *_ = values.values()
            raise DataError(
                f"{other}: its {key} is '{theirs}', but that of {name} is '{ours}', so their powers cannot be "
                "compared; record signal, shot noise and dark noise with the same settings"
            )
    return [
        f"{name}: its {key} is '{settings[key]}', which shows peaks and not the mean power, so the levels may be "
        "biased; use the RMS or the sample detector, without hold"
        for key in ("detector", "trace mode")
        for name, settings in stated.items()
        if re.search(r"peak|pos|neg|max|min|normal|auto", settings.get(key, ""))
    ][:1]


def _meaning(value: str) -> float | str:
    """A setting's value, however it is spelt: 300;kHz is 300000, and one maker's Average is another's RMS."""
    if match := re.match(r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\W*(?:([kmg])hz)?", value):
        with suppress(ValueError):
            return float(f"{float(match[1].replace(',', '.')) * _PREFIXES.get(match[2], 1):.6g}")
    word = re.sub(r"\W", "", re.split(r"[,;]", value)[0])
    return "mean" if re.match(r"rms|av|power", word) else "write" if "write" in word else word


def is_spectrum(axis: Array | None, axis_unit: str | None, stated: Mapping[str, str]) -> bool:
    """Whether a trace is known to go over frequency, and not over time at zero span."""
    if "span" in stated:
        return _meaning(stated["span"]) != 0
    return axis is not None and (axis_unit or "").endswith("hz") and bool(np.ptp(axis))
