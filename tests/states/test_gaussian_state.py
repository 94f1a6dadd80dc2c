import itertools
import math

import mpmath
import numpy as np
import pytest
import qutip
from scipy import linalg, stats

from mmtomo_cli.errors import UsageError
from mmtomo_cli.states.catalogue import parse_state
from mmtomo_cli.states.fock import FockState
from mmtomo_cli.states.gaussian import GaussianState, symplectic_eigenvalues

LEVELS = 18


def random_gaussian(thermal, strength, seed):
    rng = np.random.default_rng(seed)
    modes = len(thermal)
    h = strength * rng.normal(size=(2 * modes, 2 * modes))
    s = linalg.expm(np.kron([[0, 1], [-1, 0]], np.eye(modes)) @ (h + h.T))
    return GaussianState(rng.normal(size=2 * modes), s @ np.diag(np.tile(thermal, 2) + 0.5) @ s.T)


@pytest.fixture(scope="module")
def twins():
    """A mixed, entangled, displaced state of two unlike modes: from its covariance, and built in QuTiP."""
    a, b = (qutip.destroy(LEVELS) & qutip.qeye(LEVELS)), (qutip.qeye(LEVELS) & qutip.destroy(LEVELS))
    first = qutip.displace(LEVELS, 0.3 + 0.2j) * qutip.squeeze(LEVELS, 0.1 - 0.1j)
    second = qutip.displace(LEVELS, -0.1 + 0.4j) * qutip.squeeze(LEVELS, 0.08j)
    mixing = (0.4 + 0.3j) * a.dag() * b
    unitary = (mixing - mixing.dag()).to("dense").expm() * (first & second)
    rho = unitary * (qutip.thermal_dm(LEVELS, 0.05) & qutip.thermal_dm(LEVELS, 0.02)) * unitary.dag()
    r = [(c + c.dag()) / 2**0.5 for c in (a, b)] + [(c - c.dag()) / (2**0.5 * 1j) for c in (a, b)]
    mean = np.array([qutip.expect(c, rho) for c in r]).real
    covariance = np.array([[qutip.expect(c * d, rho) for c in r] for d in r]).real - np.outer(mean, mean)
    return GaussianState(mean, covariance), FockState(rho.full(), (LEVELS, LEVELS))


def test_values_of_the_papers_state():
    state = parse_state("split-squeezed")
    beta = np.array([0, 0.4 + 0.3j, -1 + 0.2j])
    exact = np.exp(-(np.abs(beta) ** 2) + math.tanh(1) * (beta**2).real) / (math.pi**3 * math.cosh(1))
    np.testing.assert_allclose(state.quasi(np.outer(beta, [3**-0.5] * 3), -1), exact, rtol=1e-12)
    m = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 0, 0], [0, 0, 0], [1, 1, 1]])
    n = np.array([[2, 0, 0], [1, 0, 0], [2, 0, 0], [4, 0, 0], [6, 0, 0], [1, 1, 1]])
    moments = [0.604477, 0.460366, 0.789266, 1.096176, 3.313066, 2.099338]
    np.testing.assert_allclose(state.moments(m, n, 1), moments, atol=1e-6)
    elements = state.density(3)[[0, 18, 12, 12], [0, 0, 0, 12]]
    np.testing.assert_allclose(elements, [0.648054, 0.116332, 0.164518, 0.041765], atol=1e-6)


def test_density_matches_qutip(twins):
    gaussian, fock = twins
    np.testing.assert_allclose(gaussian.density(5), fock.density(5), atol=1e-10)


@pytest.mark.parametrize("ordering", [0, -0.4, -1, -2.5])
def test_quasi_matches_the_fock_basis(twins, ordering):
    alpha = np.array([[0, 0], [0.3 + 0.5j, -0.2j], [-0.6, 0.1 + 0.7j]])
    np.testing.assert_allclose(*(state.quasi(alpha, ordering) for state in twins), atol=1e-8)


@pytest.mark.parametrize("ordering", [2.5, 1, 0, -1])
def test_moments_match_the_fock_basis(twins, ordering):
    k = np.array([k for k in itertools.product(range(5), repeat=4) if sum(k) <= 4])
    np.testing.assert_allclose(*(state.moments(k[:, :2], k[:, 2:], ordering) for state in twins), atol=1e-7)


@pytest.mark.parametrize(("thermal", "cutoff"), [([0.3], 256), ([0, 0], 24), ([0.4, 0, 0.1], 5), ([0.2], 1)])
def test_probabilities_are_the_diagonal(thermal, cutoff):
    state = random_gaussian(thermal, 0.3, seed=1)
    np.testing.assert_allclose(state.probabilities(cutoff), state.density(cutoff).diagonal(), atol=1e-14)


