"""Records as the likelihood keeps them: as they are, or counted in bins too fine to matter."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.averaging import sweep
from mmtomo_cli.estimators.likelihood.measurement import Adjoint, Measurement
from mmtomo_cli.estimators.summary import Block, Facts, Summary, batches

# A record is shared between its two nearest bins, and the model is averaged in the same way. That is free
# of bias, and moves an estimate by about (h k)²/27 of its error at frequency k. This is h·k at the highest.
_BIN_PHASE = 0.2
_NEVER_BINNED = 20_000
_CHUNK_ELEMENTS = 1 << 16
_LARGEST_TABLE = 3e7
TINY = 1e-280


@dataclass(frozen=True)
class Shots:
    """Single records: directions (2N, S), detected X flat with `count` a setting, and optional multiplicities."""

    directions: Array
    count: Array
    x: Array
    times: Array | None = None

    @property
    def records(self) -> float:
        return float(len(self.x) if self.times is None else self.times.sum())

    @property
    def setting(self) -> Array:
        return np.repeat(np.arange(len(self.count)), self.count)

    def cost(self, model: Measurement) -> float:
        """Roughly the nanoseconds of one evaluation: 4 for each φ_k of each record, and each setting's c_k."""
        return len(self.x) * 4.0 * model.terms + len(self.count) * _setting_cost(model)

    def evaluate(self, model: Measurement, matrix: Array) -> tuple[float, Array]:
        """Σ log p and its gradient in M."""
        phi, p, _, adjoint = self._densities(model, matrix)
        times = 1.0 if self.times is None else self.times
        ratio = times / p
        if self.count.max() == 1:
            slope = phi * ratio
        elif self.count.min() == self.count.max():
            shape = len(self.count), -1
            slope = np.einsum("ksn,sn->ks", phi.reshape(len(phi), *shape), ratio.reshape(shape))
        else:
            slope = np.add.reduceat(phi * ratio, np.cumsum(self.count) - self.count, axis=1)
        return float((times * np.log(p)).sum()), adjoint(slope)

    def curvature_rows(self, model: Measurement, matrix: Array, wanted: float) -> Array:
        """Columns G with G Gᵀ ≈ −∂² Σ log p / ∂M², from about `wanted` records."""
        phi, p, v, _ = self._densities(model, matrix)
        times = np.ones(len(p)) if self.times is None else self.times
        chosen, weight = _importance_sample(times, np.sqrt(np.einsum("kn,kn->n", phi, phi)) / p, wanted)
        return model.gradients(v[:, self.setting[chosen]], phi[:, chosen] * (np.sqrt(weight) / p[chosen]))

    def resampled(self, rng: np.random.Generator) -> Shots:
        return replace(self, times=rng.poisson(1.0, len(self.x)).astype(np.float32))

    def _densities(self, model: Measurement, matrix: Array) -> tuple[Array, Array, Array, Adjoint]:
        """φ (k, records), p = Σ_k c_k φ_k (records,), the amplitudes v (d, S), and the adjoint of M → c."""
        v, phi = model.amplitudes(self.directions), model.functions(self.x)
        c, adjoint = model.coefficients(matrix, v)
        if self.count.min() == self.count.max() > 1:
            p = np.einsum("ksn,ks->sn", phi.reshape(*c.shape, -1), c).ravel()
        else:
            p = np.einsum("kn,kn->n", phi, c if len(self.x) == len(self.count) else np.repeat(c, self.count, axis=1))
        return phi, np.maximum(p, TINY), v, adjoint


