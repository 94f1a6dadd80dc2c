import mpmath
import numpy as np
import pytest

from mmtomo_cli.kernels.quasi import fast_sampling_function, sampling_function


def reference(xi, s, modes):
    with mpmath.workdps(40):
        scale = 2 ** (modes - 1) * mpmath.factorial(modes - 1) / (mpmath.pi**2 * -s) ** modes
        return np.array([float(scale * mpmath.hyp1f1(modes, 0.5, mpmath.mpf(x) ** 2 / s)) for x in xi])


@pytest.mark.parametrize("modes", [1, 2, 3, 4, 5, 6, 12, 32])
@pytest.mark.parametrize("s", [-1.0, -0.003, -7.0])
def test_sampling_function_agrees_with_mpmath(modes, s):
    xi = np.sqrt(-s) * np.concatenate([np.linspace(-14, 14, 113), [30.0, 1e3, -1e6]])
    exact = reference(xi, s, modes)
    assert np.abs(sampling_function(xi, s, modes) - exact).max() < 1e-13 * exact.max()
    assert np.abs(fast_sampling_function(xi + 0.0, s, modes) - exact).max() < 1e-7 * exact.max()


@pytest.mark.parametrize("modes", [1, 3, 6])
def test_far_tails_are_right_relative_to_their_own_size(modes):
    xi = np.array([12.0, 40.0, 1e4])
    np.testing.assert_allclose(sampling_function(xi, -1, modes), reference(xi, -1, modes), rtol=1e-9)


def test_table_is_right_between_its_nodes():
    xi = np.random.default_rng(0).uniform(-10, 10, 200)
    exact = reference(xi, -0.75, 3)
    assert np.abs(fast_sampling_function(xi, -0.75, 3) - exact).max() < 1e-7 * exact.max()
