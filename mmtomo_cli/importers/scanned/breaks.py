"""The breaks that the rough path misses or mistakes, found with the precision of the fit.

At a crest of the fringe, turning back looks much like going on. A sharp turn near one shows only as a small step
in the phase, and a slow turn as a slow passage.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.scanned.fringe import Bins, Fringe, Rhythm
from mmtomo_cli.importers.scanned.sweeps import Break, Linearised, Sweep

# The χ² that a step must gain, and its least share of the misfit around it. Jitter makes steps pay too, but less.
_STEP_PRICE, _STEP_SHARE = 28.0, 0.4
# A passage is slow below this share of the top speed on either side. Then so much of a cycle goes, on each side.
_SLOW_PASSAGE, _AROUND_CREST = 0.62, 0.1
# At a turn the two sweeps meet within this share of a cycle, and fit within these nats of the best jump.
_MEETING, _JUMP_PRICE = 0.015, 10.0


Finder = Callable[[Sweep, Bins, Fringe, Rhythm], tuple[int, int] | None]
# Nats by which the records must prefer an orientation before it overrules the phase ramp.
_DECISIVE = 8.0


def split(sweep: Sweep, find: Finder, bins: Bins, fringe: Fringe, rhythm: Rhythm, margin: int) -> list[Sweep]:
    """The sweep, cut at every break that `find` sees, with `margin` bins left out on each side."""
    doubtful = find(sweep, bins, fringe, rhythm)
    if doubtful is None:
        return [sweep]
    before = sweep.part(0, max(doubtful[0] - margin, 0), sweep.after)
    after = sweep.part(doubtful[1] + margin, len(sweep.psi), Break.UNKNOWN)
    kept = [part for part in (before, after) if len(part.psi) > 3 and abs(part.travel) >= rhythm.period / 3]
    if len(kept) == 1:
        kept = [replace(kept[0], after=sweep.after)]
    kept = [Linearised(part, bins, fringe, rhythm.period).improved for part in kept]
    return [piece for part in kept for piece in split(part, find, bins, fringe, rhythm, margin)]


def slow_crest(sweep: Sweep, bins: Bins, fringe: Fringe, rhythm: Rhythm) -> tuple[int, int] | None:
    """The first and last bin around a crest that the sweep passes slowly, if there is one."""
    cycles = (sweep.psi - fringe.zero(rhythm.harmonic)) / rhythm.period
    speed = np.abs(np.gradient(cycles))
    for crest in np.flatnonzero(np.diff(np.floor(2 * cycles))).tolist():
        distance = np.abs(cycles - cycles[crest])
        beside = np.where(distance < 0.75, speed, 0)
        if speed[crest] < _SLOW_PASSAGE * min(beside[: crest + 1].max(), beside[crest:].max()):
            around = np.flatnonzero(distance < _AROUND_CREST)
            return int(around[0]), int(around[-1])
    return None


def step(sweep: Sweep, bins: Bins, fringe: Fringe, rhythm: Rhythm) -> tuple[int, int] | None:
    """The first and last bin at which the phase or its speed may step, if it does."""
    period = rhythm.period
    gain = _gains(Linearised(sweep, bins, fringe, period))
    if gain.max() < _STEP_PRICE:
        return None
    cycle = round(len(sweep.psi) * period / abs(sweep.travel))
    start = max(int(gain.argmax()) - cycle, 0)
    near = Linearised(sweep.part(start, start + 2 * cycle, sweep.after), bins, fringe, period)
    residual = near.pull / near.weight - near.improved.psi
    if _gains(near).max() < _STEP_SHARE * (near.weight @ residual**2 - len(residual)):
        return None
    likely = start + np.flatnonzero(gain[start : start + 2 * cycle] > gain.max() - _STEP_PRICE / 2)
    return int(likely[0]), int(likely[-1])


def _gains(fit: Linearised) -> Array:
    """For a step of the phase and its speed after each bin, the χ² that it gains over the best smooth fit."""
    time = np.linspace(-1, 1, len(fit.weight))[:, None]

    def until(values: Array) -> tuple[Array, Array]:
        """For each bin τ, the sums over t ≤ τ of the values times 1 (the step) and times t − τ (the kink)."""
        total = np.cumsum(values, axis=0)
        return total, np.cumsum(time * values, axis=0) - time * total

    def less_fitted(whole: Array, one: Array, other: Array) -> Array:
        return whole - np.cumsum(one * other, axis=1)

    weight = fit.weight[:, None]
    (step, kink), (step_step, step_kink) = until(weight * fit.directions), until(weight)
    kink_kink = until(time * weight)[1] - time * step_kink
    step_pull, kink_pull = until(fit.pull[:, None])
    a, b = less_fitted(step_step, step, step), less_fitted(step_kink, step, kink)
    c = less_fitted(kink_kink, kink, kink)
    p, q = less_fitted(step_pull, step, fit.amounts), less_fitted(kink_pull, kink, fit.amounts)
    # (p, q) [[a, b], [b, c]]⁻¹ (p, q)ᵀ, kept finite at the ends, where there is nothing to gain.
    a, c = a + 1e-7 * weight.sum(), c + 1e-9 * weight.sum()
    gained = (c * p**2 - 2 * b * p * q + a * q**2) / (a * c - b**2)  # (bins, degrees)
    return (fit.merit + gained).max(axis=1) - fit.merit.max()


def with_jump_named(last: Sweep, sweep: Sweep, bins: Bins, fringe: Fringe, rhythm: Rhythm) -> Sweep:
    """The sweep, with the break before it called a jump if no turn fits the bins that were left out.

    Both sweeps go on into the gap at their last speed, and one hands over to the other at the bin that fits best.
    """
    gap = np.arange(last.stop, sweep.first)
    speeds = last.psi[-1] - last.psi[-2], sweep.psi[1] - sweep.psi[0]
    usual = [abs(it.travel) / len(it.psi) for it in (last, sweep)]
    # A phase ramp that slows down before the gap is turning, and a long gap cannot be bridged.
    if min(np.abs(speeds) / usual) < _SLOW_PASSAGE or not 0 < len(gap) * max(usual) < rhythm.period / 2:
        return sweep
    onward = last.psi[-1] + speeds[0] * (gap - last.stop + 1)
    backward = sweep.psi[0] + speeds[1] * (gap - sweep.first)
    cost = np.cumsum(fringe.cost(bins[gap], onward) - fringe.cost(bins[gap], backward))
    zero = fringe.zero(rhythm.harmonic)
    one, other = (np.arccos(np.cos(rhythm.harmonic * (psi - zero))) / (2 * np.pi) for psi in (onward, backward))
    meeting = np.abs(one - other) < _MEETING + max(usual) / rhythm.period
    jumps = cost[meeting].min(initial=np.inf) > cost.min() + _JUMP_PRICE
    return replace(sweep, after=Break.JUMP) if jumps and sweep.after is not Break.NONE else sweep


def oriented(sweeps: list[Sweep], bins: Bins, fringe: Fringe, harmonic: int) -> list[Sweep]:
    """The sweeps on one common scale of phase, with every break called a turn or a jump.

    This settles which way each sweep runs, and on which half turn. The leading moment is the same at ψ and −ψ, and the
    variance also at ψ + π. The other moment tells these apart if the state lacks that symmetry. If it does not, the
    phase ramp does: it reverses at a turn, and repeats after a fly-back.
    """
    breaks = [sweep.after for sweep in sweeps[1:]]
    usual = Break.JUMP if breaks.count(Break.JUMP) > breaks.count(Break.TURN) else Break.TURN
    zero = fringe.zero(harmonic)
    done: list[Sweep] = []
    start = 0.0
    for sweep in sweeps:
        options = [
            replace(sweep, psi=zero + sign * (sweep.psi - zero) + half * np.pi)
            for sign in (1, -1)
            for half in range(harmonic)
        ]
        costs = [float(fringe.cost(bins[sweep.span], option.psi).sum()) for option in options]
        options = [option for option, cost in zip(options, costs, strict=True) if cost <= min(costs) + _DECISIVE]
        if done:
            chosen = _following(done[-1], start, options, sweep.after if sweep.after is Break.NONE else usual)
        else:
            chosen = max(options, key=lambda option: option.travel > 0)
        start = start if chosen.after is Break.NONE else float(chosen.psi[0])
        done.append(chosen)
    return done


def _following(last: Sweep, last_start: float, options: list[Sweep], expected: Break) -> Sweep:
    """The option that runs as expected, and starts nearest to where it should."""
    target = last_start if expected is Break.JUMP else last.psi[-1]

    def reverses(option: Sweep) -> bool:
        return option.travel * last.travel < 0

    chosen = max(options, key=lambda it: (reverses(it) == (expected is Break.TURN), np.cos(it.psi[0] - target)))
    if expected is Break.NONE:
        return chosen
    return replace(chosen, after=Break.TURN if reverses(chosen) else Break.JUMP)