@dataclass(frozen=True)
class Bins:
    """Counts (S, bins) at directions (2N, S). `x` holds the bins' centres, `phi` (k, bins) their mean φ_k."""

    directions: Array
    amplitudes: Array
    counts: Array
    x: Array
    phi: Array

    @property
    def records(self) -> float:
        return float(self.counts.sum())

    def cost(self, model: Measurement) -> float:
        """The same: 4 for each bin's logarithm, and 0.1 for each φ_k in its matrix product."""
        return self.counts.size * (4 + 0.1 * model.terms) + len(self.counts) * _setting_cost(model)

    def evaluate(self, model: Measurement, matrix: Array) -> tuple[float, Array]:
        """Σ counts · log p, with p (S, bins) = cᵀ φ, and its gradient in M."""
        c, adjoint = model.coefficients(matrix, self.amplitudes)
        p = np.maximum(c.T @ self.phi, TINY)
        return float(np.vdot(self.counts, np.log(p))), adjoint(self.phi @ (self.counts / p).T)

    def curvature_rows(self, model: Measurement, matrix: Array, wanted: float) -> Array:
        p = np.maximum(model.coefficients(matrix, self.amplitudes)[0].T @ self.phi, TINY)
        chosen, weight = _importance_sample(self.counts.ravel(), (np.linalg.norm(self.phi, axis=0) / p).ravel(), wanted)
        setting, place = np.divmod(chosen, len(self.x))
        return model.gradients(self.amplitudes[:, setting], self.phi[:, place] * (np.sqrt(weight) / p[setting, place]))

    def blur_cost(self, model: Measurement, matrix: Array) -> float:
        """The log-likelihood that binning X takes away, to lowest order: h²/12 of the Fisher information."""
        c, step = model.coefficients(matrix, self.amplitudes)[0].T, bin_width(model) / 2
        change = c @ (model.functions(self.x + step) - model.functions(self.x - step))
        return float(np.vdot(self.counts, (change / np.maximum(c @ self.phi, 1e-100)) ** 2) / 12)

    def resampled(self, rng: np.random.Generator) -> Bins:
        return replace(self, counts=rng.poisson(self.counts).astype(float))


Chunk = Shots | Bins


def _setting_cost(model: Measurement) -> float:
    """Roughly the nanoseconds of one setting's c_k: its d amplitudes, and d² terms in a matrix product."""
    return 25.0 * model.size + (0 if model.phase_averaged else 0.2 * model.size**2)


def _importance_sample(times: Array, size: Array, wanted: float) -> tuple[Array, Array]:
    """Evenly spaced picks in proportion to times·size, and weights that make sums over them unbiased."""
    share = times * np.minimum(size, 1e8)
    total = np.cumsum(share)
    count = max(math.ceil(wanted), 1)
    if np.count_nonzero(times) <= count:
        chosen = np.flatnonzero(times)
        return chosen, times[chosen]
    chosen, hits = np.unique(np.searchsorted(total, (np.arange(count) + 0.5) * (total[-1] / count)), return_counts=True)
    return chosen, hits * times[chosen] * (total[-1] / count) / share[chosen]


def bin_width(model: Measurement) -> float:
    """The width in X of the bins."""
    return _BIN_PHASE / (2 * math.sqrt(model.terms))


def bin_functions(model: Measurement, first: int, bins: int) -> tuple[Array, Array]:
    """The centres of the bins first, first + 1, …, and each φ_k averaged over a triangle two bins wide."""
    width = bin_width(model)
    x, spread = width * np.arange(first, first + bins), width * math.sqrt(2 / 5)
    return x, (14 * model.functions(x) + 5 * (model.functions(x - spread) + model.functions(x + spread))) / 24


