"""What the user gives of a segment: times within it, in seconds or in samples, and modes.

A mode is a named shape, or a file of samples. Sample i stands at time i.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, UsageError

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_TIME = re.compile(rf"(.*?)\s*({'|'.join(_SECONDS)}|samples?)?")
# No feature of a trace lasts so small a part of a sample, so a bare number below this is in seconds.
_LEAST_SAMPLES = 0.01


@dataclass(frozen=True)
class Time:
    """`given` is how the user wrote it, flag included."""

    value: float
    in_seconds: bool
    given: str

    @classmethod
    def parse(cls, text: str | float, flag: str) -> Time:
        """From `12.5ns`, `1.25e-8`, `25` or `25samples`."""
        match = _TIME.fullmatch(str(text).strip())
        try:
            value = float(match[1]) if match else math.nan
        except ValueError:
            value = math.nan
        if not match or not math.isfinite(value):
            raise UsageError(f"{flag}: '{str(text)[:40]}' is not a time; give one such as 12.5ns, or 25 for samples")
        in_seconds = match[2] in _SECONDS or (not match[2] and 0 < abs(value) < _LEAST_SAMPLES)
        return cls(value * _SECONDS.get(match[2], 1.0), in_seconds and value != 0, f"{flag} {text}")

    def samples(self, step: float | None) -> float:
        """In samples, given the sampling step in seconds."""
        if not self.in_seconds:
            return self.value
        if step is None:
            raise UsageError(f"{self.given} is in seconds, but the files state no sampling step; add --step TIME")
        # Rounded, so that 20ns at 1ns is a whole number even if the file holds the step in single precision.
        samples = self.value / step
        if not math.isfinite(samples):
            raise UsageError(f"{self.given} is far too long for a step of {step:g} s")
        return float(round(samples)) if math.isclose(samples, round(samples), rel_tol=1e-7) else samples


def parse_step(text: str | float | None) -> float | None:
    """--step in seconds, with or without a unit."""
    step = None if text is None else Time.parse(text, "--step").value
    if step is not None and (step <= 0 or "sample" in str(text)):
        raise UsageError(f"--step must be a positive time in seconds, such as 1ns, got {text}")
    return step


def parse_window(text: str | None) -> tuple[Time, Time] | None:
    """--window LO:HI."""
    if text is None:
        return None
    if str(text).count(":") != 1:
        raise UsageError(f"--window must be LO:HI, such as 40ns:160ns, got '{str(text)[:40]}'")
    low, high = text.split(":")
    return Time.parse(low, "--window"), Time.parse(high, "--window")


def in_seconds(seconds: float, digits: int = 4) -> str:
    """Such as `12.5 ns`."""
    unit = next((unit for unit in ("s", "ms", "us", "ns") if seconds >= 0.99999 * _SECONDS[unit]), "ps")
    return f"{seconds / _SECONDS[unit]:.{digits}g} {unit}"


def _one_sided(t: Array, start: float, tau: float) -> Array:
    elapsed = (t - start) / tau
    return np.where(elapsed >= 0, np.exp(-np.abs(elapsed)), 0)


# The amplitude, not the power. Each shape's parameters are in the order of its function's.
_SHAPES: dict[str, tuple[tuple[str, str], Callable[[Array, float, float], Array]]] = {
    "box": (("start", "stop"), lambda t, start, stop: 1.0 * ((t >= start) & (t < stop))),
    "gaussian": (("centre", "sigma"), lambda t, centre, sigma: np.exp(-(((t - centre) / sigma) ** 2) / 2)),
    "exponential": (("start", "tau"), _one_sided),
    "two-sided": (("centre", "tau"), lambda t, centre, tau: np.exp(-np.abs(t - centre) / tau)),
}
_SPELLINGS = {"center": "centre", "one-sided": "exponential", "double-exponential": "two-sided"}
_FORMS = "; ".join(f"{name}:{first}=T,{second}=T" for name, ((first, second), _) in _SHAPES.items())


@dataclass(frozen=True)
class Shape:
    """A named shape and the times given for it."""

    name: str
    times: Mapping[str, Time]

    @classmethod
    def parse(cls, text: str) -> Shape:
        """From such as `gaussian:centre=50ns,sigma=8ns`."""
        name, _, listed = text.partition(":")
        name = _SPELLINGS.get(name.lower(), name.lower())
        if name not in _SHAPES:
            raise UsageError(f"--mode {text[:60]}: no such file or shape; give find, a file, or one of {_FORMS}")
        parameters, times = _SHAPES[name][0], {}
        for key, _, value in (item.strip().partition("=") for item in listed.split(",") if listed):
            key = _SPELLINGS.get(key, key)
            if key not in parameters or key in times:
                raise UsageError(f"--mode {text[:60]}: {name} takes {' and '.join(parameters)}, once each")
            times[key] = Time.parse(value, f"--mode {name}'s {key}")
        if name != "box":
            width = times.get(parameters[1])
            if width is None or width.value == 0 or (width.value < 0 and name != "exponential"):
                raise UsageError(f"--mode {text[:60]}: give its width, as in {name}:{parameters[1]}=10ns")
        return cls(name, times)

    def sampled(self, samples: int, step: float | None) -> tuple[Array, float, str]:
        """The mode of unit length, the share of its power that lies outside the segment, and a description."""
        parameters, function = _SHAPES[self.name]
        defaults = {"start": 0.0, "stop": float(samples), "centre": (samples - 1) / 2}
        values = [self.times[key].samples(step) if key in self.times else defaults[key] for key in parameters]
        with np.errstate(over="ignore"):
            wide = function(np.arange(-samples, 2 * samples, dtype=float), *values)
        mode = wide[samples:-samples]
        listed = ", ".join(f"{key} {value:.6g}" for key, value in zip(parameters, values, strict=True))
        if not mode @ mode > 0.1 * (wide @ wide) > 0:
            raise DataError(
                f"--mode {self.name} with {listed} (in samples) lies outside the segments of {samples:,} samples, "
                "or between two; "
                "times count from a segment's first sample"
            )
        return mode / math.sqrt(mode @ mode), 1 - (mode @ mode) / (wide @ wide), f"{self.name}, {listed} (in samples)"


def unit_mode(values: Array, samples: int, name: str) -> Array:
    """The values scaled to unit length."""
    if values.shape != (samples,):
        raise DataError(f"{name}: the mode has {values.size:,} samples, but a segment has {samples:,}; make them agree")
    if values.dtype.kind not in "fiub" or not np.isfinite(values).all() or not values.any():
        raise DataError(f"{name}: a mode must be real and finite, and not all zero")
    values = values / np.abs(values.astype(float)).max()
    return values / np.linalg.norm(values)
