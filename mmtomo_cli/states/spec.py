"""The text `name:key=value,key=value,value`: splitting it, and reading its values."""

import cmath
import re

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.limits import MAX_MODES

# Other spellings of a parameter. They count only for a state that has no parameter of that spelling.
_ALIASES = {
    "alpha": ("a", "amplitude", "beta", "displacement"),
    "cutoff": ("dim", "levels"),
    "k": ("n", "m", "photons", "subtracted"),
    "n": ("photons",),
    "nbar": ("n", "nth", "n_th", "n_bar", "photons"),
    "phi": ("phase", "theta", "angle"),
    "r": ("squeezing",),
}


class Parameters:
    """The parameters of one named state, with its defaults filled in. One that the state does not take reads as 0."""

    def __init__(self, label: str, defaults: dict[str, str], modes: int | None) -> None:
        """`defaults` has every valid key, with "" for no default. `modes` is the fallback for N."""
        self.label = label
        self._defaults = defaults
        self._valid = f"its parameters are {', '.join(defaults)}"
        self._open_modes = modes
        self._given: dict[str, list[str]] = {}
        text = label.partition(":")[2]
        key = None
        for item in text.split(",") if text.strip() else ():
            spelling, equals, value = (part.strip() for part in item.rpartition("="))
            if equals:
                key = self._key(spelling)
                self._given[key] = []
            if key is None:
                raise self.error(f"expected key=value, got {value!r}; {self._valid}")
            self._given[key].append(value)

    def error(self, message: str) -> UsageError:
        return UsageError(f"state {self.label!r}: {message}")

    def has(self, key: str) -> bool:
        """Whether the user gave it."""
        return key in self._given

    def modes(self, *per_mode: str) -> int:
        """N: from `modes=`, else the longest list among `per_mode`, else the fallback, else the default."""
        longest = max(map(self.length, per_mode), default=1)
        implied = longest if longest > 1 else self._open_modes
        if implied is not None:
            self._given.setdefault("modes", [str(implied)])
        return int(self.integers("modes", 1, 1, MAX_MODES)[0])

    def require_modes(self, count: int) -> None:
        """Refuse `modes=` other than `count`."""
        if self.integers("modes", 1, 1, MAX_MODES)[0] != count:
            raise self.error(f"this state always has {count} modes")

    def length(self, key: str) -> int:
        """How many values it has."""
        return len(self._values(key))

    def word(self, key: str) -> str:
        return ",".join(self._values(key)).lower()

    def complexes(self, key: str, count: int, largest: float) -> Array:
        """(count,) complex numbers of modulus at most `largest`. A single value is repeated."""
        values = self._numbers(key, count)
        if np.abs(values).max() > largest:
            raise self.error(f"|{key}| must be at most {largest:g}, got {self.word(key)}")
        return values

    def reals(self, key: str, count: int, lowest: float = -np.inf, highest: float = np.inf) -> Array:
        """(count,) real numbers in [lowest, highest]. A single value is repeated."""
        values = self._numbers(key, count)
        if values.imag.any():
            raise self.error(f"{key} must be real, got {self.word(key)}")
        if values.real.min() < lowest or values.real.max() > highest:
            raise self.error(f"{key} must be from {lowest:g} to {highest:g}, got {self.word(key)}")
        return values.real

    def integers(self, key: str, count: int, lowest: int, highest: int) -> Array:
        """(count,) whole numbers in [lowest, highest]. A single value is repeated."""
        values = self.reals(key, count, lowest, highest)
        if (values % 1).any():
            raise self.error(f"{key} must be a whole number, got {self.word(key)}")
        return values.astype(int)

    def _key(self, spelling: str) -> str:
        # N usually counts modes and n photons, so case is not folded.
        matches = [key for key in self._defaults if spelling == key]
        matches += [key for key in self._defaults if spelling in _ALIASES.get(key, ())]
        if not matches:
            raise self.error(f"unknown parameter {spelling!r}; {self._valid}")
        if self.has(matches[0]):
            raise self.error(f"{matches[0]} is given twice; give one value per mode as key=1,2")
        return matches[0]

    def _values(self, key: str) -> list[str]:
        return self._given.get(key, [self._defaults.get(key, "0")])

    def _numbers(self, key: str, count: int) -> Array:
        texts = self._values(key)
        if len(texts) not in (1, count):
            expected = "one value" if count == 1 else f"one value, or one for each of {count} modes"
            raise self.error(f"{key} takes {expected}, got {len(texts)}")
        return np.resize(np.array([self._number(key, text) for text in texts]), count)

    def _number(self, key: str, text: str) -> complex:
        compact = re.sub(r" *([+-]) *", r"\1", text)
        try:
            value = complex(compact[:-1] + "j" if compact.endswith("i") else compact)
        except ValueError:
            value = cmath.nan
        if not cmath.isfinite(value):
            example = "0.5+0.2j" if key == "alpha" else "1"
            raise self.error(f"{key} must be a finite number such as {example}, got {text!r}")
        return value
