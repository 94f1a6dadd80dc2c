"""Lines into cells, and cells into numbers. This is the slow reader that says what text means."""

import csv
import math
import re

from mmtomo_cli.importers.common.reading import BadValue
from mmtomo_cli.importers.tables.lines import recoded, shown

SPACE = " "
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACE: "spaces"}

_SHEET_ERROR = r"#(?:N/[ABD]|NV|NA|[¡¿]?[A-Z][A-Z/0]{2,11}[!?])"
_COMMENT = re.compile(rf"\s*(?!{_SHEET_ERROR}(?:[\s,;|]|$)|#{{3,}}[,;|\t]\s*[-+\d])(?:#+|%+|//+|!+|```)")
_REMARK = re.compile(r'\s[#%](?:\s[^"]*|[a-z][^",;\t]*)?$')
_MISSING = re.compile(
    rf"|-+|\?|n/?a|null|none|missing|#+|{_SHEET_ERROR}|[-+]?(?:nan(?:\(\w*\))?|1[.,]#(?:q?nan|ind)0*)", re.I
)
_INFINITE = re.compile(r"[-+]?(?:inf(?:inity)?|∞|1[.,]#inf0*)", re.I)
# Fortran writes D for E, and drops the letter before an exponent of three digits. Mathematica writes *^.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[eEdD]|\*\^)([-+]?\d+))?", re.A)
_BARE_EXPONENT = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})", re.A)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d*)?", re.A) for mark, other in (",.", ".,")
}
_TYPOGRAPHY = {
    **{0xFF01 + i: 0x21 + i for i in range(94)},
    **dict.fromkeys(map(ord, "−–‐‑"), ord("-")),
    **dict.fromkeys(map(ord, "\ufeff\u200b\x1a")),
}


class CellError(Exception):
    """A cell is not a number. The catcher adds the file and the line."""


def comment_text(line: str) -> str | None:
    """What follows the mark if the line is a comment, else None."""
    match = _COMMENT.match(line.removeprefix("\ufeff"))
    return match.string[match.end() :] if match else None


def is_blank(line: str) -> bool:
    """Whether the line is empty, or holds only separators."""
    return not line.strip(' \t,;|"\f\v\x1a\xa0\ufeff')


def holds_data(line: str) -> bool:
    """Whether the line is neither blank nor a comment."""
    return not is_blank(line) and comment_text(line) is None


def without_remark(line: str) -> str:
    """The line without a comment at its end."""
    return _REMARK.sub("", line) if "#" in line or "%" in line else line


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, trimmed and unquoted."""
    if '"' in line:
        text = " ".join(line.split()) if delimiter == SPACE else line
        try:
            return [c.strip() for c in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error:
            pass
    return line.split() if delimiter == SPACE else [cell.strip() for cell in line.split(delimiter)]


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    size = len(cells)
    while size and not cells[size - 1]:
        size -= 1
    return cells[:size]


def is_missing(cell: str) -> bool:
    """Whether the cell stands for no value."""
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number, real or complex, with either decimal mark. NaN is one."""
    if is_missing(cell):
        return "nan" in cell.lower()
    for decimal in ".,":
        try:
            Numbers(decimal).complex(cell)
        except CellError:
            continue
        return True
    return False


def starts_as_number(text: str) -> bool:
    """Whether a cell or a line opens with a digit, or a sign and a digit."""
    return bool(re.match(r'"?[-+−]?\.?\d', text))


def is_numeric(line: str) -> bool:
    """Whether the line starts with nothing but numbers, whatever separates them."""
    found = re.split(r'[\s,;|"]+', without_remark(line[:200]))
    found = [cell for cell in (found[:-1] if len(line) > 200 else found) if cell]
    return bool(found) and all(map(is_number, found))


class Numbers:
    """Reads cells, and learns the file's decimal mark from the first that shows it."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal = decimal
        self._stated = decimal is not None
        self._doubt: str | None = None

    def real(self, cell: str) -> float:
        """The cell's value; NaN if it is missing."""
        text = _plain(cell)
        if is_missing(text):
            return math.nan
        if _INFINITE.fullmatch(text):
            return math.inf
        text = self._pointed(text, cell)
        match = _NUMBER.fullmatch(text) or _BARE_EXPONENT.fullmatch(text)
        if not match:
            raise CellError(f"{shown(cell)} is not a number; correct it, or put # before the line")
        return float(f"{match[1]}e{match[2] or 0}")

    def complex(self, cell: str) -> complex:
        """The value of a cell such as 0.5+0.2j, (0.5+0.2j) or 0.5 + 0.2i."""
        text = _plain(cell)
        if text.startswith("(") and text.endswith(")") and text[-2] in "ijIJ":
            text = text[1:-1]
        if len(text) < 2 or text[-1] not in "ijIJ" or not re.search(r"\d", text):
            return complex(self.real(cell))
        text = re.sub(r" ?([-+]) ?", r"\1", text[:-1].strip()).replace("+-", "-")
        *real, imaginary = re.split(r"(?<=[^eEdD])(?=[-+])", text)
        if len(real) > 1 or not imaginary.strip("+-"):
            raise CellError(f"{shown(cell)} is not a complex number such as 0.5+0.2j")
        return complex(self.real(real[0]) if real else 0.0, self.real(imaginary))

    def check_settled(self, place: str) -> None:
        """Refuse a file whose every comma could as well separate thousands."""
        if self._doubt and self.decimal is None:
            raise BadValue(
                f"{place}: the comma in {shown(self._doubt)} may mark decimals or thousands; "
                "add --decimal comma or --decimal point"
            )

    def _pointed(self, text: str, cell: str) -> str:
        if self.decimal is None and "," in text and "." not in text:
            if _GROUPED[","].fullmatch(text):
                self._doubt = self._doubt or cell
                return text.replace(",", ".")
            self.decimal = ","
        elif self.decimal is None and "." in text:
            self.decimal = "," if self._doubt else "."
        other = "." if self.decimal == "," else ","
        if other in text and not re.search(r"[^-+.,\deEdD]", text):
            if not (self._stated and _GROUPED[other].fullmatch(text)):
                raise CellError(
                    f"{shown(cell)} does not fit the decimal {'comma' if other == '.' else 'point'} of this "
                    "file; use one mark throughout, or check --decimal and --delimiter"
                )
            text = text.replace(other, "")
        return text.replace(",", ".")


def _plain(cell: str) -> str:
    return (cell if cell.isascii() else recoded(cell).translate(_TYPOGRAPHY)).strip().rstrip("\x1a")
