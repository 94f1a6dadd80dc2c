"""Times within a segment, given in seconds or in samples."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from mmtomo_cli.errors import UsageError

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
            raise UsageError(f"{flag}: '{str(text)[:40]}' is no time; give one such as 12.5ns, or 25 for samples")
        in_seconds = match[2] in _SECONDS or (not match[2] and 0 < abs(value) < _LEAST_SAMPLES)
        return cls(value * _SECONDS.get(match[2], 1.0), in_seconds and value != 0, f"{flag} {text}")

    def samples(self, step: float | None) -> float:
        """In samples, given the sampling step in seconds."""
        if not self.in_seconds:
            return self.value
        if step is None:
            raise UsageError(f"{self.given} is in seconds, but the files state no sampling step; add --step, as 1ns")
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
