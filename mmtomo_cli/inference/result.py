"""What every result has: declared arrays, derived quantities and a provenance."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import UsageError
from mmtomo_cli.states.state import State
from mmtomo_cli.version import VERSION

Kind = TypeVar("Kind", bound="Result")

COMPANIONS = ("stderr", "exact", "systematic", "low", "high", "fitted")
"""The arrays that a `Quantity` may have beside its value."""

CLAIMS = ("negative", "entangled", "cut_entangled", "steering")


@dataclass(frozen=True)
class Provenance:
    """How a result was made. `options` and `detector` hold JSON values only.

    efficiency: η, or the mean over the modes. detector: its parameters, if one η does not describe it.
    digests: a checksum of each input's records.
    """

    efficiency: float = 1.0
    records: int = 0
    inputs: tuple[str, ...] = ()
    design: str = ""
    phase_averaged: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    compared_with: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    version: str = VERSION
    detector: dict[str, Any] = field(default_factory=dict)
    digests: tuple[str, ...] = ()

    @property
    def basis(self) -> Array | None:
        """The result's modes as rows (K, N) over those that were measured, if it was given a basis."""
        if (stored := self.options.get("basis")) is None:
            return None
        rows = basis_of(stored)
        return np.asarray(rows[np.subtract(self.options.get("modes", range(1, len(rows) + 1)), 1)])

    def shares_records_with(self, other: Provenance) -> bool:
        """Whether some input is common to both. Without digests, the names must tell."""
        kind = "digests" if self.digests and other.digests else "inputs"
        return bool(set(getattr(self, kind)) & set(getattr(other, kind)))

    def own_detector(self) -> Detector:
        """The detector of the modes that the result holds. A mix of modes is given the lowest efficiency of all."""
        whole, kept = Detector.of({"eta": self.efficiency} | self.detector), self.options.get("modes")
        if "basis" in self.options:
            return whole.weakest
        return whole.of_modes([mode - 1 for mode in kept]) if kept else whole


@dataclass(frozen=True)
class Quantity:
    """A real number or array derived from a result. NaN marks what is not defined, and `note` says why.

    `dims` names the axes of `value`: mode, other_mode, photons, total_photons, quadrature,
    other_quadrature, supermode or symplectic. The other arrays have the shape of `value`.

    value: the best estimate for the true state, with the fit's bias removed, within the physical range.
    stderr: the truth is within this of `value` in 68% of runs. systematic: the error from the calibration.
    low, high: the 68% interval, within the physical range.
    fitted: the same quantity for the stored ρ or V itself, where that differs.
    """

    value: Array
    stderr: Array | None = None
    exact: Array | None = None
    dims: tuple[str, ...] = ()
    note: str = ""
    systematic: Array | None = None
    low: Array | None = None
    high: Array | None = None
    fitted: Array | None = None

    def within(self, lowest: ArrayLike = -np.inf, highest: ArrayLike = np.inf) -> Quantity:
        """An unbiased estimate brought into its physical range, with its 68% interval.

        The interval is taken about the value after that, so it never has zero width.
        """
        value, error = np.clip(self.value, lowest, highest), or_nan(self.stderr, self.value)
        low, high = np.maximum(value - error, lowest), np.minimum(value + error, highest)
        return replace(self, value=np.asarray(value), low=np.asarray(low), high=np.asarray(high))

    def take(self, index: Any) -> Quantity:
        """The same with `index` applied to every array."""
        arrays = {key: vars(self)[key] for key in ("value", *COMPANIONS)}
        return replace(self, **{key: array[index] for key, array in arrays.items() if array is not None})


class Stored(NamedTuple):
    """An array of a result: its kind of number and the names of its axes. An optional one may be None.

    in_text: false for one that only mmtomo needs, and that JSON leaves out.
    """

    number: type
    axes: tuple[str, ...]
    optional: bool = False
    in_text: bool = True


class Attribute(NamedTuple):
    """A field or property of a result that is stored as one value. Without a default, a file must have it."""

    field: str
    kind: type
    default: object = None


