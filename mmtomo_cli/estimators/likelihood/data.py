"""Gathering the records into the likelihood's chunks."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.averaging import sweep
from mmtomo_cli.estimators.likelihood.chunks import BIN_PHASE, Bins, Chunk, Shots, bin_width, shared_counts
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.summaries.contract import Block, Facts, Summary, batches

_NEVER_BINNED = 20_000
# Sizes that keep a chunk's arrays in the processor's cache.
_CHUNK_AMPLITUDES = 1 << 15
_CHUNK_RECORDS = 1 << 15
_LARGEST_TABLE = 3e7
# Records of a block that are searched for equal values, and the fewest of one setting that will do.
_TIE_SAMPLE = 2000, 200


@dataclass(frozen=True)
class Gathered:
    """All records. width: of a bin in X. ties: the chance that two records of one setting are exactly equal."""

    chunks: list[Chunk]
    width: float
    ties: float


class LikelihoodData:
    """The estimator that gathers the records into chunks. It needs no weights.

    photons, states: those of the basis that bins and chunks are sized for. most_photons: of any basis to be fitted.
    """

    def __init__(self, facts: Facts, photons: int, states: int, most_photons: int) -> None:
        self.facts, self._states, self._most_photons = facts, states, most_photons
        self._width = bin_width(photons)
        bins = 2 * facts.largest * facts.detector.gain / self._width
        self._binned = facts.records > _NEVER_BINNED and facts.shots > bins
        self._nodes = 0
        if facts.modes == 1 and not facts.phase_averaged and not self._binned and facts.records > _NEVER_BINNED:
            nodes = math.ceil(np.pi * max(photons, 8) / BIN_PHASE)
            self._nodes = nodes if nodes * bins < min(30 * facts.records, _LARGEST_TABLE) else 0
        self.needs_groups = not self._nodes
        shots = 16.0 * facts.records + (32.0 * facts.modes + 16) * facts.settings
        self.bytes_needed = 32.0 * bins * (self._nodes or facts.settings) if self._binned or self._nodes else 3 * shots

    def summarise(self, block: Block) -> Summary:
        rows = block.rows
        if np.abs(rows.x).max() > math.sqrt(2 * self._most_photons + 1) + 12:
            raise DataError(
                f"X reaches {np.abs(rows.x).max():.3g}, which no state of up to {self._most_photons} photons "
                "produces; raise --cutoff or --max-photons, or check the unit of X"
            )
        return self._kept(rows, block.start) | {"ties": _tied_pairs(rows)}

    def finish(self, summary: Summary) -> Gathered:
        tied, pairs = summary["ties"]
        return Gathered(self._chunks(summary), self._width, float(tied / max(pairs, 1)))

    def _kept(self, rows: Rows, start: int) -> Summary:
        if self._nodes:
            node, distance, x = sweep.fold_phases(rows, self._nodes)
            first, bins = sweep.slab_range(x / self._width)
            # Rows 0 and −1 hold the neighbours just outside the half turn.
            beside, share = np.sign(distance), np.abs(distance)
            node = np.concatenate([node, node + beside.astype(np.intp)]) + 1
            distance, share = (np.concatenate([distance, distance - beside]), np.concatenate([1 - share, share]))
            table = shared_counts(node, np.tile(x, 2) / self._width - first, share, (self._nodes + 2, bins))
            spread = [np.bincount(node, share * distance**power, self._nodes + 2) for power in (1, 2)]
            return sweep.to_slabs(table, first) | {"distance": np.array(spread)}
        found = {"directions": rows.settings.directions.T.copy()}
        if self._binned:
            first = math.floor(rows.x.min() / self._width)
            bins = math.floor(rows.x.max() / self._width) - first + 2
            setting = rows.each_shot(np.arange(len(rows)))
            counts = shared_counts(setting, rows.x / self._width - first, 1.0, (len(rows), bins))
            found |= {"first": np.asarray(first), "counts": counts}
        else:
            found |= {"count": rows.settings.count, "x": rows.x}
        return {f"block/{start}/{name}": value for name, value in found.items()}

    def _chunks(self, summary: Summary) -> list[Chunk]:
        if self._nodes:
            counts, first = sweep.from_slabs(summary)
            held, step = counts.sum(axis=1), np.pi / self._nodes
            used = np.flatnonzero(held)
            mean, square = summary["distance"][:, used] / held[used]
            phases = step * (used - 1 + mean)
            directions = np.array([np.cos(phases), np.sin(phases)])
            return self._bins(directions, step**2 * (square - mean**2), counts[used], first)
        blocks: dict[int, Summary] = defaultdict(dict)
        for key, value in summary.items():
            if key.startswith("block/"):
                blocks[int(key.split("/")[1])][key.split("/")[2]] = value
        parts = [blocks[start] for start in sorted(blocks)]
        if not self._binned:
            return [chunk for part in parts for chunk in self._shots(part["directions"], part["count"], part["x"])]
        first = min(int(part["first"]) for part in parts)
        stop = max(int(part["first"]) + part["counts"].shape[1] for part in parts)
        directions, row = np.unique(np.hstack([part["directions"] for part in parts]), axis=1, return_inverse=True)
        counts, done = np.zeros((directions.shape[1], stop - first)), 0
        for part in parts:
            start, (size, bins) = int(part["first"]) - first, part["counts"].shape
            np.add.at(counts[:, start : start + bins], row.ravel()[done : done + size], part["counts"])
            done += size
        return self._bins(directions, np.zeros(len(counts)), counts, first)

    def _bins(self, directions: Array, phase_variance: Array, counts: Array, first: int) -> list[Chunk]:
        chunks: list[Chunk] = []
        for part in np.array_split(np.arange(len(counts)), min(counts.size // 200_000 + 1, len(counts))):
            used = np.flatnonzero(counts[part].any(axis=0))
            table, x = np.ascontiguousarray(counts[part][:, used], float), self._width * (first + used)
            chunks.append(Bins(directions[:, part], table, x, self._width, phase_variance[part]))
        return chunks

    def _shots(self, directions: Array, count: Array, x: Array) -> list[Chunk]:
        offsets = np.concatenate([[0], np.cumsum(count)])
        return [
            Shots(directions[:, part], count[part], x[offsets[part.start] : offsets[part.stop]])
            for part in batches(offsets, max(_CHUNK_AMPLITUDES // self._states, 512), _CHUNK_RECORDS)
        ]


def _tied_pairs(rows: Rows) -> Array:
    """How many pairs of the first records are equal, as on a digitiser's steps, and how many pairs there are."""
    most, fewest = _TIE_SAMPLE
    first = int(rows.settings.count[0])
    x = rows.x[: min(first, most) if first >= fewest else most]
    repeats = np.unique(x, return_counts=True)[1]
    return np.array([repeats @ (repeats - 1), len(x) * (len(x) - 1)], float)
