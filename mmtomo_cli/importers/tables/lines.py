"""Text as numbered lines: the first few to look at, then the rest in bulk.

Bytes become text with plain line ends, piece by piece, without waiting for more than has arrived.
"""

import codecs
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

from mmtomo_cli import limits
from mmtomo_cli.errors import DataError, StorageError
from mmtomo_cli.importers.common.reading import damaged
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.storage.unpacking import GZIP, MOST_RATIO, check_unpacked

# A longer line is handed on in parts, and cannot be a row of a table.
LONG_LINE = 1 << 20
_MOST_HELD = 1 << 23
# Small enough that a piece and its lines stay in the processor's cache.
PIECE = 1 << 18
CODE_PAGES = ("cp1252", "cp1253", "cp437", "mac_roman", "cp932", "gbk", "cp949")

_MOST_AHEAD = 128
_GZIP_FRAME = 16 + zlib.MAX_WBITS
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Lines:
    """Reads only as far as it is asked to look. `notes` and `warnings` gather what its readers have to say of it."""

    def __init__(self, text: Iterable[str], name: str, notes: list[str]) -> None:
        self.name, self.notes = name, notes
        self.warnings: list[str] = []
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

    def text(self, index: int) -> str:
        """The same, but empty where there is no line."""
        return self.peek(index) or ""

    def quoted(self, index: int) -> str:
        """The file, the line's number and its start, to open a message."""
        return f"{self.name}, line {index + 1}: {shown(self.text(index))}"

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


def _with_head(pieces: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first four bytes, and all the pieces."""
    start = b""
    while len(start) < 4 and (more := next(pieces, None)) is not None:
        start += more
    return start[:4], chain([start], pieces)


def _unzipped(pieces: Iterator[bytes], name: str) -> Iterator[bytes]:
    """The members of a gzip stream. gzip.GzipFile would wait on a pipe while it still has text to give."""
    inflater, packed, unpacked = zlib.decompressobj(_GZIP_FRAME), 0, 0
    ahead: deque[bytes] = deque()
    for data in pieces:
        packed += len(data)
        # Zeros may pad a member.
        while not inflater.eof or (data := data.lstrip(b"\0")):
            if inflater.eof:
                inflater = zlib.decompressobj(_GZIP_FRAME)
            plain = inflater.decompress(data, PIECE)
            if not plain and not inflater.eof:
                break
            data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            ahead.append(plain)
            unpacked += len(plain)
            check_unpacked(f"{name}: the file", unpacked, packed - len(data), text=True)
            # Inflating is far quicker than parsing, so text that heads for the limit is followed ahead.
            dense = unpacked > MOST_RATIO * (packed - len(data))
            while len(ahead) > (_MOST_AHEAD if dense else 0):
                yield ahead.popleft()
    if not inflater.eof:
        raise EOFError("it ends early")
    yield from ahead


def decoded(stream: Any, name: str, encoding: str | None, notes: list[str]) -> Iterator[str]:
    """The stream's text. Bytes that are not UTF-8 pass as surrogates, for `recoded` to settle."""
    try:
        read = getattr(stream, "read1", stream.read)
        head, pieces = _with_head(iter(partial(read, PIECE), b""))
        if head.startswith(GZIP):
            notes.append("gzip")
            head, pieces = _with_head(_unzipped(pieces, name))
        encoding = _encoding(head, encoding)
        if encoding != "utf-8":
            notes.append(encoding)
        decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8" else "strict")
        after_return = False
        for data in pieces:
            if not (text := decoder.decode(data)):
                continue
            # A final CR ends its line at once; a live stream cannot wait to see whether LF follows.
            text, after_return = text.removeprefix("\n") if after_return else text, text.endswith("\r")
            yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise DataError(f"{name}: is not valid {encoding} text; it is damaged, or needs --encoding") from error
    except (EOFError, zlib.error) as error:
        raise damaged(name, "gzip", reason(error)) from error
    except OSError as error:
        raise StorageError(f"{name}: cannot read: {reason(error)}") from error


def _encoding(head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given:
        return codecs.lookup(given).name
    if len(head) == 4 and 0 in head:
        if 0 not in head[::2]:
            return "utf-16-le"
        if 0 not in head[1::2]:
            return "utf-16-be"
    return "utf-8"


def is_legacy(text: str) -> bool:
    """Whether the text holds bytes that were not UTF-8."""
    return not text.isascii() and any("\udc80" <= character <= "\udcff" for character in text)


def recoded(text: str, code_page: str = CODE_PAGES[0]) -> str:
    """Text that was not UTF-8, read in a legacy code page."""
    return text.encode("utf-8", "surrogateescape").decode(code_page, "replace") if is_legacy(text) else text


def shown(text: str) -> str:
    """A cell or a line, short enough for a message."""
    text = recoded(text[:200]).strip()
    return f"'{text}'" if len(text) <= 40 else f"'{text[:40]}…'"
