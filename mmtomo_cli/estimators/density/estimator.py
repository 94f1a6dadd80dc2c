"""The Fock density matrix from the pattern functions."""

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.averaging.aliasing import unseen_harmonics
from mmtomo_cli.estimators.averaging.sphere_average import SphereAverage
from mmtomo_cli.estimators.density.derived import photon_functionals, photon_quantities, state_quantities, without_error
from mmtomo_cli.estimators.density.pattern_sums import PatternSums
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.result import Provenance, Quantity
from mmtomo_cli.estimators.summary import Block, Facts, Summary
from mmtomo_cli.kernels.oscillator import fock_basis
from mmtomo_cli.kernels.pattern import PatternFunctions
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.weighting import sphere_area

_HOPELESS_ERROR = 0.5


def check_pattern_efficiency(detector: Detector) -> None:
    """Refuse η ≤ 1/2, where the pattern functions do not exist."""
    if not detector.has_pattern_functions:
        raise DataError(
            f"pattern functions exist only for eta above 0.5, not {detector.efficiency:g}: undoing that much loss "
            "amplifies the noise without bound; use --method ml, which works at any eta"
        )


def check_pattern_size(modes: int, cutoff: int, diagonal: bool, jobs: int = 1) -> None:
    """Refuse a cutoff whose tables would not fit in memory."""
    functions = float(cutoff if diagonal else cutoff * (cutoff + 1) // 2) ** modes
    nodes = 100 + 12 * modes * cutoff
    needed = jobs * 32 * functions * nodes + 120 * float(cutoff) ** (modes if diagonal else 2 * modes)
    remedy = "lower --cutoff or --jobs" + ("" if diagonal else ", or ask for --diagonal")
    check_memory(needed, f"cutoff {cutoff} for {modes} mode(s)", remedy)


def choose_cutoff(facts: Facts, *, states: int, sampled: bool) -> tuple[int, bool]:
    """A cutoff that holds 99.5% of each mode, and whether `states` and (if `sampled`) the noise allow it."""
    state, modes = facts.state, facts.modes
    reached = math.ceil(facts.largest**2 / 2) + 1
    most = min(int(states ** (1 / modes) + 1e-9), reached, 80)
    if sampled:
        most = min(most, int((_expected_errors(facts, max(most, 2)) < _HOPELESS_ERROR).sum()))
    most, cutoff = max(most, 2), 2
    for mode in range(modes):
        inside = np.cumsum(state.reduced([mode]).probabilities(most))
        cutoff = max(cutoff, 1 + int(np.argmax(inside >= 0.995)) if (inside >= 0.995).any() else most + 1)
    return min(cutoff, most), cutoff <= most or most >= reached


def _expected_errors(facts: Facts, cutoff: int) -> Array:
    """Errors (cutoff,) of P(n, n, …): area · √(⟨F²⟩ / records), over 200 random settings and values of y."""
    growth = math.log(facts.detector.noise_per_photon)
    cutoff = min(cutoff, int(40 / (growth + 1e-9) / facts.modes) + 2)
    functions = PatternFunctions(facts.modes, cutoff, facts.detector.loss_ordering, diagonal=True)
    rng = np.random.default_rng(0)
    y = rng.normal(0, math.sqrt(np.diag(facts.model.covariance).mean()), 200).clip(-30, 30)
    values = functions.at(np.sqrt(rng.dirichlet(np.ones(facts.modes), len(y))), y)
    level = (functions.nu == functions.nu[:, :1]).all(axis=1)
    return sphere_area(facts.modes) * np.sqrt((values[level] ** 2).mean(axis=1) / facts.records)


def _mostly_outside(trace: Quantity) -> tuple[str, ...]:
    if trace.value + 3 * np.asarray(trace.stderr) >= 0.5:
        return ()
    return (f"the trace is {trace.value:.2g}: most of the state lies beyond the cutoff; raise --cutoff to see it",)


class DensityEstimator:
    """ρ_mn = ∫ dΩ E[F_mn(X, θ) exp(i (m − n)·ψ)], Eqs. (23) and (28), with F from Eq. (31)."""

    def __init__(self, facts: Facts, cutoff: int, diagonal: bool) -> None:
        check_pattern_efficiency(facts.detector)
        functions = PatternFunctions(facts.modes, cutoff, facts.detector.loss_ordering, diagonal=diagonal)
        if not functions.amplification < 1e30 or functions.bandwidth * facts.reach > 20_000:
            raise DataError(
                f"at eta = {facts.detector.efficiency:g} the pattern functions for cutoff {cutoff} amplify the noise "
                "beyond any use; lower --cutoff or use --method ml"
            )
        self.facts, self.diagonal = facts, diagonal
        self.fock = fock_basis(facts.modes, cutoff)
        self._sums = PatternSums(facts, functions, photon_functionals(self.fock))
        self._average = SphereAverage(facts, self._sums)

    @property
    def needs_groups(self) -> bool:
        return self._average.needs_groups

    def summarise(self, block: Block) -> Summary:
        return self._average.summarise(block)

    def finish(self, summary: Summary) -> DensityResult:
        average, size = self._average.finish(summary), len(self._sums.layout.row)
        derived = photon_quantities(self.fock, average.value[size:], average.stderr[size:])
        for name in ("mean_photons", "photon_distribution")[: 1 + (self.facts.modes > 1)]:
            derived[name] = replace(derived[name], note="of the part inside the cutoff")
        if self.diagonal:
            value, errors = average.value[:size], (average.stderr[:size], np.zeros(size))
        else:
            real, imaginary = self._matrices(average.value[:size], -1)
            value, errors = real + 1j * imaginary, self._matrices(average.stderr[:size], 1)
            derived |= {name: without_error(quantity) for name, quantity in state_quantities(value, self.fock).items()}
        warnings = (
            *average.warnings,
            *self._phase_limit(derived["trace"]),
            *self._noise_limit(errors[0]),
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
        if (1 if self.diagonal else 2) * (cutoff - 1) < lowest:
            outside = 1 - trace.value > 3 * np.asarray(trace.stderr)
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
