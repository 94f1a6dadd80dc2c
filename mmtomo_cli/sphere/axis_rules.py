"""One angle: quadrature weights along it, for whatever nodes were measured; telling a stepped angle from a continuous
one, and finding its steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels.quadrature import gauss_legendre
from mmtomo_cli.sphere.coordinates import cos_sin

SAME_ANGLE = 2e-4
_HIGHEST_HARMONIC = 48
_LARGEST_NOISE_GAIN = 1.5
_BINS = 1 << 14
_WIDEST_LEVEL = 0.08
_LARGEST_JOIN = 0.03


@dataclass(frozen=True)
class Axis:
    """One angle, with the symmetry that the integrand has in it once the others are summed over.

    The integrand has this `period` and, if `mirrored`, is even about `origin`. The measure is
    |cos θ sin^(2·power − 1) θ| for an angle θ, and flat (power 0) for a phase.
    """

    period: float
    power: int = 0
    mirrored: bool = False
    origin: float = 0.0

    def fold(self, angle: Array) -> tuple[Array, Array]:
        """The distinct nodes left after using the symmetry, sorted, and which of them each angle is."""
        place = (angle - self.origin + SAME_ANGLE) % self.period - SAME_ANGLE
        if self.mirrored:
            place = np.minimum(np.abs(place), self.period - place)
        order = np.argsort(place)
        index = np.empty(len(angle), np.intp)
        index[order] = np.cumsum(np.diff(place[order], prepend=place.min()) > SAME_ANGLE)
        return self.origin + np.bincount(index, place) / np.bincount(index), index

    def hole(self, angle: Array) -> tuple[float, float] | None:
        """The ends of a gap too wide to integrate across, or None."""
        nodes = self.fold(angle)[0]
        if self.mirrored:
            nodes = Axis(self.period, origin=self.origin).fold(np.append(nodes, 2 * self.origin - nodes))[0]
        ring = np.append(nodes, nodes[0] + self.period)
        # Gauss nodes avoid stretches of little measure; such a stretch is no hole.
        quarters, share = np.divmod(self._measure(ring), 1)
        stretched = quarters * np.pi / 2 + np.arcsin(np.sqrt(share)) if self.power else ring
        gaps = np.minimum(np.diff(ring), np.diff(stretched)) / self.period
        widest, usual = gaps.max(), 1 / len(nodes)
        by_chance = (math.log(len(nodes)) + 5) * usual
        # Where θ must span several quarter turns, each is a pattern of signs of its own, and may not be half missing.
        several_quarters = self.power and (self.period > np.pi or not self.mirrored)
        bridged = np.pi / 4 / self.period if several_quarters else 1 / 3
        if len(nodes) >= 3 and widest < min(0.5 - 1e-4, max(bridged, 1.5 * usual), max(1 / 16, by_chance)):
            return None
        return float(ring[np.argmax(gaps)]), float(ring[np.argmax(gaps) + 1])

    def weights(self, angle: Array) -> Array:
        """Weights that add up to 1. Angles that the symmetry makes equal share one weight."""
        nodes, index = self.fold(angle)
        return (self.refine(nodes, self.cells(nodes), len(nodes)) / np.bincount(index))[index]

    def cells(self, nodes: Array) -> Array:
        """The share of the measure that lies nearest to each of the sorted nodes."""
        if self.mirrored:
            ends = self.origin, self.origin + self.period / 2
        else:
            ends = (nodes[-1] + nodes[0] - self.period) / 2, (nodes[-1] + nodes[0] + self.period) / 2
        sizes = np.diff(self._measure(np.concatenate([ends[:1], (nodes[1:] + nodes[:-1]) / 2, ends[1:]])))
        return np.maximum(sizes / sizes.sum(), 1e-30)

    def refine(self, nodes: Array, rough: Array, conditions: int) -> Array:
        """The least change to `rough` that integrates as many harmonics exactly as it can at little noise."""
        each = 1 if self.mirrored else 2
        top = min((min(conditions, len(nodes)) - 1) // each, _HIGHEST_HARMONIC)
        basis = self._harmonics(nodes, top)
        miss = self._exact(top) - rough @ basis
        if np.abs(miss).max() < 1e-13:
            return rough
        root = np.sqrt(rough)
        q, r = np.linalg.qr(root[:, None] * basis)
        step, used = np.zeros(len(miss)), 1
        for k in range(len(miss)):
            if abs(r[k, k]) < 1e-7:
                break
            step[k] = (miss[k] - r[:k, k] @ step[:k]) / r[k, k]
            if 1 + step @ step > _LARGEST_NOISE_GAIN:
                break
            if k % each == 0:
                used = k + 1
        return rough + root * (q[:, :used] @ step[:used])

    def _measure(self, angle: Array) -> Array:
        """The measure from 0 to the angle, counting each quarter turn of θ as 1."""
        if not self.power:
            return angle
        quarter, share = np.floor(angle / (np.pi / 2)), np.sin(angle) ** (2 * self.power)
        return quarter + np.where(quarter % 2, 1 - share, share)

    def _harmonics(self, angle: Array, top: int) -> Array:
        cos, sin = cos_sin(np.outer(angle - self.origin, 2 * np.pi / self.period * np.arange(top + 1)))
        return cos if self.mirrored else np.stack([sin, cos], axis=2).reshape(len(angle), -1)[:, 1:]

    def _exact(self, top: int) -> Array:
        if not self.power:
            return np.eye(1, top + 1 if self.mirrored else 2 * top + 1)[0]
        angle, weight = gauss_legendre(np.pi / 2, 2 * (top + self.power) + 4)
        weight = weight * np.cos(angle) * np.sin(angle) ** (2 * self.power - 1)
        images = (angle, -angle, np.pi - angle, np.pi + angle)
        return np.mean([weight @ self._harmonics(image, top) for image in images], axis=0) / weight.sum()


def circle_bins(angle: Array, bins: int, period: float = 2 * np.pi) -> tuple[Array, Array]:
    """The nearest of `bins` (a power of two) points on the circle, and the distance to it in bins."""
    position = angle * (1 / period)
    position -= np.floor(position)
    position *= bins
    nearest = np.rint(position)
    position -= nearest
    return nearest.astype(np.intp) & (bins - 1), position


@dataclass(frozen=True)
class Levels:
    """The values that one angle steps through. lookup: the level that each bin of the circle belongs to."""

    nodes: Array
    lookup: Array

    def __len__(self) -> int:
        return len(self.nodes)


class AngleHistogram:
    """A fine histogram of one angle, which keeps the mean of each bin."""

    def __init__(self, bins: int = _BINS, period: float = 2 * np.pi) -> None:
        self._step = period / bins
        self._period = period
        self.counts, self._offsets = np.zeros(bins), np.zeros(bins)

    def add(self, angle: Array, weight: Array | None = None) -> None:
        index, offset = circle_bins(angle, len(self.counts), self._period)
        self.counts += np.bincount(index, weight, len(self.counts))
        self._offsets += np.bincount(index, offset if weight is None else offset * weight, len(self.counts))

    def occupied(self) -> tuple[Array, Array]:
        """The bins that hold something, and the mean angle in each."""
        index = np.flatnonzero(self.counts)
        return index, (index + self._offsets[index] / self.counts[index]) * self._step

    def levels(self) -> Levels | None:
        """The narrow clusters that the angle keeps to, or None if it is continuous.

        Clusters rather than exact values, so that rounded or read-back angles still make a grid.
        """
        index, angle = self.occupied()
        gaps = np.diff(angle, prepend=angle[-1] - self._period)
        # The largest gap may be the part of the circle that the range leaves out.
        typical = np.sort(gaps)[-2:][0]
        starts = gaps > max(min(_LARGEST_JOIN, typical / 10), 2.5 * self._step)
        if not starts.any():
            return None
        level = (np.cumsum(starts) - 1) % starts.sum()
        offset = (angle - angle[starts][level]) % self._period
        # The median by hand: NumPy's imports numpy.ma, a tenth of a short run.
        between = np.sort(gaps[starts])
        if offset.max() > min(_WIDEST_LEVEL, (between + between[::-1])[len(between) // 2] / 4):
            return None
        counts = self.counts[index]
        lookup = np.zeros(len(self.counts), np.int16)
        lookup[index] = level
        return Levels(angle[starts] + np.bincount(level, offset * counts) / np.bincount(level, counts), lookup)


def cell_index(settings_axes: list[Array], levels: dict[int, Levels], rows: int) -> Array:
    """Each row's cell in the product of the stepped axes, the first axis slowest."""
    cell = np.zeros(rows, np.intp)
    for axis, steps in levels.items():
        cell *= len(steps)
        cell += steps.lookup[circle_bins(settings_axes[axis], len(steps.lookup))[0]]
    return cell
