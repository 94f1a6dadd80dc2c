import math

import numpy as np
import pytest
import qutip

from mmtomo_cli.errors import UsageError
from mmtomo_cli.states.catalogue import parse_state
from mmtomo_cli.states.measures import fidelity, is_positive, is_pure, log_negativity, purity, reduced_state

DIMS = [2, 3, 4]


@pytest.fixture
def rho():
    kets = [qutip.rand_ket(DIMS, seed=seed) for seed in (1, 2)]
    return 0.7 * kets[0].proj() + 0.3 * kets[1].proj()


def test_purity_and_reduced_states_match_qutip(rho):
    assert purity(rho.full()) == pytest.approx(rho.purity())
    for keep in ([0], [1], [0, 2], [0, 1, 2]):
        np.testing.assert_allclose(reduced_state(rho.full(), DIMS, keep), rho.ptrace(keep).full(), atol=1e-14)
    swapped = rho.ptrace([0, 2]).permute([1, 0]).full()
    np.testing.assert_allclose(reduced_state(rho.full(), DIMS, [2, 0]), swapped, atol=1e-14)


@pytest.mark.parametrize("part", [[0], [1], [0, 2]])
def test_log_negativity_matches_qutip_whatever_the_trace(rho, part):
    transposed = qutip.partial_transpose(rho, [int(j in part) for j in range(3)])
    exact = math.log2(np.abs(transposed.eigenenergies()).sum())
    assert log_negativity(0.8 * rho.full(), DIMS, part) == pytest.approx(exact)


def test_log_negativity_of_two_mode_squeezing():
    rho = parse_state("two-mode-squeezed:r=0.2,phi=1").density(12)
    assert log_negativity(rho, [12, 12], [1]) == pytest.approx(0.4 / math.log(2), abs=1e-7)


@pytest.mark.parametrize("modes", [[3], [-1], [0, 0]])
def test_wrong_modes_are_refused(rho, modes):
    for measure in (reduced_state, log_negativity):
        with pytest.raises(UsageError, match="from 0 to 2"):
            measure(rho.full(), DIMS, modes)


def test_fidelity_of_mixed_states_is_the_square_of_qutips():
    first, second = (qutip.rand_dm(6, density=1, seed=seed) for seed in (3, 4))
    assert fidelity(first.full(), second.full()) == pytest.approx(qutip.fidelity(first, second) ** 2)


def test_fidelity_is_accurate_without_full_rank():
    unitary = qutip.rand_unitary(30, seed=5).full()
    first, second = (unitary[:, : len(p)] * p @ unitary[:, : len(p)].conj().T for p in ([0.5, 0.5], [0, 0.2, 0.7]))
    assert fidelity(first, second) == pytest.approx(0.1, abs=1e-13)
    assert fidelity(first, first) == pytest.approx(1, abs=1e-13)


def test_a_non_positive_estimate_has_a_fidelity_only_to_a_pure_target():
    estimate = np.array([[1.1, 0.2j], [-0.2j, -0.1]])
    ket = np.array([0.8, 0.3j])
    assert fidelity(estimate, np.outer(ket, ket.conj())) == pytest.approx(np.vdot(ket, estimate @ ket).real)
    assert math.isnan(fidelity(estimate, np.eye(2) / 2))
    assert fidelity(estimate, np.zeros((2, 2))) == 0


def test_positivity_and_rank(rho):
    assert is_positive(rho.full())
    assert not is_positive(np.diag([1, -1e-8]))
    assert is_pure(parse_state("split-squeezed:r=2,phi=1").density(4))
    # The last has tr ρ² = (tr ρ)², as a pure state does.
    for matrix in (rho.full(), np.diag([1, 1e-8]), np.zeros((2, 2)), np.diag([2, 2, -1]) / 3):
        assert not is_pure(matrix)
