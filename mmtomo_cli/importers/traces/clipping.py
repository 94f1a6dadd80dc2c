"""Noticing samples that the digitiser's range cut off."""

from __future__ import annotations

import math

import numpy as np

from mmtomo_cli.arrays import Array

# Noise thins out towards its extreme, so this many samples there, and more than at the next value, are a pile-up.
_PILE = 8
_ENOUGH = 2000


class _Edge:
    """The most extreme value on one side, the samples at it, and a comparison with the value next to it."""

    def __init__(self, sign: int) -> None:
        self._sign, self._value = sign, -math.inf
        self._count = self._compared = self._beside = 0
        self._at_limit = False

    def add(self, codes: Array) -> None:
        extreme = np.fmax if self._sign > 0 else np.fmin
        value = (
            extreme.reduce(codes, axis=None)
            if codes.dtype.kind == "f"
            else codes.max()
            if self._sign > 0
            else codes.min()
        )
        if not self._sign * float(value) >= self._value:
            return
        if self._sign * float(value) > self._value:
            self._value, self._count, self._compared, self._beside = self._sign * float(value), 0, 0, 0
            limits = np.iinfo(codes.dtype) if codes.dtype.kind != "f" else None
            self._at_limit = limits is not None and value == (limits.max if self._sign > 0 else limits.min)
        there = codes == value
        self._count += int(np.count_nonzero(there))
        if self._compared < _ENOUGH and not self._at_limit and not there.all():
            self._compared = self._count
            rest = codes[~there]
            self._beside += int(np.count_nonzero(rest == extreme.reduce(rest)))

    @property
    def clipped(self) -> int:
        return self._count if self._at_limit or self._compared >= max(_PILE, self._beside + 1) else 0


class Clipping:
    """Counts the samples at the ends of their integer type, or piled up at the highest or lowest value."""

    def __init__(self) -> None:
        self.samples = 0
        self._edges = _Edge(1), _Edge(-1)

    def add(self, codes: Array) -> None:
        self.samples += codes.size
        for edge in self._edges:
            edge.add(codes)

    @property
    def clipped(self) -> int:
        return sum(edge.clipped for edge in self._edges)
