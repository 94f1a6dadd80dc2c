"""Moments from the paper's sampling functions, on a product grid with equidistant phases.

    D_mn = y_M · Π_l F_(m_l+n_l)^(M_l)(θ_l) · Π_j exp(i (n_j − m_j) ψ_j) / C(m_j + n_j, n_j)

averaged over the phases and summed over the angles. M_l is the order left in modes l … N. This is Eq. (39), with
the loss of Eq. (50); y_M is the Hermite polynomial of degree M and variance s'/2.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.determined import PROBES
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.moments.targets import Estimates, Targets, in_parts
from mmtomo_cli.kernels.moments import angle_terms, biorthogonal_functions, hermite_coefficients
from mmtomo_cli.kernels.noise import square_root
from mmtomo_cli.sphere.axis_rules import Axis
from mmtomo_cli.sphere.coordinates import amplitudes
from mmtomo_cli.sphere.coverage import axis_name
from mmtomo_cli.summaries.contract import Block, Facts, Summary, add_into, batches
from mmtomo_cli.summaries.power_sums import Standardised, polynomial_sums

_OFF_GRID = 0.01
_EXACT_STEPS = 1e-5
_USE_FIT = "use --method fit, which takes any settings"


class AnalyticMoments:
    """The method `analytic`. Each record's weight must be 1/(records in its cell of the grid)."""

    def __init__(self, facts: Facts, targets: Targets) -> None:
        self.facts, self.targets = facts, targets
        m, n = np.hsplit(targets.powers, 2)
        left = np.cumsum((m + n)[:, ::-1], axis=1)[:, ::-1]
        self._factors, self._limits = [], []
        for axis, nodes in enumerate(facts.nodes):
            if axis < facts.modes - 1:
                factors, limit = self._angle_factors(nodes, (m + n)[:, axis], left[:, axis])
            else:
                mode = axis - facts.modes + 1
                factors, limit = _phase_factors(nodes, m[:, mode], n[:, mode], axis_name(axis, facts.modes))
            self._factors.append(factors)
            self._limits.append(limit)
        binomials = np.vectorize(math.comb)(m + n, n).prod(axis=1, dtype=float)
        self._scale = 2 ** (targets.orders / 2) / binomials
        self._kinds, kind = np.unique(np.column_stack([targets.ordering, targets.orders]), axis=0, return_inverse=True)
        self._kind = kind.ravel()

    def summarise(self, block: Block, standardised: Standardised) -> Summary:
        """Σ w D (2, K), real and imaginary; its variance (2, K); and the core's covariance, from the scatter."""
        summary: Summary = {}
        order, core = int(self.targets.orders.max()), self.targets.core
        for part in batches(block.rows.offsets, max((1 << 18) // len(self._scale), 16)):
            rows = block.rows.take(part)
            _, mean, variance, powers = standardised.take(part)
            scale = np.sqrt(variance)
            shares = amplitudes(rows.settings.theta) ** 2
            hermite = {
                s: hermite_coefficients(mean, scale, (shares * self.facts.detector.orderings(s)).sum(1) / 2, order)
                for s in np.unique(self.targets.ordering)
            }
            coefficients = np.array([hermite[s][int(degree)] for s, degree in self._kinds])
            gaussian = [math.prod(range(k - 1, 0, -2)) * (1 - k % 2) for k in range(order + 1)]
            expected = np.einsum("pks,k->ps", coefficients, np.array(gaussian, float))
            totals, scatter = polynomial_sums(coefficients, powers, expected)
            factors = np.outer(self._scale + 0j, block.weight[part])
            for axis, angle in enumerate(rows.settings.axes):
                factors *= self._factors[axis][:, self._level(axis, angle)]
            parts = np.array([factors.real, factors.imag])
            inner, kinds = parts[:, core].reshape(2 * len(core), len(rows)), np.tile(self._kind[core], 2)
            covariance = np.empty((len(inner), len(inner)))
            for kind in np.unique(kinds):
                covariance[kinds == kind] = inner[kinds == kind] @ (inner * scatter[kind, kinds]).T
            sums = {
                "value": np.einsum("cks,ks->ck", parts, totals[self._kind]),
                "variance": np.einsum("cks,cks,ks->ck", parts, parts, scatter[self._kind, self._kind]),
                "covariance": covariance,
            }
            add_into(summary, sums)
        return summary

    def finish(self, summary: Summary) -> Estimates:
        determined = np.ones(len(self._scale), bool)
        for needed, measured in self._limits:
            determined &= needed <= measured
        value = summary["value"][0] + 1j * summary["value"][1]
        unknown = np.repeat(~determined[self.targets.core], 2)
        unseen = np.random.default_rng(0).standard_normal((PROBES, len(unknown))) * unknown
        in_turn = np.arange(len(unknown)).reshape(2, -1).T.ravel()
        root = in_parts(square_root(summary["covariance"])[:, in_turn])
        return Estimates(value, summary["variance"].clip(0), determined, root, unseen)

    def missing(self, powers: Array) -> str:
        """Which settings an undetermined moment needs."""
        target = int(np.argmax((self.targets.powers == powers).all(axis=1)))
        wants = [
            f"{needed[target]} distinct values of {axis_name(axis, self.facts.modes)} (there are {measured})"
            for axis, (needed, measured) in enumerate(self._limits)
            if needed[target] > measured
        ]
        return f"it would alias, needing {' and '.join(wants)}"

    def _level(self, axis: int, angle: Array) -> Array:
        closeness = np.cos(angle[:, None] - self.facts.nodes[axis])
        if closeness.max(axis=1).min() < math.cos(_OFF_GRID):
            raise DataError(f"{axis_name(axis, self.facts.modes)} strays from the steps of a grid; {_USE_FIT}")
        return closeness.argmax(axis=1)

    def _angle_factors(self, nodes: Array, own: Array, left: Array) -> tuple[Array, tuple[Array, int]]:
        """Σ_θ F_m^l G_k^l = δ_mk. Phase averaging removes odd k, and with them the sign of θ."""
        step = 2 if self.facts.phase_averaged else 1
        distinct, index = Axis(np.pi, mirrored=step == 2).fold(nodes)
        factors = np.zeros((len(own), len(nodes)))
        for order in np.unique(left[left // step < len(distinct)]).tolist():
            if step == 1 and _equidistant(distinct, _EXACT_STEPS):
                table = biorthogonal_functions(nodes, order) * np.pi / len(distinct) / np.bincount(index)[index]
            else:
                table = np.linalg.pinv(angle_terms(nodes, order)[::step].T)
            factors[left == order] = table[own[left == order] // step]
        return factors, (left // step + 1, len(distinct))


def _equidistant(distinct: Array, tolerance: float) -> bool:
    return bool(np.abs(np.diff(distinct) - np.pi / len(distinct)).max(initial=0) < tolerance)


def _phase_factors(nodes: Array, m: Array, n: Array, name: str) -> tuple[Array, tuple[Array, int]]:
    """exp(i (n − m) ψ)/phases (K, nodes); and the phases that each moment needs and that there are (Eq. 54)."""
    distinct, index = Axis(np.pi).fold(nodes)
    if _equidistant(distinct, _EXACT_STEPS):
        factors = np.exp(1j * np.outer(n - m, nodes)) / (len(distinct) * np.bincount(index)[index])
        return factors, (np.maximum(m, n) + 1, len(distinct))
    if not _equidistant(distinct, 2 * _OFF_GRID):
        raise DataError(f"--method analytic needs {name} in equal steps over a half or a full turn; {_USE_FIT}")
    # Rounded phases would leak one harmonic into another, so their dual functions are solved for.
    factors = np.zeros((len(m), len(nodes)), complex)
    for order in np.unique(m + n).tolist():
        duals = np.linalg.pinv(np.exp(1j * np.outer(nodes, order - 2 * np.arange(order + 1))))
        factors[m + n == order] = duals[n[m + n == order]]
    return factors, (m + n + 1, len(distinct))
