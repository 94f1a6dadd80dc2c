"""Putting a misfit into words: which of the usual causes explains it, and how large it is."""

import math

from mmtomo_cli.detector import Detector
from mmtomo_cli.diagnostics.consistency.fit import Consistency, Test
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW, FAULT_BELOW, LO_POWER_BELOW

CHECKS = ("offset", "phase-scale", "drift", "lo-power", "fit", "slow-noise")
_POOR_FIT = "no one state fits the data; see the warning"

# One number explains a misfit if it takes this share of the excess χ² that any of the broad tests finds.
_EXPLAINS = 0.5
# A trend can mimic an offset or a phase scale in a run that visits each setting once. Those two win a near tie.
_TIE = 1.15
# Likewise, stretches of such a run are its settings. Drift is named only if it explains clearly more.
_DRIFT_MARGIN = 1.5


def findings(tests: Consistency, detector: Detector, *, noise_allowed_for: bool = False) -> list[Finding]:
    """The cause of any misfit, and any slow noise.

    A steady fault moves each setting by its own amount, so that a stepped run seems to wander. It is named alone.
    """
    found = _misfit(tests, detector)
    if any(finding.check in ("offset", "phase-scale", "lo-power") for finding in found):
        return found
    return found + _slow_noise(tests, noise_allowed_for)


def _misfit(tests: Consistency, detector: Detector) -> list[Finding]:
    """At most one finding: the simplest cause that explains the misfit."""
    course, drift = max(tests.drifts.items(), key=lambda entry: entry[1].excess)
    broad = max(tests.settings.excess, drift.excess)
    single = [(_TIE, tests.offset, _offset(tests.offset, detector))]
    single += [(_TIE + 0.05 * (not mode), t, _phase_scale(t, mode)) for mode, t in enumerate(tests.phase_scales)]
    single += [(1.0, test, _drift(name, test, detector)) for name, test in tests.trends.items()]
    single += [(_TIE, tests.lo_power, finding) for finding in lo_power(tests.lo_power)]
    _, best, cause = max(single, key=lambda entry: entry[0] * entry[1].chi_square)
    clear = best.p_value * len(single) < FAULT_BELOW or best is tests.lo_power
    poor = tests.settings.p_value < FAULT_BELOW
    if clear and best.chi_square >= _EXPLAINS * broad:
        rest = tests.settings.chi_square - best.chi_square
        if Test(rest, tests.settings.freedom).p_value < FAULT_AMONG_MANY_BELOW and rest > 0.25 * best.chi_square:
            return [Finding(cause.check, f"{cause.message}; that does not explain all of the misfit", _POOR_FIT)]
        return [cause]
    if drift.p_value < FAULT_AMONG_MANY_BELOW and (not poor or drift.excess > _DRIFT_MARGIN * tests.settings.excess):
        return [_drift(course, drift, detector)]
    if poor:
        message = (
            f"no one state fits all the settings (chi-square {tests.settings.chi_square:.0f} for "
            f"{tests.settings.freedom} degrees of freedom), and no offset, phase scale or steady drift explains it; "
            "check the recorded angles, and that the state and the local oscillator's power were steady"
        )
        return [Finding("fit", message, _POOR_FIT)]
    return [cause] if clear else []


def lo_power(test: Test) -> list[Finding]:
    """A finding if the variances depend on how many pixels a setting spreads over, as no state's do."""
    # From one pixel to two, Σ|z|⁴ falls by 1/2, and the variance changes twice as much as the gain.
    message = (
        f"the local oscillator's power seems to depend on the setting: the variances are {abs(test.size):.1%} "
        f"{'lower' if test.size > 0 else 'higher'} with two pixels than one state allows, which mimics squeezing and "
        "entanglement; record a vacuum at each setting, and give them all to mmtomo import --vacuum"
    )
    return [Finding("lo-power", message, "the LO's power depends on the setting")] * (test.p_value < LO_POWER_BELOW)


def _slow_noise(tests: Consistency, allowed_for: bool) -> list[Finding]:
    """A finding if the records wander together over stretches of the run."""
    if not tests.slow_noise:
        return []
    noise = max(tests.slow_noise, key=lambda noise: noise.factor)
    subject = {"offset": "the mean of X", "gain": "the variance of X", "phase": "the phase"}[noise.name]
    effect = "allow for it, and are up to {} times wider" if allowed_for else "may be too small by a factor of {}"
    message = (
        f"{subject} wanders slowly over the run, so the error bars "
        f"{effect.format(f'{math.sqrt(noise.factor):.2g}')}; filter the slow noise out, or interleave the settings"
    )
    doubt = "" if allowed_for else "the errors miss the slow noise; moments allows for it"
    return [Finding("slow-noise", message, doubt)]


def _offset(test: Test, detector: Detector) -> Finding:
    size = test.size * detector.gain
    error = abs(size) / math.sqrt(test.chi_square or 1)
    message = (
        f"X has a constant offset of {size:.3g} +/- {error:.1g}, which no state can "
        "produce; remove it with mmtomo import --remove-offset"
    )
    return Finding("offset", message, _POOR_FIT)


def _phase_scale(test: Test, mode: int) -> Finding:
    message = (
        f"no one state fits the recorded phases: the phase scale{f' of psi{mode}' * bool(mode)} is about "
        f"{abs(test.size):.{0 if abs(test.size) > 0.095 else 1 if abs(test.size) > 0.0095 else 3}%} off (the true "
        f"steps are {'larger' if test.size > 0 else 'smaller'}); calibrate the piezo, unless the phase drifted "
        "during a single scan"
    )
    return Finding("phase-scale", message, _POOR_FIT)


def _drift(name: str, test: Test, detector: Detector) -> Finding:
    what = {
        "offset": f"the mean of X drifts over the run, by {abs(test.size) * detector.gain:.2g}",
        "gain": f"the variance of X drifts over the run, by {2 * abs(test.size):.2g} of its size",
        "phase": f"the phase drifts over the run, by {abs(test.size):.2g} rad",
    }[name]
    advice = "the state, the phase lock or the detector changed, so analyse shorter stretches"
    return Finding("drift", f"{what} beyond what the settings explain; {advice}", _POOR_FIT)
