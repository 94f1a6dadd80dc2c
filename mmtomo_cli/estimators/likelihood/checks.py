"""Whether a maximum-likelihood state can be trusted: its fit, its truncation, what the settings leave open."""

import math
from functools import cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.data import Bins, Chunk, bin_functions, bin_width
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.estimators.likelihood.search import Likelihood
from mmtomo_cli.sphere.resolution import rank, thinned
from mmtomo_cli.sphere.rows import Settings

_CLASSES = 24
_INTERVALS = 48
_FEWEST_EXPECTED = 10
_TOP_LEVEL = 0.01


def goodness_of_fit(likelihood: Likelihood, rho: Array, settings: Settings) -> tuple[float, int, float]:
    """Pearson's χ², its degrees of freedom and its p-value, over intervals of X and classes of settings.

    Nothing is subtracted for the fitted parameters, so the p-value errs on the high side.
    """
    model, matrix, width = likelihood.model, likelihood.model.moments(rho), bin_width(likelihood.model)
    stride = math.ceil((max(np.abs(chunk.x).max() for chunk in likelihood.chunks) / width + 2) / (_INTERVALS // 2))
    spare = math.ceil((math.sqrt(model.terms) + 5) / width)
    half = stride * _INTERVALS // 2
    _, phi = bin_functions(model, -half - spare, 2 * (half + spare))
    shares = width * np.add.reduceat(phi, [0, *(spare + stride * np.arange(1, _INTERVALS))], axis=1)
    centres = settings.directions[np.unique((np.arange(_CLASSES) * 0.381966 % 1 * len(settings)).astype(int))]
    size = len(centres) * _INTERVALS

    def tables(chunk: Chunk) -> Array:
        member = np.argmax(centres @ chunk.directions, axis=0)
        position = chunk.x / width + half
        if isinstance(chunk, Bins):
            count, v = chunk.counts.sum(axis=1), chunk.amplitudes
            cell = member[:, None] * _INTERVALS + np.rint(position).astype(np.intp) // stride
            seen = np.bincount(cell.ravel(), chunk.counts.ravel(), size)
        else:
            count, v = chunk.count, model.amplitudes(chunk.directions)
            # Shared between two bins, as binned records are.
            below, upper = np.divmod(position, 1)
            cells = (member[chunk.setting] * _INTERVALS + (below.astype(np.intp) + k) // stride for k in (0, 1))
            seen = np.bincount(np.concatenate([*cells]), np.concatenate([1 - upper, upper]), size)
        c = model.coefficients(matrix, v)[0]
        expected = ((member == np.arange(len(centres))[:, None]) * count) @ c.T @ shares
        return np.array([seen.reshape(expected.shape), expected])

    seen, expected = np.sum(list(likelihood.mapper(tables, likelihood.chunks)), axis=0)
    chi_square, freedom = 0.0, 0
    for observed, predicted in zip(seen, expected, strict=True):
        cell = _pooled(predicted)
        if cell[-1]:
            pooled = np.bincount(cell, predicted)
            # Records shared across a cell's two edges scatter less than whole ones.
            variance = pooled * (1 - 1 / (3 * stride * np.bincount(cell)))
            chi_square += float(((np.bincount(cell, observed) - pooled) ** 2 / variance).sum())
            freedom += int(cell[-1])
    if not freedom:
        return math.nan, 0, math.nan
    # Wilson and Hilferty: the cube root of χ² is very nearly normal.
    score = ((chi_square / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))
    return chi_square, freedom, 0.5 * math.erfc(score / math.sqrt(2))


def _pooled(expected: Array) -> Array:
    """Neighbouring intervals joined until each cell expects enough records."""
    cell, number, held = [], 0, 0.0
    for value, remaining in zip(expected.tolist(), np.cumsum(expected[::-1])[::-1].tolist(), strict=True):
        if held >= _FEWEST_EXPECTED and remaining >= _FEWEST_EXPECTED:
            number, held = number + 1, 0.0
        cell.append(number)
        held += value
    return np.array(cell)


def truncation_warning(model: Measurement, rho: Array, cutoff: int) -> str:
    """A warning if the edge of the basis holds more than 1% of the state."""
    probability = np.diag(rho).real
    per_mode = (
        probability[(model.basis == cutoff - 1).any(axis=1)].sum()
        if cutoff <= model.photons or model.modes == 1
        else 0.0
    )
    in_all = probability[model.shell == model.photons].sum()
    if max(per_mode, in_all) <= _TOP_LEVEL:
        return ""
    bound = "--cutoff" if per_mode >= in_all else "--max-photons"
    return (
        f"the top level holds {max(per_mode, in_all):.1%} of the state; unless the state is known to end "
        f"there, raise {bound}"
    )


def open_parameters(model: Measurement, settings: Settings) -> tuple[int, int]:
    """How many real parameters of ρ the settings leave undetermined, and how many there are.

    Each order |m| + |n| shows in its own polynomial of X, so the orders can be counted one by one.
    """
    settings = thinned(settings)
    amplitudes = cache(lambda step: model.amplitudes(settings.directions[::step].T))
    row, column = np.indices((model.size, model.size)).reshape(2, -1)
    if model.phase_averaged:
        row = column = np.arange(model.size)
    order, missing = model.shell[row] + model.shell[column], 0
    for degree in np.unique(order):
        chosen = order == degree
        needed = int(chosen.sum())
        # A few times more settings than unknowns nearly always settle it; all are tried before a warning.
        for step in sorted({max(len(settings) // (4 * needed + 100), 1), 1}, reverse=True):
            v = amplitudes(step)
            gram = np.zeros((needed, needed))
            for part in np.array_split(v, v.shape[1] * needed // 2_000_000 + 1, axis=1):
                products = part[row[chosen]] * part[column[chosen]].conj()
                terms = products.real + products.imag
                gram += terms @ terms.T
            scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-10 * gram.max() + 1e-300))
            if (found := rank(gram * np.outer(scale, scale))) == needed:
                break
        missing += needed - found
    return missing, len(row)
