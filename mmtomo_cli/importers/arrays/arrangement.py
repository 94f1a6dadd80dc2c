"""How a file's arrays of quadratures and settings line up: as a table, row by row, or shot by shot."""

import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.arrays import choosing
from mmtomo_cli.importers.arrays.choosing import numeric
from mmtomo_cli.importers.common.columns import Column, Layout, recognise
from mmtomo_cli.importers.common.matrix import Entry, Matrix, array_name
from mmtomo_cli.importers.common.reading import BLOCK, MOST_BINS, Opened, Reading
from mmtomo_cli.importers.common.shots import Piece, counted_blocks, given, matrix_blocks, paired_blocks, table_blocks
from mmtomo_cli.limits import MAX_MODES
from mmtomo_cli.resources import check_memory
from mmtomo_cli.storage.stated import stated_detector
from mmtomo_cli.storage.unwritten import COUNTING

_EITHER_WAY = "add --no-transpose if each row is a setting, or --transpose if each column is"


def open_arrays(entries: Mapping[str, Entry], kind: str, name: str, reading: Reading) -> Opened:
    """The records among the named arrays of a file."""
    key = choosing.quadratures(entries, name, reading)
    x = numeric(entries, key, name, "fiuc" if reading.columns else "fiu")
    opened = _datasets(entries, key, x, name, reading) if reading.columns is None else _table(x, key, name, reading)
    opened.notes.insert(0, kind)
    about = choosing.as_stored(entries, key, x, name)
    opened.fills, opened.stated_gain = about.fills, about.stated_gain
    opened.rescale(about.gain, about.offset, opened.layout.units.get("x") or about.unit)
    opened.notes += [f"codes times {about.gain:g}, plus {about.offset:g}"] * (about.gain != 1)
    eta = posixpath.join(posixpath.dirname(key), "eta")
    if eta in entries and entries[eta].size > MAX_MODES and not reading.x_only:
        opened.warnings.append(f"'{eta}' of shape {entries[eta].shape} is not used; give the efficiency with --eta")
    elif eta in entries and entries[eta].size and not entries[eta].unsupported and not reading.x_only:
        stored = numeric(entries, eta, name)
        opened.detector = stated_detector({"eta": stored.rows(0, stored.shape[0])}, name)
    return opened


def _oriented(matrix: Matrix, fits: tuple[bool, bool], what: str, reading: Reading) -> Matrix | None:
    """The matrix with a setting in each row, given whether it fits as it is and transposed."""
    if min(matrix.shape) > 1 and all(fits):
        if reading.transpose is None:
            raise DataError(f"{what} has shape {matrix.shape}, which fits either way round; {_EITHER_WAY}")
        return matrix.transposed() if reading.transpose else matrix
    return matrix if fits[0] else matrix.transposed() if fits[1] else None


