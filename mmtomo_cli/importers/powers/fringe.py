"""The phase of each point of a zero-span trace over a phase sweep, from a fit of the whole fringe:

    P(t) = P_min cos² ψ(t) + P_max sin² ψ(t),    ψ(t) a polynomial of the lowest degree that fits.

The lowest points of a trace would overstate the squeezing, by twice its noise. The video filter correlates the noise,
and may fill the minima too. Exports seldom say how it acted, so each way is fitted, and the most likely one is undone.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS, OUTLIER_SIGMAS
from mmtomo_cli.kernels.noise import PER_DECIBEL, correlation_length

_FEWEST_POINTS = 50
_HIGHEST_DEGREE = 10
# What the filter acts on, with a handicap in −2 log L: Akaike's 2 for a further parameter, and as much for "power",
# which leaves a fringe's shape as it is and shows only in the noise.
_FILTERS = {"noise": 0.0, "dB": 0.0, "power": 2.0, "neighbours": 2.0}
_WORTH_A_PARAMETER = 6.0
# A fit has missed the fringe if its residuals hold fewer independent values, or if their rms is so many times what
# their median implies.
_FEWEST_INDEPENDENT, _UNEVEN = 20, 1.6
# Residuals below this share of the fringe's height are harmless, whatever their pattern.
_NEGLIGIBLE = 0.003
# A correction of more dB than this rests too much on the form of the filter.
_DEEP_CORRECTION = 1.0


@dataclass(frozen=True)
class Fringe:
    """psi: (P,), 0 at the squeezed quadrature. decibels: (P,) the trace, with the filter's effect on the fringe undone.

    error: in dB, which each point would need to have if they were independent, to leave the fit as uncertain.
    """

    psi: Array
    decibels: Array
    error: float
    understood: str
    warnings: list[str]


@dataclass(frozen=True)
class _Fit:
    """parameters: the filter's memory α and width, P_min and P_max in dB, and the Legendre coefficients of ψ(t)."""

    acts_on: str
    parameters: Array
    jacobian: Array
    deviance: float


def fit_fringe(time: Array, decibels: Array, name: str) -> Fringe:
    """The fringe in a trace (P,) whose phase rises steadily with `time` (P,)."""
    advice = "keep one ramp of the phase over at least a whole fringe, choosing its times with --band LOW:HIGH"
    if len(decibels) < _FEWEST_POINTS or not np.ptp(decibels):
        raise DataError(f"{name}: a sweep needs a fringe of {_FEWEST_POINTS} or more points; {advice}")
    time = 2 * (time - time[0]) / (time[-1] - time[0]) - 1
    fit = min((_fit(time, decibels, start, "noise") for start in _starts(time, decibels)), key=lambda f: f.deviance)
    # Add an even and an odd term to ψ(t) at a time, while they are worth it.
    while len(fit.parameters) - 5 + 2 <= _HIGHEST_DEGREE:
        wider = _fit(time, decibels, np.append(fit.parameters, [0, 0]), "noise")
        if wider.deviance > fit.deviance - 2 * _WORTH_A_PARAMETER:
            break
        fit = wider
    fits = [_fit(time, decibels, fit.parameters, acts_on) for acts_on in _FILTERS]
    scores = np.array([other.deviance + _FILTERS[other.acts_on] for other in fits])
    fit = fits[np.argmin(scores)]

    psi, fringe = _fringe(time, fit.parameters)
    residual = decibels - _filtered(fringe, fit.parameters, fit.acts_on)
    scatter, length = float(residual.std()), correlation_length([residual], fitted=len(fit.parameters) - 2)
    if fault := _fault(psi, fringe, residual, length):
        raise DataError(f"{name}: {fault}; {advice}")
    # The variance of P_min for points with an error of 1 dB: if all else were known, and as it is.
    low, high = np.argsort(fit.parameters[2:4]) + 2
    relative = 10 ** ((fit.parameters[2:4] - fringe[:, None]) / 10)
    slopes = np.column_stack([np.cos(psi) ** 2, np.sin(psi) ** 2]) * relative
    plain = np.linalg.inv(slopes.T @ slopes)[low - 2, low - 2]
    information = fit.jacobian.T @ fit.jacobian
    known = np.linalg.inv(information[np.ix_([low, high], [low, high])])[0, 0]
    widening = max(np.linalg.pinv(information, hermitian=True)[low, low] / known, 1)
    # The other filters add their doubt, each by its likelihood.
    shifts = np.array([other.parameters[low] - fit.parameters[low] for other in fits])
    doubt = np.average(shifts**2, weights=np.exp((scores.min() - scores) / 2))
    error = math.sqrt(scatter**2 * length * widening + doubt / plain)
    understood = (
        f"a fringe over {np.ptp(psi) / np.pi:.2f}π of phase, a polynomial of degree {len(fit.parameters) - 5} in time; "
        f"scatter {scatter:.2g} dB, correlated over {length:.1f} points"
    )
    filled = (decibels - residual).min() - fringe.min()
    undone = f"the video filter filled the minima by {filled:.2f} dB, which is undone"
    understood += f"; {undone}" * bool(filled >= 0.005)
    warnings = [f"{name}: {undone} by a model of it; sweep more slowly"] * bool(filled > _DEEP_CORRECTION)
    from_squeezed = (psi + np.pi / 2 * (low - 2)) % (2 * np.pi)
    return Fringe(from_squeezed, fringe + residual, max(error, 1e-4), understood, warnings)


