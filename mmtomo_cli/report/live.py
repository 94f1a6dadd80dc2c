"""Running moments, one line for each batch."""

import math
from typing import TextIO

import numpy as np

from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.moments.targets import moment_name
from mmtomo_cli.report.formats import write_json
from mmtomo_cli.report.notation import concise

_FOLLOWED = {
    "mean_photons": "n",
    "mandel_q": "Q",
    "squeezing_db": "dB",
    "antisqueezing_db": "anti dB",
    "ppt_eigenvalue": "PPT",
}


class LiveLines:
    """Writes each result as a line of json, csv (under a header fixed by the first) or table."""

    def __init__(self, kind: str, stream: TextIO) -> None:
        self._kind, self._stream = kind, stream
        self._moments: list[str] | None = None

    def write(self, result: MomentsResult) -> None:
        if self._kind == "json":
            write_json(result, self._stream)
        else:
            self._stream.write((self._csv(result) if self._kind == "csv" else _table(result)) + "\n")
        self._stream.flush()

    def _csv(self, result: MomentsResult) -> str:
        first = self._moments is None
        where = {moment_name(np.append(m, n)): k for k, (m, n) in enumerate(zip(result.m, result.n, strict=True))}
        if self._moments is None:
            self._moments = [*where, *result.undetermined]
        cells: dict[str, float] = {"records": result.provenance.records}
        for name in filter(result.derived.__contains__, _FOLLOWED):
            for k, (value, error) in enumerate(_entries(result, name), 1):
                cells |= {f"{name}_{k}": value, f"{name}_{k}_stderr": error}
        columns = {
            "real": result.value.real,
            "imag": result.value.imag,
            "stderr_real": result.stderr_real,
            "stderr_imag": result.stderr_imag,
        }
        for name in self._moments:
            label = "m" + name.replace(",", ".").replace(":", "_n")
            cells |= {
                f"{label}_{part}": float(column[where[name]]) if name in where else math.nan
                for part, column in columns.items()
            }
        line = ",".join(repr(cell) if math.isfinite(cell) else "" for cell in cells.values())
        return f"{','.join(cells)}\n{line}" if first else line


def _entries(result: MomentsResult, name: str) -> list[tuple[float, float]]:
    quantity = result.derived[name]
    return list(zip(quantity.value.tolist(), np.asarray(quantity.stderr).tolist(), strict=True))


def _table(result: MomentsResult) -> str:
    groups = {label: _entries(result, name) for name, label in _FOLLOWED.items() if name in result.derived}
    if not groups:
        for m, n, value, real, imag in zip(
            result.m, result.n, result.value, result.stderr_real, result.stderr_imag, strict=True
        ):
            groups[moment_name(np.append(m, n))] = [(value.real, real), (value.imag, imag)]
    texts = (
        f"{label} {' '.join(concise(*pair) if math.isfinite(pair[0]) else '-' for pair in pairs)}"
        for label, pairs in groups.items()
    )
    return "  ".join([f"{result.provenance.records:>13,}", *texts])
