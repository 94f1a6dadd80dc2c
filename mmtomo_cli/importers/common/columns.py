"""What the names of columns and datasets mean: `Phase (deg)`, `θ₁`, `re_z2`, `Quadrature [V]`.

Names also tell a digitiser's inputs from its segments. Inputs are never pooled.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest

from mmtomo_cli.errors import DataError
from mmtomo_cli.limits import MAX_MODES
from mmtomo_cli.storage.units import UNITS, fold, unit_of, without_prefix

_FAMILIES = {
    "x": r"x|x(theta|θ|phi|φ|psi|ψ)|x?quad(rature)?s?(x|values?|data)?",
    "psi": r"(lo)?(psi|ψ|phi|φ|phase|phaseangle)s?|angles?",
    "theta": r"thetas?|θ",
    "z": r"z",
    "z_re": r"(re|real)z|z(re|real)",
    "z_im": r"(im|imag)z|z(im|imag)",
    "weight": r"weights?",
    "count": r"counts?",
}
LISTED = {
    "shots": r"shots",
    "error": r"(noise|power)?(err(ors?)?|sigma|σ|st(d|dev|derr)|uncertainty)",
    "power": r"noise(power|level)?|power|signal|level|variance|amplitude|squeezing",
}
"""The columns that a table with a row for each setting may have in the place of x."""
_CHANNEL = r"(ch|chan|channel|math|ref|func|function|input|in)[\da-h]|math|(dev\d/)?ai\d"
_MAYBE_X = re.compile(rf"voltages?\d?|volts?|signal|values?|data|samples|ampl(itude)?|untitled|[cf]\d|{_CHANNEL}")
_TIME = re.compile(r"t|times?|timeaxis|seconds?|zeit")
_BIN = re.compile(r"(x?bins?|x|quadrature)?(cent(re|er)s?|mid(dle|point)s?)|x?bins?")
_BOOKKEEPING = re.compile(r"|t|time|timestamp|index|i|n|no|shot|sample|row|seconds?|unnamed\d*")
_OSCILLOSCOPE = re.compile(r"(y|ch(annel)? ?\d)\b.*")
_HISTOGRAM = re.compile(r"counts?|occurrences|probability")
_BRACKETED = re.compile(r"(.*?)\s*[(\[{]([^()\[\]{}]*)[)\]}]")
_SUFFIXED = re.compile(r"(.*?)(?:(?:[\s_]in)?[\s_/.,-]+([^\s_/.,-]+)|\s*(°|deg|degrees|rad|radians))")
# No digitiser has more inputs than this, so more channels of one length are segments.
MOST_INPUTS = 32
_NUMBER = re.compile(r"\d[\d:]*")


class LayoutError(Exception):
    """The columns do not make a set of records. The catcher adds the file and the place."""


@dataclass(frozen=True)
class Column:
    """A column's family (None if it is not used), its mode if the name has one, and its unit."""

    label: str
    family: str | None = None
    number: int | None = None
    unit: str | None = None

    @property
    def role(self) -> str | None:
        return self.family if self.number is None else f"{self.family}{self.number}"


def _bare(text: str) -> str:
    return re.sub(r"[\s_.:$\\{}()\[\]-]", "", text)


def _split_unit(label: str) -> tuple[str, str | None]:
    text = fold(label)
    if (match := _BRACKETED.fullmatch(text)) and not re.fullmatch(r"\d+|z_?\d*", match[2]):
        # In x(θ) the bracket is an argument.
        return match[1], None if re.fullmatch(r"theta|phi|psi|[θφψ]", match[2]) else unit_of(match[2])
    if (match := _SUFFIXED.fullmatch(text)) and (match[2] or match[3]) in UNITS:
        return match[1], UNITS[match[2] or match[3]]
    if match and _TIME.fullmatch(match[1]) and without_prefix(match[2])[0] == "s":
        return match[1], match[2]
    return text, None


