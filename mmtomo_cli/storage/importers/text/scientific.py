"""Lines of numbers in one scientific format, such as `-1.234567e-01`, in half the time of numpy.loadtxt.

The digits stand at fixed places from the end of each cell. Mantissa and power of ten are exact doubles,
so their product or quotient has the same bits as any other parser gives.
"""

import re

import numpy as np

from mmtomo_cli.arrays import Array

_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_CELL = re.compile(rb"[-+]?(\d(.)\d{1,14}[eE])[-+](\d{1,3})")
_PLUS, _MINUS = ord("+"), ord("-")


def parse_scientific(text: str, delimiter: str, decimal: str | None) -> Array | None:
    """Whole lines as (lines, cells). None unless every cell is formatted like the first."""
    if not text.isascii() or not text.endswith("\n") or decimal in (None, delimiter):
        return None
    data, separator = text.encode(), delimiter.encode()
    first = data[: data.index(b"\n")].split(separator)
    if not (form := _CELL.fullmatch(first[0])) or form[2].decode() != decimal:
        return None
    template = np.frombuffer(re.sub(rb"\d", b"0", form[1] + b"+" + form[3]), np.uint8)
    width, sign_at = len(template), len(form[1])

    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((codes == separator[0]) | (codes == ord("\n")))
    pattern = separator * (len(first) - 1) + b"\n"
    if codes.take(ends).tobytes() != pattern * (len(ends) // len(pattern)):
        return None
    signed = np.diff(ends, prepend=-1) - 1 - width
    if signed.min() < 0 or signed.max() > 1:
        return None
    lead = codes.take(ends - width - 1)
    if (signed & (lead != _MINUS) & (lead != _PLUS)).any():
        return None

    cells = np.ndarray((len(data) - width + 1,), f"V{width}", data, strides=(1,))[ends - width]
    digits = np.ascontiguousarray(cells.view(np.uint8).reshape(-1, width).T) - template[:, None]
    negative = digits[sign_at] == _MINUS - _PLUS
    digits[sign_at] *= ~negative
    if (digits.max(axis=1) > 9 * (template == ord("0"))).any():
        return None
    values = _whole_numbers(np.delete(digits[: sign_at - 1], 1, axis=0))
    power = (_whole_numbers(digits[sign_at + 1 :]) * (1 - 2 * negative)).astype(np.intp) - (sign_at - 3)
    if max(power.max(), -power.min()) >= len(_EXACT_POWERS):
        return None
    values /= _EXACT_POWERS.take(np.maximum(-power, 0))
    if power.max() > 0:
        values *= _EXACT_POWERS.take(np.maximum(power, 0))
    return np.copysign(values, 0.5 - (lead == _MINUS), out=values).reshape(-1, len(first))


def _whole_numbers(digits: Array) -> Array:
    return _EXACT_POWERS[: len(digits)][::-1].copy() @ digits.astype(float)
