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
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Facts, Summary, add_into, batches, runs
from mmtomo_cli.summaries.power_sums import Standardised

STRETCHES = 256
CLASSES = 64
PHASE_READINGS = 3
WANDERERS = ("offset", "gain", "phase")
FAR_OUT = 6.0
"""Records beyond this many standard deviations are counted apart, in bins of a quarter octave."""
FAR_BINS = 64

_BATCH_ELEMENTS = 1 << 20


class _RowSums(NamedTuple):
    """For each of S rows: its count n (S,), the sums e = (Σe₁, Σe₂) and ee = (Σe₁², Σe₁e₂, Σe₂²), and φ₁ and φ₂."""

    n: Array
    e: Array
    ee: Array
    phi: tuple[Array, Array]

    def by_class(self, member: Array) -> Array:
        """(CLASSES, 6 + terms): the totals of n, e, ee, n φ₁ and n φ₂ over the rows that are `member` of each class."""
        columns = [self.n, *self.e, *self.ee, *(self.phi[0] * self.n), *(self.phi[1] * self.n)]
        return np.array([np.bincount(member, column, CLASSES) for column in columns]).T

    def of_state(self, *, gram: bool) -> Summary:
        """The regression on the state's own terms, for each degree: Σ φ e and, with `gram`, G = Σ φ φᵀ."""
        sums = {f"response/{degree}": phi @ self.e[degree] for degree, phi in enumerate(self.phi)}
        for degree, phi in enumerate(self.phi if gram else ()):
            weighted = phi * np.sqrt(self.n)
            sums[f"gram/{degree}"] = weighted @ weighted.T
        return sums

    def of_steady_probes(self, h: Array, name: str = "steady") -> Summary:
        """R (K,), H (K, K) and Φ (K, terms) over the whole run, for K probes h (K, 2, S)."""
        flat, weighted = h.reshape(len(h), -1), h * self.n
        return {
            f"{name}/R": flat @ self.e.ravel(),
            f"{name}/H": weighted.reshape(len(h), -1) @ flat.T,
            f"{name}/terms": np.hstack([weighted[:, degree] @ phi.T for degree, phi in enumerate(self.phi)]),
        }

    def by_stretch(self, h: Array, stretch: Array) -> Summary:
        """For each stretch and W probes h (W, 2, S): its records, R (W,), H and the scatter (W, W), and Φ by degree."""
        h, ee, size = h.swapaxes(0, 1), self.ee, len(h)
        # For each degree, the rows (2, 1 + 2W, S) whose products with h are its parts of R, H and the scatter.
        left = np.empty((2, 1 + 2 * size, len(stretch)))
        left[:, 0] = self.e
        weighted = np.multiply(h, self.n, out=left[:, 1 : 1 + size])
        for degree in range(2):
            left[degree, 1 + size :] = h[0] * ee[degree] + h[1] * ee[degree + 1]
        products = np.zeros((STRETCHES, 2, 1 + 2 * size, size))
        terms = [np.zeros((STRETCHES, size, len(phi))) for phi in self.phi]
        for run in runs(stretch):
            k = stretch[run.start]
            products[k] = left[..., run] @ h[..., run].swapaxes(1, 2)
            for degree, phi in enumerate(self.phi):
                terms[degree][k] = weighted[degree, :, run] @ phi[:, run].T
        response, weight, scatter = np.split(products[:, 0] + products[:, 1], [1, 1 + size], axis=1)
        sums = {"records": np.bincount(stretch, self.n, STRETCHES), "R": response[:, 0], "H": weight}
        sums |= {"scatter": scatter, "terms/0": terms[0], "terms/1": terms[1]}
        return {f"stretch/{key}": value for key, value in sums.items()}


def _phase_readings(settings: Settings) -> list[Array]:
    """ψ (N, S) as recorded, within [0, 2π) and within [−π, π). A wrong scale, ψ → (1 + a) ψ, has the probe ψ · turn.

    That is a sawtooth that jumps where the scan starts again, which wrapped phases do not say.
    """
    psi = np.zeros((settings.modes, len(settings))) if settings.psi is None else settings.psi.T
    return [psi, *(psi - 2 * np.pi * np.floor((psi - lowest + 1e-9) / (2 * np.pi)) for lowest in (0, -np.pi))]


def concentration(r: Array) -> Array:
    """Σ|z_j|⁴ (S,) of directions r (S, 2N): 1 for one pixel and 1/2 for two. A shaper's LO power varies with it."""
    return np.asarray(((r**2).reshape(len(r), 2, -1).sum(axis=1) ** 2).sum(axis=1))


