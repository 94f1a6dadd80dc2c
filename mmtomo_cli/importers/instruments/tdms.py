"""National Instruments' .tdms files. One walk finds the channels; a second copies some to a scratch file."""

import logging
import struct
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import MOST_INPUTS, are_one_series, listing
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.reading import as_damage
from mmtomo_cli.importers.common.scales import APPLIED, names_a_gain
from mmtomo_cli.importers.common.segments import Segments, no_sweep
from mmtomo_cli.importers.instruments.tdms_parts import Object, Properties, Walk
from mmtomo_cli.storage.atomic import scratch_file
from mmtomo_cli.storage.units import unit_of

_PIECE_BYTES = 1 << 20
_WAVEFORM = ("wf_samples", "wf_increment", "unit_string", "wf_xunit_string")
_SCALES = ("NI_Scal", "NI_Number_Of_Scales")
_FAULTS = (ValueError, LookupError, ArithmeticError, TypeError, struct.error)


@dataclass(slots=True)
class _Channel:
    """written: the properties of the channel, its group and the file at its latest write."""

    kind: str
    written: tuple[Properties, ...]
    length: int = 0
    changed: str = ""


def read_tdms(path: Path, name: str, wanted: str | None, continuous: bool, stack: ExitStack) -> Segments:
    """Several channels are a segment each. One channel is cut into the waveforms in which it was written."""

    def matters(key: str) -> bool:
        return key in _WAVEFORM[continuous:] or key.startswith(_SCALES) or names_a_gain(key)

    with as_damage(name, "TDMS", _FAULTS), open(path, "rb") as file:
        walk = Walk(file, matters)
        channels = _survey(walk)
        chosen = _chosen(list(channels), wanted, name)
        first, length = chosen[0], channels[chosen[0]].length
        if walk.open_end and channels[chosen[-1]].length < length:
            chosen.pop()
        if changed := next((it for it in chosen if channels[it].changed), None):
            raise DataError(
                f"{name}: {channels[changed].changed} of '{_key(changed)}' changes midway, and the format keeps only "
                "its last value; write a file or a group for each setting"
            )
        stated, (_, dtype, gain) = dict(first.properties), _meaning(first, walk, name)
        for other in chosen:
            if (
                channels[other].length != length
                or _meaning(other, walk, name)[1:] != (dtype, gain)
                or any(dict(other.properties).get(key) != stated.get(key) for key in _WAVEFORM)
            ):
                raise DataError(
                    f"{name}: '{_key(first)}' and '{_key(other)}' differ in length, type, gain, unit or sampling "
                    "step; choose channels that are alike with --dataset"
                )
        if str(stated.get("wf_xunit_string")).lower().endswith("hz"):
            raise no_sweep(name, "a spectrum")
        step, samples = float(stated.get("wf_increment", 0)), int(stated.get("wf_samples", 0))
        samples = samples if samples > 1 else length
        if length < samples or (length % samples and not walk.open_end):
            raise DataError(
                f"{name}: '{_key(first)}' has {length:,} samples, which is not a whole number of its waveforms of "
                f"{samples:,}; if it is a continuous trace, add --period"
            )
        if length > samples and len({it.names[1] for it in chosen}) > 1:
            raise _which(chosen, name)
        copy, each = stack.enter_context(scratch_file()), length // samples
        with open(copy, "wb") as target:
            _copy(file, walk, chosen, each * samples, target, name)
    unfinished = f"{name}: the program that wrote it did not finish; all whole waveforms are read"
    return Segments(
        name,
        ("TDMS", f"'{_key(first)}'" + f" to '{_key(chosen[-1])}'" * (len(chosen) > 1)),
        RawMatrix(copy, name, 0, (len(chosen) * each, samples), dtype),
        # LabVIEW writes 1 where it was told no step.
        step=step if 0 < step < 1 else None,
        unit=unit_of(str(stated.get("unit_string", ""))),
        stated_gain=gain,
        warnings=(unfinished,) * walk.open_end,
    )


def _key(channel: Object) -> str:
    return "/".join(channel.names)


def _levels(channel: Object, walk: Walk) -> tuple[Properties, ...]:
    """The properties of a channel, of its group and of the file."""
    group = walk.objects.get(channel.path[: channel.path.rfind("'/'") + 1])
    return tuple(it.properties if it else () for it in (channel, group, walk.objects.get("/")))


