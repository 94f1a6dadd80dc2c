"""How many photons the pattern functions can usefully reach, from the facts alone.

A further level brings the part of the state that lies there, and its noise, which grows quickly. The useful cutoff
has the least expected squared distance from the state: it maximises

    Σ_mn (|ρ_mn|² − stderr_mn²),     with |ρ_mn|² ≤ P_m P_n and stderr_mn² ≈ stderr_mm · stderr_nn

over the elements inside it. The P_m are those of the Gaussian model.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.aliasing import true_state
from mmtomo_cli.kernels.pattern import PatternFunctions
from mmtomo_cli.sphere.weighting import sphere_area
from mmtomo_cli.summaries.contract import Facts

_TRIAL_RECORDS = 256
# No number of records makes up for noise that has grown by e to this power.
_MOST_GROWTH = 40
# Half the error at which an element is called pure noise, as a forecast from few records may be that far off.
_LARGEST_ERROR = 0.25


def pattern_functions(facts: Facts, cutoff: int, diagonal: bool) -> PatternFunctions:
    """The functions that undo this detector's loss."""
    detector = facts.detector
    return PatternFunctions(facts.modes, cutoff, detector.loss_ordering, diagonal=diagonal, relative=detector.relative)


def useful_cutoff(facts: Facts, most: int, diagonal: bool) -> int:
    """The best cutoff from 2 to `most` among those whose elements a grid's phases keep apart."""
    if facts.harmonics:
        most = min(most, min(facts.harmonics) if diagonal else (min(facts.harmonics) + 1) // 2)
    growth = math.log(facts.detector.noise_per_photon)
    most = min(most, int(_MOST_GROWTH / (growth + 1e-9) / facts.modes) + 2)
    if most <= 2:
        return 2
    functions = pattern_functions(facts, most, diagonal=True)
    probabilities, errors = true_state(facts).probabilities(most), _expected_errors(facts, functions)
    totals = functions.nu.sum(axis=1)
    scores: list[float] = []
    for cutoff in range(2, most + 1):
        inside = functions.nu.max(axis=1) < cutoff
        if errors[inside].max() > _LARGEST_ERROR and scores:
            break
        if diagonal:
            scores.append((probabilities[inside] ** 2 - errors[inside] ** 2).sum())
            continue
        by_total = np.bincount(totals[inside], errors[inside])
        left = facts.detector.dephasing(np.subtract(*np.indices((len(by_total),) * 2)))
        scores.append(probabilities[inside].sum() ** 2 - by_total @ np.maximum(left, 1e-30) ** -2 @ by_total)
    return 2 + int(np.argmax(scores))


def _expected_errors(facts: Facts, functions: PatternFunctions) -> Array:
    """area · √(⟨F²⟩ / records) for each function, over some records drawn from the model."""
    rng = np.random.default_rng(0)
    r = rng.normal(size=(2 * facts.modes, _TRIAL_RECORDS))
    r /= np.linalg.norm(r, axis=0)
    y = rng.normal(facts.model.mean @ r, np.sqrt((facts.model.covariance @ r * r).sum(axis=0)))
    values = functions.at(np.hypot(*np.split(r, 2)).T, y.clip(-30, 30))
    return sphere_area(facts.modes) * np.sqrt((values**2).mean(axis=1) / facts.records)
