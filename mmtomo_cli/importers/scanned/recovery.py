"""From the binned records to the phase of each, in four steps: rhythm, rough path, fit, and held-out fit.

The residuals then say how far to trust the recovered phase.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.scanned.breaks import oriented, slow_crest, split, step, with_jump_named
from mmtomo_cli.importers.scanned.fringe import FOLDS, Bins, Fringe, Rhythm
from mmtomo_cli.importers.scanned.sweeps import Break, Linearised, Sweep, held_out
from mmtomo_cli.importers.scanned.tracking import BINS_PER_CYCLE, track
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW, FAULT_SIGMAS
from mmtomo_cli.kernels.noise import chi_square_tail

AVERAGE_INSTEAD = "if the state does not depend on the phase, give --phase-averaged in place of --scanned"

# The fit's bins are up to this many times shorter than the rough path's, so the phase hardly moves within one.
_SUBDIVISIONS = 8
# Noise added, as a share of X's variance, while the path is rough. It widens dips that a rough path would miss.
_BLUR = 0.04
# The bins on which the fringe is first learnt.
_LEARNING_BINS = 400
# Beside a break, at least this many of the rough path's bins are left out, and at least as many records as
# fix a phase to 0.15 rad.
_MARGIN_BINS, _MARGIN_INFORMATION = 2, 1 / 0.15**2
_FIT_STEPS = 2
# A rough path needs a bin of every fold at each of its steps, and may lose its way if a cycle tells fewer nats.
SHORTEST_CYCLE, _FAINT, _SEVERAL = BINS_PER_CYCLE * FOLDS, 5.0, 3
# Radians, rms: it lowers the variance's swing by 4%. A sine over little more than a cycle loses half of its records.
_WORST_ERROR, _LEAST_KEPT = 0.15, 0.35
# A path that allows for 0.1 rad of jitter is tried if the first shows 0.02 rad or keeps under 55% of the records.
# It is taken if it finds twice that jitter and keeps 8% more of them.
_SUPPLE, _SOME_JITTER, _MOST_KEPT, _WORTHWHILE = 0.1, 0.02, 0.55, 0.08
_SECTORS = 12
# The leading moment's rms departure from any state's fringe, relative; and a wobble's amplitude, in radians.
_DOUBTFUL_MISFIT, _DOUBTFUL_WOBBLE = 0.01, 0.02
# Over fewer cycles than this, a phase ramp's own bend resembles a wobble.
_LONG_SWEEP = 1.5


@dataclass(frozen=True)
class Stretch:
    """Records `first` to `stop`. Their phase is a Legendre series in (index − middle)/half, one for each fold."""

    first: int
    stop: int
    middle: float
    half: float
    coefficients: Array

    def phases(self, index: Array) -> Array:
        """ψ for records of this stretch. One that lies between two has the fold of the nearer."""
        basis = legendre.legvander((index - self.middle) / self.half, len(self.coefficients) - 1)
        return np.einsum("rc,cr->r", basis, self.coefficients[:, np.rint(index).astype(int) % FOLDS])


@dataclass(frozen=True)
class Recovered:
    """The phase, and how far to trust it.

    travels: the phase that each sweep, or part of a long one, covers.
    error: the rms scatter of the fit, in radians. jitter: the rms of what moves too fast for it; 0 if none shows.
    misshapen: the leading moment's fringe is not that of any state, or the phase was bent to make it so.
    """

    stretches: list[Stretch]
    breaks: list[Break]
    travels: Array
    error: float
    jitter: float
    misshapen: bool
    rhythm: Rhythm

    @property
    def kept(self) -> int:
        """The records that have a phase."""
        return sum(stretch.stop - stretch.first for stretch in self.stretches)


def too_fast(rhythm: Rhythm, needed: float, stride: int, name: str) -> DataError:
    """The refusal of a cycle with too few records, of which the fit takes every `stride`-th."""
    correlated = f", as they are correlated over {stride}" * (stride > 1)
    in_parts = ", or convert so long a run in parts" * (rhythm.cycle >= SHORTEST_CYCLE and rhythm.strength >= _FAINT)
    return DataError(
        f"{name}: the sweep is too fast: a cycle of the fringe holds about {rhythm.cycle * stride:,.0f} records, and "
        f"{needed * stride:,.0f} are needed to follow it{correlated}; sweep more slowly{in_parts}"
    )


def recover(folds: Bins, seams: Array, records: int, stride: int, name: str, rough: bool) -> Recovered:
    """The phase of the records behind the bins. `seams` are the records at which a new file starts.

    A `rough` phase allows for jitter, and is not checked.
    """
    rhythms = [it for it in Rhythm.of_moments(folds.pooled()) if it]
    if not rhythms:
        raise DataError(
            f"{name}: neither the running mean nor the running variance changes beyond its noise, so no phase can be "
            f"recovered; {AVERAGE_INSTEAD}. If it does, the sweep is too fast or did not run"
        )
    # The moment that tells more leads.
    rhythm = max(rhythms, key=lambda it: it.harmonic**2 * it.strength / it.cycle)
    shortest = rhythm.cycle / BINS_PER_CYCLE / (folds.size * FOLDS)
    if shortest < 1:
        raise too_fast(rhythm, max(1 / shortest, _FAINT / rhythm.strength) * rhythm.cycle, stride, name)
    # Files shorter than a cycle can only be pieces of one run.
    seams = seams[np.diff(seams, prepend=0) > rhythm.cycle]
    folds = folds.merged(math.ceil(shortest / _SUBDIVISIONS))

    if rough:
        return _follow(folds, rhythm, seams, records, name, _SUPPLE)

    # A stiff path finds the breaks best. But jitter makes it lose its way, and then leave out or hide the worst.
    def supple(kept: float) -> Recovered | None:
        with suppress(DataError):
            found = _follow(folds, rhythm, seams, records, name, _SUPPLE)
            if found.jitter > 2 * _SOME_JITTER and found.kept > kept + _WORTHWHILE * records:
                return found
        return None

    try:
        stiff = _follow(folds, rhythm, seams, records, name, jitter=0.0)
        doubtful = stiff.jitter > _SOME_JITTER or stiff.kept < _MOST_KEPT * records
        return _sound((supple(stiff.kept) if doubtful else None) or stiff, records, name)
    except DataError:
        if rhythm.strength < _FAINT and records > _SEVERAL * rhythm.cycle:
            raise too_fast(rhythm, rhythm.cycle * _FAINT / rhythm.strength, stride, name) from None
        if found := supple(0):
            return _sound(found, records, name)
        raise


def _sound(found: Recovered, records: int, name: str) -> Recovered:
    if found.error > _WORST_ERROR:
        raise DataError(
            f"{name}: X depends too little on the phase, which it fixes only to {found.error:.2f} rad; "
            f"sweep more slowly, or {AVERAGE_INSTEAD}"
        )
    if found.kept < _LEAST_KEPT * records:
        raise DataError(
            f"{name}: only {found.kept / records:.0%} of the records lie in steady sweeps; keep only the "
            f"part that was swept, sweep over more turns, or {AVERAGE_INSTEAD}"
        )
    return found


def _follow(folds: Bins, rhythm: Rhythm, seams: Array, records: int, name: str, jitter: float) -> Recovered:
    bins = folds.pooled()
    factor = round(rhythm.cycle / BINS_PER_CYCLE / bins.size)
    coarse = bins.merged(factor).blurred(_BLUR)
    rough, margin = _rough_sweeps(coarse, rhythm, seams // coarse.size, name, jitter)
    sweeps = [part for sweep in rough for part in sweep.on_finer_bins(factor).in_parts(rhythm.period)]

    sweeps, fringe = _fitted(sweeps, bins.blurred(_BLUR), rhythm)
    sweeps, fringe = _fitted(sweeps, bins, rhythm)
    # Slow turns distort the fringe, so they go first.
    for find in () if jitter else (slow_crest, step):
        sweeps = [part for sweep in sweeps for part in split(sweep, find, bins, fringe, rhythm, margin * factor)]
        _require_a_cycle(sweeps, rhythm, name)
        sweeps, fringe = _fitted(sweeps, bins, rhythm)
    sweeps[1:] = [with_jump_named(last, sweep, bins, fringe, rhythm) for last, sweep in pairwise(sweeps)]
    sweeps, fringe = _fitted(oriented(sweeps, bins, fringe, rhythm.harmonic), bins, rhythm)

    # By convention the first sweep rises, and starts within the first cycle.
    sign, zero = math.copysign(1, sweeps[0].travel), fringe.zero(rhythm.harmonic)
    zero += sign * rhythm.period * math.floor(sign * (sweeps[0].psi[0] - zero) / rhythm.period)
    stretches, variances = [], []
    for sweep, following in zip(sweeps, [*sweeps[1:], None], strict=True):
        coefficients, first, stop = held_out(sweep, folds, fringe)
        coefficients[0] -= zero
        first = 0 if sweep.after is Break.NONE else first
        stop = len(sweep.psi) if following and following.after is Break.NONE else stop
        # The jackknife's variance, for a fit to all folds but one.
        variances.append(FOLDS * (sweep.basis(sweep.degree)[first:stop] @ coefficients).var(axis=1))
        half = len(sweep.psi) * bins.size / 2
        ends = (sweep.first + first) * bins.size, (sweep.first + stop) * bins.size
        # The few records past the last whole bin belong to a sweep that reaches it.
        last = records if sweep.first + stop == len(bins) // factor * factor else ends[1]
        stretches.append(Stretch(ends[0], last, sweep.first * bins.size + half - 0.5, half, sign * coefficients))
    index, psi = _joined(sweeps)
    return Recovered(
        stretches,
        [sweep.after for sweep in sweeps[1:] if sweep.after is not Break.NONE],
        np.abs([sweep.travel for sweep in sweeps]),
        math.sqrt(np.concatenate(variances).mean()),
        _fast_jitter(folds[index], psi, fringe),
        _misfits(bins[index], psi, fringe, rhythm.harmonic) or _wobbles(sweeps, bins, fringe, rhythm),
        rhythm,
    )


def _joined(sweeps: list[Sweep]) -> tuple[Array, Array]:
    """The bins that the sweeps cover, and the phase in each."""
    return np.concatenate([np.arange(it.first, it.stop) for it in sweeps]), np.concatenate([it.psi for it in sweeps])


def _fringe_of(sweeps: list[Sweep], bins: Bins) -> Fringe:
    index, psi = _joined(sweeps)
    return Fringe.fit(bins[index], psi)


def _require_a_cycle(sweeps: list[Sweep], rhythm: Rhythm, name: str) -> list[Sweep]:
    """The sweeps that pass both crests of the fringe. Without one, its height and the phase's range trade off."""
    whole = [sweep for sweep in sweeps if abs(sweep.travel) >= 0.9 * rhythm.period]
    if not whole:
        raise DataError(
            f"{name}: the running {'mean' if rhythm.harmonic == 1 else 'variance'} changes, but no steady sweep "
            "takes it through a whole cycle; sweep over more than 2π, "
            f"{'look for hum or a wandering zero, ' * (rhythm.harmonic == 1)}or {AVERAGE_INSTEAD}"
        )
    return whole


