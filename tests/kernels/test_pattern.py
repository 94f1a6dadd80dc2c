import numpy as np
import pytest

from mmtomo_cli.kernels.pattern import BasisTable, PatternFunctions, PatternSeries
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
    assert_routes_agree(functions, u, y)


def assert_routes_agree(functions, u, y):
    each = np.tile(u, (len(y), 1))
    values, radial, stretched = functions.at(each, y), functions.radial(each)[:, 0], functions.stretch(each) * y
    peak = np.abs(values).max(axis=1, keepdims=True)
    parity = functions.delta.sum(axis=1) % 2
    for basis, tolerance in ((functions.basis, 1e-10), (BasisTable(functions, 8.0), 1e-5)):
        assert (np.abs(np.einsum("fi,fni->fn", radial, basis(stretched)[parity]) - values) < tolerance * peak).all()
    assert (np.abs(np.vstack(list(PatternSeries(functions, 8.0).classes(each, y))) - values) < 1e-5 * peak).all()


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("u", [[0.8, -0.48, 0.36], [0.28, 0.96], [0.96, 0.28]])
def test_unlike_modes_have_the_functions_of_the_measured_mode_times_its_jacobian(u, diagonal):
    u, eta, x = np.array(u), np.array([0.95, 0.55, 0.75])[: len(u)], np.array([0.13, -0.6, 1.4, 4.0])
    functions = PatternFunctions(len(u), 3, 0.05 / 0.95, diagonal=diagonal, relative=eta / 0.95)
    total, y = eta @ u**2, x / np.sqrt(0.95)
    values = functions.at(np.tile(u, (len(x), 1)), y) / np.prod(eta / total)
    compare(functions, values, [0, 4, len(functions) // 2, -1], u * np.sqrt(eta / total), x, total, 1e-9)
    assert_routes_agree(functions, u, y)


def test_diagonal_functions_at_a_high_cutoff():
    functions, x, u = PatternFunctions(2, 21, 0.1 / 0.9, diagonal=True), np.array([0.0, 0.4, 3.0]), [0.6, 0.8]
    compare(functions, functions.at(np.tile(u, (3, 1)), x / np.sqrt(0.9)), [0, 20, 230, 440], u, x, 0.9, 1e-9)
