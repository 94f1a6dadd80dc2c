"""Signs of bad data, read from a sample of the records and the Gaussian fitted to it.

Statistical checks fire beyond five standard errors, so clean data stay quiet.
"""

from __future__ import annotations

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.estimators.finding import Finding
from mmtomo_cli.estimators.gaussian_model import ModelFit, quadratic_terms
from mmtomo_cli.sphere.coverage import axis_name
from mmtomo_cli.sphere.placeholders import PlaceholderCount
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.sphere.units import looks_like_degrees
from mmtomo_cli.states.gaussian import symplectic_eigenvalues

_SIGMAS = 5.0
_FEWEST_RECORDS = 500
_BRIGHTEST = 300
_LARGEST_LEVERAGE = 0.12
_STRETCHES = 12
_DRIFT_CHI_SQUARE = 58.0


def check_records(sample: Rows, fit: ModelFit, detector: Detector) -> list[Finding]:
    """Every check on the quadratures. `sample` is in the order measured."""
    if len(sample.x) < _FEWEST_RECORDS:
        message = f"{len(sample.x)} records are too few to trust the error bars or to check the data; take more"
        return [Finding("few-records", message)]
    if fit.leverage > max(_LARGEST_LEVERAGE, 20 * len(fit.spread) / len(sample.x)):
        message = (
            "some direction of phase space rests on a handful of shots, so its errors are unreliable; take more there"
        )
        return [Finding("few-records", message)]
    correlation = _lag_one(fit.residuals)
    inflation = max((1 + correlation) / max(1 - correlation, 1e-6), 1.0)
    messages = {
        "offset": _offset(fit, detector, inflation),
        "uncertainty": _uncertainty(fit, detector, sample.settings.psi is None),
        "convention": _convention(fit, detector),
        "clipping": _clipping(sample.x),
        "drift": _drift(fit.residuals, inflation),
        "correlation": _correlation(correlation, len(fit.residuals)),
    }
    return [Finding(check, message) for check, message in messages.items() if message]


class AngleChecks:
    """The checks on the settings, which see them in chunks."""

    def __init__(self) -> None:
        self._placeholders: dict[str, PlaceholderCount] = {}

    def add(self, settings: Settings) -> None:
        for axis, angle in enumerate(settings.axes):
            name = axis_name(axis, settings.modes)
            self._placeholders.setdefault(name, PlaceholderCount()).add(angle, settings.count)

    def findings(self, sample: Rows, *, complete: bool) -> list[Finding]:
        """`sample` is used to judge the unit; `complete` says whether all settings were added."""
        findings = []
        found = {name: values for name, count in self._placeholders.items() if (values := count.found())}
        if found:
            records = max(sum(values.values()) for values in found.values())
            examples = ", ".join(
                dict.fromkeys(
                    f"{value:g}{' or beyond' * (abs(value) >= 1e9)}" for values in found.values() for value in values
                )
            )
            findings.append(
                Finding(
                    "placeholders",
                    f"{'' if complete else 'at least '}{records:,} record(s) have a placeholder ({examples}) for "
                    f"{' and '.join(found)}; drop them with mmtomo import --drop-placeholders",
                )
            )
        modes, large = sample.settings.modes, []
        for axis, angle in enumerate(sample.settings.axes):
            if np.abs(angle).max() >= 5:
                step = len(sample.x) // 50_000 + 1
                row = np.searchsorted(sample.offsets, np.arange(0, len(sample.x), step), side="right") - 1
                if looks_like_degrees(angle[row], phase=axis >= modes - 1, x=sample.x[::step]):
                    large.append(axis_name(axis, modes))
        if large:
            message = f"the values of {', '.join(large)} look like degrees; if so, convert with mmtomo import --degrees"
            findings.append(Finding("degrees", message))
        return findings


def _offset(fit: ModelFit, detector: Detector, inflation: float) -> str:
    error = fit.offset_error * math.sqrt(inflation)
    if abs(fit.offset) <= _SIGMAS * error:
        return ""
    scale = detector.gain
    return (
        f"X has a constant offset of {fit.offset * scale:.3g} +/- {error * scale:.1g}, which no state can "
        "produce; remove it with mmtomo import --remove-offset"
    )