def is_bookkeeping(label: str) -> bool:
    """Whether a name is that of a time or an index."""
    return bool(_BOOKKEEPING.fullmatch(_bare(_split_unit(label)[0])))


def listed_family(label: str) -> str | None:
    """The family in `LISTED` that a name belongs to."""
    word = _bare(_split_unit(label[:80])[0])
    return next((family for family, names in LISTED.items() if re.fullmatch(names, word)), None)


def is_time(label: str) -> bool:
    """Whether a name is that of a time."""
    return bool(_TIME.fullmatch(_bare(_split_unit(label)[0])))


def is_channel(label: str) -> bool:
    """Whether a name is that of an oscilloscope's channel."""
    return bool(re.fullmatch(_CHANNEL, _bare(_split_unit(label)[0])))


def recognise(label: str) -> Column:
    """The meaning of one name."""
    if len(label) > 80:
        return Column(label[:80])
    name, unit = _split_unit(label)
    digits = re.findall(r"\d+", name)
    word = re.sub(r"\d+", "", _bare(name))
    for family, pattern in _FAMILIES.items():
        if re.fullmatch(pattern, word) and len(digits) <= (family not in ("x", "weight", "count")):
            return Column(label, family, int(digits[0]) if digits else None, unit)
    return Column(label, unit=unit)