class ConsistencySums:
    """With more than `most_terms` entries in the covariance, only the means are checked.

    sizes: the lengths of φ₁ and φ₂. Phase-averaged data have no φ₁, and φ₂ = the model's variances · u²/v.
    whitening: stands in for V^(1/2), which changes no test. It is that of a fit that sums G, so G is not summed here.
    """

    def __init__(self, facts: Facts, most_terms: int, whitening: Array | None = None) -> None:
        self.facts, modes = facts, facts.modes
        values, vectors = np.linalg.eigh(facts.model.covariance)
        self._own_gram = whitening is None
        self._whitening = (vectors * np.sqrt(values)) @ vectors.T if whitening is None else whitening
        quadratic = modes if facts.phase_averaged else modes * (2 * modes + 1)
        self.sizes = (0 if facts.phase_averaged else 2 * modes, quadratic if quadratic <= most_terms else 0)
        self._planes = np.random.default_rng(0).standard_normal((int(math.log2(CLASSES)), 2 * modes))
        if facts.phase_averaged:
            self._planes = self._planes[:, :modes] - self._planes[:, :modes].mean(axis=1, keepdims=True)

    def summarise(self, rows: Rows, start: int | None) -> Summary:
        """`start` is the number of the first record, or None if the run's length is unknown. Outliers may be in."""
        pieces, stretch = (rows, np.zeros(len(rows), np.intp)) if start is None else self.cut(rows, start)
        pieces, kept = pieces.drop_outliers(self.facts.reach * self.facts.detector.gain)
        return self.of_pieces(pieces, stretch[kept], Standardised.of(pieces, self.facts, 2)) if len(pieces) else {}

    def cut(self, rows: Rows, start: int) -> tuple[Rows, Array]:
        """The records from number `start` on, in rows that each lie within one stretch of the run; and that stretch."""
        edges = np.arange(1, STRETCHES) * self.facts.records // STRETCHES - start
        pieces = rows if rows.shots == 1 else rows.cut(edges[(edges > 0) & (edges < len(rows.x))])
        return pieces, np.searchsorted(edges, pieces.offsets[:-1], side="right")

    def of_pieces(self, pieces: Rows, stretch: Array, standardised: Standardised) -> Summary:
        """The sums of rows that have been `cut`, and hold no outlier."""
        summary: Summary = {}
        most = min(max(_BATCH_ELEMENTS // sum(self.sizes), 256), 1 << 13)
        for part in batches(pieces.offsets, most):
            add_into(summary, self._sums(pieces.take(part), stretch[part], standardised.take(part)), "check/")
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

    def vacuum_responses(self) -> Array:
        """Rows (D, terms) whose outer products are the variance that the settings' own vacuums add to Σ φ e."""
        if (noise := self.facts.vacuum_noise) is None:
            return np.zeros((0, sum(self.sizes)))
        r, model = noise.direction, self.facts.model
        variance = ((r @ model.covariance) * r).sum(axis=1)
        first, second = (noise.records * phi for phi in self._terms(r.T, variance))
        # As for the probes of gain and offset, with y uncertain by the factor 1 ± ε/2 and the offset ±δ/√η.
        gain = (
            np.vstack([first * (r @ model.mean) / np.sqrt(variance), second * math.sqrt(2)]) * noise.variance_error / 2
        )
        offset = np.vstack([first, 0 * second]) * noise.mean_error / (self.facts.detector.gain * np.sqrt(variance))
        return np.vstack([gain.T, offset.T[noise.mean_error > 0]])

    def _sums(self, rows: Rows, stretch: Array, standardised: Standardised) -> Summary:
        """The sums of S rows, each within one `stretch` (S,) of the run.

        φ and h depend on the setting alone, so a row enters only by its count n and the sums of its residuals.
        """
        r, mean, variance, powers = standardised
        deviation, (n, m1, m2, m3, m4) = np.sqrt(variance), powers[:5]
        # Where only the means are checked, e₂ and h₂ count as zero.
        used = bool(self.sizes[1])
        row = _RowSums(
            n=n,
            e=np.array([m1, used * (m2 - n) / math.sqrt(2)]),
            ee=np.array([m2, used * (m3 - m1) / math.sqrt(2), used * (m4 - 2 * m2 + n) / 2]),
            phi=self._terms(r, variance),
        )

        # The probes (2, S): the change of E[e₁] and E[e₂] under y → y + a, y → (1 + a) y and ψ_j → ψ_j + a, over a.
        offset = np.array([1 / deviation, np.zeros(len(rows))])
        gain = np.array([mean / deviation, np.full(len(rows), used * math.sqrt(2))])
        turns = self._turns(r, variance) * np.array([1, used])[:, None]
        steady = np.concatenate([offset[None], *(turns * psi[:, None] for psi in _phase_readings(rows.settings))])
        wanderers = np.array([offset, gain, turns.sum(axis=0)])
        return {
            "far": self._far(rows, mean, deviation) if (m4 > FAR_OUT**4).any() else np.zeros(FAR_BINS),
            "classes": row.by_class(self._classes(rows.settings, r)),
            **row.of_state(gram=self._own_gram),
            **row.of_steady_probes(steady),
            **row.of_steady_probes(gain[None] * concentration(r.T), "power"),
            **row.by_stretch(wanderers, stretch),
        }

    def _far(self, rows: Rows, mean: Array, deviation: Array) -> Array:
        """The histogram (FAR_BINS,) of the records that are far out."""
        centre, limit = self.facts.detector.gain * mean, FAR_OUT * self.facts.detector.gain * deviation
        ends = np.array([extreme.reduceat(rows.x, rows.offsets[:-1]) for extreme in (np.minimum, np.maximum)])
        reaching = np.flatnonzero(np.abs(ends - centre).max(axis=0) > limit)
        chosen = rows.take(reaching)
        ratio = np.abs(chosen.x - chosen.each_shot(centre[reaching])) / chosen.each_shot(limit[reaching])
        return np.bincount((4 * np.log2(ratio[ratio > 1])).astype(int).clip(max=FAR_BINS - 1), None, FAR_BINS) * 1.0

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

    def _classes(self, settings: Settings, r: Array) -> Array:
        """One mode's phase in equal steps; for several, on which side of a few fixed planes a setting lies."""
        if settings.modes == 1 and settings.psi is not None:
            return np.floor(settings.psi[:, 0] * (CLASSES / 2 / np.pi) + 0.382).astype(np.intp) % CLASSES
        sides = self._planes @ (r[: settings.modes] ** 2 if settings.psi is None else r) > 1e-9
        return np.asarray(2.0 ** np.arange(len(sides)) @ sides, np.intp)
