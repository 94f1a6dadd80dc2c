"""Drawing the records of a design in blocks, each from its own random stream."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.blocks import Span
from mmtomo_cli.engine.executors import Executor
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.designs import Design
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.states.state import State

# Part of what a seed means: changing it changes every simulation.
_BLOCK = 1 << 17

Sink = Callable[[str, int, Array], None]
"""(dataset, first element, values)"""


@dataclass(frozen=True)
class Simulation:
    """Rows [span) of a run. Their records do not depend on the span, nor on how tasks are spread."""

    state: State
    design: Design
    detector: Detector
    seed: int
    span: Span
    phase_averaged: bool

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The datasets that it fills."""
        rows, modes, shots = self.span[1] - self.span[0], self.design.modes, self.design.shots
        widths = {"theta": modes - 1, "psi": 0 if self.phase_averaged else modes}
        shapes: dict[str, tuple[int, ...]] = {key: (rows, width) for key, width in widths.items() if width}
        if not shots:
            return shapes | {"count": (rows,), "x": (self.records,)}
        return shapes | {"x": (rows, shots) if shots > 1 else (rows,)}

    @property
    def records(self) -> int:
        return self.design.records_before(self.span[1]) - self.design.records_before(self.span[0])

    def run(self, sink: Sink, executor: Executor, observer: Observer) -> None:
        """Draw every record and hand it to `sink`, which is called from several threads."""
        done = 0
        for drawn in executor(lambda task: self._draw(sink, *task), self._tasks()):
            done += drawn
            observer.progress("records", done, self.records)

    def _tasks(self) -> Iterator[tuple[Settings, int, int]]:
        for start, stop, shots in self.design.runs():
            rows, (low, high) = max(_BLOCK // shots, 1), (max(self.span[0], start), min(self.span[1], stop))
            for first in range(low - (low - start) % rows, high, rows) if low < high else ():
                settings = self.design.settings(first, min(first + rows, stop))
                for shot in range(0, shots, _BLOCK):
                    yield settings, first, shot

    def _draw(self, sink: Sink, settings: Settings, first: int, shot: int) -> int:
        rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=(1, first, shot))))
        shots = min(_BLOCK, int(settings.count[0]) - shot)
        x = self._quadratures(settings, shots, rng)
        own = slice(max(self.span[0] - first, 0), self.span[1] - first)
        row = first + own.start - self.span[0]
        x = x.reshape(len(settings), shots)[own]
        sink("x", self.design.records_before(first + own.start) - self.design.records_before(self.span[0]) + shot, x)
        if shot == 0 and not self.design.shots:
            sink("count", row, settings.count[own])
        for key, angles in (("theta", settings.theta), ("psi", settings.psi)):
            if shot == 0 and angles is not None and angles.size:
                sink(key, row * angles.shape[1], angles[own])
        return int(x.size)

    def _quadratures(self, settings: Settings, shots: int, rng: np.random.Generator) -> Array:
        """X (rows, shots), or (rows · shots, 1) if every shot has phases of its own."""
        detector, theta, psi = self.detector, settings.theta, settings.psi
        if psi is None:
            psi = 2 * np.pi * rng.random((len(settings) * shots, settings.modes))
        elif detector.phase_jitter:
            psi = np.repeat(psi, shots, axis=0) + rng.normal(0, detector.phase_jitter, (len(settings) * shots, 1))
        if len(psi) > len(theta):
            theta, shots = np.repeat(theta, shots, axis=0), 1
        if detector.is_uniform:
            return self.state.draw(theta, psi, shots, detector.efficiency, rng)
        # The mode that is really measured, behind the highest efficiency; then the rest of its loss.
        u, efficiency = detector.measured_mode(coordinates.amplitudes(theta))
        theta, signs = coordinates.angles(u + 0j)
        x = self.state.draw(theta, psi + signs, shots, detector.efficiency, rng)
        kept = np.minimum(efficiency / detector.efficiency, 1)[:, None]
        return np.asarray(np.sqrt(kept) * x + np.sqrt((1 - kept) / 2) * rng.standard_normal(x.shape))
