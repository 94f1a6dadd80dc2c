"""Whether a covariance is physical, and whether it is entangled.

Every state has H = V + iΩ/2 ≥ 0. A separable one also has it with the Ω of a partial transpose. For any fixed
vector w, w† H w is linear in V, so its estimate is normal: a witness. Taking the lowest eigenvector as w is a search,
which lowers the witness. That is allowed for with the worst innocent case that the data admit.
"""

from collections.abc import Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.levels import affordable, in_basis
from mmtomo_cli.detector import Detector
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.verdicts import verdict
from mmtomo_cli.states.gaussian import symplectic_eigenvalues, symplectic_form

# Standard errors below zero at which a verdict is withheld, and at which the data get a warning.
_DOUBTFUL, _UNPHYSICAL = 3.0, 4.5
# A level this many times its row's noise above zero may still be zero: a band of equal ones spreads by two.
_BAND = 3.0


def lowest_witness(covariance: Array, noise: Array, form: Array, shifts: Sequence[Array] = ()) -> Quantity:
    """λ_min(V + iΩ/2), raised by what the search takes off it if H ≥ 0 is only just true; and its errors.

    shifts: changes of V by one standard uncertainty of the calibration, for the systematic error.
    """
    modes = len(covariance) // 2
    levels, vectors = np.linalg.eigh(covariance + 0.5j * form)
    w = vectors[:, 0]
    row = in_basis(noise, vectors, w[:, None])[..., 0]
    scatter = np.sqrt(np.mean(row[:, 0].real ** 2))

    # At most N levels can be zero. They are put as low as the data allow, and the noise is added again.
    among = in_basis(affordable(noise), vectors[:, :modes], vectors[:, :modes])
    innocent = np.maximum(levels[:modes] - _BAND * np.sqrt(np.mean(np.abs(among) ** 2, axis=0).sum(axis=1)), 0)
    innocent[0] = 0
    lowest = np.linalg.eigvalsh(np.diag(innocent) + among)[:, 0]
    coupling = np.mean(np.abs(row[:, modes:]) ** 2, axis=0)
    from_above = (coupling / np.maximum(levels[modes:] - levels[0], np.sqrt(coupling) + 1e-300)).sum()

    systematic = np.linalg.norm([(w.conj() @ shift @ w).real for shift in shifts]) if shifts else None
    value, stderr = levels[0] - lowest.mean() + from_above, max(scatter, lowest.std())
    return Quantity(
        np.asarray(value), np.asarray(stderr), systematic=None if systematic is None else np.asarray(systematic)
    )


def violation(witness: Quantity) -> float:
    """By how many of its combined errors a witness lies below zero."""
    error = np.hypot(np.asarray(witness.stderr), 0.0 if witness.systematic is None else witness.systematic)
    return float(-witness.value / max(error, 1e-9))


def physical_witness(covariance: Array, noise: Array, detector: Detector) -> Quantity:
    """The witness of the uncertainty relation, for V before the loss."""
    form = symplectic_form(len(covariance) // 2)
    return lowest_witness(covariance, noise, form, detector.covariance_shifts(covariance))


def entanglement(covariance: Array, noise: Array, detector: Detector, withheld: str = "") -> dict[str, Quantity]:
    """The verdict `entangled` for each mode against the rest, from the partial transpose.

    A miscalibration breaks both relations alike. So what V lacks to be physical is added to every witness.
    """
    modes, physical = len(covariance) // 2, physical_witness(covariance, noise, detector)
    if not withheld and (sigmas := violation(physical)) > _DOUBTFUL:
        withheld = f"the covariance breaks the uncertainty relation by {sigmas:.1f} errors; check eta"
    shifts = detector.covariance_shifts(covariance)
    each = [lowest_witness(covariance, noise, symplectic_form(modes, [mode]), shifts) for mode in range(modes)]
    value = np.array([witness.value for witness in each]) - min(float(physical.value), 0.0)
    systematic = np.array([witness.systematic for witness in each]) if shifts else None
    witnesses = Quantity(value, np.array([witness.stderr for witness in each]), dims=("mode",), systematic=systematic)
    # Two modes have a single cut.
    return verdict("entangled", witnesses, modes if modes > 2 else 1, withheld)


def uncertainty_findings(covariance: Array, noise: Array, detector: Detector) -> list[Finding]:
    """A finding if V before the loss breaks the uncertainty relation. It says whether a higher η could mend that.

    If V has unknown entries, which are NaN, each mode that is known is judged on its own.
    """
    if not np.isfinite(covariance).all():
        modes = len(covariance) // 2
        blocks = {mode: np.ix_([mode, mode + modes], [mode, mode + modes]) for mode in range(modes)}
        known = {
            mode: (rows, columns)
            for mode, (rows, columns) in blocks.items()
            if np.isfinite(covariance[rows, columns]).all()
        }
        each = (
            uncertainty_findings(covariance[at], noise[:, at[0], at[1]], detector.of_modes([j]))
            for j, at in known.items()
        )
        return next(filter(None, each), [])
    if (sigmas := violation(physical_witness(covariance, noise, detector))) <= _UNPHYSICAL:
        return []
    detected, gain = detector.detected_covariance(covariance), detector.quadrature_gains(len(covariance) // 2)
    lossless = Detector(vacuum_error=detector.vacuum_error)
    if violation(physical_witness(detected, noise * np.outer(gain, gain), lossless)) > _UNPHYSICAL:
        return [unit_finding(vacuum_level(detected))]
    unlike = ", the modes' losses unlike (--eta E1,E2,...)" if len(covariance) > 2 and detector.is_uniform else ""
    message = (
        f"with the loss undone, the variances break the uncertainty relation by {sigmas:.2g} errors; the efficiency "
        f"may be higher than stated{unlike}, or the vacuum level wrong; if they are only uncertain, give --eta-error"
    )
    return [
        Finding(
            "uncertainty", message, "the covariance breaks the uncertainty relation; check eta and the vacuum level"
        )
    ]


def unit_finding(level: float) -> Finding:
    """The finding for X that is quieter than the vacuum even as detected."""
    guess = "--vacuum-variance 0.25" if 0.24 < level < 0.27 else "--vacuum TRACE or --vacuum-variance V"
    message = (
        f"the variances break the uncertainty relation (their level is {level:.3g} where vacuum has 0.5); the "
        "oscillator's power may have fallen since the vacuum trace, or the phases be wrong; "
        f"if X is in another convention or unit, convert with mmtomo import {guess}"
    )
    return Finding(
        "uncertainty", message, "the covariance breaks the uncertainty relation; check eta and the vacuum level"
    )


def vacuum_level(detected: Array) -> float:
    """The lowest symplectic eigenvalue, which is 1/2 for a pure mode; or the mean variance, failing that."""
    if np.linalg.eigvalsh(detected)[0] <= 0:
        return float(np.diag(detected).mean())
    return float(symplectic_eigenvalues(detected)[0])
