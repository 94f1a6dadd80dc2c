"""How much a compressed file may unpack to.

Noise does not compress: measured text shrinks 2 to 50 times, where a run of one byte shrinks a thousand times. Arrays
have the larger start because a workspace may hold an unused matrix of zeros, and because they unpack far faster.
"""

from collections.abc import Iterable, Iterator

from mmtomo_cli.errors import DataError

MOST_RATIO = 200
FREE_TEXT = 8 << 20
FREE_ARRAYS = 1 << 30
GZIP = b"\x1f\x8b"


def check_unpacked(what: str, unpacked: int, packed: int, *, text: bool = False) -> None:
    """Refuse `unpacked` bytes out of `packed` ones, if that is past the limit."""
    free = FREE_TEXT if text else FREE_ARRAYS
    if unpacked > free + MOST_RATIO * packed:
        raise DataError(
            f"{what} unpacks to more than the limit of {free >> 20:,} MiB plus {MOST_RATIO} times its packed size, "
            "which measured data do not reach; if it is sound, save it uncompressed"
        )


class Allowance:
    """Counts all that comes out of one file of `packed` bytes, through every layer of compression."""

    def __init__(self, name: str, packed: int) -> None:
        self._name, self._packed, self._used = name, packed, 0

    def take(self, size: int, *, text: bool = False) -> None:
        """Before unpacking something of a known size."""
        self._used += size
        check_unpacked(f"{self._name}: the file", self._used, self._packed, text=text)

    def counted(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """The pieces, until they are too many."""
        for piece in pieces:
            self.take(len(piece))
            yield piece