class LikelihoodData:
    """The estimator that gathers the records into chunks. It needs no weights."""

    def __init__(self, facts: Facts, model: Measurement) -> None:
        self.facts, self.model = facts, model
        self._width = bin_width(model)
        bins = 2 * facts.largest * facts.detector.gain / self._width
        self._binned = facts.records > _NEVER_BINNED and facts.shots > bins
        self._nodes = 0
        if facts.modes == 1 and not facts.phase_averaged and not self._binned and facts.records > _NEVER_BINNED:
            nodes = math.ceil(np.pi * max(model.photons, 8) / _BIN_PHASE)
            self._nodes = nodes if nodes * bins < min(30 * facts.records, _LARGEST_TABLE) else 0
        self.needs_groups = not self._nodes
        shots = 16.0 * facts.records + (32.0 * facts.modes + 16) * facts.settings
        self.bytes_needed = 32.0 * bins * (self._nodes or facts.settings) if self._binned or self._nodes else shots

    def summarise(self, block: Block) -> Summary:
        rows = block.rows
        if np.abs(rows.x).max() > math.sqrt(self.model.terms) + 12:
            raise DataError(
                f"X reaches {np.abs(rows.x).max():.3g}, which no state of up to {self.model.photons} photons "
                "produces; raise --cutoff or --max-photons, or check the unit of X"
            )
        if self._nodes:
            node, distance, x = sweep.fold_phases(rows, self._nodes)
            first, bins = sweep.slab_range(x / self._width)
            # Rows 0 and −1 hold the neighbours just outside the half turn.
            beside, share = np.sign(distance), np.abs(distance)
            node = np.concatenate([node, node + beside.astype(np.intp)]) + 1
            distance, share = (np.concatenate([distance, distance - beside]), np.concatenate([1 - share, share]))
            table = self._count(node, np.tile(x, 2), share, (self._nodes + 2, bins), first)
            spread = [np.bincount(node, share * distance**power, self._nodes + 2) for power in (1, 2)]
            return sweep.to_slabs(table, first) | {"distance": np.array(spread)}
        found = {"directions": rows.settings.directions.T.copy()}
        if self._binned:
            first = math.floor(rows.x.min() / self._width)
            bins = math.floor(rows.x.max() / self._width) - first + 2
            setting = rows.each_shot(np.arange(len(rows)))
            found |= {"first": np.asarray(first), "counts": self._count(setting, rows.x, 1.0, (len(rows), bins), first)}
        else:
            found |= {"count": rows.settings.count, "x": rows.x}
        return {f"block/{block.start}/{name}": value for name, value in found.items()}

    def finish(self, summary: Summary) -> list[Chunk]:
        if self._nodes:
            counts, first = sweep.from_slabs(summary)
            held, step = counts.sum(axis=1), np.pi / self._nodes
            used = np.flatnonzero(held)
            mean, square = summary["distance"][:, used] / held[used]
            phases = step * (used - 1 + mean)
            directions = np.array([np.cos(phases), np.sin(phases)])
            # For one mode, v_d is the harmonic exp(−i d ψ), here averaged over the phases of a row.
            blur = np.exp(-np.outer((step * self.model.shell) ** 2 / 2, square - mean**2))
            return self._bins(directions, self.model.amplitudes(directions) * blur, counts[used], first)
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
        return self._bins(directions, self.model.amplitudes(directions), counts, first)

    def _count(self, row: Array, x: Array, share: Array | float, shape: tuple[int, int], first: int) -> Array:
        """Histograms (rows, bins) in which each record's `share` is split linearly between its two nearest bins."""
        position = x / self._width - first
        below = np.floor(position)
        index, upper = below.astype(np.intp) + row * shape[1], share * (position - below)
        size = shape[0] * shape[1]
        return (np.bincount(index, share - upper, size) + np.bincount(index + 1, upper, size)).reshape(shape)

    def _bins(self, directions: Array, amplitudes: Array, counts: Array, first: int) -> list[Chunk]:
        x, phi = bin_functions(self.model, first, counts.shape[1])
        chunks: list[Chunk] = []
        for part in np.array_split(np.arange(len(counts)), min(counts.size // 200_000 + 1, len(counts))):
            used = np.flatnonzero(counts[part].any(axis=0))
            r, table = directions[:, part], np.ascontiguousarray(counts[part][:, used], float)
            chunks.append(Bins(r, amplitudes[:, part], table, x[used], np.ascontiguousarray(phi[:, used])))
        return chunks

    def _shots(self, directions: Array, count: Array, x: Array) -> list[Chunk]:
        offsets = np.concatenate([[0], np.cumsum(count)])
        most = max(_CHUNK_ELEMENTS // max(self.model.size, self.model.terms), 512)
        return [
            Shots(directions[:, part], count[part], x[offsets[part.start] : offsets[part.stop]])
            for part in batches(offsets, most, 16 * most)
        ]
