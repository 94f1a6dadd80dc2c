"""The sums behind the checks of fit. They take the records in the order measured.

With the Gaussian model's mean μ and variance v at its setting, each record gives two residuals,

    e₁ = (y − μ)/√v,     e₂ = (e₁² − 1)/√2.

For any state whatever, E[e₁] is linear and E[e₂] quadratic in the whitened direction p = V^(1/2) r/√v. So they are
regressed on φ₁ = p and φ₂ = the products of two p. A *probe* is a further regressor h = (h₁, h₂), which a state has
no use for. Its sums are

    R = Σ h·e,     H = Σ h·h,     Φ = Σ (h₁ φ₁, h₂ φ₂).

The probes are classes of neighbouring settings, and what each usual fault does to μ and v, stretch by stretch.
Those of a stretch also have their scatter, Σ (h·e)(h'·e).
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Facts, Summary, add_into, batches
from mmtomo_cli.summaries.power_sums import power_sums

STRETCHES = 256
CLASSES = 64
PHASE_READINGS = 3
WANDERERS = ("offset", "gain", "phase")
FAR_OUT = 6.0
"""Records beyond this many standard deviations are counted apart, in bins of a quarter octave."""
FAR_BINS = 64

_BATCH_ELEMENTS = 1 << 20


class ConsistencySums:
    """With more than `most_terms` entries in the covariance, only the means are checked.

    sizes: the lengths of φ₁ and φ₂. Phase-averaged data have no φ₁, and φ₂ = the model's variances · u²/v.
    """

    def __init__(self, facts: Facts, most_terms: int) -> None:
        self.facts, modes = facts, facts.modes
        values, vectors = np.linalg.eigh(facts.model.covariance)
        self._whitening = (vectors * np.sqrt(values)) @ vectors.T
        quadratic = modes if facts.phase_averaged else modes * (2 * modes + 1)
        self.sizes = (0 if facts.phase_averaged else 2 * modes, quadratic if quadratic <= most_terms else 0)
        self._planes = np.random.default_rng(0).standard_normal((int(math.log2(CLASSES)), 2 * modes))
        if facts.phase_averaged:
            self._planes = self._planes[:, :modes] - self._planes[:, :modes].mean(axis=1, keepdims=True)

    def summarise(self, rows: Rows, start: int | None) -> Summary:
        """`start` is the number of the first record, or None if the run's length is not known. Wild ones may be in."""
        stretch = np.zeros(len(rows), np.intp)
        if start is not None:
            edges = np.arange(1, STRETCHES) * self.facts.records // STRETCHES - start
            rows = rows if rows.shots == 1 else rows.cut(edges[(edges > 0) & (edges < len(rows.x))])
            stretch = np.searchsorted(edges, rows.offsets[:-1], side="right")
        limit = self.facts.reach * self.facts.detector.gain
        if max(rows.x.max(), -rows.x.min()) > limit:
            inside = np.abs(rows.x) <= limit
            rows, stretch = rows.keep_shots(inside), stretch[rows.row_sums(1 * inside) > 0]
        summary: Summary = {}
        most = min(max(_BATCH_ELEMENTS // sum(self.sizes), 256), 1 << 13)
        for part in batches(rows.offsets, most) if len(rows) else ():
            add_into(summary, self._sums(rows.take(part), stretch[part]), "check/")
        return summary

    def unwhitened(self, coefficients: Array) -> dict[int, Array]:
        """Coefficients (D, terms) of e₁ and e₂ as changes of E[y] and E[(y − μ)²]: polynomials in r, or in u²."""
        first, second = np.hsplit(coefficients, [self.sizes[0]])
        if self.facts.phase_averaged:
            return {2: math.sqrt(2) * second * np.diag(self.facts.model.covariance)[: self.facts.modes]}
        changes = {1: first @ self._whitening}
        if self.sizes[1]:
            changes[2] = math.sqrt(2) * second @ polynomials.substitution(self._whitening, 2)[2]
        return changes

    def _sums(self, rows: Rows, stretch: Array) -> Summary:
        settings, count = rows.settings, rows.settings.count.astype(float)
        r = np.ascontiguousarray(settings.directions.T)
        mean, variance = self.facts.model.predict(settings)
        deviation = np.sqrt(variance)
        (m1, m2, m3, m4), far = self._powers(rows, mean, deviation)
        used = bool(self.sizes[1])
        # Σe₁ and Σe₂ (2, S), then Σe₁², Σe₁e₂ and Σe₂² (3, S).
        e = np.array([m1, used * (m2 - count) / math.sqrt(2)])
        squares = np.array([m2, used * (m3 - m1) / math.sqrt(2), used * (m4 - 2 * m2 + count) / 2])
        terms = self._terms(r, variance)

        member = self._classes(settings)
        classes, member = np.unique(member, return_inverse=True)
        in_class = 1.0 * (member == np.arange(len(classes))[:, None])
        summary = {"classes": np.zeros((CLASSES, 6 + sum(self.sizes))), "far": far}
        summary["classes"][classes] = in_class @ np.vstack([count, e, squares, *(t * count for t in terms)]).T
        for degree, own in enumerate(terms):
            scaled = own * np.sqrt(count)
            summary[f"gram/{degree}"], summary[f"response/{degree}"] = scaled @ scaled.T, own @ e[degree]

        offset = np.array([1 / deviation, 0 * deviation])
        gain = np.array([mean / deviation, np.full(len(rows), used * math.sqrt(2))])
        turns = self._turns(r, variance) * np.array([1, used])[:, None]
        # A wrong scale shows as a sawtooth that jumps where the scan starts again, which wrapped phases do not say.
        psi = np.zeros(r[: settings.modes].shape) if settings.psi is None else settings.psi.T
        wrapped = [psi - 2 * np.pi * np.floor((psi - lowest + 1e-9) / (2 * np.pi)) for lowest in (0, -np.pi)]
        steady = np.concatenate([offset[None], *(turns * reading[:, None] for reading in (psi, *wrapped))])
        flat = steady.reshape(len(steady), -1)
        summary["steady/R"], summary["steady/H"] = flat @ e.ravel(), (flat * np.tile(count, 2)) @ flat.T
        summary["steady/terms"] = np.hstack([(steady[:, d] * count) @ own.T for d, own in enumerate(terms)])

        h1, h2 = np.array([offset, gain, turns.sum(axis=0)]).transpose(1, 0, 2)
        h11, h12, h22 = h1[:, None] * h1, h1[:, None] * h2, h2[:, None] * h2
        each = {
            "records": count,
            "R": h1 * e[0] + h2 * e[1],
            "H": (h11 + h22) * count,
            "scatter": h11 * squares[0] + (h12 + h12.transpose(1, 0, 2)) * squares[1] + h22 * squares[2],
            "terms/0": (h1 * count)[:, None] * terms[0],
            "terms/1": (h2 * count)[:, None] * terms[1],
        }
        starts = np.flatnonzero(np.diff(stretch, prepend=-1))
        for key, values in each.items():
            summary[f"stretch/{key}"] = np.zeros((STRETCHES, *values.shape[:-1]))
            summary[f"stretch/{key}"][stretch[starts]] = np.moveaxis(np.add.reduceat(values, starts, axis=-1), -1, 0)
        return summary

    def _powers(self, rows: Rows, mean: Array, deviation: Array) -> tuple[Array, Array]:
        """Σ e₁^k (4, S) for k = 1 … 4, and the histogram (FAR_BINS,) of the records that are far out."""
        detector, far = self.facts.detector, np.zeros(FAR_BINS)
        sums = power_sums(rows, detector, mean, deviation, 2)[1:]
        centre, limit = detector.gain * mean, FAR_OUT * detector.gain * deviation
        if (sums[3] > FAR_OUT**4).any():
            ends = np.array([extreme.reduceat(rows.x, rows.offsets[:-1]) for extreme in (np.minimum, np.maximum)])
            reaching = np.flatnonzero(np.abs(ends - centre).max(axis=0) > limit)
            chosen = rows.take(reaching)
            ratio = np.abs(chosen.x - chosen.each_shot(centre[reaching])) / chosen.each_shot(limit[reaching])
            far += np.bincount((4 * np.log2(ratio[ratio > 1])).astype(int).clip(max=FAR_BINS - 1), None, FAR_BINS)
        return sums, far

    def _terms(self, r: Array, variance: Array) -> tuple[Array, Array]:
        """φ₁ and φ₂, each (terms, S)."""
        p = self._whitening @ r / np.sqrt(variance)
        if self.facts.phase_averaged:
            return p[:0], p[: self.facts.modes] ** 2
        return p, polynomials.monomials(p, 2)[2] if self.sizes[1] else p[:0]

    def _turns(self, r: Array, variance: Array) -> Array:
        """(N, 2, S): what one radian more of each ψ_j adds to E[e₁] and E[e₂], ∂μ/√v and ∂v/(√2 v)."""
        model, (cos, sin) = self.facts.model, np.vsplit(r, 2)
        mean_x, mean_p = np.vsplit(model.mean[:, None], 2)
        pulled_x, pulled_p = np.vsplit(model.covariance @ r, 2)
        of_mean = (mean_p * cos - mean_x * sin) / np.sqrt(variance)
        of_variance = math.sqrt(2) * (pulled_p * cos - pulled_x * sin) / variance
        return np.stack([of_mean, of_variance], axis=1) * (not self.facts.phase_averaged)

    def _classes(self, settings: Settings) -> Array:
        """One mode's phase in equal steps; for several, on which side of a few fixed planes a setting lies."""
        if settings.modes == 1 and settings.psi is not None:
            return np.floor(settings.psi[:, 0] * (CLASSES / 2 / np.pi) + 0.382).astype(np.intp) % CLASSES
        points = settings.directions[:, : settings.modes] ** 2 if settings.psi is None else settings.directions
        return np.asarray((points @ self._planes.T > 1e-9) @ (1 << np.arange(len(self._planes))))
