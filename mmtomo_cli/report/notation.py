"""Numbers rounded to their errors, and states and operators as physicists write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans("0123456789", _SUBSCRIPTS)
_RAISED = str.maketrans("0123456789-", _SUPERSCRIPTS)
_ASCII = str.maketrans(
    dict(zip(_SUBSCRIPTS + _SUPERSCRIPTS, "01234567890123456789-", strict=True))
    | dict(zip("⟨⟩−–—‐‑×·─━│┤└┬●≈∝⁺₊₋‘’“”", "<>-----x.--|+++*~~++-''\"\"", strict=True))
    | {"±": "+/-", "∓": "-/+", "†": "dag", "…": "...", "≤": "<=", "≥": ">=", "≠": "!=", "≪": "<<", "≫": ">>"}
    | {"→": "->", "←": "<-", "‖": "||", "⊗": "(x)", "½": "1/2", "′": "'", "\u0303": "~", "\u0304": "bar"}
)
_WORDS = {"√": "sqrt", "ħ": "hbar", "°": "deg", "∞": "inf", "∫": "integral", "∑": "sum", "∂": "d", "λ": "lambda"}
UNDEFINED = "undefined"


def subscript(number: object) -> str:
    """The text with its digits lowered."""
    return str(number).translate(_LOWERED)


def superscript(number: int) -> str:
    """The number, raised."""
    return str(number).translate(_RAISED)


def spelled_out(text: str, encoding: str = "ascii") -> str:
    """The text for a stream of this encoding: `⟨n⟩ ± 2σ` becomes `<n> +/- 2 sigma` unless it is Unicode.

    Mathematical signs always become ASCII, since Windows programs disagree on the code page of a pipe.
    Letters stay if the encoding has them. What has no spelling becomes an escape.
    """
    if text.isascii() or encoding.lower().startswith("utf"):
        return text

    def spelling(found: re.Match[str]) -> str:
        character, before, after = found[0], text[: found.start()][-1:], text[found.end() :][:1]
        if character.encode(encoding, "ignore"):
            return character
        plain = unicodedata.normalize("NFKC", character)
        if mark := {"<super>": "^", "<sub>": "_"}.get(unicodedata.decomposition(character).partition(" ")[0]):
            return mark + spelled_out(plain, encoding)
        word = _WORDS.get(plain)
        if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(plain[0], "")):
            word = word or (greek[2].lower() if greek[1] == "SMALL" else greek[2].title())
        if word:
            return " " * (before.isascii() and before.isalnum()) + word + " " * after.isalpha()
        return plain if plain.isascii() else character.encode("ascii", "backslashreplace").decode()

    text = re.sub(f"[{_SUPERSCRIPTS}]+", r"^\g<0>", text).translate(_ASCII)
    return re.sub(r"[^\x00-\x7f]", spelling, text)


def counted(count: int, noun: str) -> str:
    """`1 mode`, `1,200 records`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def is_resolved(value: float, error: float) -> bool:
    """Whether `error` is a statistical error: known, and more than the rounding of `value`."""
    return math.isfinite(error) and error > 1e-13 * abs(value)


def rounded(value: float, error: float = math.nan, digits: int = 3) -> str:
    """The value to the second digit of its error, or to so many `digits` if it has none."""
    if not math.isfinite(value):
        return UNDEFINED if math.isnan(value) else str(float(value))
    if not is_resolved(value, error):
        return f"{value + 0.0:.{digits}g}"
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    value = round(float(value), -place) + 0.0
    if -7 <= place <= 4:
        return f"{value:.{max(-place, 0)}f}"
    if value == 0:
        return "0"
    return f"{value:.{max(int(f'{value:.14e}'.partition('e')[2]) - place, 0)}e}"


def measured(value: float, error: float = math.nan, systematic: float = math.nan) -> str:
    """`0.6045 ± 0.0031`, with a systematic error after that if there is one, or the value alone."""
    errors = [size for size in (error, systematic) if is_resolved(value, size)]
    if not math.isfinite(value) or not errors:
        return rounded(value)
    if math.isnan(systematic):
        return f"{rounded(value, error)} ± {rounded(error, error)}"
    # The larger error sets the digits, with one more if the smaller one is close to it.
    unit = max(min(errors), max(errors) / 2)
    # No error is shown as zero. The statistical one keeps a digit, and a systematic one below that is left out.
    if is_resolved(value, error) and float(rounded(error, unit)) == 0:
        unit = 10 * error
    parts = (value, error, systematic) if float(rounded(systematic, unit)) else (value, error)
    return " ± ".join("?" if math.isnan(part) else rounded(part, unit) for part in parts)


def p_text(p: float) -> str:
    """`p = 0.032`. Far out in a tail, the digits would mean nothing."""
    return f"p = {p:.2g}" if p >= 1e-12 else "p < 1e-12"


def ranges(numbers: Sequence[int], dash: str) -> list[str]:
    """The rising numbers 1, 2, 3, 7 as `1-3` and `7`."""
    present = set(numbers)
    starts, ends = [n for n in numbers if n - 1 not in present], [n for n in numbers if n + 1 not in present]
    return [str(a) if a == b else f"{a}{dash}{b}" for a, b in zip(starts, ends, strict=True)]


def modes_text(chosen: Iterable[bool]) -> str:
    """The modes that are chosen, counted from 1, such as `1–4,7`."""
    runs = ranges([mode for mode, mark in enumerate(chosen, 1) if mark], "–")
    # A long list gets spaces, at which its line can break.
    return ("," if len(runs) <= 8 else ", ").join(runs)


def coordinate(place: float) -> str:
    """A place on an axis. It is rounded first, since linspace puts 1e-16 where the user expects 0."""
    return f"{round(float(place), 12) + 0.0:.4g}"


def complex_text(number: complex, real_error: float = math.nan, imag_error: float = math.nan, digits: int = 6) -> str:
    """`0.5-0.2i`, each part rounded to its error. An imaginary part that rounds to zero is left out."""
    real, imag = rounded(number.real, real_error, digits), rounded(number.imag, imag_error, digits)
    if imag == UNDEFINED or float(imag) == 0:
        return real
    if real == "0":
        return f"{imag}i"
    return f"{real}{'' if imag.startswith('-') else '+'}{imag}i"


def point_text(alpha: Iterable[complex]) -> str:
    """One complex amplitude for each mode."""
    return ", ".join(complex_text(complex(amplitude)) for amplitude in alpha)


def symbol(ordering: float) -> str:
    """The letter that a quasidistribution goes by."""
    return {-1.0: "Q", 0.0: "W"}.get(ordering, "Wₛ")


def occupation(photons: Iterable[int], cutoff: int) -> str:
    """A Fock state's photon numbers: `102`, with commas once a number can have two digits."""
    return ("," if cutoff > 10 else "").join(str(number) for number in photons)


def operator(m: Iterable[int], n: Iterable[int], ordering: float = 1.0) -> str:
    """The moment ⟨a†^m a^n⟩ as `⟨a₁†² a₂⟩`, marked with an s unless it is normally ordered."""
    factors = [
        f"a{subscript(mode)}{dagger}{superscript(power) if power > 1 else ''}"
        for powers, dagger in ((m, "†"), (n, ""))
        for mode, power in enumerate(powers, 1)
        if power
    ]
    return f"⟨{' '.join(factors) or '1'}⟩{'' if ordering == 1 else 'ₛ'}"
