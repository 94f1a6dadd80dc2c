"""A records file as a source, to be cleaned or converted."""

from collections.abc import Iterator

import numpy as np

from mmtomo_cli.detector import FLAGS
from mmtomo_cli.importers.common.columns import Column, Layout
from mmtomo_cli.importers.common.reading import BLOCK, Block, Opened, Reading
from mmtomo_cli.storage.records import Source

_REWRITTEN = ("format", "format_version", "phase_averaged", *FLAGS)
# An HDF5 attribute holds at most 64 kB.
_LARGEST_ATTRIBUTE = 60_000


def open_records(source: Source, reading: Reading) -> Opened:
    """The source's rows with their counts and weights, and the attributes that can be copied."""
    source.as_stored = True
    columns = [Column("x", "x", unit=source.units.get("x"))]
    if not reading.x_only:
        columns += [Column("theta", "theta", j, source.units.get("theta")) for j in range(1, source.modes)]
        columns += [
            Column("psi", "psi", j + 1, source.units.get("psi"))
            for j in range(0 if source.phase_averaged else source.modes)
        ]
        columns += [Column("weight", "weight")] * source.weighted
    layout = Layout(tuple(columns), source.modes, source.phase_averaged)
    attributes = {
        key: value
        for key, value in source.attributes.items()
        if isinstance(key, str) and key not in _REWRITTEN and _is_plain(value)
    }
    opened = Opened(layout, _blocks(source, layout), ["records file"], attributes=attributes, state=source.state)
    opened.notes += [f"{key} unpacked by its scale_factor and add_offset" for key in source.packed]
    opened.detector, opened.fills, opened.vacuum_noise = source.detector, source.fills, source.vacuum_noise
    opened.square = reading.square(source.rows) if source.shape[1:] == (source.rows,) else None
    return opened


def _is_plain(value: object) -> bool:
    if isinstance(value, list):
        array = np.array(value, object)
        return 16 * array.size < _LARGEST_ATTRIBUTE and all(isinstance(v, int | float | complex) for v in array.flat)
    return isinstance(value, str | int | float | complex)


def _blocks(source: Source, layout: Layout) -> Iterator[Block]:
    roles = [role for role in layout.used if role != "x"]
    for start in range(0, source.records, BLOCK):
        stop = min(start + BLOCK, source.records)
        rows = source.read([(start, stop)])
        first, began, _ = source.locate(start)
        columns = rows.settings.axes
        if source.weighted:
            # A row cut by the block's end has only its share of the weight, but is written whole.
            whole = source.settings(first, source.locate(stop - 1)[0] + 1)
            assert whole.weight is not None
            columns.append(whole.weight[whole.count > 0])

        def place(row: int, index: int, start: int = start) -> str:
            return source.place(start + index)

        yield Block(dict(zip(roles, columns, strict=False)), rows.x, place, rows.settings.count, began < start)
