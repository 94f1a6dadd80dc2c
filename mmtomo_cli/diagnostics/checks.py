"""Signs of bad quadratures, read from a sample of the records and the Gaussian fitted to it, and signs of bad
settings: placeholders, and degrees taken for radians.

Statistical checks fire at about five standard errors, so clean data raise none.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.gaussian_model import ModelFit, has_few_terms, quadratic_terms
from mmtomo_cli.covariance.packing import DENSE_UP_TO
from mmtomo_cli.covariance.regression import normal_solver
from mmtomo_cli.covariance.witnesses import Witnesses, unit_finding, vacuum_level
from mmtomo_cli.detector import Detector
from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.diagnostics.consistency.fit import Consistency
from mmtomo_cli.diagnostics.consistency.sums import ConsistencySums
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS
from mmtomo_cli.sphere.coverage import axis_name
from mmtomo_cli.sphere.placeholders import PlaceholderCount, looks_like_degrees
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Facts

_FEWEST_RECORDS = 500
_BRIGHTEST = 300
_LARGEST_LEVERAGE = 0.12
# Data that show a variance below this, 1 dB of squeezing, are taken to be in the right unit.
_SQUEEZED = 0.4
# Errors too small by less than this do not move a verdict.
_HARMLESS_FACTOR = 1.05
_TOO_FEW = "the records are too few for their errors to be trusted"
_DOUBT = "some of the recorded angles are in doubt; see the warning"


def check_records(sample: Rows, facts: Facts, fit: ModelFit, skipped: Collection[str] = ()) -> list[Finding]:
    """The checks on X, but those `skipped`. `sample` is in the order measured, and `facts` are its own."""
    if len(sample.x) < _FEWEST_RECORDS:
        message = f"{len(sample.x)} records are too few to trust the error bars or to check the data; take more"
        return [Finding("few-records", message, _TOO_FEW)]
    if _rests_on_few_shots(sample.settings):
        cause = "some direction of phase space rests on a handful of shots"
        return [Finding("few-records", f"{cause}, so its errors are unreliable; take more there", _TOO_FEW)]
    findings, correlation = [], _correlation(fit.residuals)
    if "fit" not in skipped:
        sums = ConsistencySums(facts, DENSE_UP_TO)
        tests = Consistency(sums, sums.summarise(sample, 0))
        findings += causes.findings(tests, facts.detector)
        if any(finding.doubt for finding in correlation):
            findings = [finding for finding in findings if finding.check != "slow-noise"]
    if "uncertainty" not in skipped:
        findings += _uncertainty(fit, facts.detector, facts.vacuum_inflation)
    if message := _convention(fit, facts.detector):
        findings.append(Finding("convention", message))
    if message := _clipping(sample.x):
        findings.append(Finding("clipping", message, "the digitiser clipped, which mimics a non-Gaussian state"))
    return findings + correlation


def vacuum_noise_left_out(facts: Facts) -> list[Finding]:
    """The finding due from a method whose errors do not hold the noise of each setting's own vacuum."""
    factor = math.sqrt(facts.vacuum_inflation)
    message = (
        f"each setting was scaled by its own vacuum, whose noise these errors leave out, so they may be too small by a "
        f"factor of {factor:.2g}; take vacuums ten times as long, or use moments or reconstruct-gaussian"
    )
    return [Finding("vacuum-noise", message, "the errors miss the noise of the vacuums")] * (factor > _HARMLESS_FACTOR)


def _rests_on_few_shots(settings: Settings) -> bool:
    """Whether one record has a large share φᵀ G⁻¹ φ in its own fitted variance, with G = Σ_records φ φᵀ."""
    if not has_few_terms(settings):
        return False
    terms = quadratic_terms(np.ascontiguousarray(settings.directions.T), settings.psi is None)
    inverse = normal_solver((terms * settings.count) @ terms.T)(np.eye(len(terms)))
    leverage = np.einsum("ts,ts->s", inverse @ terms, terms).max()
    return bool(leverage > max(_LARGEST_LEVERAGE, 20 * len(terms) / settings.count.sum()))


