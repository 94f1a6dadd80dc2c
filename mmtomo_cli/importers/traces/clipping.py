"""Noticing samples that the digitiser's range cut off."""

import math
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array

# Noise thins out towards its extreme, so this many samples there, and more than at the next value, are a pile-up.
_PILE = 8
_ENOUGH = 2000


def _extreme(codes: Array, sign: int) -> Any:
    """The highest or lowest value that is not NaN."""
    higher, lower = (np.fmax, np.fmin) if codes.dtype.kind == "f" else (np.maximum, np.minimum)
    return (higher if sign > 0 else lower).reduce(codes, axis=None)


class _Edge:
    """The most extreme value on one side, the samples at it, and a comparison with the value next to it."""

    def __init__(self, sign: int) -> None:
        self._sign, self._value = sign, -math.inf
        self._count = self._compared = self._beside = 0
        self._at_limit = False

    def add(self, codes: Array) -> None:
        value = _extreme(codes, self._sign)
        if not self._sign * float(value) >= self._value:
            return
        if self._sign * float(value) > self._value:
            self._value, self._count, self._compared, self._beside = self._sign * float(value), 0, 0, 0
            limits = np.iinfo(codes.dtype) if codes.dtype.kind != "f" else None
            self._at_limit = limits is not None and value == (limits.max if self._sign > 0 else limits.min)
        there = codes == value
        count = int(np.count_nonzero(there))
        self._count += count
        if self._count >= _PILE and self._compared < _ENOUGH and not self._at_limit and count < codes.size:
            self._compared += count
            rest = codes.copy()
            rest[there] = _extreme(codes, -self._sign)
            self._beside += int(np.count_nonzero(codes == _extreme(rest, self._sign)))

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