def test_bright_mixed_state_keeps_its_accuracy_to_the_largest_cutoff():
    """Against Kraus operators of loss applied to a ket from its Hermite closed form."""
    alpha, r, phi, efficiency = 8 + 6j, 0.6, 0.9, 0.7
    pure = parse_state(f"squeezed-coherent:alpha={alpha},r={r},phi={phi}")
    state = GaussianState(efficiency**0.5 * pure.mean, efficiency * pure.covariance + (1 - efficiency) / 2 * np.eye(2))
    with mpmath.workdps(30):
        t = mpmath.expj(phi) * mpmath.tanh(r)
        root = mpmath.sqrt(t / 2)
        front = mpmath.exp(-(abs(alpha) ** 2 + alpha.conjugate() ** 2 * t) / 2) / mpmath.sqrt(mpmath.cosh(r))
        y = (alpha + alpha.conjugate() * t) / (2 * root)
        terms = (front * root**n * mpmath.hermite(n, y) / mpmath.sqrt(mpmath.fac(n)) for n in range(400))
        ket = np.array([complex(term) for term in terms])
    n, lost = np.arange(256)[:, None], np.arange(144)
    columns = ket[n + lost] * np.sqrt(stats.binom.pmf(n, n + lost, efficiency))
    exact = columns @ columns.conj().T
    np.testing.assert_allclose(state.density(256), exact, atol=1e-13)
    np.testing.assert_allclose(state.probabilities(256), exact.diagonal().real, atol=1e-13)


def test_probabilities_of_bright_entangled_modes_have_the_right_moments():
    state = random_gaussian([0.2, 0], 0.15, seed=2)
    state.mean[:] = [5, -3, 4, 6]
    p, n = state.probabilities(150).reshape(150, 150), np.arange(150)
    assert p.min() > -1e-14
    k = np.array([[0, 0], [1, 0], [1, 1]])
    np.testing.assert_allclose([p.sum(), n @ p.sum(axis=1), n @ p @ n], state.moments(k, k, 1), rtol=1e-9)


def test_a_covariance_below_the_uncertainty_relation_still_has_values():
    state = GaussianState(np.zeros(2), 0.45 * np.eye(2))
    nbar = -0.05
    np.testing.assert_allclose(state.probabilities(6), nbar ** np.arange(6) / (1 + nbar) ** np.arange(1, 7))
    np.testing.assert_allclose(state.density(6), np.diag(state.probabilities(6)), atol=1e-15)
    np.testing.assert_allclose(state.quasi(np.zeros((1, 1)), 0), 1 / (0.45 * math.pi))


def test_draws_follow_the_detected_mode():
    state = parse_state("squeezed-coherent:alpha=1+0.5j,-0.7j,r=0.6,0.2,phi=1,2.5")
    theta, psi, efficiency = np.array([[0.5], [2.0]]), np.array([[0.4, 2.0], [5.0, 1.1]]), 0.7
    x = state.draw(theta, psi, 40_000, efficiency, np.random.default_rng(0))
    r, phi = np.array([0.6, 0.2]), np.array([1, 2.5])
    for row, angle, phases in zip(x, theta[:, 0], psi, strict=True):
        u = np.array([np.cos(angle), np.sin(angle)])
        mean = (2 * efficiency) ** 0.5 * (u * np.exp(-1j * phases) @ [1 + 0.5j, -0.7j]).real
        variance = u**2 @ (np.cosh(2 * r) - np.sinh(2 * r) * np.cos(phi - 2 * phases)) / 2
        spread = (efficiency * variance + (1 - efficiency) / 2) ** 0.5
        assert stats.kstest(row, stats.norm(mean, spread).cdf).pvalue > 1e-3
        assert stats.kstest(row, stats.norm(mean, 1.1 * spread).cdf).pvalue < 1e-6


def test_symplectic_eigenvalues_are_the_thermal_variances():
    covariance = random_gaussian([2, 0, 0.3], 0.3, seed=3).covariance
    np.testing.assert_allclose(symplectic_eigenvalues(covariance), [0.5, 0.8, 2.5])


def test_requests_beyond_reach_are_refused():
    state = parse_state("split-squeezed:modes=12")
    for call in (state.density, state.probabilities):
        with pytest.raises(UsageError, match="lower the cutoff"):
            call(200)
    with pytest.raises(UsageError, match="no quasidistribution"):
        state.quasi(np.zeros((1, 12)), 1)


def test_a_comb_is_squeezers_behind_an_interferometer():
    from thewalrus import symplectic

    pixel = np.arange(1, 6)
    shapes = np.array([np.sin(np.pi * k * pixel / 6) * np.exp(0.9j * (pixel / 3 - 1) ** 2) for k in pixel]).T / 3**0.5
    optics = symplectic.interferometer(shapes) @ symplectic.squeezing(0.6 * (-0.5) ** np.arange(5), np.zeros(5))
    state = parse_state("comb:modes=5,r=0.6,decay=0.5,chirp=0.9,nbar=0.1")
    np.testing.assert_allclose(state.covariance, 0.6 * optics @ optics.T, atol=1e-12)