def _uncertainty(fit: ModelFit, detector: Detector, inflation: float) -> list[Finding]:
    if fit.estimate is not None:
        return Witnesses(replace(fit.estimate, noise=fit.estimate.noise * math.sqrt(inflation))).findings(detector)
    # With many modes the sample says little of each entry, but much of their mean.
    level = detector.gain**2 * float(np.diag(fit.covariance).mean())
    return [unit_finding(level)] if level < 0.45 else []


def _convention(fit: ModelFit, detector: Detector) -> str:
    detected = detector.gain**2 * fit.covariance
    lowest, level = np.linalg.eigvalsh(detected)[0], vacuum_level(detected)
    if level > _BRIGHTEST and (lowest > 0 or fit.estimate is None):
        return (
            f"the least noisy mode has variance {level:.3g} where vacuum has 0.5; unless it is that bright, or its "
            "phase was not locked, X is in the detector's units: convert with mmtomo import --vacuum TRACE"
        )
    squares = fit.residuals * fit.residuals
    gaussian = abs(squares @ squares / len(squares) - 3) < 0.05 + FAULT_SIGMAS * math.sqrt(24 / len(squares))
    if abs(level - 1) > 0.04 or lowest < _SQUEEZED or not gaussian or (fit.estimate and not fit.estimate.is_complete):
        return ""
    return (
        f"the least noisy mode has variance {level:.3g}, twice the vacuum's 0.5; thermal light, excess noise or a "
        "mixed squeezed state gives that too, but if the vacuum has variance 1 here, convert with "
        "mmtomo import --vacuum-variance 1"
    )


def _clipping(x: Array) -> str:
    """A tail thins out; a clipped one piles up on its last value, even if the values are digitised."""
    piles = []
    for signed, sign in ((x, 1), (-x, -1)):
        last = signed == signed.max()
        count = np.count_nonzero(last)
        if count >= 8:
            before = np.count_nonzero(signed == signed[~last].max(initial=-np.inf))
            if count > before + FAULT_SIGMAS * math.sqrt(before) + 6:
                piles.append((count, sign * signed.max()))
    if not piles:
        return ""
    return (
        f"{sum(count for count, _ in piles) / len(x):.3%} of the records sit exactly at X = "
        f"{' or '.join(f'{value:.4g}' for _, value in piles)}: the digitiser clipped; measure with a wider range"
    )


def _correlation(residuals: Array) -> list[Finding]:
    correlation = float(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-300))
    if abs(correlation) <= max(FAULT_SIGMAS / math.sqrt(len(residuals)), 0.01):
        return []
    factor = math.sqrt((1 + abs(correlation)) / max(1 - abs(correlation), 1e-6))
    message = (
        f"successive shots are correlated ({correlation:.2g}), so the error bars may be too small by a factor "
        f"of {factor:.3g}; keep only shots further apart than the detector's response time"
    )
    doubt = "successive shots are correlated, so the errors are too small" if factor > _HARMLESS_FACTOR else ""
    return [Finding("correlation", message, doubt)]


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
            fills = [value for values in found.values() for value in values]
            examples = ", ".join(dict.fromkeys(f"{value:g}{' or beyond' * (abs(value) >= 1e9)}" for value in fills))
            message = (
                f"{'' if complete else 'at least '}{records:,} record(s) have a placeholder ({examples}) for "
                f"{' and '.join(found)}; drop them with mmtomo import --drop-placeholders"
            )
            findings.append(Finding("placeholders", message, _DOUBT))
        modes, large = sample.settings.modes, []
        for axis, angle in enumerate(sample.settings.axes):
            if np.abs(angle).max() >= 5:
                step = len(sample.x) // 50_000 + 1
                row = np.searchsorted(sample.offsets, np.arange(0, len(sample.x), step), side="right") - 1
                if looks_like_degrees(angle[row], phase=axis >= modes - 1, x=sample.x[::step]):
                    large.append(axis_name(axis, modes))
        if large:
            message = f"the values of {', '.join(large)} look like degrees; if so, convert with mmtomo import --degrees"
            findings.append(Finding("degrees", message, _DOUBT))
        return findings
