"""The keywords that every analysis takes, and which detector it uses."""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.api.basis import BasisLike
from mmtomo_cli.api.reference import StateLike
from mmtomo_cli.detector import FLAGS, Detector, Efficiency, listed
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError, UsageError, Verb, takes_flag_names
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.records import Source

if TYPE_CHECKING:
    from mmtomo_cli.storage.powers import NoisePowers

_NAMES = {
    "eta": "eta = {}",
    "clearance": "clearance = {} dB",
    "phase_jitter": "phase jitter = {} rad",
    "eta_error": "uncertainty of eta = {}",
    "vacuum_error": "relative uncertainty of the vacuum variance = {}",
}
_UNCERTAINTIES = ("eta_error", "vacuum_error")
Options = TypeVar("Options")


@dataclass(frozen=True)
class Shared:
    """
    efficiency: the detection efficiency η, or one for each mode. clearance: vacuum over electronic noise, in dB.
    phase_jitter: the standard deviation of the LO's overall phase, in radians. eta_error, vacuum_error: the standard
        uncertainty of η and the relative one of the vacuum variance, for systematic errors. All override stored values.
    basis: give the result in the modes A_k = Σ z_kj a_j: rows z (K, N), a settings file, or a Gaussian result.
    nullifiers: coefficients (M, 2N) of x₁…x_N, p₁…p_N, an adjacency matrix (N, N), or a file; gives `nullifier_db`.
    modes: give the reduced state of these modes, counted from 1; the others are traced out.
    compare: a state whose exact values to add; by default the one that a simulation recorded. "none" adds none.
    jobs: the number of threads; by default the CPUs available. scheduler: a Dask cluster's address or scheduler file.
    drop_invalid: leave out records with NaN. keep_wild: keep outliers, the records with an implausibly large X.
    phase_averaged: the LO phases were random; do not read them.
    observer: an `Observer`, which receives notes, warnings and progress.
    """

    efficiency: Efficiency | None = None
    clearance: float | None = None
    phase_jitter: float | None = None
    eta_error: float | None = None
    vacuum_error: float | None = None
    modes: Sequence[int] | None = None
    compare: StateLike | None = None
    jobs: int | None = None
    scheduler: str | None = None
    drop_invalid: bool = False
    keep_wild: bool = False
    phase_averaged: bool = False
    observer: Observer | None = None
    basis: BasisLike | None = None
    nullifiers: PathName | ArrayLike | None = None

    def __post_init__(self) -> None:
        Detector.of(self.detector)

    @property
    def detector(self) -> dict[str, Any]:
        """The fields of a `Detector`, None where they are not given."""
        return {key: getattr(self, "efficiency" if key == "eta" else key) for key in FLAGS}

    @property
    def reading(self) -> dict[str, bool]:
        """The keywords that say how the data are read."""
        return {"drop_invalid": self.drop_invalid, "phase_averaged": self.phase_averaged}


def among(kind: type[Options], arguments: Mapping[str, Any]) -> Options:
    """The dataclass `kind`, from those of a verb's arguments that are its fields."""
    return kind(**{key: arguments[key] for key in inspect.signature(kind).parameters if key in arguments})


def ordering_value(ordering: float | str, names: Mapping[str, float]) -> float:
    """s, from a number or one of the `names`."""
    with suppress(TypeError, ValueError):
        if abs(s := float(names.get(str(ordering).lower(), ordering))) <= 1e6:
            return s
    raise UsageError(f"--s must be a number within ±1e6, or {', '.join(names)}; got {ordering!r:.60}")


def documents_shared(verb: Verb) -> Verb:
    """Describe the shared keywords in place of `{shared}` in the verb's docstring, and let it take `eta=` and `s=`."""
    taken = inspect.signature(verb).parameters
    lines = inspect.cleandoc(Shared.__doc__ or "").splitlines()
    text = "\n".join(line for line in lines if line.startswith(" ") or line.partition(":")[0] in taken)
    verb.__doc__ = inspect.cleandoc(verb.__doc__ or "").replace("{shared}", text)
    return takes_flag_names(verb)


def choose_detector(sources: Sequence["Source | NoisePowers"], given: Mapping[str, Any], log: Observer) -> Detector:
    """Each field from the caller, else from the data, else its default; and say which."""
    chosen = {}
    for key in FLAGS:
        stated = {source.detector.get(key): source.name for source in reversed(sources)}
        if given.get(key) is not None:
            chosen[key] = getattr(Detector.of({key: given[key]}), key)
            _announce_given(key, chosen[key], stated, log)
        elif stated.keys() - {None}:
            chosen[key] = _from_data(key, stated, sources[0].modes)
            log.note(f"{_NAMES[key].format(listed(chosen[key]))}, from the data")
        elif key == "eta":
            log.note("eta = 1, since neither --eta nor the data give one: no loss is compensated")
    detector = Detector.of(chosen)
    if sources:
        detector.check_modes(sources[0].modes)
    if detector.clearance is not None:
        log.note(f"the total efficiency, with the electronic noise, is {listed(detector.efficiencies.round(4))}")
    return detector


def _announce_given(key: str, value: Any, stated: dict[Any, str], log: Observer) -> None:
    if len(stated.keys() - {None}) > 1 and key not in _UNCERTAINTIES:
        log.warn(f"the files state different values of {key}, and one value is being used for all of them")
    others = [listed(other) for other in stated if other is not None and other != value]
    aside = f" (the data state {', '.join(others)})" if others else ""
    log.note(f"{_NAMES[key].format(listed(value))}, as given{aside}")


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
                f"{name}: attribute {key} is {listed(value)}, {cause}; give the right one with {FLAGS[key]}"
            ) from None
    if key in _UNCERTAINTIES:
        return max(value for value, _ in known)
    for value, name in known:
        # Single precision in one file and double in another is no disagreement.
        if np.abs(np.subtract(value, known[0][0])).max() > 1e-6 or None in stated:
            other = f"{stated[None]} states none" if None in stated else f"{known[0][1]} has {listed(known[0][0])}"
            raise DataError(
                f"{name}: has {key} = {listed(value)}, but {other}; analyse them apart, or give {FLAGS[key]}"
            )
    return known[-1][0]
