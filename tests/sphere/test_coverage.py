"""A grid covers the sphere if and only if its settings reach every pattern of the signs of z, up to a global one."""

import itertools

import numpy as np
import pytest

from mmtomo_cli import DataError
from mmtomo_cli.sphere.coordinates import amplitudes
from mmtomo_cli.sphere.coverage import axis_symmetries

# Ranges, in quarter turns.
THETAS, PSIS = [(0, 1), (0, 2), (-1, 1), (1, 3), (0, 4)], [(0, 2), (0, 4)]


def sign_patterns(thetas, psis):
    found = set()
    for quarters in itertools.product(*(range(*span) for span in thetas)):
        theta = (np.array(quarters) + 0.5) * np.pi / 2
        u = np.append(np.cos(theta), 1) * np.append(1, np.cumprod(np.sin(theta)))
        for turned in itertools.product(*([1] if span == (0, 2) else [1, -1] for span in psis)):
            signs = np.sign(u) * turned
            found.add(tuple(signs * signs[0]))
    return found


def is_accepted(spans, modes):
    nodes = {axis: np.pi / 16 * (np.arange(8 * low, 8 * high) + 0.5) for axis, (low, high) in enumerate(spans)}
    try:
        return axis_symmetries(nodes, modes).keys() == nodes.keys()
    except DataError as error:
        assert "one relative sign" in str(error)
        return False


@pytest.mark.parametrize(("modes", "first_theta"), [(2, THETAS), (3, THETAS), (4, THETAS[:1])])
def test_a_grid_is_accepted_exactly_if_it_reaches_every_sign(modes, first_theta):
    outcomes = set()
    for spans in itertools.product(first_theta, *[THETAS] * (modes - 2), *[PSIS] * modes):
        covers = len(sign_patterns(spans[: modes - 1], spans[modes - 1 :])) == 2 ** (modes - 1)
        assert is_accepted(spans, modes) == covers, spans
        outcomes.add(covers)
    assert outcomes == {True, False}


def steps(count, span):
    return (np.arange(count) + 0.5) * span / count


@pytest.mark.parametrize(("count", "turns"), [(6, 0.75), (12, 0.75), (24, 0.75), (96, 0.75), (24, 0.875)])
def test_most_of_a_turn_does_not_pass_for_a_whole_one(count, turns):
    """With every ψ over half a turn and θ₁ over a quarter, each quarter of θ₂ alone reaches one pattern of signs."""
    half, full = steps(6, np.pi), steps(12, 2 * np.pi)
    nodes = {0: steps(5, np.pi / 2), 1: steps(count, 2 * np.pi * turns), 2: half, 3: half, 4: half}
    with pytest.raises(DataError, match="one relative sign"):
        axis_symmetries(nodes, 3)
    assert axis_symmetries(nodes | {1: steps(count, 2 * np.pi)}, 3)[1].period == 2 * np.pi
    assert axis_symmetries(nodes | {3: full, 4: full}, 3)[1].mirrored


def test_an_accepted_grid_gives_every_pattern_of_signs_the_same_weight():
    """Then ⟨u_j u_k⟩ = δ_jk/N and ⟨u₁u₂u₃u₄⟩ = 0, whatever the ranges of θ. Every ψ spans half a turn."""
    accepted = 0
    for quarters in itertools.product([1, 4], [1, 2, 2.5, 3, 4], [1, 2, 2.5, 3, 4]):
        thetas = [steps(int(8 * count), count * np.pi / 2) for count in quarters]
        try:
            rules = axis_symmetries(dict(enumerate([*thetas, *[steps(6, np.pi)] * 4])), 4)
        except DataError:
            continue
        weight = np.einsum("a,b,c->abc", *(rules[axis].weights(theta) for axis, theta in enumerate(thetas))).ravel()
        u = amplitudes(np.array(list(itertools.product(*thetas))))
        assert (u.T * weight) @ u == pytest.approx(np.eye(4) / 4, abs=1e-4), quarters
        assert weight @ u.prod(axis=1) == pytest.approx(0, abs=1e-4), quarters
        accepted += 1
    assert accepted > 10
