"""Rows such as `Mean,1.37,0.46`, whose label stands in a column that is not read, so that they pass for records."""

import re
from collections.abc import Collection, Sequence

from mmtomo_cli.importers.tables import cells
from mmtomo_cli.importers.tables.lines import recoded, shown

_STATISTICS = (
    r"mean|average|avg|median|min(?:imum)?|max(?:imum)?|sum(?:me|mary)?|totals?|count|rms|var(?:iance)?|sigma|"
    r"st(?:d|dev|ddev|andard)|sd|mittelwert|moyenne"
)
_SUMMARY = re.compile(rf"\W*(?:grand )?(?:{_STATISTICS})(?![^\W_]).*|\d\d?%|[σΣ∑Ø]", re.I)
_MAY_HOLD_ONE = re.compile(rf"{_STATISTICS}|%|[^\x00-\x7f]".encode())
_MAY_OPEN_WITH_ONE = re.compile(rf"\n[^\w\n]*(?i:{_STATISTICS}|grand|\d\d?%|[^\x00-\x7f])")
_NUMERALS = b'0123456789+-.,;:|/\t\n "'
_NAMED = 5


def is_summary(label: str) -> bool:
    """Whether a cell is the name of a statistic."""
    return len(label) < 40 and bool(_SUMMARY.fullmatch(label))


class SummaryRows:
    """Leaves them out of a table. The first rows, `sample`, show what each unused column holds in a record."""

    def __init__(self, sample: list[str], delimiter: str, width: int, used: Collection[int]) -> None:
        self._delimiter, self._used = delimiter, used
        self._sure: list[str] = []
        self._doubtful: list[str] = []
        self._counts = [0, 0]
        # For each column to watch, whether it holds numbers or times.
        self._watched: dict[int, bool] = {}
        unused = [index for index in range(width) if index not in used]
        rows = [cells.split(line, delimiter) + [""] * width for line in sample] if unused else []
        for index in unused:
            column = [row[index] for row in rows]
            numbers = [cells.starts_as_number(cell) and not is_summary(cell) for cell in column]
            numbered = any(numbers[:1]) or 2 * sum(numbers) > len(column)
            is_label = index == 0 and 2 * sum(map(is_summary, column)) <= len(column)
            if numbered or is_label or 2 * column.count("") > len(column):
                self._watched[index] = numbered

    def without(self, text: str, lines: list[str], numbers: Sequence[int]) -> tuple[list[str], Sequence[int]]:
        """The lines of `text` that are not summaries, and their numbers."""
        letters = text.encode("utf-8", "replace").translate(None, _NUMERALS).lower() if self._watched else b""
        if not letters.strip(b"e"):
            return lines, numbers
        if set(self._watched) == {0}:
            anywhere = bool(_MAY_OPEN_WITH_ONE.search("\n" + text))
        else:
            anywhere = bool(_MAY_HOLD_ONE.search(letters))
        if not anywhere and not self._watched.get(0):
            return lines, numbers
        kept = [
            index
            for index, line in enumerate(lines)
            if not ((anywhere or not line[:1].isdigit()) and self._leaves_out(line, numbers[index]))
        ]
        return [lines[index] for index in kept], [numbers[index] for index in kept]

    def notes(self) -> list[str]:
        """The rows that were left out for a known label."""
        return [f"{self._counts[0]:,} summary row(s) left out ({', '.join(self._sure)})"] * bool(self._sure)

    def warnings(self) -> list[str]:
        """Those that were left out on less."""
        return [
            f"{self._counts[1]:,} row(s) with a label are left out as summaries ({', '.join(self._doubtful)}); "
            "put # before them if they are, or remove the labels if they are records"
        ] * bool(self._doubtful)

    def _leaves_out(self, line: str, number: int) -> bool:
        found = cells.split(cells.without_remark(line), self._delimiter)
        for index, numbered in self._watched.items():
            label = recoded(found[index]) if index < len(found) else ""
            known = is_summary(label)
            if not (known or (numbered and index == 0 and self._is_labelled(found))) or not cells.holds_data(line):
                continue
            sure = known and (numbered or index == 0)
            self._counts[not sure] += 1
            if len(named := self._sure if sure else self._doubtful) < _NAMED:
                named.append(f"{shown(label)} on line {number}")
            return True
        return False

    def _is_labelled(self, found: list[str]) -> bool:
        """Whether a word stands in the place of the index, before values. A heading has words throughout."""
        label, values = found[0], [found[index] for index in self._used if index < len(found)]
        if re.search(r"\d", label) or cells.is_missing(label) or cells.is_number(label):
            return False
        return any(map(cells.is_number, values)) and all(cells.is_number(v) or cells.is_missing(v) for v in values)
