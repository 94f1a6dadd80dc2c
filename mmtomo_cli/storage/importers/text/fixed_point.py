"""Lines of short plain decimals, such as `3.14159,-0.27`, in two thirds of the time of numpy.loadtxt.

A cell is read as an integer and divided by a power of ten. With at most 15 digits both are exact doubles,
so the quotient is the correctly rounded value: the same bits as any other parser gives.
"""

import numpy as np

from mmtomo_cli.arrays import Array

_MOST_DIGITS = 15
_POWERS = np.array([float(10**power) for power in range(_MOST_DIGITS + 1)])
_MINUS = ord("-")


def parse_fixed_point(text: str, delimiter: str, decimal: str | None) -> Array | None:
    """Whole lines as (lines, cells). None unless every line is punctuated like the first."""
    if not text.isascii() or not text.endswith("\n") or decimal == delimiter or "e" in text or "E" in text:
        return None
    data, separator, mark = text.encode(), delimiter.encode(), (decimal or "").encode()
    first = data[: data.index(b"\n")]
    cells = [cell.translate(None, b"-0123456789") for cell in first.split(separator)]
    if not set(cells) <= {b"", mark} or max(map(len, first.split(separator))) > _MOST_DIGITS + 2:
        return None

    codes = np.frombuffer(data, np.uint8)
    minus = codes == _MINUS
    punctuation = np.flatnonzero((codes - np.uint8(ord("0")) > 9) ^ minus)
    pattern = separator.join(cells) + b"\n"
    lines = len(punctuation) // len(pattern)
    if codes[punctuation].tobytes() != pattern * lines:
        return None

    # One row for each column from here on, so that NumPy's inner loops are long.
    places = punctuation.reshape(lines, -1).T
    marked = np.array([len(cell) for cell in cells])
    last = np.cumsum(marked + 1) - 1
    ends = places[last]
    starts = np.empty_like(ends)
    starts[0, 0], starts[0, 1:], starts[1:] = 0, ends[-1, :-1] + 1, ends[:-1] + 1
    negative = minus[starts]
    digits = ends - starts - negative - marked[:, None]
    if np.count_nonzero(minus) != np.count_nonzero(negative) or digits.min() < 1 or digits.max() > _MOST_DIGITS:
        return None

    bare = data.translate(bytes.maketrans(separator, b"\n"), b"-" + mark)
    whole = np.fromstring(bare, np.int64, ends.size, sep="\n")
    values = _POWERS[ends - places[last - marked] - marked[:, None]]
    np.divide(whole.reshape(lines, -1).T, values, out=values)
    return np.copysign(values, 0.5 - negative, out=values).T
