"""The detector that an import records: from its options, its traces and its sources."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmtomo_cli.detector import FLAGS, Detector, listed
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS
from mmtomo_cli.storage.stated import same_value

_UNCERTAINTIES = ("eta_error", "vacuum_error")
_UNITS = {"clearance": " dB", "phase_jitter": " rad"}
# Added in quadrature, a tenth of an uncertainty raises it by half a percent.
_NEGLIGIBLE = 0.1
# The most that a `Detector` takes. So short a trace has its own warning.
_LARGEST_VACUUM_ERROR = 0.5
# A dark trace with more of the vacuum's variance than this leaves an efficiency below 1%.
_NOISIEST = 0.99


class Detectors:
    """Gathers the fields of a `Detector`. The options come first, then the traces, then what the sources state."""

    def __init__(self, **options: Any) -> None:
        self._given = Detector.of(options)
        self.chosen = {key: getattr(self._given, key) for key, value in options.items() if value is not None}
        self._origins = dict.fromkeys(self.chosen, "given")
        self._stated: dict[str, dict[Any, str]] = {key: {} for key in FLAGS}
        self.clearance_error = 0.0
        """The relative error that a dark trace leaves in the efficiency 1 − V_dark/V_vacuum."""

    def take_vacuum_error(self, error: float, origin: str) -> None:
        """The relative error of the vacuum's variance, unless an option gave one."""
        self.chosen.setdefault("vacuum_error", min(error, _LARGEST_VACUUM_ERROR))
        self._origins.setdefault("vacuum_error", origin)

    def take_clearance(self, ratio: float, relative_error: float, name: str) -> None:
        """The clearance in dB for the ratio V_dark/V_vacuum."""
        error = ratio * relative_error
        if ratio + CLEAR_SIGMAS * error > _NOISIEST:
            raise DataError(
                f"{name}: the dark trace is not clearly below the vacuum noise (it has {ratio:.3g} ± {error:.1g} of "
                "its variance); record it with the local oscillator blocked, at the same gain"
            )
        self.chosen["clearance"], self._origins["clearance"] = -10 * math.log10(ratio), "from the dark trace"
        self.clearance_error = error / (1 - ratio)

    def add(self, stated: Mapping[str, Any], name: str, modes: int) -> None:
        """Take in one more source. Values must agree; of uncertainties, the largest is kept."""
        self._given.check_modes(modes)
        for key, seen in self._stated.items():
            value = stated.get(key)
            if key not in self._origins and value is not None:
                _check(key, value, name, modes)
                earlier = self.chosen.setdefault(key, value)
                self.chosen[key] = max(earlier, value) if key in _UNCERTAINTIES else earlier
            if key not in _UNCERTAINTIES and not any(same_value(value, other) for other in seen):
                seen[value] = name
            if key not in self._origins and len(seen) > 1:
                raise DataError(f"{self._disagreement(key)}; import them apart, or give one value with {FLAGS[key]}")

    def warnings(self) -> list[str]:
        """Where an option hides that the sources disagree."""
        return [
            f"{self._disagreement(key)}; {FLAGS[key]} now stands for all"
            for key, seen in self._stated.items()
            if len(seen.keys() - {None}) > 1
        ]

    def understood(self) -> list[str]:
        """A line for each field."""
        lines = [] if "eta" in self.chosen else ["no eta stated"]
        for key in filter(self.chosen.__contains__, FLAGS):
            origin = self._origins.get(key, "from the source")
            lines.append(f"{key} = {listed(self.chosen[key])}{_UNITS.get(key, '')} ({origin})")
        return lines

    def widen_eta_error(self) -> None:
        """Add the `clearance_error` to eta_error, if it matters beside the other uncertainties."""
        eta, effect = np.mean(self.chosen.get("eta", 1.0)), f"{self.clearance_error:.2g} of the efficiency"
        own = self.chosen.get("eta_error", 0.0) / eta
        if self.clearance_error > _NEGLIGIBLE * math.hypot(own, self.chosen.get("vacuum_error", 0.0)):
            self.chosen["eta_error"] = float(eta * math.hypot(own, self.clearance_error))
            self._origins["eta_error"] = f"with the uncertainty of the clearance, {effect}"
        elif self.clearance_error:
            self._origins["clearance"] += f"; its uncertainty, {effect}, is negligible"

    def attributes(self, name: str) -> dict[str, Any]:
        """The fields to record, if they make a detector together."""
        try:
            Detector.of(self.chosen)
        except UsageError as error:
            raise DataError(f"{name}: {error.message}") from None
        return dict(self.chosen)

    def _disagreement(self, key: str) -> str:
        stated = sorted(self._stated[key].items(), key=lambda item: item[0] is None)[:2]
        parts = (f"{name} has {f'no {key}' if value is None else f'{key} {listed(value)}'}" for value, name in stated)
        return ", but ".join(parts)


def _check(key: str, value: Any, name: str, modes: int) -> None:
    try:
        Detector.of({key: value}).check_modes(modes)
    except UsageError:
        wanted = f"one value in (0, 1], or one for each of the {modes} mode(s)" if key == "eta" else "in range"
        raise DataError(f"{name}: its {key} is {listed(value)}, not {wanted}; give it with {FLAGS[key]}") from None