def _rough_sweeps(bins: Bins, rhythm: Rhythm, seams: Array, name: str, jitter: float) -> tuple[list[Sweep], int]:
    """The sweeps, and the margin that they leave beside a break. Path and fringe improve each other in turn."""

    def follow(bins: Bins, fringe: Fringe, seams: Array) -> tuple[list[Sweep], int]:
        needed = _MARGIN_INFORMATION / (bins.size * fringe.mean_information)
        margin = max(_MARGIN_BINS, math.ceil(needed))
        sweeps = track(bins, fringe, rhythm, seams, jitter, margin)
        if not sweeps:
            _require_a_cycle(sweeps, rhythm, name)
        return sweeps, margin

    start = max(len(bins) - _LEARNING_BINS, 0) // 2
    sample = bins[start : start + _LEARNING_BINS]
    alone = rhythm.alone(sample)
    sweeps, _ = follow(alone, rhythm.first_fringe(alone), seams - start)
    sweeps, _ = follow(alone, _fringe_of(sweeps, alone), seams - start)
    # One moment cannot orient the sweeps, so the other is learnt on a single one. The longest may hide a turn.
    whole = sorted(_require_a_cycle(sweeps, rhythm, name), key=lambda sweep: abs(sweep.travel))
    fringe = _fringe_of([whole[(len(whole) - 1) // 2]], sample)
    sweeps, _ = follow(sample, fringe, seams - start)
    return follow(bins, _fringe_of(oriented(sweeps, sample, fringe, rhythm.harmonic), sample), seams)


def _fitted(sweeps: list[Sweep], bins: Bins, rhythm: Rhythm) -> tuple[list[Sweep], Fringe]:
    for _ in range(_FIT_STEPS):
        fringe = _fringe_of(sweeps, bins)
        sweeps = [Linearised(sweep, bins, fringe, rhythm.period).improved for sweep in sweeps]
    return sweeps, _fringe_of(sweeps, bins)


def _fast_jitter(folds: Bins, psi: Array, fringe: Fringe) -> float:
    """Two folds share no noise, so the product of their scores has the mean (information · error of phase)².

    Short spans see fast jitter, and long ones see faint jitter. The largest that is clear of zero counts.
    """
    score, information = fringe.score(folds, psi[:, None]), folds.size * fringe.information(psi)
    found = 0.0
    for span in (1, 4, 16):
        starts = np.arange(0, len(psi), span)
        summed = np.add.reduceat(score, starts)
        products = float(np.sum(summed.sum(axis=1) ** 2 - (summed**2).sum(axis=1)))
        per_square_radian = FOLDS * (FOLDS - 1) * float(np.sum(np.add.reduceat(information, starts) ** 2))
        if products > FAULT_SIGMAS * math.sqrt(2 * per_square_radian):
            found = max(found, math.sqrt(products / per_square_radian))
    return found


def _misfits(bins: Bins, psi: Array, fringe: Fringe, harmonic: int) -> bool:
    """Whether the leading moment's residuals differ between sectors of the way from one crest to the other."""
    residual = fringe.residuals(bins, psi)[harmonic - 1]
    way = np.arccos(np.cos(harmonic * (psi - fringe.zero(harmonic)))) / np.pi
    sector = np.minimum(way * _SECTORS, _SECTORS - 1).astype(int)
    squares = float(np.sum(np.bincount(sector, residual) ** 2 / np.maximum(np.bincount(sector), 1)))
    p_value = chi_square_tail(squares / residual.var(), _SECTORS)
    return p_value < FAULT_AMONG_MANY_BELOW and math.sqrt(squares / len(bins)) > _DOUBTFUL_MISFIT


def _wobbles(sweeps: list[Sweep], bins: Bins, fringe: Fringe, rhythm: Rhythm) -> bool:
    """Whether the phase has a term sin θ, clear of its error, where θ runs once round each cycle from a crest.

    A phase ramp knows nothing of the fringe, so this is zero unless the fit bends the phase to mimic a false crest.
    """
    pull = weight = 0.0
    for sweep in sweeps:
        cycles = abs(sweep.travel) / rhythm.period
        if cycles >= _LONG_SWEEP:
            root = np.sqrt(bins.size * fringe.information(sweep.psi))
            wave = root * np.sin(rhythm.harmonic * (sweep.psi - fringe.zero(rhythm.harmonic)))
            smooth = np.linalg.qr(root[:, None] * sweep.basis(3 + int(cycles)))[0]
            wave -= smooth @ (wave @ smooth)
            pull += float(wave @ (root * sweep.psi))
            weight += float(wave @ wave)
    return weight > 0 and abs(pull / weight) > max(_DOUBTFUL_WOBBLE, FAULT_SIGMAS * weight**-0.5)
