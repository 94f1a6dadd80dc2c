"""`--mode find`: the weights for each fold of the segments, and how far to trust them.

Fitted weights also follow the noise of the segments that they come from, and would find photons there. So each
fold of the segments, the vacuum's too, is measured with the weights of the other folds.
"""

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.traces.covariance import FOLDS, Covariance
from mmtomo_cli.importers.traces.level import Level
from mmtomo_cli.importers.traces.weights import Excess
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS

_SHOWN = 5
_FEWEST_SEGMENTS, _FEWEST_IN_A_SECTOR = 200, 50
# Worth a warning: the excess of a second mode, or of a background, over the first mode's; and the mode's loss.
_OTHER_LIGHT, _COSTLY = 0.05, 0.05
_REMEDY = "record more segments, narrow the search with --window, or give the mode's shape"


@dataclass(frozen=True)
class Found:
    """mode (P,): the weights w, from all segments. held_out (FOLDS, P): for each fold, from the others.

    response (P,): g, the light's mode as filtered. eigenvalues (P,): of the whitened excess, largest in size first.
    ratios: the signal's variance over that of the vacuum and any background, in the leading modes, on held-out
    segments, at the phase where it departs most clearly from 1. errors: theirs, relative.
    background: the vacuum variances that a stationary background adds to the mode, at the phase where it adds most.
    loss: the jackknife's estimate of 1 − overlap², between a held-out mode and the one without noise.
    """

    mode: Array
    held_out: Array
    response: Array
    eigenvalues: Array
    ratios: Array
    errors: Array
    background: float
    loss: float

    @property
    def occupied(self) -> Array:
        """Whether each of the leading modes differs from the vacuum."""
        # Folds share their noise through the modes, which widens the scatter by up to √2.
        return np.abs(np.log(self.ratios)) > FAULT_SIGMAS * self.errors

    def understood(self) -> list[str]:
        """The lines of the account."""
        cost = f"; its noise costs about {self.loss:.1%} of the efficiency" if self.occupied[0] else ""
        ratios = ", ".join(f"{it:.2f} ± {it * error:.2f}" for it, error in zip(self.ratios, self.errors, strict=True))
        return [
            f"mode: found; each eighth of the segments is measured with the mode of the rest{cost}",
            f"leading eigenvalues, in vacuum variances: {', '.join(f'{it:.3f}' for it in self.eigenvalues[:_SHOWN])}",
            f"variance over the vacuum's in those modes, on other segments: {ratios}",
        ]

    def warnings(self, name: str, level: Level) -> list[str]:
        """What makes the mode doubtful. A change of level, if one was told, explains other light of its own size."""
        found, excess = [], np.abs(self.ratios - 1)
        if not self.occupied[0]:
            found.append(
                f"{name}: no mode stands out from the noise, so these records are those of an arbitrary one; {_REMEDY}"
            )
        elif self.loss > _COSTLY:
            found.append(f"{name}: the mode is so noisy that it loses about {self.loss:.0%} of the light; {_REMEDY}")
        others = excess * self.occupied * (np.arange(len(excess)) > 0)
        if level.warnings and abs(self.background) < 3 * abs(level.ratio - 1):
            return found
        if abs(self.background) > max(others.max(), _OTHER_LIGHT * min(excess[0], 1)):
            found.append(
                f"{name}: at all times, a steady background changes the variance in such a mode by "
                f"{self.background:+.2f} of the vacuum's. If it is the squeezed background of a continuous source, "
                "another mode may give a purer state, so compare with a given shape. If not, look for hum or a "
                "drifting baseline, which the vacuum lacks"
            )
        elif self.occupied[0] and others.max() > _OTHER_LIGHT * excess[0]:
            found.append(
                f"{name}: a second mode is occupied, with {self.ratios[others.argmax()]:.2f} times the vacuum's "
                f"variance against {self.ratios[0]:.2f} in the first; the records hold only the first. "
                "The source has several modes, or the trigger jitters"
            )
        return found


def require_enough(segments: int, name: str) -> None:
    """Refuse too few segments for a covariance."""
    if segments < _FEWEST_SEGMENTS:
        raise DataError(
            f"{name}: {segments:,} segment(s) are too few for --mode find, which needs {_FEWEST_SEGMENTS}; "
            "if each column is a segment, add --transpose, and for a continuous trace, --period"
        )


