"""The detector that an import records: from its options, its traces and its sources."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmtomo_cli.detector import FLAGS, Detector, listed
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.storage.stated import same_value

_UNCERTAINTIES = ("eta_error", "vacuum_error")
_UNITS = {"clearance": " dB", "phase_jitter": " rad"}
# Added in quadrature, a tenth of an uncertainty raises it by half a percent.
_NEGLIGIBLE = 0.1


class Detectors:
    """Gathers what the sources state. `given` overrides them, field by field."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = given
        self._stated: dict[str, dict[Any, str]] = {key: {} for key in FLAGS}
        self.chosen = dict(given)

    def add(self, stated: Mapping[str, Any], name: str, modes: int) -> None:
        """Take in one more source. Values must agree; of uncertainties, the largest is kept."""
        Detector.of(self._given).check_modes(modes)
        for key, seen in self._stated.items():
            value = stated.get(key)
            if key not in self._given and value is not None:
                _check(key, value, name, modes)
                earlier = self.chosen.setdefault(key, value)
                self.chosen[key] = max(earlier, value) if key in _UNCERTAINTIES else earlier
            if key not in _UNCERTAINTIES and not any(same_value(value, other) for other in seen):
                seen[value] = name
            if key not in self._given and len(seen) > 1:
                raise DataError(f"{self._disagreement(key)}; import them apart, or give one value with {FLAGS[key]}")

    def warnings(self) -> list[str]:
        """Where an option hides that the sources disagree."""
        return [
            f"{self._disagreement(key)}; {FLAGS[key]} now stands for all"
            for key, seen in self._stated.items()
            if len(seen.keys() - {None}) > 1
        ]

    def understood(self, origins: Mapping[str, str]) -> list[str]:
        """A line for each field. `origins` says where those come from that a trace gave."""
        lines = [] if "eta" in self.chosen else ["no eta stated"]
        for key in filter(self.chosen.__contains__, FLAGS):
            origin = origins.get(key, "given" if key in self._given else "from the source")
            lines.append(f"{key} = {listed(self.chosen[key])}{_UNITS.get(key, '')} ({origin})")
        return lines

    def widen_eta_error(self, relative: float) -> bool:
        """Add a relative uncertainty of the total efficiency to eta_error, if it matters beside the others."""
        eta = np.atleast_1d(self.chosen.get("eta", 1.0))
        own = self.chosen.get("eta_error", 0.0) / eta.mean()
        if relative <= _NEGLIGIBLE * math.hypot(own, self.chosen.get("vacuum_error", 0.0)):
            return False
        self.chosen["eta_error"] = float(eta.mean() * math.hypot(own, relative))
        return True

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


def given_fields(**options: Any) -> dict[str, Any]:
    """The fields of a `Detector` that are not None, checked."""
    detector = Detector.of(options)
    return {key: getattr(detector, key) for key, value in options.items() if value is not None}


def _check(key: str, value: Any, name: str, modes: int) -> None:
    try:
        Detector.of({key: value}).check_modes(modes)
    except UsageError:
        wanted = f"one value in (0, 1], or one for each of the {modes} mode(s)" if key == "eta" else "in range"
        raise DataError(f"{name}: its {key} is {listed(value)}, not {wanted}; give it with {FLAGS[key]}") from None
