"""`--mode find`: the weights for each fold of the segments, and how far to trust them.

Fitted weights also follow the noise of the segments that they come from, and would find photons there. So each
fold of the segments, the vacuum's too, is measured with the weights of the other folds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.traces.covariance import FOLDS, Covariance
from mmtomo_cli.importers.traces.level import Level
from mmtomo_cli.importers.traces.weights import Excess, whitening
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS

_SHOWN = 5
_FEWEST_SEGMENTS = 200
# Worth a warning: the excess of a second mode, or of a background, over the first mode's; and the mode's loss.
_OTHER_LIGHT, _COSTLY = 0.05, 0.05
_REMEDY = "record more segments, narrow the search with --window, or give the mode's shape"


@dataclass(frozen=True)
class Found:
    """mode (P,): the weights w, from all segments. held_out (FOLDS, P): for each fold, from the others.

    response (P,): g, the light's mode as filtered. eigenvalues (P,): of the whitened excess, largest in size first.
    ratios: the signal's variance over the vacuum's in the leading modes, on held-out segments, less any background,
    at the phase where it departs most clearly from 1. errors: theirs, relative.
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
                f"{name}: a steady background changes the variance by {self.background:+.2f} of the vacuum's in this "
                "mode, and as much at other times. If it is the squeezed background of a continuous source, another "
                "mode may give a purer state, so compare with a given shape; if not, look for hum that the vacuum lacks"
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


def _whitened(signal: Covariance, vacuum: Covariance, folds: Sequence[int]) -> Excess:
    """D, from some of the folds."""
    return Excess.of(*signal.scatter(folds), *whitening(vacuum.matrix(folds), vacuum.count[list(folds)].sum()))


def _has_background(excess: Excess, vacuum_segments: int) -> bool:
    """Whether a stationary background explains more than its P numbers in each sector would of noise."""
    (plain, _), (mode, background) = excess.fit(False), excess.fit(True)
    gain = excess.without(plain).chi_square - excess.less(background).without(mode).chi_square
    numbers = len(mode) * (np.count_nonzero(excess.count) + excess.count.sum() / vacuum_segments)
    return bool(gain > numbers * (1 + FAULT_SIGMAS * math.sqrt(2 / len(mode))))


def find_mode(signal: Covariance, vacuum: Covariance, names: tuple[str, str]) -> Found:
    """The weights, of unit length. Their sign makes the largest sample of the whitened mode positive."""
    blank = vacuum.matrix()
    powers = np.trace(signal.matrix()), np.trace(blank)
    for name, sums, power in zip(names, (signal, vacuum), powers, strict=True):
        require_enough(FOLDS * int(sums.count.sum(axis=1).min()), name)
        if not power > 1e-12 * max(powers):
            raise DataError(f"{name}: its segments do not vary, so they hold no noise to compare; check the channel")
    excess = _whitened(signal, vacuum, range(FOLDS))
    with_background = _has_background(excess, vacuum.segments)
    white, background = excess.fit(with_background)
    mode = excess.weights(white) * np.sign(white[np.abs(white).argmax()])
    length, count = np.linalg.norm(mode), excess.count

    held_out, bright, dim = [], 0.0, 0.0
    for fold in range(FOLDS):
        others = _whitened(signal, vacuum, [other for other in range(FOLDS) if other != fold])
        first, steady = others.fit(with_background)
        rest = others.less(steady).without(first).spectrum()[1][: min(_SHOWN, len(first)) - 1]
        modes = np.vstack([first, rest])
        weights = np.vstack([others.weights(first), rest @ others.whiten])
        held_out.append(weights[0] * math.copysign(1 / length, weights[0] @ blank @ mode))
        # (sectors, modes): Σ X² over this fold, less the background's share. Then the same for the vacuum.
        own, scatter = signal.scatter([fold])
        added = np.sum(modes @ steady * modes, axis=2)
        bright += np.sum(weights @ scatter * weights, axis=2) - own[:, None] * added
        dim += np.sum(weights @ vacuum.scatter([fold])[1] * weights, axis=2) / vacuum.segments

    # Each sector, and last all of them together.
    sizes = np.maximum([*count, count.sum()], 1e-12)[:, None]
    ratios = np.maximum(np.vstack([bright, np.sum(bright, axis=0)]) / sizes / np.maximum(dim, 1e-12), 1e-3)
    errors = np.sqrt(2 / sizes + 2 / vacuum.segments)
    clearest = np.argmax(np.abs(np.log(ratios)) / errors * (sizes >= _FEWEST_SEGMENTS / 2), axis=0)
    spread = length * (held_out - np.mean(held_out, axis=0))
    added = background @ white @ white * (count >= _FEWEST_SEGMENTS / 2)
    response = np.linalg.solve(excess.whiten, white)
    return Found(
        mode / length,
        np.array(held_out),
        response / np.linalg.norm(response) * np.sign(response @ mode),
        excess.spectrum()[0],
        ratios[clearest, np.arange(len(clearest))],
        errors[clearest, 0],
        float(added[np.abs(added).argmax()]),
        min(float(np.sum(spread @ blank * spread)), 1.0),
    )
