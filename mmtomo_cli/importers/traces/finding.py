"""`--mode find`: the mode in which the signal's variance departs most from the vacuum's.

Light with n photons in the mode f adds 2n f fᵀ to the covariance of the samples, in units of the vacuum's variance.
So f is the leading eigenvector of C_signal − C_vacuum. Behind a slow detector it is the mode as filtered.

An eigenvector also follows the noise of the segments that it comes from, and would find photons there. So each
fold of the segments, the vacuum's too, is measured with the mode of the other folds.
"""

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.traces.covariance import FOLDS, Covariance
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS

_SHOWN = 5
_FEWEST_SEGMENTS = 200
# Worth a warning: a second mode's excess over the first's, the mode's loss, and a change of the level outside it.
_SECOND_MODE, _COSTLY, _OTHER_LEVEL = 0.05, 0.05, 0.02


@dataclass(frozen=True)
class Found:
    """mode (P,): from all segments. held_out (FOLDS, P): for each fold, from the others.

    eigenvalues (P,): of C_signal − C_vacuum over the vacuum's variance in the mode, the largest in size first.
    ratios: the signal's variance over the vacuum's in the leading modes, on held-out segments.
    level: that ratio over all other modes together. Both errors are relative.
    """

    mode: Array
    held_out: Array
    eigenvalues: Array
    ratios: Array
    ratio_error: float
    level: float
    level_error: float

    @property
    def occupied(self) -> Array:
        """Whether each of the leading modes differs from the vacuum."""
        # Folds share their noise through the modes, which widens the scatter by up to √2.
        return np.abs(np.log(self.ratios)) > FAULT_SIGMAS * self.ratio_error

    @property
    def loss(self) -> float:
        """The jackknife's estimate of 1 − overlap², between a held-out mode and the one without noise."""
        return min(float(np.sum((self.held_out - self.held_out.mean(axis=0)) ** 2)), 1.0)

    def understood(self) -> list[str]:
        """The lines of the account."""
        cost = f"; its noise costs about {self.loss:.1%} of the efficiency" if self.occupied[0] else ""
        ratios = ", ".join(f"{ratio:.3f}" for ratio in self.ratios)
        return [
            f"mode: found; each eighth of the segments is measured with the mode of the rest{cost}",
            f"leading eigenvalues, in vacuum variances: {', '.join(f'{it:.3f}' for it in self.eigenvalues[:_SHOWN])}",
            f"variance over the vacuum's in those modes, on other segments: {ratios} (each to {self.ratio_error:.1%})",
        ]

    def warnings(self, name: str) -> list[str]:
        """What makes the mode or the scale doubtful."""
        found, excess = [], np.abs(self.ratios - 1)
        if not self.occupied[0]:
            found.append(
                f"{name}: no mode stands out from the noise, so these records are those of an arbitrary one; "
                "record more segments, narrow the search with --window, or give the mode's shape"
            )
        elif self.loss > _COSTLY:
            found.append(
                f"{name}: the mode is so noisy that it loses about {self.loss:.0%} of the light; "
                "record more segments, narrow the search with --window, or give the mode's shape"
            )
        others = self.occupied[1:] & (excess[1:] > _SECOND_MODE * excess[0])
        if abs(self.level - 1) > max(_OTHER_LEVEL, FAULT_SIGMAS * self.level_error):
            found.append(
                f"{name}: outside the mode its variance is {self.level:.3f} times the vacuum's; unless the light is "
                "broadband, the gain or the local oscillator's power changed, and the scale is wrong by as much"
            )
        elif self.occupied[0] and others.any():
            found.append(
                f"{name}: a second mode is occupied, with {self.ratios[1:][others][0]:.2f} times the vacuum's variance "
                f"against {self.ratios[0]:.2f} in the first; the records hold only the first, so check the trigger"
            )
        return found


def leading_modes(difference: Array) -> tuple[Array, Array]:
    """The eigenvalues, the largest in size first, and the first few eigenvectors as rows."""
    values, vectors = np.linalg.eigh(difference)
    order = np.argsort(-np.abs(values))
    return values[order], vectors.T[order[:_SHOWN]]


def require_enough(segments: int, name: str) -> None:
    """Refuse too few segments for a covariance."""
    if segments < _FEWEST_SEGMENTS:
        raise DataError(
            f"{name}: {segments:,} segment(s) are too few for --mode find, which needs {_FEWEST_SEGMENTS}; "
            "if each column is a segment, add --transpose, and for a continuous trace, --period"
        )


def find_mode(signal: Covariance, vacuum: Covariance, names: tuple[str, str]) -> Found:
    """The mode, with its largest sample positive."""
    for name, sums in zip(names, (signal, vacuum), strict=True):
        require_enough(FOLDS * int(sums.count.min()), name)
    bright, blank = signal.matrix(), vacuum.matrix()
    eigenvalues, modes = leading_modes(bright - blank)
    mode = modes[0] * np.sign(modes[0][np.abs(modes[0]).argmax()])

    held_out, variances = [], np.zeros((2, len(modes)))
    for fold in range(FOLDS):
        others = [other for other in range(FOLDS) if other != fold]
        _, theirs = leading_modes(signal.matrix(others) - vacuum.matrix(others))
        held_out.append(theirs[0] * math.copysign(1, theirs[0] @ mode))
        variances += [np.sum(theirs @ sums.matrix([fold]) * theirs, axis=1) for sums in (signal, vacuum)]
    for name, variance in zip(names, variances[:, 0], strict=True):
        if not variance > 1e-12 * variances[:, 0].max():
            raise DataError(f"{name}: its segments do not vary, so they hold no noise to compare; check the channel")
    variances = np.maximum(variances, 1e-12 * variances.max())

    ratio_error = math.sqrt(2 / signal.segments + 2 / vacuum.segments)
    # The noise outside the leading modes, if there is room for any. Gaussian noise has Var(tr C) = 2 tr C²/n.
    outside = np.eye(len(mode)) - modes.T @ modes
    rest = outside @ blank @ outside
    level, level_error = 1.0, math.inf
    if np.trace(rest) > 0.01 * np.trace(blank):
        level = float(np.sum(outside * bright) / np.trace(rest))
        level_error = ratio_error * float(np.linalg.norm(rest) / np.trace(rest))
    scaled = eigenvalues / (variances[1, 0] / FOLDS)
    return Found(mode, np.array(held_out), scaled, variances[0] / variances[1], ratio_error, level, level_error)