def _fault(psi: Array, fringe: Array, residual: Array, length: float) -> str | None:
    """Why the fit cannot be trusted, if it cannot."""
    scatter, points = residual.std(), len(residual)
    typical = 1.4826 * np.median(np.abs(residual))
    patterned = points < _FEWEST_INDEPENDENT * length or np.abs(residual).max() > OUTLIER_SIGMAS * typical
    if (patterned or scatter > _UNEVEN * typical) and scatter > _NEGLIGIBLE * np.ptp(fringe):
        return f"no smooth sweep of the phase fits it (residuals of up to {np.abs(residual).max():.2g} dB)"
    if fringe.std() < 2 * CLEAR_SIGMAS * scatter * math.sqrt(length / points):
        return "shows no fringe that stands clear of its noise"
    if np.ptp(psi) < np.pi:
        return f"its phase covers only {np.ptp(psi):.2g} rad, less than π"
    return None


def _starts(time: Array, decibels: Array) -> list[Array]:
    """Parameters from the phase of the analytic signal of P, which is a sinusoid: as a straight line, and bent."""
    power = 10 ** ((decibels - decibels.max()) / 10)
    spectrum = np.fft.rfft(power - power.mean(), 8 * len(time))
    peak = int(np.argmax(np.abs(spectrum)))
    analytic = np.fft.ifft(spectrum[: 3 * peak + 1], 8 * len(time))[: len(time)]
    psi = (np.unwrap(np.angle(analytic)) + np.pi) / 2
    levels = np.quantile(decibels, [0.02, 0.9])
    bent = (legendre.legfit(time, psi, degree, w=np.abs(analytic)) for degree in (1, 2, 3))
    return [np.concatenate([[0.0, 2.0], levels, series, np.zeros(4 - len(series))]) for series in bent]


def _fringe(time: Array, parameters: Array) -> tuple[Array, Array]:
    """ψ(t), and P(t) in dB."""
    psi = legendre.legval(time, parameters[4:])
    lowest, highest = 10 ** (parameters[2:4] / 10)
    return psi, 10 * np.log10(lowest * np.cos(psi) ** 2 + highest * np.sin(psi) ** 2)


def _filtered(fringe: Array, parameters: Array, acts_on: str) -> Array:
    """The fringe as displayed: after y_i = α y_(i−1) + (1 − α) x_i on dB or on power, or a running mean of dB."""
    from scipy.signal import lfilter

    memory, width = parameters[:2]
    if acts_on == "noise":
        return fringe
    if acts_on == "neighbours":
        reach = int(width / 2) + 1
        window = (width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1))).clip(0, 1)
        return np.convolve(np.pad(fringe, reach, "reflect", reflect_type="odd"), window / window.sum(), "valid")
    x = fringe if acts_on == "dB" else 10 ** (fringe / 10)
    y = lfilter([1 - memory], [1, -memory], x, zi=[memory * x[0]])[0]
    return np.asarray(y if acts_on == "dB" else 10 * np.log10(y))


def _innovations(parameters: Array, time: Array, decibels: Array, acts_on: str) -> Array:
    """What is new in each point, given the one before: white noise, whose least sum of squares is the most likely."""
    memory, fringe = parameters[0], _fringe(time, parameters)[1]
    if acts_on == "dB":
        return np.asarray(decibels[1:] - memory * decibels[:-1] - (1 - memory) * fringe[1:])
    if acts_on == "power":
        power, expected = 10 ** (decibels / 10), 10 ** (fringe[1:] / 10)
        new = (power[1:] - memory * power[:-1]) / expected - (1 - memory)
        # Over the geometric mean of d(new)/d(decibels), which makes the likelihoods comparable.
        return np.asarray(new / PER_DECIBEL * 10 ** (np.mean(fringe[1:] - decibels[1:]) / 10))
    residual = decibels - _filtered(fringe, parameters, acts_on)
    return np.asarray(residual[1:] - memory * residual[:-1])


def _fit(time: Array, decibels: Array, start: Array, acts_on: str) -> _Fit:
    from scipy.optimize import least_squares

    low, high = np.full((2, len(start)), [[-np.inf], [np.inf]])
    low[:4], high[:4] = (0, 1, *[decibels.min() - 30] * 2), (0.98, len(time) / 20, *[decibels.max() + 30] * 2)
    found = least_squares(
        _innovations, start, bounds=(low, high), args=(time, decibels, acts_on), ftol=1e-6, max_nfev=60
    )
    return _Fit(acts_on, found.x, found.jac, (len(time) - 1) * math.log(found.cost + 1e-20))