def _uncertainty(fit: ModelFit, detector: Detector, averaged: bool) -> str:
    """V + iΩ/2 must be positive, both as detected and with the loss undone."""
    size = len(fit.covariance)
    form = np.kron([[0, 0.5j], [-0.5j, 0]], np.eye(size // 2))
    for scale, noise in ((detector.gain**2, 0.0), (1.0, detector.loss_ordering / 2)):
        values, vectors = np.linalg.eigh(scale * fit.covariance - noise * np.eye(size) + form)
        parts = np.column_stack([vectors[:, 0].real, vectors[:, 0].imag])
        slope = scale * quadratic_terms(parts, averaged).sum(axis=1)
        # The lowest of several noisy eigenvalues sits low by chance, the more so the more there are.
        if values[0] >= -(_SIGMAS + size) * math.sqrt(slope @ fit.spread @ slope) - 1e-3:
            continue
        if noise:
            return (
                f"with the loss of eta = {detector.efficiency:g} undone, the variances break the uncertainty relation; "
                "the efficiency is probably higher than stated, or the vacuum level wrong"
            )
        level = _vacuum_level(fit, detector)
        guess = "--vacuum-variance 0.25" if 0.24 < level < 0.5 else "--vacuum TRACE or --vacuum-variance V"
        return (
            f"the variances break the uncertainty relation (their level is {level:.3g} where vacuum has 0.5); "
            f"X may be in another convention or unit: convert with mmtomo import {guess}"
        )
    return ""


def _vacuum_level(fit: ModelFit, detector: Detector) -> float:
    if np.linalg.eigvalsh(fit.covariance)[0] <= 0:
        return detector.gain**2 * float(np.diag(fit.covariance).mean())
    return detector.gain**2 * float(symplectic_eigenvalues(fit.covariance)[0])


def _convention(fit: ModelFit, detector: Detector) -> str:
    if np.linalg.eigvalsh(fit.covariance)[0] <= 0:
        return ""
    level = _vacuum_level(fit, detector)
    squares = fit.residuals * fit.residuals
    gaussian = abs(squares @ squares / len(squares) - 3) < 0.05 + _SIGMAS * math.sqrt(24 / len(squares))
    if level > _BRIGHTEST:
        return (
            f"the quietest mode has variance {level:.3g} where vacuum has 0.5; unless it is that bright, X is "
            "in the detector's units: convert with mmtomo import --vacuum TRACE"
        )
    if abs(level - 1) > 0.04 or not gaussian or np.diag(fit.spread).max() > 1:
        return ""
    return (
        f"the quietest mode has variance {level:.3g}, twice the vacuum's 0.5; unless it is thermal, X uses "
        "vacuum variance 1: convert with mmtomo import --vacuum-variance 1"
    )


def _clipping(x: Array) -> str:
    """A tail thins out; a clipped one piles up on its last value, even if the values are digitised."""
    piles = []
    for signed, sign in ((x, 1), (-x, -1)):
        last = signed == signed.max()
        count = np.count_nonzero(last)
        if count >= 8:
            before = np.count_nonzero(signed == signed[~last].max(initial=-np.inf))
            if count > before + _SIGMAS * math.sqrt(before) + 6:
                piles.append((count, sign * signed.max()))
    if not piles:
        return ""
    return (
        f"{sum(count for count, _ in piles) / len(x):.3%} of the records sit exactly at X = "
        f"{' or '.join(f'{value:.4g}' for _, value in piles)}: the digitiser clipped; measure with a wider range"
    )


def _drift(residuals: Array, inflation: float) -> str:
    length = len(residuals) // _STRETCHES
    if length < 200:
        return ""
    stretches = residuals[: length * _STRETCHES].reshape(_STRETCHES, length)
    for what, unit, values in (("mean", "standard deviations", stretches), ("variance", "of its size", stretches**2)):
        means = values.mean(axis=1)
        spread = np.maximum(values.var(axis=1), values.var()) * inflation / length
        if spread.min() > 0 and ((means - means.mean()) ** 2 / spread).sum() > _DRIFT_CHI_SQUARE:
            return (
                f"the {what} of X drifts over the run, by {np.ptp(means):.2g} {unit} beyond what the settings "
                "explain; the state, the phase lock or the detector changed, so analyse shorter stretches"
            )
    return ""


def _lag_one(residuals: Array) -> float:
    return float(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-300))


def _correlation(correlation: float, records: int) -> str:
    if abs(correlation) <= max(_SIGMAS / math.sqrt(records), 0.01):
        return ""
    factor = math.sqrt((1 + abs(correlation)) / max(1 - abs(correlation), 1e-6))
    return (
        f"successive shots are correlated ({correlation:.2g}), so the error bars may be too small by a factor "
        f"of {factor:.3g}; keep only shots further apart than the detector's response time"
    )
