"""Which detector an analysis uses."""

from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError
from mmtomo_cli.storage.dataset import Dataset


def choose_detector(dataset: Dataset | None, given: float | None, log: Observer) -> Detector:
    """η from the caller, else from the data, else 1; and say which."""
    stated = {source.efficiency: source.name for source in reversed(dataset.sources if dataset else [])}
    if given is not None:
        if len(stated.keys() - {None}) > 1:
            log.warn("the files state different values of eta, and one value is being used for all of them")
        others = [f"{value:g}" for value in stated if value is not None and value != given]
        log.note(f"eta = {given:g}, as given" + (f" (the data state {', '.join(others)})" if others else ""))
        return Detector(float(given))
    known = [(value, name) for value, name in stated.items() if value is not None]
    for value, name in known:
        if not 0 < value <= 1:
            raise DataError(f"{name}: attribute eta is {value:g}, outside (0, 1]; give the right one with --eta")
        # Single precision in one file and double in another is no disagreement.
        if abs(value - known[0][0]) > 1e-6 or None in stated:
            other = f"{stated[None]} states none" if None in stated else f"{known[0][1]} has {known[0][0]:g}"
            raise DataError(f"{name}: has eta = {value:g}, but {other}; analyse them apart, or give --eta")
    if not known:
        log.note("eta = 1, since neither --eta nor the data give one: no loss is compensated")
        return Detector()
    log.note(f"eta = {known[-1][0]:g}, from the data")
    return Detector(known[-1][0])
