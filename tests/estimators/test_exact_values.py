"""Derived quantities, and the exact values that `compare` puts beside a result, against closed forms and QuTiP."""

import numpy as np
import pytest
import qutip

from mmtomo_cli import moments, reconstruct_q, reconstruct_rho, simulate
from tests.references import quiet

ALPHA = 0.6 + 0.3j
COHERENT = "coherent:alpha=0.6+0.3j"
WINDOW = {"re": (-1.5, 1.5, 7), "im": (-1, 1, 5)}


@pytest.fixture(scope="module")
def coherent():
    return simulate(COHERENT, phases=12, shots=500, seed=1)


@pytest.mark.parametrize("s", [-0.4, -2.0])
def test_the_exact_quasidistribution_has_the_ordering_that_was_asked_for(coherent, s):
    result = reconstruct_q(coherent, ordering=s, **WINDOW, compare=COHERENT, **quiet())
    away = np.abs(result.alpha[..., 0] - ALPHA)
    np.testing.assert_allclose(result.exact, 2 / (np.pi * (1 - s)) * np.exp(-2 * away**2 / (1 - s)), atol=1e-12)
    assert (result.derived["minimum"].value, result.derived["maximum"].value) == (
        result.value.min(),
        result.value.max(),
    )


def test_the_minimum_is_the_most_negative_value():
    result = reconstruct_q(simulate("fock:n=1", phases=20, shots=500, seed=1), ordering=-0.4, **WINDOW, **quiet())
    assert result.derived["minimum"].value == result.value.min() < -0.1


def test_a_planes_imaginary_axis_points_to_positive_p(coherent):
    result = reconstruct_q(coherent, plane="re1,im1", **WINDOW, **quiet())
    np.testing.assert_allclose(result.alpha[..., 0], result.re + 1j * result.im[:, None], atol=1e-12)


@pytest.mark.parametrize("s", [1.0, 0.0, -1.0])
def test_exact_moments_have_the_ordering_that_was_asked_for(coherent, s):
    result = moments(coherent, order=2, ordering=s, compare=COHERENT, **quiet())
    assert result.exact[result.index([1], [1])] == pytest.approx(abs(ALPHA) ** 2 + (1 - s) / 2)
    assert result.derived["mean_photons"].exact == pytest.approx([abs(ALPHA) ** 2])


def test_antisqueezing_is_the_loud_quadrature():
    # With 30% of loss left in, the variances are 0.7 e^(∓2r) + 0.3 times the vacuum's.
    records = simulate("squeezed:r=0.8", phases=12, shots=2000, efficiency=0.7, seed=1)
    derived = moments(records, order=2, efficiency=1.0, compare="squeezed:r=0.8", **quiet()).derived
    for name, sign in (("squeezing_db", -1), ("antisqueezing_db", 1)):
        lossy = 10 * np.log10(0.7 * np.exp(sign * 1.6) + 0.3)
        assert abs(derived[name].value[0] - lossy) < 3 * derived[name].stderr[0] < 0.5
        assert derived[name].exact[0] == pytest.approx(sign * 16 / np.log(10))


def test_photon_statistics_and_reduced_states_are_qutips():
    state = "coherent:alpha=0.3+0.4j,0.2-0.5j"
    result = reconstruct_rho(simulate(state, angles=5, phases=7, shots=40, seed=1), cutoff=3, compare=state, **quiet())
    rho, derived = qutip.Qobj(result.value, dims=[[3, 3]] * 2), result.derived
    reduced = derived["reduced_state_real"].value + 1j * derived["reduced_state_imag"].value
    np.testing.assert_allclose(reduced, [rho.ptrace(mode).full() for mode in range(2)], atol=1e-12)
    assert abs(reduced[0, 0, 1].imag) > 0.1
    mean = 0.25 + 0.29
    poisson = np.exp(-mean) * np.array([1, mean, mean**2 / 2])
    total = derived["total_photon_distribution"]
    np.testing.assert_allclose(total.exact, poisson, atol=1e-9)
    assert np.abs((total.value - poisson) / total.stderr).max() < 3


@pytest.mark.parametrize(("photons", "warned"), [(0.3, False), (2.0, True)])
def test_a_cutoff_that_holds_less_than_half_of_the_state_gets_a_warning(photons, warned):
    heard = quiet()
    reconstruct_rho(simulate(f"coherent:alpha={photons**0.5}", phases=20, shots=500, seed=1), cutoff=2, **heard)
    assert any("most of the state lies beyond the cutoff" in line for line in heard["observer"].warnings) == warned
