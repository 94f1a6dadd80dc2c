"""A walk through a TDMS file, as NI's "TDMS File Format Internal Structure" describes it.

The file is a chain of parts (NI's "segments"), each with a lead-in, changes to the list of objects and to their
properties, and chunks of values. npTDMS keeps every part in memory and only each property's last value. This keeps no
part, and knows the properties at each write.
"""

import io
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, BinaryIO, NamedTuple

MARK = b"TDSm"
_LEAD_IN, _OPEN_END = 28, (1 << 64) - 1
_HAS_OBJECTS, _NEW_LIST, _INTERLEAVED, _BIG_ENDIAN = 1 << 1, 1 << 2, 1 << 5, 1 << 6
_NO_VALUES, _AS_BEFORE, _DAQMX, _DAQMX_DIGITAL, _TEXT = 0xFFFFFFFF, 0, 0x1269, 0x126A, 0x20
# Types as `struct` writes them. Those with an s are no real numbers: booleans, times and complex numbers.
_TYPES = dict(enumerate(("0s", *"bhiqBHIQfd"))) | {0x19: "f", 0x1A: "d", 0x21: "1s", 0x44: "16s"}
_TYPES |= {0x08000C: "8s", 0x10000D: "16s"}
_DAQMX_TYPES = dict(enumerate("BbHhIiQqfd"))

Properties = tuple[tuple[str, Any], ...]


class Shape(NamedTuple):
    """An object's values in one chunk. DAQmx puts them at `byte` in each row of a `buffer`, which has its width."""

    kind: str
    values: int
    size: int
    buffer: int = 0
    byte: int = 0
    scale: int | None = None
    widths: tuple[int, ...] = ()


@dataclass(eq=False, slots=True)
class Object:
    """The file, a group or a channel."""

    path: str
    shape: Shape | None = None
    properties: Properties = ()

    @property
    def names(self) -> list[str]:
        """The group's and the channel's."""
        return [name.replace("''", "'") for name in re.findall(r"/'((?:[^']|'')*)'", self.path)]


class Run(NamedTuple):
    """Values of one channel: the first at byte `start`, and then one every `stride` bytes."""

    channel: Object
    dtype: str
    start: int
    values: int
    stride: int


class Walk:
    """Iterates over the runs of real numbers. Only the properties that are `wanted` are kept. Raises ValueError."""

    def __init__(self, file: BinaryIO, wanted: Callable[[str], Any]) -> None:
        self.objects: dict[str, Object] = {}
        self.open_end = False
        self._file, self._wanted = file, lru_cache(maxsize=1024)(wanted)
        # Channels that are described alike share one description.
        self._shared: Any = lru_cache(maxsize=1024, typed=True)(lambda value: value)
        self._listed: dict[Object, int] = {}
        self._active: dict[Object, Shape] = {}

    def __iter__(self) -> Iterator[Run]:
        position, size = 0, self._file.seek(0, io.SEEK_END)
        while position < size:
            self._file.seek(position)
            mark, flags, lengths = struct.unpack("<4sI4x16s", self._file.read(_LEAD_IN))
            order = ">" if flags & _BIG_ENDIAN else "<"
            length, described = struct.unpack(order + "QQ", lengths)
            self.open_end = length == _OPEN_END
            start, position = position + _LEAD_IN + described, size if self.open_end else position + _LEAD_IN + length
            if self.open_end and start > size:
                return
            if mark != MARK or not start <= position <= size:
                raise ValueError("a part runs past the end")
            if flags & _HAS_OBJECTS:
                self._update(io.BytesIO(self._file.read(described)), order, bool(flags & _NEW_LIST))
            if start < position:
                yield from self._runs(start, position, order, bool(flags & _INTERLEAVED))

    def _update(self, data: BinaryIO, order: str, new_list: bool) -> None:
        def take(kind: str) -> Any:
            return struct.unpack(order + kind, data.read(struct.calcsize(order + kind)))

        def text() -> str:
            return data.read(take("I")[0]).decode("utf-8", "replace")

        if new_list:
            self._listed, self._active = {}, {}
        for _ in range(take("I")[0]):
            path, (index,) = text(), take("I")
            found = self.objects.setdefault(path, Object(path))
            self._listed.setdefault(found, len(self._listed))
            if index not in (_NO_VALUES, _AS_BEFORE):
                found.shape = self._shared(_shape(index, take))
            if index == _NO_VALUES or found.shape is None:
                self._active.pop(found, None)
            else:
                self._active[found] = found.shape
            stated = dict(found.properties)
            for _ in range(take("I")[0]):
                key, (code,) = text(), take("I")
                value = text() if code == _TEXT else take(_TYPES[code])[0]
                if self._wanted(key):
                    stated[key] = value
            found.properties = self._shared(tuple(sorted(stated.items())))

    def _runs(self, start: int, stop: int, order: str, interleaved: bool) -> Iterator[Run]:
        shapes = sorted(self._active.items(), key=lambda item: self._listed[item[0]])
        # Each channel's first byte in a chunk, and the bytes from one value to the next.
        places, chunk = [], 0
        if widths := shapes[0][1].widths:
            rows = [max((it.values for _, it in shapes if it.buffer == k), default=0) for k in range(len(widths))]
            sizes = [count * width for count, width in zip(rows, widths, strict=True)]
            places, chunk = [(sum(sizes[: it.buffer]) + it.byte, widths[it.buffer]) for _, it in shapes], sum(sizes)
        else:
            items = [shape.size // max(shape.values, 1) for _, shape in shapes]
            row, byte = sum(items), 0
            for (_, shape), item in zip(shapes, items, strict=True):
                places.append((byte, row) if interleaved else (chunk, item))
                byte, chunk = byte + item, chunk + shape.size
        if not chunk or ((stop - start) % chunk and not self.open_end):
            raise ValueError("the values do not fill their chunks")
        for (channel, shape), (byte, stride) in zip(shapes, places, strict=True):
            if "s" in shape.kind or not shape.values:
                continue
            # Values that go on evenly from chunk to chunk are one run.
            seamless, item = shape.values * stride == chunk, struct.calcsize(order + shape.kind)
            for first in range(start + byte, stop - item + 1, stop if seamless else chunk):
                fitting = (stop - item - first) // stride + 1
                yield Run(
                    channel, order + shape.kind, first, fitting if seamless else min(shape.values, fitting), stride
                )


def _shape(index: int, take: Callable[[str], Any]) -> Shape:
    code, _, values = take("IIQ")
    if index in (_DAQMX, _DAQMX_DIGITAL):
        scalers = [take("5I" if index == _DAQMX else "3IBI") for _ in range(take("I")[0])]
        code, buffer, byte, _, scale = scalers[0]
        kind = _DAQMX_TYPES.get(code, "s") if index == _DAQMX and len(scalers) == 1 else "s"
        return Shape(kind, values, 0, buffer, byte, scale, tuple(take("I")[0] for _ in range(take("I")[0])))
    if code == _TEXT:
        return Shape("s", values, take("Q")[0])
    return Shape(_TYPES[code], values, values * struct.calcsize("<" + _TYPES[code]))
