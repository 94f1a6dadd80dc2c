"""The Fock density matrix from the pattern functions.

How many photons they can usefully reach follows from the facts alone.
A further level brings the part of the state that lies there, and its noise, which grows quickly. The useful cutoff
has the least expected squared distance from the state: it maximises

    Σ_mn (|ρ_mn|² − stderr_mn²),     with |ρ_mn|² ≤ P_m P_n and stderr_mn² ≈ stderr_mm · stderr_nn

over the elements inside it. The P_m are those of the Gaussian model.
"""

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.averaging.aliasing import true_state, unseen_harmonics
from mmtomo_cli.estimators.averaging.sphere_average import SphereAverage
from mmtomo_cli.estimators.density.derived import photon_functionals, photon_quantities, state_quantities, without_error
from mmtomo_cli.estimators.density.pattern_sums import PatternSums
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.inference.result import Provenance, Quantity
from mmtomo_cli.inference.thresholds import SHOWN_SIGMAS
from mmtomo_cli.kernels.oscillator import fock_basis
from mmtomo_cli.kernels.pattern import PatternFunctions
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.weights import sphere_area
from mmtomo_cli.summaries.contract import Facts, Summary

_TRIAL_RECORDS = 256
# No number of records makes up for noise that has grown by e to this power.
_MOST_GROWTH = 40
# Half the error at which an element is called pure noise, as a forecast from few records may be that far off.
_LARGEST_ERROR = 0.25
# No element of a state exceeds 1, and none off the diagonal exceeds this.
_HOPELESS_ERROR = 0.5
_MOST_AMPLIFICATION = 1e30
# The basis states that an automatic cutoff may bring, for the matrix and for its diagonal alone.
_MOST_STATES, _MOST_OF_DIAGONAL = 130, 1000


def check_pattern_efficiency(detector: Detector) -> None:
    """Refuse η ≤ 1/2 in any mode, where the pattern functions do not exist."""
    if all(each.has_pattern_functions for each in (detector, *(shift.detector for shift in detector.variations()))):
        return
    margin = " less its uncertainty" if detector.has_pattern_functions else ""
    raise DataError(
        f"pattern functions exist only for eta above 0.5, not for {detector.efficiency_text()}{margin}: undoing that "
        "much loss amplifies the noise without bound; use --method ml, which works at any eta"
    )


