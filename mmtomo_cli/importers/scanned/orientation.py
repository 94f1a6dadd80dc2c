"""Which way each sweep runs, and on which half turn.

The leading moment is the same at ψ and −ψ, and the variance also at ψ + π. The other moment tells these apart if
the state lacks that symmetry. If it does not, the drive does: it reverses at a turn, and repeats after a fly-back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmtomo_cli.importers.scanned.bins import Bins
from mmtomo_cli.importers.scanned.fringe import Fringe
from mmtomo_cli.importers.scanned.sweeps import Break, Sweep

# Nats by which the records must prefer an orientation before it overrules the drive.
_DECISIVE = 8.0


def oriented(sweeps: list[Sweep], bins: Bins, fringe: Fringe, harmonic: int) -> list[Sweep]:
    """The sweeps on one common scale of phase, with every break called a turn or a jump."""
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
