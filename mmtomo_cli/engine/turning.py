"""A data set in other modes: its settings z → z U† are changed as they are read.

A change of modes maps the sphere of settings onto itself and keeps its area. So a record keeps the weight that it has
in the design as measured, though a grid is no grid any longer.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.basis import in_span, on_quadratures, turned
from mmtomo_cli.sphere.rows import Distinct, Settings, VacuumNoise, setting_keys
from mmtomo_cli.sphere.weights import Weighting
from mmtomo_cli.storage.atomic import scratch_file
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.record_writer import RecordWriter
from mmtomo_cli.storage.records import Source
from mmtomo_cli.storage.unwritten import KEPT


@dataclass(frozen=True)
class Turn:
    """weighting: that of the settings as measured, if it is to be kept. distinct: their table, if rows repeat."""

    basis: Array
    weighting: Weighting | None = None
    distinct: Distinct | None = None

    def __call__(self, settings: Settings) -> Settings:
        weight, total = settings.weight, np.maximum(settings.count, 1)
        if self.weighting and weight is None:
            if self.distinct:
                total = self.distinct.settings.count.take(
                    np.searchsorted(self.distinct.keys, setting_keys(settings)), mode="clip"
                )
            weight = self.weighting.per_record(settings, total) * settings.count
        return replace(turned(settings, self.basis), weight=weight)

    def of(self, dataset: Dataset) -> Dataset:
        """The data set in the new modes. All its settings must lie in their span."""
        result = Dataset([source.changed(self, len(self.basis)) for source in dataset.sources])
        result.names, result.vacuum_noise = dataset.names, None
        if noise := dataset.vacuum_noise:
            direction = noise.direction @ on_quadratures(self.basis).T
            length = np.linalg.norm(direction, axis=1, keepdims=True)
            result.vacuum_noise = VacuumNoise(direction / np.maximum(length, 1e-300), *noise[1:])
        return result


def records_in_span(dataset: Dataset, basis: Array) -> int:
    """How many records have settings in the basis's span."""
    return sum(int(chunk.count @ in_span(chunk.z, basis)) for chunk in dataset.settings())


def only_in_span(dataset: Dataset, basis: Array, stack: ExitStack) -> Dataset:
    """Those records, copied to a scratch file. A file's weights are shares of the whole sphere, and are dropped."""
    path = stack.enter_context(scratch_file(".h5"))
    with RecordWriter(path) as writer:
        for rows in (rows for source in dataset.sources for rows in source.blocks()):
            if len(kept := rows.take(np.flatnonzero(in_span(rows.settings.z, basis)))):
                writer.append(replace(kept, settings=replace(kept.settings, weight=None)))
        writer.finish({KEPT: 1})
    part = Dataset([Source.open(path, dataset.name)])
    part.names = dataset.names
    if noise := dataset.vacuum_noise:
        x, p = np.hsplit(noise.direction, 2)
        part.vacuum_noise = VacuumNoise(*(column[in_span(x - 1j * p, basis)] for column in noise))
    return part
