"""Running moments, one line for each batch."""

import math
from typing import TextIO

import numpy as np

from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.moments.targets import moment_name
from mmtomo_cli.report.formats import write_json
from mmtomo_cli.report.notation import measured, spelled_out
from mmtomo_cli.report.terminal import SCREEN_COLUMNS, wrapped

_PARTS = ("real", "imag", "stderr_real", "stderr_imag")
_FOLLOWED = {
    "mean_photons": "n",
    "mandel_q": "Q",
    "squeezing_db": "dB",
    "antisqueezing_db": "anti\xa0dB",
    "ppt_eigenvalue": "PPT",
}


def write_line(result: MomentsResult, first: MomentsResult, kind: str, stream: TextIO) -> None:
    """The result as a line of json, csv (under a header fixed by the `first` result) or table."""
    if kind == "json":
        write_json(result, stream)
    else:
        stream.write((_csv(result, first) if kind == "csv" else _table(result)) + "\n")
    stream.flush()


def _csv(result: MomentsResult, first: MomentsResult) -> str:
    parts = _parts(result)
    cells: dict[str, float] = {"records": result.provenance.records}
    for name in filter(result.derived.__contains__, _FOLLOWED):
        for k, (value, error) in enumerate(_entries(result, name), 1):
            cells |= {f"{name}_{k}": value, f"{name}_{k}_stderr": error}
    for name in (*_parts(first), *first.undetermined):
        label = "m" + name.replace(",", ".").replace(":", "_n")
        numbers = parts.get(name, [math.nan] * len(_PARTS))
        cells |= {f"{label}_{part}": number for part, number in zip(_PARTS, numbers, strict=True)}
    line = ",".join(repr(cell) if math.isfinite(cell) else "" for cell in cells.values())
    return f"{','.join(cells)}\n{line}" if result is first else line


def _parts(result: MomentsResult) -> dict[str, list[float]]:
    """The `_PARTS` of each moment, by its name."""
    table = np.column_stack([result.value.real, result.value.imag, result.stderr_real, result.stderr_imag])
    return dict(zip(map(moment_name, np.hstack([result.m, result.n])), table.tolist(), strict=True))


def _entries(result: MomentsResult, name: str) -> list[tuple[float, float]]:
    quantity = result.derived[name]
    return list(zip(quantity.value.tolist(), np.asarray(quantity.stderr).tolist(), strict=True))


def _table(result: MomentsResult) -> str:
    groups = {label: _entries(result, name) for name, label in _FOLLOWED.items() if name in result.derived}
    if not groups:
        for name, (real, imag, real_error, imag_error) in _parts(result).items():
            groups[name] = [(real, real_error), (imag, imag_error)]
    texts = (
        f"{label}\xa0{', '.join(measured(*pair) if math.isfinite(pair[0]) else '-' for pair in pairs)}"
        for label, pairs in groups.items()
    )
    # What passes the screen's width goes on below, clear of the count. A label stays with its first number.
    count = f"{result.provenance.records:>13,}  "
    lines = wrapped("  ".join(texts), SCREEN_COLUMNS - len(count), spelled_out)
    return count + f"\n{'':{len(count)}}".join(line.strip() for line in lines).replace("\xa0", " ")