def _steady_noise(excess: Excess) -> tuple[bool, Array]:
    """Whether a stationary background explains more than its P numbers in each sector would of noise.

    With that, the covariance that it adds: pooled over the phases, and without what it takes away.
    """
    (plain, _), (mode, background) = excess.fit(False), excess.fit(True)
    gain = excess.without(plain).chi_square - excess.less(background).without(mode).chi_square
    numbers = len(mode) * (np.count_nonzero(excess.count) + excess.count.sum() / excess.vacuum_segments)
    if gain < numbers * (1 + FAULT_SIGMAS * math.sqrt(2 / len(mode))):
        return False, np.zeros_like(excess.whiten)
    values, vectors = np.linalg.eigh(np.average(background, axis=0, weights=excess.count))
    vectors = np.linalg.solve(excess.whiten, vectors)
    return True, vectors * np.maximum(values, 0) @ vectors.T


def _held_out(signal: Covariance, vacuum: Covariance, extra: Array, with_background: bool) -> tuple[Array, Array]:
    """Each fold's weights (FOLDS, P), fitted to the others, and what they find in it.

    That is (sectors, leading modes): the signal's Σ X², less the background's, over the vacuum's variance.
    """
    held_out, squares, variances = [], [], []
    for fold in range(FOLDS):
        others = Excess.of(signal, vacuum, [other for other in range(FOLDS) if other != fold], extra)
        first, background = others.fit(with_background)
        rest = others.less(background).without(first).spectrum()[1][: min(_SHOWN, len(first)) - 1]
        modes, weights = np.vstack([first, rest]), np.vstack([others.weights(first), rest @ others.whiten])
        count, scatter = signal.scatter([fold])
        added = count[:, None] * np.sum(modes @ background * modes, axis=2)
        held_out.append(weights[0])
        squares.append(np.sum(weights @ scatter * weights, axis=2) - added)
        variances.append(np.sum(weights @ (vacuum.matrix([fold]) + extra) * weights, axis=1))
    return np.array(held_out), np.sum(squares, axis=0) / np.maximum(np.mean(variances, axis=0), 1e-12)


def _clearest(squares: Array, count: Array, vacuum_segments: int) -> tuple[Array, Array]:
    """For each mode, the variance and its relative error in the sector, or all together, that is most clearly not 1."""
    sizes = np.maximum([*count, count.sum()], 1)
    ratios = np.maximum(np.vstack([squares, squares.sum(axis=0)]) / sizes[:, None], 1e-3)
    errors = np.sqrt(2 / sizes + 2 / vacuum_segments)
    clearest = np.argmax(np.abs(np.log(ratios.T)) / errors * (sizes >= _FEWEST_IN_A_SECTOR), axis=1)
    return ratios[clearest, np.arange(len(clearest))], errors[clearest]


def find_mode(signal: Covariance, vacuum: Covariance, names: tuple[str, str]) -> Found:
    """The weights, of unit length. Their sign makes the largest sample of the whitened mode positive."""
    blank = vacuum.matrix()
    powers = np.trace(signal.matrix()), np.trace(blank)
    for name, sums, power in zip(names, (signal, vacuum), powers, strict=True):
        require_enough(FOLDS * int(sums.count.sum(axis=1).min()), name)
        if not power > 1e-12 * max(powers):
            raise DataError(f"{name}: its segments do not vary, so they hold no noise to compare; check the channel")

    # The weights must also avoid a noise that only the signal has, as it does on a coarser range of the digitiser.
    excess = Excess.of(signal, vacuum, range(FOLDS), np.zeros_like(blank))
    with_background, extra = _steady_noise(excess)
    excess = Excess.of(signal, vacuum, range(FOLDS), extra) if with_background else excess
    white, background = excess.fit(with_background)
    white = white * np.sign(white[np.abs(white).argmax()])
    mode, response = (it / np.linalg.norm(it) for it in (excess.weights(white), np.linalg.solve(excess.whiten, white)))
    # They avoid it at some cost, so the background is also measured in the mode as detected.
    pooled = max(it @ extra @ it / (it @ blank @ it) for it in (mode, response))
    added = (background @ white @ white * (1 + pooled) + pooled)[excess.count >= _FEWEST_IN_A_SECTOR]

    # All folds get the sign and the vacuum variance of the whole.
    held_out, squares = _held_out(signal, vacuum, extra, with_background)
    variance, variances = mode @ blank @ mode, np.sum(held_out @ blank * held_out, axis=1)
    held_out *= np.copysign(np.sqrt(variance / variances), held_out @ blank @ mode)[:, None]
    spread = held_out - held_out.mean(axis=0)
    loss = min(float(np.sum(spread @ blank * spread) / variance), 1.0)
    ratios, errors = _clearest(squares, excess.count, vacuum.segments)
    return Found(mode, held_out, response, excess.spectrum()[0], ratios, errors, float(max(added, key=abs)), loss)
