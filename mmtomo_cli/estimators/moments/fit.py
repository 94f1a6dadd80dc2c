"""Moments by weighted regression, for any settings.

Along a direction r, the mean of a Hermite polynomial h_M of y is a homogeneous polynomial of degree M in r, whose
coefficients are the moments of order M (Eq. 53 for one mode). With μ(r) and v(r) the Gaussian model's mean and
variance, the fit is, for each degree on its own:

    t = He_M((y − μ)/√v)        one record's response; under the model it has mean 0 and variance M!
    E[t] = c·φ(p)               φ: the monomials of degree M in the whitened direction p = V^(1/2) r/√v
    c = G⁻¹ Σ φ t               with the Gram matrix G = Σ φ φᵀ, both summed over records
    moments = model's + Σ R c   R: `_readouts`, which puts the model back exactly

So a bright or squeezed state costs no precision, and the model affects the size of the errors, never the
expectation. Errors come from the scatter: see `_sandwich`.

Phase-averaged data have only even M, and polynomials of degree M/2 in the u_j².
"""

import math
from contextlib import suppress
from itertools import accumulate, combinations_with_replacement

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.determined import PROBES
from mmtomo_cli.estimators.moments.targets import ROWS_AT_ONCE, Estimates, Targets, in_parts
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.kernels.moments import hermite_coefficients
from mmtomo_cli.kernels.noise import square_root
from mmtomo_cli.kernels.polynomials import exponents, multinomials, position, term_count
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.summaries.contract import Block, Facts, Summary, add_into
from mmtomo_cli.summaries.power_sums import Standardised, polynomial_sums

# Weights 1/v^M over a wider range than this would cost the normal equations their precision. Means and variances
# have few terms, and can take variances 50 dB apart.
_WEIGHT_RANGE, _VARIANCE_RANGE = 1e8, 1e5
# An eigenvalue of G this far below the largest is rounding. A target with this much of itself there is undetermined.
_NULL_EIGENVALUE = 1e-13
_NULL_OVERLAP = 1e-5
_PRIOR_RECORDS = 20