class Result:
    """The base class of all results. Each has `value`, `exact`, `derived` and `provenance`, and is read-only."""

    # A kind of result is a frozen dataclass that declares what it holds. Files, CSV and JSON follow from that.
    # FORMAT: its name in files. ATTRIBUTES: by their names in files. EMPTY_AXES: those that may have no entry.
    __dataclass_fields__: ClassVar[dict[str, Any]]
    KINDS: ClassVar[dict[str, type[Result]]] = {}
    FORMAT: ClassVar[str]
    ATTRIBUTES: ClassVar[dict[str, Attribute]] = {}
    EMPTY_AXES: ClassVar[tuple[str, ...]] = ()

    value: Array
    exact: Array | None
    derived: dict[str, Quantity]
    provenance: Provenance

    def __init_subclass__(cls) -> None:
        Result.KINDS[cls.FORMAT] = cls
        # A dataclass writes a repr with every array, unless its own class has one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    @classmethod
    def layout(cls, ndim: int) -> dict[str, Stored]:
        """The arrays by field name, for a `value` with this many axes."""
        raise NotImplementedError

    @property
    def modes(self) -> int:
        raise NotImplementedError

    def table(self, *, full: bool = False) -> str:
        """The table that the commands print, and `print(result)` too: one screen, or with `full` every row."""
        return str(_display().table(self, full=full))

    def __str__(self) -> str:
        return self.table()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {_display().presenter(self).circumstances()}; print it for the table>"

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        """For notebooks."""
        return dict(_display().mime_bundle(self))

    def arrays(self) -> dict[str, tuple[Array, tuple[str, ...]]]:
        """The arrays that are present, each with its axes."""
        present = {key: stored for key, stored in self.layout(self.value.ndim).items() if vars(self)[key] is not None}
        return {key: (np.asarray(vars(self)[key], stored.number), stored.axes) for key, stored in present.items()}

    def errors(self, kind: str = "stderr") -> tuple[Array, Array]:
        """The `stderr` or `systematic` errors of the real and imaginary parts of `value`, NaN where unknown."""
        real = vars(self).get(kind, vars(self).get(f"{kind}_real"))
        return or_nan(real, self.value), or_nan(vars(self).get(f"{kind}_imag"), self.value)

    def independent(self) -> tuple[Array, Array]:
        """Masks of the real and the imaginary parts of `value` that no symmetry repeats or fixes."""
        return np.ones(self.value.shape, bool), np.full(self.value.shape, np.iscomplexobj(self.value))

    def coordinates(self) -> dict[str, Array]:
        """The CSV columns that say which entry of `value` a row holds."""
        axes = self.layout(self.value.ndim)["value"].axes
        return dict(zip(axes, np.meshgrid(*map(axis_coordinates, axes, self.value.shape), indexing="ij"), strict=True))

    def marks(self) -> dict[str, Array | None]:
        """True or false for each entry of `value`, for CSV and JSON; None where it cannot be told."""
        return {}

    def axis_titles(self) -> dict[str, str]:
        """Longer names for the arrays that are axes."""
        return {}

    def flaw(self) -> str:
        """What is wrong with a result read from a file, beyond its shapes."""
        return ""

    def reduced(self: Kind, keep: Sequence[int]) -> Kind:
        """The result for the modes in `keep`, counted from 0, without exact values."""
        raise UsageError("--modes needs a state: a result of reconstruct-rho, moments or reconstruct-gaussian")

    def doubted(self: Kind, reason: str) -> Kind:
        """The result with its verdicts withheld, and any that could be drawn from it later."""
        changes: dict[str, Any] = {"derived": withhold(self.derived, reason)}
        if "doubt" in vars(self):
            changes["doubt"] = vars(self)["doubt"] or reason
        return replace(self, **changes)

    def beside(self, state: State) -> tuple[Array | None, dict[str, Quantity]]:
        """The state's exact `value`, if known, and `derived` with its exact values."""
        return None, self.derived


def _display() -> Any:
    """A result's display is the one call that goes up the layers, so the module is looked up only when it is needed."""
    return importlib.import_module("mmtomo_cli.report.presenters")


def basis_of(option: dict[str, Any]) -> Array:
    """The rows (K, N) of a basis that is stored among the options."""
    return np.asarray(np.array(option["real"]) + 1j * np.array(option["imag"]))


def or_nan(values: Array | None, like: Array) -> Array:
    """The values, or NaN in the shape of `like` when there are none."""
    return np.full(np.shape(like), np.nan) if values is None else np.asarray(values)


def with_exact_values(derived: dict[str, Quantity], exact: dict[str, Array]) -> dict[str, Quantity]:
    """The quantities, each beside its exact value if there is one."""
    return {name: replace(quantity, exact=exact.get(name)) for name, quantity in derived.items()}


def by_mode(**tables: Array) -> dict[str, Array]:
    """A column NAME1, NAME2, … for each mode of each table (…, mode)."""
    return {f"{key}{mode + 1}": table[..., mode] for key, table in tables.items() for mode in range(table.shape[-1])}


def axis_coordinates(axis: str, size: int) -> list[int] | list[str]:
    """The values along a named axis: modes count from 1, photons and plain indices from 0."""
    if axis.endswith("quadrature") and size % 2 == 0:
        return [f"{letter}{mode + 1}" for letter in "xp" for mode in range(size // 2)]
    first = int(axis.endswith(("mode", "symplectic", "nullifier")))
    return list(range(first, first + size))


def withhold(derived: dict[str, Quantity], reason: str) -> dict[str, Quantity]:
    """The quantities with every verdict withheld. One that is withheld already keeps its reason."""
    names = [f"{claim}_p" for claim in CLAIMS if f"{claim}_p" in derived]
    standing = {name: derived[name] for name in names if not np.isnan(derived[name].value).all()}
    return derived | {name: replace(p, value=p.value * np.nan, note=reason) for name, p in standing.items()}
