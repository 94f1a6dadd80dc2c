import numpy as np
import pytest

from mmtomo_cli.kernels.pattern import PatternFunctions, PatternSeries
from tests.references import pattern_function


def compare(functions, values, rows, u, x, eta, tolerance):
    for row in rows:
        m, n = functions.nu[row] + functions.delta[row], functions.nu[row]
        exact = np.array([pattern_function(m, n, point, u, eta) for point in x])
        assert np.abs(values[row] - exact).max() < tolerance * np.abs(exact).max(), (m, n)


@pytest.mark.parametrize("eta", [1.0, 0.8, 0.55])
def test_one_mode_agrees_with_the_series_in_mpmath_up_to_60_photons(eta):
    functions, x = PatternFunctions(1, 61, (1 - eta) / eta), np.array([0.0, 0.11, -0.7, 2.3, 6.0, -10.5, 16.0])
    pairs = [(0, 0), (1, 0), (5, 2), (20, 20), (40, 17), (60, 0), (60, 59), (60, 60)]
    rows = [np.flatnonzero((functions.nu[:, 0] == n) & (functions.delta[:, 0] == m - n))[0] for m, n in pairs]
    compare(functions, functions.at(np.ones((len(x), 1)), x / np.sqrt(eta)), rows, [1.0], x, eta, 1e-9)


@pytest.mark.parametrize(("modes", "cutoff"), [(2, 5), (3, 3), (4, 3)])
@pytest.mark.parametrize("eta", [1.0, 0.8])
def test_every_route_agrees_with_mpmath_for_several_modes(modes, cutoff, eta):
    functions, x = PatternFunctions(modes, cutoff, (1 - eta) / eta), np.array([0.13, -0.6, 1.4, 5.0])
    u = np.array([0.8, -0.5, 0.3, 0.6])[:modes]
    u /= np.linalg.norm(u)
    each, y = np.tile(u, (len(x), 1)), x / np.sqrt(eta)
    rows = [0, *np.random.default_rng(0).choice(len(functions), 8), len(functions) - 1]
    values = functions.at(each, y)
    compare(functions, values, rows, u, x, eta, 1e-9)
    peak = np.abs(values).max(axis=1, keepdims=True)
    assert (np.abs(functions.average_at_one(u, *functions.spectrum(y)) - values) < 1e-10 * peak).all()
    assert (np.abs(PatternSeries(functions, 8.0).at(each, y) - values) < 1e-5 * peak).all()


def test_diagonal_functions_at_a_high_cutoff():
    functions, x, u = PatternFunctions(2, 21, 0.1 / 0.9, diagonal=True), np.array([0.0, 0.4, 3.0]), [0.6, 0.8]
    compare(functions, functions.at(np.tile(u, (3, 1)), x / np.sqrt(0.9)), [0, 20, 230, 440], u, x, 0.9, 1e-9)