@dataclass(frozen=True)
class Layout:
    """The columns of a file, in its order. Once completed, each family is numbered from 1.

    `part` is what messages call a column, and `option` is the one that names them.
    """

    columns: tuple[Column, ...]
    modes: int = 1
    phase_averaged: bool = False
    phases_ignored: bool = False
    given_phase: Column | None = None
    warnings: tuple[str, ...] = ()
    part: str = "column"
    option: str = "--columns"

    @classmethod
    def from_header(cls, labels: Sequence[str]) -> Layout:
        """A header's columns. A vague name such as `voltage` is x only if nothing else can be."""
        words = [_bare(_split_unit(label[:80])[0]) for label in labels]
        columns = [
            replace(column, family="count") if _HISTOGRAM.fullmatch(word) else column
            for column, word in zip(map(recognise, labels), words, strict=True)
        ]
        families = {column.family for column in columns}
        unknown = [i for i, c in enumerate(columns) if not c.family and not is_bookkeeping(c.label)]
        if "x" not in families and len(unknown) == 1:
            (at,) = unknown
            is_bin = "count" in families and _BIN.fullmatch(words[at])
            is_waveform = any(map(is_time, labels)) and without_prefix(columns[at].unit)[0] == "V"
            if _MAYBE_X.fullmatch(words[at]) or is_bin or is_waveform:
                columns[at] = replace(columns[at], family="x")
        warnings = tuple(
            f"column '{column.label}' is not used; give the efficiency with --eta"
            for column, word in zip(columns, words, strict=True)
            if word in ("eta", "η", "efficiency")
        )
        return cls(tuple(columns), warnings=warnings)

    @classmethod
    def from_option(cls, labels: Sequence[str]) -> Layout:
        """The columns that --columns names, where `-` skips one."""
        columns = tuple(recognise(label) for label in labels)
        for column in columns:
            if column.family is None and column.label != "-":
                raise LayoutError(
                    f"'{column.label}' is not a column name; use x, psi, psi1, theta1, z1, z1_re, z1_im, "
                    "weight, count, or - to skip a column"
                )
        # The user chose the word, so a lone theta is not open to doubt.
        lone = (replace(c, number=1) if c.role == "theta" else c for c in columns)
        return cls(tuple(lone))

    @property
    def used(self) -> dict[str, int]:
        """The position of each role."""
        return {c.role: i for i, c in enumerate(self.columns) if c.role}

    @property
    def units(self) -> dict[str, str | None]:
        """The stated unit of each role."""
        given = [self.given_phase] if self.given_phase else []
        return {c.role: c.unit for c in (*self.columns, *given) if c.role}

    def size(self, family: str) -> int:
        """How many columns a family has."""
        return sum(column.family == family for column in self.columns)

    def describe(self) -> str:
        """Each column with its meaning."""
        parts = []
        for column in self.columns:
            meaning = f"{column.role} [{column.unit}]" if column.unit and column.role else column.role
            if column.label in (column.role, column.family, "-"):
                parts.append(meaning or "skipped")
            else:
                parts.append(f"'{column.label}' as {meaning}" if meaning else f"'{column.label}' skipped")
        return ", ".join(parts)

    def only_x(self) -> Layout:
        """The quadrature alone, with its counts if it is a histogram."""
        self._check_x()
        return replace(self._without(*set(_FAMILIES) - {"x", "count"}), phase_averaged=True)

    def with_phase(self, unit: str | None) -> Layout:
        """The layout of one mode whose phase comes from outside the file."""
        self._check_x()
        for column in self.columns:
            if column.family not in (None, "x", "count"):
                raise LayoutError(
                    f"it has its own '{column.label}', but --phases and --phase-from-name are for files of "
                    "quadratures alone; leave the option out"
                )
        return replace(self, given_phase=Column("phase", "psi", 1, unit))

    def listing(self, families: Sequence[str]) -> Layout:
        """The layout of a table with a row for each setting, and with those `families` of `LISTED` that it has."""
        # Beside coefficients, a column such as `phase` is the lab's own.
        kept = ("z", "z_re", "z_im") if self.size("z") + self.size("z_re") + self.size("z_im") else ("theta", "psi")
        columns = []
        for column in self.columns:
            listed = "power" if column.family == "x" else listed_family(column.label)
            listed = listed if listed in families else None
            columns.append(column if column.family in kept else Column(column.label, listed, unit=column.unit))
        roles = {column.role for column in columns}
        for column in columns:
            other = {"z_re": "im", "z_im": "re"}.get(column.family or "")
            if other and replace(column, family=f"z_{other}").role not in roles:
                raise LayoutError(f"it has '{column.label}', but no column z{column.number or ''}_{other}")
        # `completed` asks for a quadrature.
        layout = replace(self, columns=(*columns, Column("x", "x"))).completed(False)
        for family in families:
            if layout.size(family) > 1:
                raise LayoutError(f"more than one {self.part} is the {family}; choose with {self.option}")
        return replace(layout, columns=layout.columns[:-1])

    def completed(self, phase_averaged: bool) -> Layout:
        """The layout with its modes counted, if the columns give whole settings."""
        self._check_x()
        layout = self._lone_theta(phase_averaged)
        for family in ("theta", "psi", "z", "z_re", "z_im"):
            layout = layout._numbered(family)
        modes = layout._count_modes(phase_averaged)
        if modes > MAX_MODES:
            raise LayoutError(f"the settings have {modes:,} modes; the limit is {MAX_MODES}")
        ignored = phase_averaged and any(layout.size(family) for family in ("psi", "z", "z_re"))
        layout = layout._without("psi") if phase_averaged else layout
        return replace(layout, modes=modes, phase_averaged=phase_averaged, phases_ignored=ignored)

    def _count_modes(self, phase_averaged: bool) -> int:
        theta, psi, z, real, imaginary = map(self.size, ("theta", "psi", "z", "z_re", "z_im"))
        if z or real or imaginary:
            if theta or psi or real != imaginary or (z and real):
                raise LayoutError(
                    f"settings must be either angles, or z_j, or both parts of each z_j; choose with {self.option}"
                )
            return z or real
        if not psi and not phase_averaged:
            raise LayoutError(
                f"no {self.part} is a phase; name one with {self.option}, give --phases or --phase-from-name, "
                "or add --phase-averaged if the phases were random"
            )
        if psi and psi != theta + 1:
            raise LayoutError(
                f"there are {psi} phase(s) and {theta} theta(s), but N modes need N phases and N−1 thetas; "
                f"name the {self.part}s with {self.option}"
            )
        return theta + 1

    def _check_x(self) -> None:
        if self.size("x") != 1:
            many = "more than one" if self.size("x") else "no"
            raise LayoutError(f"{many} {self.part} is the quadrature x; name the {self.part}s with {self.option}")
        if self.size("theta") + self.size("psi") + self.size("z") + self.size("z_re") == 0:
            labels = [column.label for column in self.columns if _OSCILLOSCOPE.fullmatch(fold(column.label))]
            if labels and _bare(_split_unit(self.columns[self.used["x"]].label)[0]) == "x":
                raise LayoutError(f"beside '{labels[0]}', x may be a time axis; name the columns with --columns")
        for family in ("weight", "count"):
            if self.size(family) > 1:
                raise LayoutError(f"more than one {self.part} is a {family}; choose with {self.option}")

    def _without(self, *families: str) -> Layout:
        columns = tuple(Column(c.label) if c.family in families else c for c in self.columns)
        return replace(self, columns=columns)

    def _lone_theta(self, phase_averaged: bool) -> Layout:
        """Most one-mode work calls the local oscillator's phase θ, which here mixes two modes."""
        if set(self.used) - {"x", "weight", "count"} != {"theta"}:
            return self
        label = self.columns[self.used["theta"]].label
        if phase_averaged:
            doubt = f"'{label}' is read as the angle between two modes; call it theta1 if it is, psi if not"
            return replace(self, warnings=(*self.warnings, doubt))
        doubt = (
            f"'{label}' is read as the phase of one mode; call it psi if it is, "
            "or add --phase-averaged if it is the angle between two modes"
        )
        columns = tuple(replace(c, family="psi") if c.family == "theta" else c for c in self.columns)
        return replace(self, columns=columns, warnings=(*self.warnings, doubt))

    def _numbered(self, family: str) -> Layout:
        members = [column for column in self.columns if column.family == family]
        numbers = sorted(1 if column.number is None else column.number for column in members)
        shift = 1 if numbers[:1] == [0] else 0
        unnumbered = len(members) > 1 and any(column.number is None for column in members)
        if unnumbered or [n + shift for n in numbers] != list(range(1, len(members) + 1)):
            labels = listing(column.label for column in members)
            raise LayoutError(f"{labels} must be numbered 1, 2, … with no gap or repeat; use {self.option}")
        columns = tuple(
            replace(c, number=1 if c.number is None else c.number + shift) if c.family == family else c
            for c in self.columns
        )
        return replace(self, columns=columns)


