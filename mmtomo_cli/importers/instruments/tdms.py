"""National Instruments' .tdms files, through npTDMS, which applies their scaling."""

import logging
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Matrix
from mmtomo_cli.importers.common.segments import Segments, cut_short, missing_library
from mmtomo_cli.storage.units import unit_of

MARK = b"TDSm"
_LEAD_IN, _BIG_ENDIAN = 28, 1 << 6
# No digitiser has more inputs than this, so more channels of one length are segments.
_MOST_INPUTS = 32


def read_tdms(path: Path, name: str, wanted: str | None, continuous: bool, stack: ExitStack) -> Segments:
    """Several channels are a segment each. One channel is cut into the waveforms in which it was written."""
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise missing_library(name, "TDMS") from None
    file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    _require_whole(file, path.stat().st_size, name)
    with _reading(name):
        groups = TdmsFile.open(file).groups()
        listed = {f"{group.name}/{it.name}": it for group in groups for it in group.channels() if len(it)}
        numeric = {key: channel for key, channel in listed.items() if channel.dtype.kind in "fiu"}
    keys = _chosen(list(numeric), wanted, name)
    channels = [numeric[key] for key in keys]
    if len({(len(it), it.dtype, it.properties.get("wf_increment")) for it in channels}) > 1:
        raise DataError(f"{name}: its channels differ in length, type or sampling step; choose some with --dataset")
    stated, length = channels[0].properties, len(channels[0])
    with _reading(name):
        step, samples = float(stated.get("wf_increment", 0)), length if continuous else int(stated.get("wf_samples", 0))
    samples = samples if samples > 1 else length
    if length % samples:
        raise DataError(
            f"{name}: '{keys[0]}' has {length:,} samples, no whole number of its waveforms of {samples:,}; "
            "if it is a continuous trace, add --period"
        )
    each = length // samples

    def read(rows: slice, columns: slice) -> Array:
        parts = []
        for number in range(rows.start // each, (rows.stop - 1) // each + 1):
            first, stop = max(rows.start - number * each, 0), min(rows.stop - number * each, each)
            with _reading(name):
                if stop - first == 1:
                    part = channels[number].read_data(first * samples + columns.start, columns.stop - columns.start)[
                        None
                    ]
                else:
                    part = channels[number].read_data(first * samples, (stop - first) * samples)
                    part = part.reshape(-1, samples)[:, columns]
            parts.append(part)
        return np.concatenate(parts)

    return Segments(
        name,
        ("TDMS", f"'{keys[0]}'" + f" to '{keys[-1]}'" * (len(keys) > 1)),
        Matrix((len(channels) * each, samples), channels[0].dtype, read),
        # LabVIEW writes 1 where it was told no step.
        step=step if 0 < step < 1 else None,
        unit=unit_of(str(stated.get("unit_string", ""))),
    )


def _chosen(keys: list[str], wanted: str | None, name: str) -> list[str]:
    """The channels that `wanted` names: as group/channel, as either alone, or by a pattern such as */ai0."""
    if wanted is None:
        found = keys if len(keys) == 1 or len(keys) > _MOST_INPUTS else []
    else:
        found = [key for key in keys if wanted in (key, *key.split("/", 1)) or fnmatchcase(key, wanted)]
    if not found:
        listing = ", ".join([f"'{key}'" for key in keys[:8]] + ["…"] * (len(keys) > 8)) or "no numbers"
        raise DataError(
            f"{name}: cannot tell which channel holds the traces; it holds {listing}; name one with "
            "--dataset GROUP/CHANNEL, or several that are a segment each with --dataset GROUP"
        )
    return found


def _require_whole(file: BinaryIO, size: int, name: str) -> None:
    """The library reads a truncated file as far as it goes. Each part's lead-in says where the next begins."""
    position = 0
    while position != size:
        file.seek(min(position, size))
        lead_in = file.read(_LEAD_IN)
        if len(lead_in) < _LEAD_IN or not lead_in.startswith(MARK):
            raise cut_short(name, "TDMS")
        position += _LEAD_IN + struct.unpack_from(">Q" if lead_in[4] & _BIG_ENDIAN else "<Q", lead_in, 12)[0]
    file.seek(0)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Damage surfaces as almost any exception, or as a line in the library's log, after which it would read on."""
    damaged = False

    def hear(record: logging.LogRecord) -> bool:
        nonlocal damaged
        # Text that is not UTF-8 is usual from LabVIEW, and harmless.
        damaged |= record.levelno >= logging.WARNING and record.name != "nptdms.types"
        return False

    loggers = [logging.getLogger(f"nptdms.{part}") for part in ("types", "reader", "tdms_segment", "scaling")]
    for logger in loggers:
        logger.addFilter(hear)
    try:
        yield
    except Exception as error:
        raise cut_short(name, "TDMS") from error
    finally:
        for logger in loggers:
            logger.removeFilter(hear)
    if damaged:
        raise DataError(f"{name}: a TDMS file that is damaged, or has a scaling that npTDMS lacks; export its values")
