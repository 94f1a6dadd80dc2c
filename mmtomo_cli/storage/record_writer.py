"""Writing a records file whose length is not known beforehand.

Columns grow in nameless files beside the target, and are copied into it at the end.
"""

from __future__ import annotations

import io
import math
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.storage.records_layout import LaidOutFile, stored_type

_STEP = 1 << 17


class RecordWriter:
    """Collects rows with `append`; `finish` writes the file. All rows must agree in modes and columns."""

    def __init__(self, target: Path) -> None:
        self.rows = 0
        self.records = 0
        self._target = target
        self._columns: dict[str, IO[bytes]] = {}
        self._trailing: dict[str, tuple[int, ...]] = {}

    def __enter__(self) -> RecordWriter:
        return self

    def __exit__(self, *details: object) -> None:
        for column in self._columns.values():
            # Closing flushes, which fails again on a full disk.
            with suppress(OSError):
                column.close()

    def append(self, rows: Rows, *, continues: bool = False) -> None:
        """Add rows. With `continues`, the first holds further shots of the last row written."""
        settings = rows.settings
        if "count" not in self._columns and (continues or len(rows.x) != len(rows)):
            for start in range(0, max(self.rows, 1), _STEP):
                self._write("count", np.ones(min(_STEP, self.rows - start)))
        if continues:
            column = self._columns["count"]
            column.seek(-8, io.SEEK_END)
            earlier = np.frombuffer(column.read(8), stored_type("count"))
            column.seek(-8, io.SEEK_END)
            self._write("count", earlier + settings.count[0])
            settings = settings.take(slice(1, None))
        self._write("x", rows.x)
        theta = settings.theta if settings.modes > 1 else None
        count = settings.count if "count" in self._columns else None
        for key, values in {"theta": theta, "psi": settings.psi, "weight": settings.weight, "count": count}.items():
            if values is not None:
                self._write(key, values)
        self.rows += len(settings)
        self.records += len(rows.x)

    def finish(
        self,
        attributes: Mapping[str, Any],
        state: Mapping[str, Array] | None = None,
        *,
        offset: float = 0.0,
        datasets: Mapping[str, Array] | None = None,
    ) -> None:
        """Write the file, with `offset` subtracted from every quadrature. `datasets` are small extras."""
        shapes = {
            key: (self.records if key == "x" else self.rows, *trailing) for key, trailing in self._trailing.items()
        }
        file = LaidOutFile(self._target, shapes, attributes, state or {}, datasets)
        for key, column in self._columns.items():
            column.seek(0)
            for start in range(0, math.prod(shapes[key]), _STEP):
                values = np.frombuffer(column.read(8 * _STEP), stored_type(key))
                file.write(key, start, values - offset if key == "x" and offset else values)
            column.close()

    def _write(self, key: str, values: Array) -> None:
        if key not in self._columns:
            self._columns[key] = tempfile.TemporaryFile(dir=self._target.parent, prefix=".mmtomo-")  # noqa: SIM115
            self._trailing[key] = values.shape[1:]
        self._columns[key].write(np.ascontiguousarray(values, stored_type(key)).reshape(-1).data)
