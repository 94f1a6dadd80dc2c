"""Which detector an analysis uses."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mmtomo_cli.detector import FLAGS, Detector
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.storage.dataset import Dataset

_NAMES = {
    "eta": "eta = {}",
    "clearance": "clearance = {} dB",
    "phase_jitter": "phase jitter = {} rad",
    "eta_error": "uncertainty of eta = {}",
    "vacuum_error": "relative uncertainty of the vacuum variance = {}",
}
_UNCERTAINTIES = ("eta_error", "vacuum_error")


def choose_detector(dataset: Dataset | None, given: Mapping[str, Any], log: Observer) -> Detector:
    """Each field from the caller, else from the data, else its default; and say which."""
    chosen = {}
    for key in FLAGS:
        stated = {source.detector.get(key): source.name for source in reversed(dataset.sources if dataset else [])}
        if given.get(key) is not None:
            chosen[key] = getattr(Detector.of({key: given[key]}), key)
            _announce_given(key, chosen[key], stated, log)
        elif stated.keys() - {None}:
            chosen[key] = _from_data(key, stated, dataset.modes if dataset else 1)
            log.note(f"{_NAMES[key].format(_text(chosen[key]))}, from the data")
        elif key == "eta":
            log.note("eta = 1, since neither --eta nor the data give one: no loss is compensated")
    detector = Detector.of(chosen)
    if dataset:
        detector.check_modes(dataset.modes)
    if detector.clearance is not None:
        log.note(f"the total efficiency, with the electronic noise, is {_text(detector.efficiencies.round(4))}")
    return detector


def _text(value: Any) -> str:
    return ",".join(f"{number:g}" for number in np.ravel(value))


def _announce_given(key: str, value: Any, stated: dict[Any, str], log: Observer) -> None:
    if len(stated.keys() - {None}) > 1 and key not in _UNCERTAINTIES:
        log.warn(f"the files state different values of {key}, and one value is being used for all of them")
    others = [_text(other) for other in stated if other is not None and other != value]
    aside = f" (the data state {', '.join(others)})" if others else ""
    log.note(f"{_NAMES[key].format(_text(value))}, as given{aside}")


def _from_data(key: str, stated: dict[Any, str], modes: int) -> Any:
    """The value that the files agree on. Of their uncertainties, the largest."""
    known = [(value, name) for value, name in stated.items() if value is not None]
    for value, name in known:
        try:
            Detector.of({key: value}).check_modes(modes)
        except UsageError:
            in_range = np.all((np.array(value) > 0) & (np.array(value) <= 1))
            cause = "out of range" if key != "eta" else f"for {modes} mode(s)" if in_range else "outside (0, 1]"
            raise DataError(
                f"{name}: attribute {key} is {_text(value)}, {cause}; give the right one with {FLAGS[key]}"
            ) from None
    if key in _UNCERTAINTIES:
        return max(value for value, _ in known)
    for value, name in known:
        # Single precision in one file and double in another is no disagreement.
        if np.abs(np.subtract(value, known[0][0])).max() > 1e-6 or None in stated:
            other = f"{stated[None]} states none" if None in stated else f"{known[0][1]} has {_text(known[0][0])}"
            raise DataError(
                f"{name}: has {key} = {_text(value)}, but {other}; analyse them apart, or give {FLAGS[key]}"
            )
    return known[-1][0]