def are_one_series(names: Iterable[str]) -> bool:
    """Whether the names differ only by a running number, as 'Record 1/ch0' and 'Record 2/ch0' do.

    A word or a number that takes a few values, each of them again and again, names an input.
    """
    parts = [(_NUMBER.sub("", name).replace(" ", ""), *_NUMBER.findall(name)) for name in names]
    words, *numbers = (len(set(field)) for field in zip_longest(*parts))
    return words == 1 and all(count in (1, len(parts)) for count in numbers)


def chosen_channel(labels: Sequence[str], wanted: str | None, name: str) -> int:
    """The position of the only channel, or of the one with that label or number. Labels with no number count from 1."""
    asked = (wanted or "").casefold().strip()
    if not any(map(_NUMBER.search, labels)) and asked.isdecimal() and 0 < int(asked) <= len(labels):
        return int(asked) - 1
    found = [
        position
        for position, label in enumerate(map(str.casefold, labels))
        if asked in ("", label, re.split(r"\s*[(\[]", label)[0], label.split()[-1], *_NUMBER.findall(label)[:1])
    ]
    if len(found) != 1:
        problem = f"has no channel '{wanted}'" if wanted and not found else "cannot tell which channel is meant"
        raise DataError(f"{name}: {problem}; it holds {listing(labels)}; choose one with --channel")
    return found[0]


def listing(names: Iterable[str], quote: str = "'") -> str:
    """The first few names, for a message."""
    shown = [quote + name + quote for name in islice(names, 9)]
    return ", ".join(shown[:8] + ["…"] * (len(shown) > 8))
