import itertools

import mpmath
import numpy as np
import pytest

from mmtomo_cli.kernels.oscillator import fock_basis, wavefunctions


@pytest.mark.parametrize("n", [0, 1, 2, 7, 100, 519])
def test_wavefunctions_match_mpmath(n):
    x = np.array([-33.0, -12.3, -0.7, 0.0, 1e-3, 2.5, 14.1, 31.9, 36.0, 39.0, 1e3])
    with mpmath.workdps(40):
        norm = mpmath.sqrt(2**n * mpmath.factorial(n) * mpmath.sqrt(mpmath.pi))
        exact = [float(mpmath.hermite(n, v) * mpmath.exp(-(mpmath.mpf(v) ** 2) / 2) / norm) for v in x]
    np.testing.assert_allclose(wavefunctions(x, n + 1)[n], exact, rtol=1e-11, atol=1e-30)


def test_wavefunctions_keep_the_shape_and_order_of_x():
    x = np.arange(6.0).reshape(2, 3).T
    assert wavefunctions(x, 0).shape == (0, 3, 2)
    np.testing.assert_array_equal(wavefunctions(x, 4)[:, 2, 1], wavefunctions(np.array(5.0), 4))


def test_fock_basis_has_the_first_mode_slowest():
    np.testing.assert_array_equal(fock_basis(3, 4), list(itertools.product(range(4), repeat=3)))
    np.testing.assert_array_equal(fock_basis(2, 1), [[0, 0]])
