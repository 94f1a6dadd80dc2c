import numpy as np
import pytest
from scipy.special import roots_sh_jacobi

from mmtomo_cli.kernels import polynomials, positive, splines
from mmtomo_cli.kernels.moments import angle_terms, biorthogonal_functions, hermite_coefficients
from mmtomo_cli.kernels.quadrature import gauss_jacobi_nodes, gauss_legendre
from mmtomo_cli.sphere.coordinates import cos_sin


@pytest.mark.parametrize("frequency", [0.5, 30.0, 2000.0])
def test_gauss_legendre_integrates_the_promised_frequency(frequency):
    x, weight = gauss_legendre(3.0, frequency)
    assert weight @ np.cos(frequency * x) == pytest.approx(np.sin(3 * frequency) / frequency, abs=1e-11)


@pytest.mark.parametrize("power", [0, 1, 4])
def test_gauss_jacobi_nodes_agree_with_scipy(power):
    np.testing.assert_allclose(gauss_jacobi_nodes(7, power), roots_sh_jacobi(7, power + 1, power + 1)[0])


def test_a_sharpened_histogram_sums_a_wave_without_bias():
    position = np.linspace(0, 40, 40_000, endpoint=False) + 0.0005
    first, nodes = splines.node_range(position)
    sharp = (
        splines.sharpening_matrix(nodes, 8) @ splines.histograms(position, np.array([len(position)]), first, nodes)[0]
    )
    lattice = np.arange(first - 8, first + nodes + 8)
    assert sharp @ np.cos(0.6 * lattice) == pytest.approx(np.cos(0.6 * position).sum(), abs=1e-5 * len(position) * 0.2)


@pytest.mark.parametrize(("variables", "degree"), [(1, 3), (2, 5), (3, 4), (6, 6)])
@pytest.mark.parametrize("long_list", [2, 10**6])
def test_monomial_sums_equal_the_plain_sums(variables, degree, long_list, monkeypatch):
    monkeypatch.setattr(polynomials, "_LONG_LIST", long_list)
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(variables, 30)), rng.normal(size=(2, 30))
    powers = polynomials.exponents(variables, degree)
    plain = np.prod(values[None] ** powers[:, :, None], axis=1)
    np.testing.assert_allclose(polynomials.monomials(values, degree)[-1], plain)
    np.testing.assert_allclose(polynomials.monomial_sums(values, weights, [degree] * 2), weights @ plain.T)
    assert polynomials.position(powers).tolist() == list(range(len(powers)))
    matrix = rng.normal(size=(variables, variables))
    np.testing.assert_allclose(
        polynomials.substitution(matrix, degree)[-1] @ plain,
        polynomials.monomials(matrix @ values, degree)[-1],
        atol=1e-6,
    )


@pytest.mark.parametrize("s", [1.0, 0.3, -2.0])
def test_moment_kernel_is_the_papers_for_either_sign_of_s(s):
    y, table = 0.3 + 1.7 * 0.9, hermite_coefficients(np.array(0.3), np.array(1.7), s / 2, 7)
    root = np.sqrt(complex(s))
    paper = [((root / np.sqrt(2)) ** k * np.polynomial.hermite.hermval(y / root, [0] * k + [1])).real for k in range(8)]
    np.testing.assert_allclose(2 ** (np.arange(8) / 2) * (table @ 0.9 ** np.arange(8)), paper)


@pytest.mark.parametrize("order", range(8))
def test_corrected_angle_functions_are_biorthogonal(order):
    theta = np.pi / 8 * np.arange(1, 9)
    products = biorthogonal_functions(theta, order) @ angle_terms(theta, order).T * np.pi / 8
    np.testing.assert_allclose(products, np.eye(order + 1), atol=1e-12)


def test_minimising_a_distance_finds_the_nearest_positive_matrix():
    rng = np.random.default_rng(1)
    target = rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6))
    target = (target + target.conj().T) / 10
    found, _ = positive.minimise(
        lambda rho: (np.linalg.norm(rho - target) ** 2 / 2, rho - target), np.eye(6) / 6, 1e-9, 2000
    )
    values, vectors = np.linalg.eigh(target)
    np.testing.assert_allclose(found, (vectors * values.clip(0)) @ vectors.conj().T, atol=1e-7)


@pytest.mark.parametrize("variables", [1, 2, 5])
@pytest.mark.parametrize("long_list", [2, 10**6])
def test_monomial_sums_of_mixed_degrees_over_several_batches(variables, long_list, monkeypatch):
    monkeypatch.setattr(polynomials, "_LONG_LIST", long_list)
    monkeypatch.setattr(polynomials, "_CACHED", 1)
    rng, degrees = np.random.default_rng(0), [0, 1, 1, 3, 4, 4]
    values, weights = rng.normal(size=(variables, 600)), rng.normal(size=(len(degrees), 600))
    for found, weight, degree in zip(
        polynomials.monomial_sums(values, weights, degrees), weights, degrees, strict=True
    ):
        plain = np.prod(values[None] ** polynomials.exponents(variables, degree)[:, :, None], axis=1)
        np.testing.assert_allclose(found, plain @ weight)


@pytest.mark.parametrize("variables", [1, 2, 5])
def test_evaluated_polynomials_equal_their_plain_sums(variables):
    rng = np.random.default_rng(variables)
    values, powers = rng.normal(size=(variables, 7)), [polynomials.exponents(variables, d) for d in range(1, 6)]
    coefficients = [rng.normal(size=len(each)) for each in powers]
    plain = [c @ (values ** each[:, :, None]).prod(axis=1) for c, each in zip(coefficients, powers, strict=True)]
    np.testing.assert_allclose(polynomials.evaluated(coefficients, values), plain)


@pytest.mark.parametrize("nodes", [30, 129])
def test_waves_interpolate_a_function_whose_ends_do_not_meet(nodes):
    def function(t):
        return np.cos(0.9 * t + 1) * (1 + t / 20) + t / 10

    frequencies, to_waves = splines.wave_matrix(nodes)
    t = np.linspace(6, nodes - 7, 500)
    found = (np.exp(1j * np.outer(t, frequencies)) @ to_waves @ function(np.arange(nodes))).real
    np.testing.assert_allclose(found, function(t), atol=1e-5 * np.abs(function(t)).max())


def test_cos_sin_are_right_to_rounding_and_stay_on_the_circle_for_any_angle():
    angle = np.random.default_rng(0).uniform(-1, 1, (2, 50_000)) * [[7], [1000]]
    assert (np.abs(np.subtract(cos_sin(angle), [np.cos(angle), np.sin(angle)])) < 3e-16 * (3 + np.abs(angle))).all()
    np.testing.assert_allclose(np.hypot(*cos_sin(np.array([-9999, 1e13, -1e20, 9.9e37, 1e300]))), 1)