def _survey(walk: Walk) -> dict[Object, _Channel]:
    channels: dict[Object, _Channel] = {}
    for run in walk:
        now = _levels(run.channel, walk)
        channel = channels.setdefault(run.channel, _Channel(run.dtype[1], now))
        channel.length += run.values
        if channel.kind != run.dtype[1]:
            raise ValueError("a channel changes its type")
        if now != channel.written and not channel.changed:
            channel.written, channel.changed = now, _change(channel.written, now, channel.kind in "fd")
    return channels


def _change(before: tuple[Properties, ...], after: tuple[Properties, ...], floats: bool) -> str:
    """A property whose change gives the values another meaning, if there is one."""
    for old, new in zip(map(dict, before), map(dict, after), strict=True):
        for key in (key for key in new if new[key] != old.get(key)):
            # A waveform may be described late. A gain beside floating-point values has been applied to them.
            if key in old if key in _WAVEFORM else key.startswith(_SCALES) or not floats:
                return key
    return ""


def _chosen(channels: list[Object], wanted: str | None, name: str) -> list[Object]:
    """The channels that `wanted` names: as group/channel, as either alone, or by a pattern such as */ai0."""
    if wanted is None:
        found = channels if len(channels) == 1 or len(channels) > MOST_INPUTS else []
    else:
        found = [it for it in channels if wanted in (_key(it), *it.names) or fnmatchcase(_key(it), wanted)]
    if not found or not are_one_series(map(_key, found)):
        raise _which(found or channels, name)
    return found


def _which(channels: list[Object], name: str) -> DataError:
    return DataError(
        f"{name}: cannot tell which channel holds the traces; it holds {listing(map(_key, channels)) or 'no numbers'}; "
        "name one input with --dataset CHANNEL or GROUP/CHANNEL, or its segments with --dataset GROUP or a pattern"
    )


def _meaning(channel: Object, walk: Walk, name: str) -> tuple[Callable[[Array], Array], np.dtype[Any], Any]:
    """The function from stored numbers to values, the values' type, and their `stated_gain`."""
    assert channel.shape is not None
    return _scaling(_levels(channel, walk), channel.shape.kind, channel.shape.scale, name)


@lru_cache(maxsize=64)
def _scaling(levels: tuple[Properties, ...], kind: str, daqmx: int | None, name: str) -> Any:
    stated = {key: value for level in levels[::-1] for key, value in level}
    scaling = _library_scaling(levels, name) if any(key.startswith(_SCALES) for key in stated) else None
    if scaling is None:
        beside = {key: value for key, value in stated.items() if names_a_gain(key)}
        return np.asarray, np.dtype(kind), None if kind in "fd" else beside

    def scaled(codes: Array) -> Any:
        return scaling.scale(SimpleNamespace(data=codes, scaler_data={daqmx: codes}))

    return scaled, np.dtype(float), APPLIED


def _library_scaling(levels: tuple[Properties, ...], name: str) -> Any:
    try:
        from nptdms.scaling import get_scaling
    except ImportError:
        raise DataError(f"{name}: its scales need the extra 'scopes'; run pip install 'mmtomo[scopes]'") from None

    def refuse(record: logging.LogRecord) -> bool:
        raise DataError(f"{name}: the channel has a scaling that npTDMS lacks; export its values")

    # The library tells of a scale that it lacks only in its log, and then gives the codes unscaled.
    logger = logging.getLogger("nptdms.scaling")
    logger.addFilter(refuse)
    try:
        return get_scaling(*map(dict, levels))
    finally:
        logger.removeFilter(refuse)


def _copy(file: BinaryIO, surveyed: Walk, chosen: list[Object], length: int, target: BinaryIO, name: str) -> None:
    """Write the first `length` values of each channel, one channel after the other."""
    ranks, done = {channel.path: rank for rank, channel in enumerate(chosen)}, [0] * len(chosen)
    for run in Walk(file, lambda key: False):
        if (rank := ranks.get(run.channel.path)) is None:
            continue
        scale, dtype, _ = _meaning(chosen[rank], surveyed, name)
        count, most = min(run.values, length - done[rank]), max(_PIECE_BYTES // run.stride, 1)
        target.seek((rank * length + done[rank]) * dtype.itemsize)
        done[rank] += count
        for first in range(0, count, most):
            size = min(most, count - first)
            file.seek(run.start + first * run.stride)
            codes = np.ndarray(size, run.dtype, file.read(size * run.stride), strides=run.stride)
            target.write(scale(codes).astype(dtype).tobytes())
