import itertools
import math

import mpmath
import numpy as np
import pytest
import qutip

from mmtomo_cli.errors import UsageError
from mmtomo_cli.states.catalogue import parse_state
from mmtomo_cli.states.fock import FockState
from mmtomo_cli.states.phase_space import quasi_of_density, quasi_of_ket

DIMS = (3, 2, 4)
POINTS = np.array([[0, 0, 0], [0.3 + 0.4j, -0.5j, 0.8], [-1.1 + 0.2j, 0.4 + 0.1j, -0.3 - 0.9j]])


def random_complex(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]


def displaced_kernel(alpha, levels, ordering):
    shift = qutip.displace(50, alpha).full()
    weights = ((ordering + 1) / (ordering - 1)) ** np.arange(50)
    return (2 / (math.pi * (1 - ordering)) * shift * weights @ shift.conj().T)[:levels, :levels]


@pytest.fixture(params=["ket", "matrix"])
def state_and_rho(request):
    kets = random_complex(24, 1 if request.param == "ket" else 3)
    kets /= np.linalg.norm(kets)
    rho = kets @ kets.conj().T
    return FockState(kets[:, 0] if request.param == "ket" else rho, DIMS), rho


@pytest.mark.parametrize("ordering", [0, -0.3, -1, -4])
def test_quasi_of_a_non_positive_matrix_a_diagonal_and_a_ket(ordering):
    kernels = []
    for point in POINTS:
        a, b, c = (displaced_kernel(alpha, d, ordering) for alpha, d in zip(point, DIMS, strict=True))
        kernels.append(np.kron(np.kron(a, b), c))
    rho, ket = random_complex(24, 24), random_complex(24)
    rho = rho + rho.conj().T
    for values, matrix in [
        (quasi_of_density(rho, DIMS, POINTS, ordering), rho),
        (quasi_of_density(rho.diagonal(), DIMS, POINTS, ordering), np.diag(rho.diagonal())),
        (quasi_of_ket(ket, DIMS, POINTS, ordering), np.outer(ket, ket.conj())),
    ]:
        np.testing.assert_allclose(values, np.einsum("mn,pnm->p", matrix, kernels), atol=1e-13)


def test_wigner_and_q_are_twice_qutips():
    rho = qutip.rand_dm(25, seed=1)
    x, p = np.linspace(-5, 4, 71), np.linspace(-3, 6, 61)
    alpha = ((x + 1j * p[:, None]) / 2**0.5).reshape(-1, 1)
    for ordering, reference in [(0, qutip.wigner), (-1, qutip.qfunc)]:
        values = quasi_of_density(rho.full(), [25], alpha, ordering)
        np.testing.assert_allclose(values, 2 * reference(rho, x, p).ravel(), atol=1e-12)


@pytest.mark.parametrize("ordering", [0, -1e-3, -0.5, -1, -3])
def test_a_cat_of_120_photons_matches_its_closed_form(ordering):
    beta = 6.6 + 8.8j
    alpha = np.array([0, 0.02, 0.3 - 0.1j, 5j, beta, -beta + 0.4, 16, 19j, 30, 1e4])
    kappa = 2 / (1 - ordering)
    exact = sum(
        np.exp(a.conjugate() * b - abs(beta) ** 2 - kappa * (a - alpha).conj() * (b - alpha))
        for a, b in itertools.product([beta, -beta], repeat=2)
    )
    values = parse_state(f"cat:alpha={beta}").quasi(alpha[:, None], ordering)
    np.testing.assert_allclose(values, kappa / (2 * math.pi) * exact.real, atol=1e-10, rtol=0)


@pytest.mark.parametrize("n", [100, 255])
def test_wigner_function_of_many_photons_matches_mpmath(n):
    radii = [0, 1e-3, 0.7, 6.1, 9.9, 15.9, 17, 19.5, 40]
    with mpmath.workdps(40):
        y = [4 * mpmath.mpf(r) ** 2 for r in radii]
        exact = [float((-1) ** n * 2 / mpmath.pi * mpmath.exp(-v / 2) * mpmath.laguerre(n, 0, v)) for v in y]
    alpha = np.array([*radii, 1e200])[:, None] * np.exp(0.3j)
    diagonal = np.eye(n + 1)[n]
    for rho in (diagonal, np.diag(diagonal)):
        np.testing.assert_allclose(quasi_of_density(rho, [n + 1], alpha, 0), [*exact, 0], atol=1e-11, rtol=0)


def test_quasi_of_a_ket_too_large_for_its_matrix():
    phases = np.arange(15) * 0.7
    state = parse_state("w:phi=" + ",".join(map(str, phases)))
    alpha = 0.3 * random_complex(3, 15)
    exact = np.abs(alpha.conj() @ np.exp(1j * phases)) ** 2 / 15 * np.exp(-(np.abs(alpha) ** 2).sum(axis=1))
    np.testing.assert_allclose(state.quasi(alpha, -1) * math.pi**15, exact, rtol=1e-11)


@pytest.mark.parametrize(("alpha", "ordering"), [(POINTS, 0.1), (POINTS, math.nan), (POINTS[:, :2], 0)])
def test_quasi_refuses_bad_arguments(alpha, ordering):
    with pytest.raises(UsageError):
        quasi_of_density(np.eye(24), DIMS, alpha, ordering)


def test_density_crops_and_pads_each_mode(state_and_rho):
    state, rho = state_and_rho
    exact = np.zeros((3,) * 6, dtype=complex)
    exact[:, :2, :, :, :2, :] = rho.reshape(DIMS * 2)[:, :, :3, :, :, :3]
    np.testing.assert_allclose(state.density(3), exact.reshape(27, 27), atol=1e-15)
    np.testing.assert_allclose(state.probabilities(3), exact.reshape(27, 27).diagonal(), atol=1e-15)


@pytest.mark.parametrize("ordering", [1, 0, -1])
def test_moments_match_ordered_products_of_operators(state_and_rho, ordering):
    state, rho = state_and_rho
    a = qutip.destroy(10).full()

    def ordered(m, n, levels):
        normal = "c" * m + "a" * n
        words = {1: [normal], -1: [normal[::-1]], 0: set(itertools.permutations(normal))}[ordering]
        factors = [[np.eye(10)] * 2 + [a if letter == "a" else a.T for letter in word] for word in words]
        return np.mean([np.linalg.multi_dot(word) for word in factors], axis=0)[:levels, :levels]

    m, n = np.random.default_rng(1).integers(3, size=(2, 60, 3))
    exact = []
    for raised, lowered in zip(m, n, strict=True):
        first, second, third = map(ordered, raised, lowered, DIMS)
        exact.append(np.trace(rho @ np.kron(np.kron(first, second), third)))
    np.testing.assert_allclose(state.moments(m, n, ordering), exact, atol=1e-12)