def check_pattern_size(modes: int, cutoff: int, diagonal: bool, jobs: int = 1) -> None:
    """Refuse a cutoff whose tables would not fit in memory."""
    functions = float(cutoff if diagonal else cutoff * (cutoff + 1) // 2) ** modes
    nodes = 100 + 12 * modes * cutoff
    needed = jobs * 32 * functions * nodes + 120 * float(cutoff) ** (modes if diagonal else 2 * modes)
    remedy = "lower --cutoff or --jobs" + ("" if diagonal else ", or ask for --diagonal")
    check_memory(needed, f"cutoff {cutoff} for {modes} mode(s)", remedy)


def choose_cutoff(facts: Facts, diagonal: bool) -> tuple[int, bool]:
    """A cutoff that holds 99.5% of each mode, and whether cost and noise allow it."""
    state, modes, states = true_state(facts), facts.modes, _MOST_OF_DIAGONAL if diagonal else _MOST_STATES
    # The Gaussian with the variance of a Fock state or a cat has a far longer tail than they do.
    photons = min(facts.largest**2 / 2, facts.photons + 1 if facts.photons else math.inf)
    reached = math.ceil(photons / facts.detector.relative.min()) + 1
    most, wanted = max(min(int(states ** (1 / modes) + 1e-9), reached, 80), 2), 2
    for mode in range(modes):
        inside = np.cumsum(state.reduced([mode]).probabilities(most))
        wanted = max(wanted, 1 + int(np.argmax(inside >= 0.995)) if (inside >= 0.995).any() else most + 1)
    cutoff = useful_cutoff(facts, min(wanted, most), diagonal)
    return cutoff, cutoff >= min(wanted, reached)


def _mostly_outside(trace: Quantity) -> tuple[str, ...]:
    if trace.value + SHOWN_SIGMAS * np.asarray(trace.stderr) >= 0.5:
        return ()
    return (
        f"the trace is {trace.value:.2g}: most of the state lies beyond the cutoff; raise --cutoff to see it, "
        "with --method ml if the higher elements are noise",
    )


def _check_amplification(facts: Facts, functions: PatternFunctions, diagonal: bool) -> None:
    detector, cutoff = facts.detector, functions.cutoff
    if not functions.amplification < _MOST_AMPLIFICATION or functions.bandwidth * facts.reach > 20_000:
        cause = detector.efficiency_text()
    elif not diagonal and detector.dephasing(np.array(facts.modes * (cutoff - 1))) < 1 / _MOST_AMPLIFICATION:
        cause = f"a phase jitter of {detector.phase_jitter:g} rad"
    else:
        return
    raise DataError(
        f"at {cause} the pattern functions for cutoff {cutoff} amplify the noise beyond any use; "
        "lower --cutoff or use --method ml"
    )


class DensityEstimator(SphereAverage):
    """ρ_mn = ∫ dΩ E[F_mn(X, θ) exp(i (m − n)·ψ)], Eqs. (23) and (28), with F from Eq. (31).

    Jitter σ is undone by the factor exp(σ² (|m| − |n|)²/2).
    """

    def __init__(self, facts: Facts, cutoff: int, diagonal: bool) -> None:
        check_pattern_efficiency(facts.detector)
        functions = pattern_functions(facts, cutoff, diagonal)
        _check_amplification(facts, functions, diagonal)
        self.diagonal, self.fock = diagonal, fock_basis(facts.modes, cutoff)
        self._sums = PatternSums(facts, functions, photon_functionals(self.fock))
        super().__init__(facts, self._sums)

    def finish(self, summary: Summary) -> DensityResult:
        average, size = self.average(summary), len(self._sums.layout.row)
        derived = photon_quantities(self.fock, Quantity(average.value[size:], average.stderr[size:]))
        for name in ("mean_photons", "photon_distribution")[: 1 + (self.facts.modes > 1)]:
            derived[name] = replace(derived[name], note="only the part inside the cutoff is counted")
        if self.diagonal:
            value, errors = average.value[:size], (average.stderr[:size], np.zeros(size))
        else:
            real, imaginary = self._matrices(average.value[:size], -1)
            value, errors = real + 1j * imaginary, self._matrices(average.stderr[:size], 1)
            derived |= {name: without_error(quantity) for name, quantity in state_quantities(value, self.fock).items()}
        warnings = (
            *average.bias.warnings,
            *self._phase_limit(derived["trace"]),
            *self._noise_limit(errors[0]),
            *self._jitter_limit(average.stderr[:size]),
            *_mostly_outside(derived["trace"]),
        )
        return DensityResult(value, *errors, self.fock, derived=derived, provenance=Provenance(warnings=warnings))

    def _matrices(self, outputs: Array, mirror: int) -> tuple[Array, Array]:
        """Real and imaginary matrices (D^N, D^N) from one triangle. `mirror` is the latter's sign across it."""
        layout, parts = self._sums.layout, np.zeros((2, len(self.fock), len(self.fock)))
        parts[layout.imaginary, layout.column, layout.row] = np.where(layout.imaginary, mirror * outputs, outputs)
        parts[layout.imaginary, layout.row, layout.column] = outputs
        return parts[0], parts[1]

    def _phase_limit(self, trace: Quantity) -> tuple[str, ...]:
        """Whatever the state, a grid confuses elements whose m − n differ by one of its harmonics."""
        cutoff, lowest = int(self.fock.max()) + 1, min(self.facts.harmonics, default=math.inf)
        if self.facts.turned:
            # All the photons of an element may lie in one of the grid's modes. Gaussian states are checked by value.
            return unseen_harmonics(self.facts, self.facts.modes * (cutoff - 1))
        if (1 if self.diagonal else 2) * (cutoff - 1) < lowest:
            outside = 1 - trace.value > SHOWN_SIGMAS * np.asarray(trace.stderr)
            # Even a faint tail matters here: a coherence goes with the root of its probability.
            kept = 0.4 * self.facts.photons + (0 if self.diagonal else cutoff - 1)
            return unseen_harmonics(self.facts, kept) if outside else ()
        needed = f"{cutoff} phases over half a turn" if self.facts.modes == 1 else f"{2 * cutoff - 1} phases a turn"
        return (
            f"aliasing: this grid adds up elements whose m - n differ by {lowest} in a mode, and cutoff "
            f"{cutoff} holds such pairs; {needed} would keep them apart",
        )

    def _noise_limit(self, stderr: Array) -> tuple[str, ...]:
        hopeless = (stderr if self.diagonal else np.diag(stderr)) > _HOPELESS_ERROR
        if not hopeless.any():
            return ()
        return (
            f"elements with {self.fock[hopeless].sum(axis=1).min()} or more photons include pure noise (errors "
            f"above {_HOPELESS_ERROR}), and so does the trace; lower --cutoff, take more records or use --method ml",
        )

    def _jitter_limit(self, stderr: Array) -> tuple[str, ...]:
        """A warning about the outputs that were of some use until the jitter was undone."""
        factor = self._sums.factor[: len(stderr)]
        ruined = (stderr > _HOPELESS_ERROR) & (stderr / factor < _HOPELESS_ERROR / 2)
        if not ruined.any():
            return ()
        return (
            f"undoing a phase jitter of {self.facts.detector.phase_jitter:g} rad multiplies the noise by "
            f"{factor[ruined].min():.2g} and more where the photon numbers of m and n differ by "
            f"{np.abs(self._sums.layout.difference[ruined]).min()} or more, and leaves errors above {_HOPELESS_ERROR} "
            "there; lower --cutoff or use --method ml",
        )


def pattern_functions(facts: Facts, cutoff: int, diagonal: bool) -> PatternFunctions:
    """The functions that undo this detector's loss."""
    detector = facts.detector
    return PatternFunctions(facts.modes, cutoff, detector.loss_ordering, diagonal=diagonal, relative=detector.relative)


def useful_cutoff(facts: Facts, most: int, diagonal: bool) -> int:
    """The best cutoff from 2 to `most` among those whose elements a grid's phases keep apart."""
    if facts.harmonics:
        most = min(most, min(facts.harmonics) if diagonal else (min(facts.harmonics) + 1) // 2)
    growth = math.log(facts.detector.noise_per_photon)
    most = min(most, int(_MOST_GROWTH / (growth + 1e-9) / facts.modes) + 2)
    if most <= 2:
        return 2
    functions = pattern_functions(facts, most, diagonal=True)
    probabilities, errors = true_state(facts).probabilities(most), _expected_errors(facts, functions)
    totals = functions.nu.sum(axis=1)
    scores: list[float] = []
    for cutoff in range(2, most + 1):
        inside = functions.nu.max(axis=1) < cutoff
        if errors[inside].max() > _LARGEST_ERROR and scores:
            break
        if diagonal:
            scores.append((probabilities[inside] ** 2 - errors[inside] ** 2).sum())
            continue
        by_total = np.bincount(totals[inside], errors[inside])
        left = facts.detector.dephasing(np.subtract(*np.indices((len(by_total),) * 2)))
        scores.append(probabilities[inside].sum() ** 2 - by_total @ np.maximum(left, 1e-30) ** -2 @ by_total)
    return 2 + int(np.argmax(scores))


def _expected_errors(facts: Facts, functions: PatternFunctions) -> Array:
    """area · √(⟨F²⟩ / records) for each function, over some records drawn from the model."""
    rng = np.random.default_rng(0)
    r = rng.normal(size=(2 * facts.modes, _TRIAL_RECORDS))
    r /= np.linalg.norm(r, axis=0)
    y = rng.normal(facts.model.mean @ r, np.sqrt((facts.model.covariance @ r * r).sum(axis=0)))
    values = functions.at(np.hypot(*np.split(r, 2)).T, y.clip(-30, 30))
    return sphere_area(facts.modes) * np.sqrt((values**2).mean(axis=1) / facts.records)