def check_fit_size(modes: int, order: int, phase_averaged: bool) -> None:
    """Refuse an order whose normal equations would not fit in memory."""
    variables, degree = (modes, order // 2) if phase_averaged else (2 * modes, order)
    needed = 50.0 * term_count(variables, degree) ** 2 + 16.0 * term_count(variables + 1, degree) ** 2
    check_memory(
        needed, f"order {order} for {modes} mode(s)", "lower --order, or for the covariance use reconstruct-gaussian"
    )


def _solved(readout: Array, gram: Array) -> tuple[Array, Array]:
    """R G⁺, and a basis (terms, missing) of G's null space. Cholesky's method is tried first, being much quicker."""
    with suppress(np.linalg.LinAlgError):
        solve = packing.solver(gram.copy().T)
        # Two steps of inverse iteration come close to one over the lowest eigenvalue, if that is very low.
        probes = solve(np.random.default_rng(0).standard_normal((PROBES, len(gram))))
        if np.trace(gram) * np.linalg.norm(solve(probes)) < 0.01 / _NULL_EIGENVALUE * np.linalg.norm(probes):
            return solve(readout), np.empty((len(gram), 0))
    values, vectors = np.linalg.eigh(gram)
    known = values > _NULL_EIGENVALUE * values[-1]
    return readout @ (vectors[:, known] / values[known]) @ vectors[:, known].T, vectors[:, ~known]


class MomentFit:
    """The method `fit`."""

    def __init__(self, facts: Facts, targets: Targets) -> None:
        self.facts, self.targets = facts, targets
        self._step = 2 if facts.phase_averaged else 1
        self._variables = 2 * facts.modes // self._step
        self._order = int(targets.orders.max())
        self._degrees = range(1, self._order // self._step + 1)
        self._expected: list[Array] = []
        # Factors that give the vector of a direction's monomials unit length.
        self._norms = {d: multinomials(exponents(self._variables, d)) ** (self._step / 2) for d in self._degrees}
        # One whitening serves all orders, so it spans only the range of variances that the highest can take.
        values, vectors = np.linalg.eigh(facts.model.covariance)
        shared_range = _WEIGHT_RANGE ** (1 / max(self._order, 6))
        lowest, values = values[0], np.maximum(values, values[-1] / shared_range)
        self._orders = self._step * np.array(self._degrees)
        own_range = np.where(self._orders <= 2, _VARIANCE_RANGE, _WEIGHT_RANGE ** (1 / self._orders))
        self._most_weight = np.maximum(own_range / shared_range, 1) ** self._orders
        power = self._step / 2
        self._whitening = ((vectors * values**power) @ vectors.T)[: self._variables, : self._variables]
        # Unless the weights are capped, the G of means and variances are those that the check of the fit needs.
        serves_check = self._step == 1 and self._order >= 2 and values[-1] < _VARIANCE_RANGE * lowest
        self.shared_whitening = self._whitening if serves_check else None

    def calibrate(self, sample: Rows) -> None:
        """Fit a sample, so that settings with a single shot have a residual to take their error from."""
        if (sample.settings.count == 1).any():
            summary = self._sums(Standardised.of(sample, self.facts, self._order), errors=False)
            for degree in self._degrees:
                # Shrunk, so that a shot that alone fixes a coefficient keeps its residual.
                gram = self._matrix(summary[f"gram/{degree}"], degree, degree)
                norms = self._norms[degree]
                ridge = gram + _PRIOR_RECORDS * np.eye(len(gram))
                self._expected.append(norms * np.linalg.solve(ridge, norms * summary[f"response/{degree}"]))

    def summarise(self, block: Block, standardised: Standardised) -> Summary:
        return self._sums(standardised, errors=True)

    def gram(self, summary: Summary, degree: int) -> Array:
        """G of the plain monomials of a degree."""
        return summary[f"gram/{degree}"][polynomials.product_positions(self._variables, degree, degree)]

    def finish(self, summary: Summary, wander: dict[int, Array]) -> Estimates:
        """Solve each degree's normal equations, and read the targets off their coefficients.

        wander: by order, changes (D, terms) of the polynomials in r that stand for slow noise.
        """
        readouts, value = self._readouts()
        determined, influence = np.ones(len(self.targets.powers), bool), {}
        unseen, slow = np.zeros((PROBES, len(value))), np.zeros((max(map(len, wander.values()), default=0), len(value)))
        for degree in self._degrees:
            readout, rows = readouts.pop(degree), slice(len(value) - self._rows_from(degree), None)
            if self._step * degree in wander:
                whiten = polynomials.substitution(np.linalg.inv(self._whitening), degree)[degree]
                slow[:, rows] += wander[self._step * degree] @ whiten @ readout.T
            readout *= self._norms[degree]
            influence[degree], null = _solved(readout, self._matrix(summary[f"gram/{degree}"], degree, degree))
            value[rows] += influence[degree] @ (self._norms[degree] * summary[f"response/{degree}"])
            if null.size:
                own, hidden = np.flatnonzero(self.targets.orders == self._step * degree), readout @ null
                outside, size = (np.linalg.norm(a[: 2 * len(own)], axis=1).reshape(-1, 2) for a in (hidden, readout))
                determined[own] = outside.max(axis=1) <= _NULL_OVERLAP * np.hypot(*size.T)
                probes = np.random.default_rng(0).standard_normal((PROBES, len(null))) @ null
                unseen[:, rows] += probes @ hidden.T / size.max(initial=1.0)
        # At tens of modes, this and the influence are each as large as the covariance.
        del readout
        core = (2 * self.targets.core[:, None] + [0, 1]).ravel()
        variance, covariance = self._sandwich(influence, summary, core)
        variance += (slow**2).sum(axis=0)
        del influence
        root = in_parts(square_root(covariance, overwrite=True), slow[:, core])
        value = value[::2] + 1j * value[1::2]
        return Estimates(value, variance.clip(0).reshape(-1, 2).T, determined, root, unseen[:, core])

    def _rows_from(self, degree: int) -> int:
        """How many real and imaginary parts the targets of at least this degree have."""
        return 2 * int((self.targets.orders >= self._step * degree).sum())

    def _sandwich(self, influence: dict[int, Array], summary: Summary, core: Array) -> tuple[Array, Array]:
        """The variances (2K,) of all the targets' parts, and the covariance of those at the rising places `core`.

            Cov = Σ_(d, d') A_d S_dd' A_d'ᵀ,     A_d = R_d G_d⁻¹,     S_dd' = Σ_settings φ_d φ_d'ᵀ Cov(Σt_d, Σt_d')

        S is measured from each setting's shots. Its blocks between different degrees vanish for a Gaussian state, but
        not for others: for a Fock state they cancel most of the variance. A_d has rows only for the last targets,
        those of at least its order, so rows are counted from the end.
        """
        variance, covariance = np.zeros(2 * len(self.targets.powers)), np.zeros((len(core), len(core)))
        core = core - len(variance)
        for high, upper in influence.items():
            for low in range(1, high + 1):
                lower, scatter = influence[low], self._matrix(summary[f"scatter/{low}/{high}"], high, low)
                of_core = lower[core[core >= -len(lower)]]
                for start in range(-len(upper), 0, ROWS_AT_ONCE):
                    rows = np.arange(start, min(start + ROWS_AT_ONCE, 0))
                    left = upper[rows] @ scatter
                    # The pair (low, high) stands for (high, low) too.
                    variance[rows] += (1 + (low < high)) * np.einsum("ij,ij->i", left, lower[rows])
                    # Within one degree, the columns from the diagonal on and their mirror image give all.
                    first, stop = np.searchsorted(core, [start, rows[-1] + 1])
                    column = len(core) - len(of_core) if low < high else first
                    block = left[core[first:stop] - start] @ of_core[len(of_core) - len(core) + column :].T
                    block[:, : stop - first] *= 1 if low < high else 0.5
                    covariance[first:stop, column:] += block
                    covariance[column:, first:stop] += block.T
        return variance, covariance

    def missing(self, powers: Array) -> str:
        """Which settings an undetermined moment needs."""
        order, modes = int(powers.sum()), self.facts.modes
        if self.facts.phase_averaged:
            return f"it needs up to {order // 2 + 1} values of each theta in [0, pi/2]"
        fewest = f"{max(powers) + 1} to " if max(powers) < order else ""
        phases = f"{fewest}{order + 1} distinct phases over half a turn"
        if modes == 1:
            return f"it needs {phases}"
        return (
            f"it needs {phases} in each of its modes and up to {order + 1} values of each theta over [0, pi), "
            f"or the {term_count(2 * modes, order)} settings of --design minimal --order {order}"
        )

    def _matrix(self, sums: Array, degree: int, other: int) -> Array:
        """Σ weight · φ φ'ᵀ, for the monomials φ and φ' of two degrees, from the sums of their products."""
        matrix = sums[polynomials.product_positions(self._variables, degree, other)]
        matrix *= self._norms[degree][:, None]
        matrix *= self._norms[other]
        return matrix

    def _sums(self, rows: Standardised, *, errors: bool) -> Summary:
        """Σ φ t (`response`), Σ φ φᵀ (`gram`) and, with `errors`, S (`scatter`), by degree.

        Products of monomials are monomials, so a matrix is kept as the sums of those; `_matrix` spreads them out.
        """
        summary: Summary = {}
        most = min(max((1 << 22) // term_count(self._variables + 1, len(self._degrees)), 256), 1 << 13)
        hermite = hermite_coefficients(np.zeros(1), np.ones(1), 1.0, self._order)[self._step :: self._step]
        for start in range(0, len(rows.mean), most):
            r, _, variance, powers = rows.take(slice(start, start + most))
            points = self._whitening @ r[: self._variables] ** self._step
            length = points.sum(axis=0) if self._step == 2 else np.einsum("is,is->s", points, points)
            points /= length ** (self._step / 2)
            # Where the whitening falls short, its variance `length` exceeds v, and t = (v/length)^(M/2) He_M(u).
            shortfall = self._by_order(np.sqrt(variance / length))
            # What it leaves of the weights 1/v^M, as far as each order's precision allows.
            w = np.minimum(self._by_order(np.maximum(length / variance, 1)), self._most_weight[:, None])
            expected = None
            if errors and self._expected and (powers[0] == 1).any():
                expected = polynomials.evaluated(self._expected, points) / shortfall
            totals, scatter = polynomial_sums(hermite, powers, expected)
            scale = w * shortfall
            weights = [(d, f"response/{d}", scale[d - 1] * totals[d - 1]) for d in self._degrees]
            weights += [(2 * d, f"gram/{d}", w[d - 1] * powers[0]) for d in self._degrees]
            for i, j in combinations_with_replacement(range(len(scale)), 2) if errors else ():
                weights.append((i + j + 2, f"scatter/{i + 1}/{j + 1}", scale[i] * scale[j] * scatter[i, j]))
            degrees, names, factors = zip(*sorted(weights, key=lambda entry: entry[0]), strict=True)
            sums = polynomials.monomial_sums(points, np.array(factors), list(degrees))
            add_into(summary, dict(zip(names, sums, strict=True)))
        return summary

    def _by_order(self, base: Array) -> Array:
        """base^M (degrees, S) for the order M of each degree."""
        return np.array(list(accumulate([base**self._step] * len(self._degrees), np.multiply)))

    def _readouts(self) -> tuple[dict[int, Array], Array]:
        """The targets as linear functions of each degree's polynomial in p, and their value for the model.

        Rows alternate between real and imaginary parts. A degree has rows only for targets of at least
        its order.
        """
        targets, variables, step = self.targets, self._variables, self._step
        rows: dict[int, list[Array]] = {degree: [] for degree in range(len(self._degrees) + 1)}
        gaussians = {s: self._gaussian_polynomials(s) for s in set(targets.ordering.tolist())}
        for degree, picker in self._pickers().items():
            ordering = np.repeat(targets.ordering[targets.orders == step * degree], 2)
            for lower in range(degree + 1):
                part = np.empty((len(picker), term_count(variables, lower)))
                for s, gaussian in gaussians.items():
                    chosen = picker[ordering == s]
                    if lower < degree:
                        chosen = chosen @ polynomials.multiplication(
                            gaussian[degree - lower], variables, degree - lower, lower
                        )
                    part[ordering == s] = math.comb(step * degree, step * lower) * chosen
                rows[lower].append(part)
        value = np.concatenate(rows.pop(0))[:, 0]
        return {d: np.concatenate(rows.pop(d)) for d in self._degrees}, value

    def _pickers(self) -> dict[int, Array]:
        """For each degree, the rows that read its targets off a polynomial's coefficients.

        2^(M/2) E[h_M] = Σ M!/(m! n!) conj(z)^m z^n C_mn, and p is the whitened r = (Re z, −Im z).
        """
        modes, pickers = self.facts.modes, {}
        change = np.eye(modes) if self._step == 2 else np.kron([[0.5, 0.5], [-0.5j, 0.5j]], np.eye(modes))
        for degree, matrix in enumerate(polynomials.substitution(self._whitening @ change, len(self._degrees))):
            powers = self.targets.powers[self.targets.orders == self._step * degree]
            if len(powers):
                place, rows = position(powers[:, : self._variables]), np.empty((len(powers), 2, len(matrix)))
                rows[:, 0] = matrix.real.T[place]
                rows[:, 1] = matrix.imag.T[place]
                rows *= (2 ** (self._step * degree / 2) / multinomials(powers))[:, None, None]
                pickers[degree] = rows.reshape(2 * len(rows), -1)
        return pickers

    def _gaussian_polynomials(self, ordering: float) -> list[Array]:
        """By degree, the coefficients in p of the model's s-ordered moments: g_(k+1) = μ g_k + k (v − s'/2) g_(k−1)."""
        model, variables = self.facts.model, self._variables
        excess = model.covariance - np.diag(np.resize(self.facts.detector.orderings(ordering), len(model.mean))) / 2
        inverse = np.linalg.inv(self._whitening)
        levels = [np.ones(1)]
        for k in range(len(self._degrees)):
            if self._step == 2:
                linear = np.diag(excess)[:variables] @ inverse
                levels.append((2 * k + 1) * polynomials.multiplication(linear, variables, 1, k) @ levels[k])
                continue
            levels.append(polynomials.multiplication(model.mean @ inverse, variables, 1, k) @ levels[k])
            if k:
                quadratic = (inverse.T @ excess @ inverse * (2 - np.eye(variables)))[np.triu_indices(variables)]
                levels[-1] += k * polynomials.multiplication(quadratic, variables, 2, k - 1) @ levels[k - 1]
        return levels