def _table(stored: Matrix, key: str, name: str, reading: Reading) -> Opened:
    layout = reading.layout(Layout.from_option(reading.columns or ()))
    width, what = len(layout.columns), array_name(name, key)
    table = _oriented(stored, (stored.shape[1] == width, stored.shape[0] == width), what, reading)
    if table is None:
        raise DataError(f"{what} has shape {stored.shape}, but --columns names {width}; name each (- skips one)")

    def pieces() -> Iterator[Piece]:
        step = max(4 * BLOCK // width, 1)
        for first in range(0, table.shape[0], step):
            rows = table.rows(first, min(first + step, table.shape[0]))
            values = {role: rows[:, index] for role, index in layout.used.items()}
            for role, index in layout.used.items():
                if layout.columns[index].family != "z":
                    if (np.abs(values[role].imag) > 0).any():
                        raise DataError(f"{what} has complex values in the column of {role}; check --columns")
                    values[role] = values[role].real
            yield values, range(first, first + len(rows))

    notes = [f"table{f' {key!r}' if key else ''} of shape {stored.shape}", f"columns {layout.describe()}"]
    return Opened(layout, table_blocks(pieces(), what, "row {}" + COUNTING, reading), notes)


def _datasets(entries: Mapping[str, Entry], key: str, x: Matrix, name: str, reading: Reading) -> Opened:
    what = array_name(name, key)
    leaf = recognise(posixpath.basename(key))
    names = {} if reading.x_only else choosing.settings(entries, key, name, reading)
    arrays = {k: numeric(entries, k, name, "fiuc" if c.family == "z" else "fiu") for k, c in names.items()}
    counted = next((k for k, column in names.items() if column.family == "count"), None)
    if counted and _counts_bins(arrays[counted], x):
        counted = None
    count = _counts(arrays.pop(counted), x, f"{name}: '{counted}'") if counted else None
    columns = [Column(key or "x", "x", unit=entries[key].unit or leaf.unit)]
    if _are_per_shot(arrays, names, x, reading):
        layout = _layout([*columns, *names.values()], key, name, reading, per_shot=True)
        roles = {c.role: m for c, m in zip(layout.columns[1:], arrays.values(), strict=True) if c.role}
        notes = [f"arrays {layout.describe()}", f"a setting for each of {x.shape[0]:,} by {x.shape[1]:,} shots"]
        return Opened(layout, paired_blocks(x, roles), notes)
    told = reading
    if count is not None:
        rows, x = len(count), x.as_column()
    else:
        sure = leaf.family == "x" or "x" in reading.datasets
        reading = _by_axis_names(entries[key].axes(), [entries[k].axes() for k in arrays], reading, x)
        x = _settings_first(x, arrays, what, reading, sure and bool(key))
        rows = x.shape[0]
    spans = []
    for k, stored in arrays.items():
        matrix = _oriented(stored, (stored.shape[0] == rows, stored.shape[1] == rows), f"{name}: '{k}'", told)
        if matrix is None or matrix.shape[1] > MAX_MODES:
            raise DataError(
                f"{name}: '{k}' has shape {stored.shape}, but needs one row for each of {rows:,} settings "
                f"and at most {MAX_MODES} columns"
            )
        spans.append((matrix, len(columns)))
        width = matrix.shape[1]
        columns += [names[k]] if width == 1 else [replace(names[k], number=j + 1) for j in range(width)]
    layout = _layout(columns, key, name, reading)
    if reading.phases and len(reading.phases) != rows:
        raise DataError(f"{name}: '{counted}' has {rows:,} rows, but --phases lists {len(reading.phases)}")

    def settings(first: int, stop: int) -> dict[str, Array]:
        found = dict(given(reading.phases)(first, stop))
        for matrix, at in spans:
            values = matrix.rows(first, stop).T
            found |= {c.role: v for c, v in zip(layout.columns[at:], values, strict=False) if c.role}
        return found

    if count is None:
        shape, blocks = f"{rows:,} setting(s) of {x.shape[1]:,} shot(s)", matrix_blocks(x, settings)
    else:
        shape, blocks = f"{rows:,} settings counted by '{counted}'", counted_blocks(x, count, settings)
    square = reading.square(rows) if count is None and x.shape[1] == rows else None
    return Opened(layout, blocks, [f"arrays {layout.describe()}", shape] if key else [], square=square)


def _by_axis_names(axes: list[str], of_settings: list[list[str]], reading: Reading, x: Matrix) -> Reading:
    """The settings of a square matrix run along the axis that their arrays share, or that is named for a phase."""
    runs = [
        bool(axis) and (all(axis in it for it in of_settings) if of_settings else recognise(axis).family == "psi")
        for axis in axes
    ]
    settled = reading.transpose is None and x.shape[0] == x.shape[1] and runs in ([True, False], [False, True])
    return replace(reading, transpose=runs[1]) if settled else reading


def _layout(columns: list[Column], key: str, name: str, reading: Reading, *, per_shot: bool = False) -> Layout:
    if not key and reading.needs_phases:
        raise DataError(
            f"{name}: holds no phases; give --phases or --phase-from-name, or if they were random, --phase-averaged"
        )
    if per_shot and [column.role for column in columns] == ["x", "theta"]:
        columns = [columns[0], replace(columns[1], family="psi")]
    return reading.layout(Layout(tuple(columns), part="array", option="--dataset ROLE=NAME"))


def _are_per_shot(arrays: Mapping[str, Matrix], names: Mapping[str, Column], x: Matrix, reading: Reading) -> bool:
    """Whether the settings are matrices like X, as for the sweeps of a scanned phase, with no axis for the modes."""
    if min(x.shape) == 1 or not arrays or (reading.phase_averaged and "theta" in reading.datasets):
        return False
    whole_sets = any(names[key].role in ("z", "z_re", "z_im") for key in arrays) and min(x.shape) <= MAX_MODES
    return not whole_sets and all(matrix.shape in (x.shape, x.shape[::-1]) for matrix in arrays.values())


def _counts_bins(count: Matrix, x: Matrix) -> bool:
    """Whether there is a count for each value of x, as in a histogram, and not for each row of shots."""
    if count.size != x.size or x.size > MOST_BINS:
        return False
    return bool(count.rows(0, count.shape[0]).sum() != x.size)


def _counts(stored: Matrix, x: Matrix, what: str) -> Array:
    check_memory(32 * stored.size, what, "save the settings of each shot")
    count = stored.rows(0, stored.shape[0]).ravel()
    whole = ((count >= 0) & (count <= x.size) & (count == np.floor(count))).all()
    if min(stored.shape) > 1 or min(x.shape) > 1 or not whole or count.sum() != x.size:
        raise DataError(f"{what} must hold the shots of each setting, adding up to the {x.size:,} of a flat x")
    return count.astype(np.int64)


def _settings_first(x: Matrix, arrays: Mapping[str, Matrix], what: str, reading: Reading, sure: bool) -> Matrix:
    """The quadratures as (settings, shots). `sure` says that the array is no table of several quantities."""
    if not arrays and reading.in_time_order and not reading.x_only and min(x.shape) > 1:
        if reading.transpose is None and not (sure and x.shape[0] < x.shape[1]):
            raise DataError(
                f"{what} has shape {x.shape}; add --no-transpose if time runs along its rows, or --transpose if down "
                "its columns, or pick one column with --columns"
            )
        return x.transposed() if reading.transpose else x
    if not arrays and not reading.phases:
        if min(x.shape) == 1 or sure:
            return x.transposed() if x.shape[1] == 1 else x
        raise DataError(
            f"{what} has shape {x.shape}; name its columns with --columns, or if it is a matrix of phases "
            "by shots, list them with --phases; for an oscilloscope's traces, use mmtomo extract"
        )

    def fits(rows: int) -> bool:
        if reading.phases:
            return rows == len(reading.phases)
        if rows == 1 and reading.phase_averaged:
            # Without phases to count the modes, a short list of angles would pass for one setting of many.
            return all(matrix.size == 1 for matrix in arrays.values())
        return all(rows in m.shape and m.size // rows <= MAX_MODES for m in arrays.values())

    either = fits(x.shape[0]), fits(x.shape[1])
    if min(x.shape) == 1 and all(either):
        return x.as_column()
    found = _oriented(x, either, what, reading)
    if found is None:
        if reading.phases:
            raise DataError(
                f"{what} has shape {x.shape}, which does not fit {len(reading.phases)} phase(s); list one "
                "for each file or for each row of a matrix with --phases, or pick a column with --columns"
            )
        shapes = ", ".join(f"'{key}' {matrix.shape}" for key, matrix in arrays.items())
        raise DataError(
            f"{what} has shape {x.shape}, which does not fit {shapes}; each needs a row for every setting, "
            f"of at most {MAX_MODES} modes"
        )
    if reading.transpose is not None and min(x.shape) > 1 and reading.transpose == (found is x):
        raise DataError(f"{what} has shape {x.shape}, which fits only the other way round; see --transpose")
    return found
