"""A grid covers the sphere if and only if its settings reach every pattern of the signs of z, up to a global one."""

import itertools

import numpy as np
import pytest

from mmtomo_cli import DataError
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
