"""The rough course of the phase: the cheapest path through a grid of phases and speeds (Viterbi's algorithm).

A path pays for each bin that it fits badly, and for each change of speed, reversal or jump. It needs no starting
guess and no model of the phase ramp, so ramps, triangles and sines are all one case.
"""

from itertools import pairwise

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.scanned.fringe import Bins, Fringe, Rhythm
from mmtomo_cli.importers.scanned.sweeps import Break, Sweep

# The grid has 128 cells to a cycle. At the median speed a bin crosses 6 of them, and at the most three times that.
_CELLS, _USUAL_SPEED, _TOP_SPEED = 128, 6, 18
BINS_PER_CYCLE = _CELLS / _USUAL_SPEED
# Costs in nats. A slip of one cell stands for a speed between the grid's. While the path is lost, as in a
# fly-back, each bin costs a fixed amount more than at the phase that suits it best.
_SLIP, _ACCELERATE, _REVERSE, _LOSE, _LOST_BIN, _WORST_BIN = 0.8, 2.0, 7.0, 9.0, 3.5, 12.0
# Bins count for less where they would fix the phase more finely than this many cells, or times the jitter.
_FINEST, _JITTERS = 1.2, 2.0
# Below a quarter of the median speed the phase ramp is turning, or at rest.
_SLOW = _USUAL_SPEED / 4
# Bins left out beside a fly-back, over and above the margin.
_FLY_BACK_REACH = 3
# The path is settled in windows, each with a look ahead, which bounds the memory.
_WINDOW, _LOOK_AHEAD = 1024, 128
_LOST = -1


def track(bins: Bins, fringe: Fringe, rhythm: Rhythm, seams: Array, jitter: float, margin: int) -> list[Sweep]:
    """The cheapest path's stretches of steady motion over half a cycle or more, less `margin` bins beside each break.

    The path is lost in the bins `seams`, where one file ends and the next begins.
    """
    cells = _CELLS * rhythm.harmonic
    grid = np.arange(cells) * 2 * np.pi / cells
    finest = max(_FINEST * grid[1], _JITTERS * jitter)
    weight = min(1.0, 1 / (bins.size * fringe.mean_information * finest**2))
    states = np.empty(len(bins), int)
    for start in range(0, len(bins), _WINDOW):
        index = np.arange(start, min(start + _WINDOW + _LOOK_AHEAD, len(bins)))
        costs = weight * fringe.cost(bins[index[:, None]], grid)
        costs = np.minimum(costs - costs.min(axis=1, keepdims=True), _WORST_BIN)
        costs[np.isin(index, seams)] = np.inf
        states[start : start + _WINDOW] = _cheapest(costs, states[start - 1] if start else _LOST)[:_WINDOW]

    # For each bin: the speed in cells, the cell of the phase at its middle, and whether the path was lost there.
    speed, cell, lost = states // cells - _TOP_SPEED, states % cells, states == _LOST
    nearby = np.convolve(np.pad(np.abs(speed), 2, "edge"), np.ones(5) / 5, "valid")
    # A fly-back's bins average over the fringe, and a path can pass a few of them off as its slope.
    flying = np.convolve(np.pad(lost, _FLY_BACK_REACH), np.ones(2 * _FLY_BACK_REACH + 1), "valid") >= 2
    direction = np.sign(speed) * (nearby >= _SLOW) * ~lost * ~flying
    edges = [0, *(np.flatnonzero(np.diff(direction)) + 1).tolist(), len(direction)]
    found: list[Sweep] = []
    for start, end in pairwise(edges):
        first, stop = start + margin * (start > 0), end - margin * (end < len(direction))
        if direction[start] and stop - first > 3:
            psi = np.unwrap(grid[cell[first:stop]])
            if abs(psi[-1] - psi[0]) >= rhythm.period / 2:
                jumped = lost[found[-1].stop if found else 0 : first].any()
                found.append(Sweep(first, psi, Break.JUMP if jumped else Break.TURN))
    return found


def _cheapest(costs: Array, start: int) -> Array:
    """The state in each bin, given the costs (bins, cells) and the state before the first.

    Totals have the shape (speeds, cells). A state is a flat index into that, or else _LOST.
    """
    speeds, cells = 2 * _TOP_SPEED + 1, costs.shape[1]
    speed, cell = np.mgrid[-_TOP_SPEED : _TOP_SPEED + 1, :cells]
    came_from = (speed + _TOP_SPEED) * cells + (cell - speed) % cells
    # A reversal may come early, midway or late between the middles of two bins, and may change the speed.
    turned_at = np.array([(cell - np.rint(share * speed).astype(int)) % cells for share in (-0.7, 0, 0.7)])
    turned_at += cells * (speed < 0)

    totals = np.full((len(costs) + 1, speeds, cells), np.inf, np.float32)
    lost = np.full(len(costs) + 1, np.inf, np.float32)
    if start == _LOST:
        lost[0] = 0
    else:
        totals[0].flat[start] = 0
    for step, cost in enumerate(costs.astype(np.float32)):
        before = totals[step]
        around = np.concatenate([before[:, -1:], before, before[:, :1]], axis=1)
        steered = np.minimum(before, np.minimum(around[:, 2:], around[:, :-2]) + _SLIP)
        np.minimum(steered[1:], before[:-1] + _ACCELERATE, out=steered[1:])
        np.minimum(steered[:-1], before[1:] + _ACCELERATE, out=steered[:-1])
        each_way = np.concatenate([before[:_TOP_SPEED].min(axis=0), before[_TOP_SPEED:].min(axis=0)])
        anew = np.minimum(each_way + _REVERSE, lost[step]).take(turned_at).min(axis=0)
        totals[step + 1] = np.minimum(steered.take(came_from), anew) + cost
        lost[step + 1] = min(lost[step], each_way.min() + _LOSE) + _LOST_BIN

    def cheapest_origin(state: int, before: Array) -> tuple[float, int]:
        """The total on arrival in a state by the cheapest of the moves above, and the state that it came from."""
        if state == _LOST:
            return before.min() + _LOSE, int(before.argmin())
        row, cell = divmod(int(came_from.flat[state]), cells)
        moves = [(row, cell, 0.0)] + [(row, (cell + slip) % cells, _SLIP) for slip in (-1, 1)]
        moves += [(other, cell, _ACCELERATE) for other in (row - 1, row + 1) if 0 <= other < speeds]
        first, stop = (_TOP_SPEED, speeds) if row < _TOP_SPEED else (0, _TOP_SPEED)
        for turn in (turned_at.reshape(3, -1)[:, state] % cells).tolist():
            moves.append((first + int(before[first:stop, turn].argmin()), turn, _REVERSE))
        return min((before[row, cell] + price, row * cells + cell) for row, cell, price in moves)

    states = np.empty(len(costs), int)
    state = int(totals[-1].argmin()) if totals[-1].min() < lost[-1] else _LOST
    for step in reversed(range(len(costs))):
        states[step] = state
        total, origin = cheapest_origin(state, totals[step])
        state = origin if total < lost[step] else _LOST
    return states
