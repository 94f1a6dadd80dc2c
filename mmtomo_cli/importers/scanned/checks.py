"""What the residuals say of a recovered phase."""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.scanned.bins import FOLDS, Bins
from mmtomo_cli.importers.scanned.fringe import Fringe
from mmtomo_cli.importers.scanned.rhythm import Rhythm
from mmtomo_cli.importers.scanned.sweeps import Sweep
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW, FAULT_SIGMAS
from mmtomo_cli.kernels.noise import chi_square_tail

_SECTORS = 12
# Over fewer cycles than this, a drive's own bend resembles a wobble.
_LONG_SWEEP = 1.5


def fast_jitter(folds: Bins, psi: Array, fringe: Fringe) -> float:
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


def misfit(bins: Bins, psi: Array, fringe: Fringe, harmonic: int) -> float:
    """From the leading moment's residuals, in sectors of the way from one crest to the other."""
    residual = fringe.residuals(bins, psi)[harmonic - 1]
    way = np.arccos(np.cos(harmonic * (psi - fringe.zero(harmonic)))) / np.pi
    sector = np.minimum(way * _SECTORS, _SECTORS - 1).astype(int)
    squares = float(np.sum(np.bincount(sector, residual) ** 2 / np.maximum(np.bincount(sector), 1)))
    p_value = chi_square_tail(squares / residual.var(), _SECTORS)
    return math.sqrt(squares / len(bins)) if p_value < FAULT_AMONG_MANY_BELOW else 0.0


def wobble(sweeps: list[Sweep], bins: Bins, fringe: Fringe, rhythm: Rhythm) -> tuple[float, float]:
    """The amplitude of a term sin θ in the phase, with its error, where θ runs once round each cycle from a crest.

    A drive knows nothing of the fringe, so this is zero unless the fit bends the phase to mimic a false crest.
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
    return (pull / weight, weight**-0.5) if weight else (0.0, math.inf)
