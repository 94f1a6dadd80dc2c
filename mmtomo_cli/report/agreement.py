"""How far a result lies from the exact values, in standard errors."""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Result
from mmtomo_cli.report.notation import counted

# Loss amplifies noise, and among hundreds of elements some huge ones pass two standard errors by chance.
CLEAR_SIGMAS = 4


def combined(stderr: Array, systematic: Array) -> Array:
    """Both errors in quadrature, or the statistical one where no systematic one is known."""
    return np.asarray(np.hypot(stderr, np.nan_to_num(systematic)))


def total_errors(result: Result) -> tuple[Array, Array]:
    """The combined errors of the real and imaginary parts of `value`."""
    real, imag = map(combined, result.errors(), result.errors("systematic"))
    return real, imag


def deviations(value: Array, exact: Array, stderr: Array) -> Array:
    """(value − exact) / stderr for real arrays, NaN where there is no statistical error."""
    with np.errstate(all="ignore"):
        return np.where(stderr > 1e-13 * np.abs(value), np.divide(value - exact, stderr), np.nan)


def sigmas(deviation: float) -> str:
    """The size of a deviation, such as `1.3σ`; nothing for NaN."""
    size = abs(deviation)
    return "" if math.isnan(size) else f"{size:.1f}σ" if size < 100 else f"{size:.3g}σ"


def agreement(result: Result) -> str:
    """The agreement with the exact values in one line, or nothing if there are none.

    Real and imaginary parts count as separate values; complex conjugates count once.
    """
    if result.exact is None:
        return ""
    real, imag = result.independent()
    value, exact, stderr = (
        np.concatenate([first[real], second[imag]])
        for first, second in (
            (result.value.real, result.value.imag),
            (result.exact.real, result.exact.imag),
            total_errors(result),
        )
    )
    size, difference = np.abs(deviations(value, exact, stderr)), np.abs(value - exact)
    judged = np.isfinite(size)
    # A value without an error has no deviation, and must not hide behind those that do.
    others = difference[~judged & np.isfinite(difference)]
    if not judged.any():
        return f"largest difference {others.max():.2g}" if len(others) else ""
    size = size[judged]
    line = (
        f"{_share(size <= 1)} of {counted(len(size), 'value')} within 1σ, "
        f"{_share(size <= 2)} within 2σ, worst {sigmas(size.max())}"
    )
    if len(others) and others.max() > 1e-12:
        line += f"; those without an error differ by up to {others.max():.2g}"
    return line


def _share(inside: Array) -> str:
    """A percentage that says 100 only for all."""
    return f"{inside.mean() if inside.all() else min(inside.mean(), 0.99):.0%}"
