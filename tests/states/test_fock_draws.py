"""Draws against distributions from QuTiP: beam splitters make the mode A, and one more loses photons."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
from scipy import integrate, special, stats
from scipy.sparse.linalg import expm_multiply

from mmtomo_cli.states.catalogue import parse_state
from mmtomo_cli.states.fock import FockState, quadrature_quantiles


def hermite_functions(x, count):
    n = np.arange(count)[:, None]
    log_norm = (n * np.log(2) + special.gammaln(n + 1) + np.log(np.pi) / 2) / 2
    return special.eval_hermite(n, x) * np.exp(-(x**2) / 2 - log_norm)


def detected_cdf(kets, dims, theta, psi, efficiency):
    """The distribution function of X for ρ = Σ |ket⟩⟨ket| over the columns of `kets`."""
    modes, levels = len(dims), sum(dims) - len(dims) + 1
    padded = np.zeros((levels,) * (modes + 1) + (kets.shape[1],), dtype=complex)
    padded[(*map(slice, dims), 0)] = kets.reshape(*dims, -1)
    state = padded.reshape(-1, kets.shape[1])
    a = [qutip.expand_operator(qutip.destroy(levels), [levels] * (modes + 1), j) for j in range(modes + 1)]
    for j in range(modes):
        state = np.exp(-1j * psi[j] * (a[j].dag() * a[j]).diag())[:, None] * state
    splitters = [(j, j + 1, theta[j]) for j in reversed(range(modes - 1))]
    for j, k, angle in [*splitters, (0, modes, np.arccos(efficiency**0.5))]:
        generator = angle * (a[j].dag() * a[k] - a[k].dag() * a[j])
        state = expm_multiply(generator.to("csr").data_as("csr_matrix"), state)
    state = state.reshape(levels, -1)
    x = np.linspace(-1, 1, 6001) * ((2 * levels) ** 0.5 + 5)
    phi = hermite_functions(x, levels)
    density = ((state @ state.conj().T).real @ phi * phi).sum(axis=0)
    cumulative = integrate.cumulative_trapezoid(density, x, initial=0)
    assert cumulative[-1] == pytest.approx(1, abs=1e-8)
    return lambda values: np.interp(values, x, cumulative)


def random_kets(dims, rank, seed):
    kets = np.random.default_rng(seed).normal(size=(np.prod(dims), rank, 2)) @ [1, 1j] / np.arange(1, rank + 1)
    return kets / np.linalg.norm(kets)


@pytest.mark.parametrize(
    ("dims", "rank", "efficiency"),
    [((6,), 1, 1), ((4,), 3, 0.45), ((3, 2), 1, 0.8), ((2, 4), 3, 1), ((2, 3, 2), 2, 0.9), ((3, 1, 2), 1, 1)],
)
def test_draws_match_beam_splitters_and_reject_the_conjugate(dims, rank, efficiency):
    rng = np.random.default_rng(5)
    kets = random_kets(dims, rank, seed=2)
    state = FockState(kets[:, 0] if rank == 1 else kets @ kets.conj().T, dims)
    theta, psi = rng.uniform(0.3, 2.8, (3, len(dims) - 1)), rng.uniform(0, 2 * np.pi, (3, len(dims)))
    x = state.draw(theta, psi, 40_000, efficiency, rng)

    def least_p(kets):
        cdfs = (detected_cdf(kets, dims, *setting, efficiency) for setting in zip(theta, psi, strict=True))
        return min(stats.kstest(row, cdf).pvalue for row, cdf in zip(x, cdfs, strict=True))

    assert least_p(kets) > 1e-3
    assert least_p(kets.conj()) < 1e-8


@pytest.mark.parametrize("spec", ["noon:phi=1", "w:phi=0,1,2.5", "fock:n=1,0,2"])
def test_single_shots_each_follow_their_own_setting(spec):
    rng = np.random.default_rng(6)
    state = parse_state(spec)
    theta, psi = rng.uniform(0.3, 1.2, (3, state.modes - 1)), rng.uniform(0, 2 * np.pi, (3, state.modes))
    which = rng.integers(3, size=60_000)
    x = state.draw(theta[which], psi[which], 1, 0.8, rng)
    assert x.shape == (60_000, 1)
    for k in range(3):
        cdf = detected_cdf(state.array[:, None], state.dims, theta[k], psi[k], 0.8)
        assert stats.kstest(x[which == k, 0], cdf).pvalue > 1e-3


@pytest.mark.parametrize("efficiency", [1, 0.9])
def test_one_mode_at_100_photons(efficiency):
    ket = np.zeros(101, dtype=complex)
    ket[[100, 99, 97]] = np.array([1, 1j, 0.5 - 0.5j]) / 2.5**0.5
    x = FockState(ket, [101]).draw(np.zeros((1, 0)), np.array([[0.7]]), 15_000, efficiency, np.random.default_rng(7))
    assert stats.kstest(x[0], detected_cdf(ket[:, None], [101], [], [0.7], efficiency)).pvalue > 1e-3
    assert stats.kstest(x[0], detected_cdf(ket[:, None].conj(), [101], [], [0.7], efficiency)).pvalue < 1e-8


def test_the_fringes_of_a_large_cat_are_resolved():
    """Across the cat, the density is exp(−x²) (1 + cos 2√2|α|x), so that cosine averages to 1/2."""
    state = parse_state("cat:alpha=11j")
    x = state.draw(np.zeros((1, 0)), np.zeros((1, 1)), 4000, 1, np.random.default_rng(8))
    assert np.cos(8**0.5 * 11 * x).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("levels", [1, 2, 5, 101])
def test_quantiles_invert_the_integral_of_the_density(levels):
    kets = random_kets([levels], 2, seed=levels)
    probability = np.array([0, 1e-9, 0.02, 0.3, 0.5, 0.77, 1 - 1e-9, 1 - 2**-53])
    x = quadrature_quantiles(np.repeat(3 * kets[:, :, None], len(probability), axis=2), probability)

    def density(x):
        return (np.abs(kets.T @ hermite_functions(x, levels)) ** 2).sum(axis=0)

    reached = [integrate.fixed_quad(density, -((2 * levels) ** 0.5) - 7, end, n=500)[0] for end in x]
    np.testing.assert_allclose(reached, probability, atol=1e-11, rtol=0)


def test_quantiles_at_a_zero_of_the_density():
    """For one photon the distribution function is (1 + erf x)/2 − x exp(−x²)/√π, which is flat at 0."""
    probability = 0.5 + np.array([0, 1e-13, -1e-10, 1e-7, -1e-4])
    x = quadrature_quantiles(np.tile([[[0j]], [[1]]], len(probability)), probability)
    reached = (1 + special.erf(x)) / 2 - x * np.exp(-(x**2)) / np.pi**0.5
    np.testing.assert_allclose(reached, probability, atol=2e-12, rtol=0)


def test_threads_sharing_a_state_draw_the_same_as_one():
    state = parse_state("noon:phi=1")

    def draw(seed):
        return state.draw(np.full((50, 1), 0.4), np.ones((50, 2)), 200, 0.8, np.random.default_rng(seed))

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(draw, range(4))), [draw(seed) for seed in range(4)])
