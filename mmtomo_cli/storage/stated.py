"""What a file states of its detector."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mmtomo_cli.detector import FLAGS
from mmtomo_cli.errors import DataError


def stated_detector(attributes: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The fields of a `Detector` that the attributes state. Their ranges are checked once flags have had a say."""
    stated = {}
    for key in filter(lambda key: attributes.get(key) is not None, FLAGS):
        try:
            first, *others = np.array(attributes[key], float).ravel().tolist()
        except (TypeError, ValueError):
            raise DataError(f"{name}: attribute {key} is {attributes[key]!r:.60}, not a number") from None
        stated[key] = (first, *others) if others else first
    return stated


def one_eta(attribute: Any, dataset: Any, name: str) -> Any:
    """The efficiency of a file that may state it both ways."""
    stated = [stated_detector({"eta": value}, name)["eta"] for value in (attribute, dataset) if value is not None]
    if not same_value(stated[0], stated[-1]):
        raise DataError(f"{name}: its attribute eta is {stated[0]}, but its dataset eta is {stated[1]}; remove one")
    return stated[0]


def same_value(ours: Any, theirs: Any) -> bool:
    """Whether two statements of a field agree. Single precision in one and double in the other is no disagreement."""
    if ours is None or theirs is None:
        return ours is theirs
    sizes = {np.size(ours), np.size(theirs)} - {1}
    return len(sizes) < 2 and bool(np.allclose(ours, theirs, rtol=1e-6, atol=0))
