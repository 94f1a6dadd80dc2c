"""Text as numbered lines: the first few to look at, then the rest in bulk."""

from collections.abc import Iterable, Iterator

from mmtomo_cli import limits
from mmtomo_cli.errors import DataError

# A longer line is handed on in parts, and cannot be a row of a table.
LONG_LINE = 1 << 20
_MOST_HELD = 1 << 23


class Lines:
    """Reads only as far as it is asked to look."""

    def __init__(self, text: Iterable[str], name: str) -> None:
        self.name = name
        self.ended = False
        self._pieces = _whole_lines(text, name)
        self._held: list[str] = []
        self._size = 0
        self._cut = False

    def peek(self, index: int) -> str | None:
        """Line `index` from 0, or the start of a very long one. None past the end, or too far ahead."""
        while index >= len(self._held) and not (self.ended or self._cut or self._size > _MOST_HELD):
            piece = next(self._pieces, None)
            if piece is None:
                self.ended = True
                break
            self._size += len(piece)
            self._cut = not piece.endswith("\n")
            self._held += piece.removesuffix("\n").split("\n")
        if index >= len(self._held):
            return None
        return self._held[index].removeprefix("\ufeff")

    def at_hand(self, index: int, most: int) -> list[str]:
        """Up to `most` lines from `index` on, without waiting for any."""
        return self._held[index : index + most]

    def rest(self, index: int) -> Iterator[str]:
        """The text from line `index` on. A piece ends with a line, unless that line is very long."""
        held, self._held = self._held[index:], []
        start = held.pop() if held and self._cut else ""
        if held:
            yield "\n".join(held).removeprefix("\ufeff") + "\n"
        if start:
            yield start.removeprefix("\ufeff")
        yield from self._pieces


def _whole_lines(text: Iterable[str], name: str) -> Iterator[str]:
    unfinished, length = "", 0
    for piece in text:
        end = piece.rfind("\n") + 1
        if length + (piece.find("\n") if end else len(piece)) > limits.MAX_LINE_BYTES:
            raise DataError(f"{name}: a line is longer than the limit of {limits.MAX_LINE_BYTES:,} bytes")
        if end:
            yield unfinished + piece[:end]
            unfinished, length = piece[end:], len(piece) - end
            continue
        unfinished, length = unfinished + piece, length + len(piece)
        if len(unfinished) > LONG_LINE:
            yield unfinished
            unfinished = ""
    if length:
        yield unfinished + "\n"
