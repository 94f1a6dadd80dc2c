"""A photon taken from a comb, against the same state built with QuTiP's operators."""

import itertools

import h5py
import numpy as np
import pytest
import qutip
from scipy import stats

import mmtomo_cli as mmtomo
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.planning.grids import _characteristic
from mmtomo_cli.states.catalogue import parse_state
from mmtomo_cli.states.fock import FockState
from mmtomo_cli.states.gaussian import gaussian_twin
from tests import shell
from tests.references import quiet

NAME = "comb:modes=2,r=0.25,decay=0.7,chirp=2,nbar=0.03,subtract=1,0.5+0.8j,herald=0.8"
LEVELS = 18


@pytest.fixture(scope="module")
def twins():
    """The supermodes of two pixels are their sum and their difference, and the chirp is a phase common to both."""
    a = [qutip.destroy(LEVELS) & qutip.qeye(LEVELS), qutip.qeye(LEVELS) & qutip.destroy(LEVELS)]
    b = [np.exp(-2j / 9) * (a[0] + sign * a[1]) / np.sqrt(2) for sign in (1, -1)]
    squeeze = sum(r * (mode**2 - mode.dag() ** 2) / 2 for r, mode in zip((0.25, -0.175), b, strict=True)).expm()
    plain = squeeze * (qutip.thermal_dm(LEVELS, 0.03) & qutip.thermal_dm(LEVELS, 0.03)) * squeeze.dag()
    taken = b[0] + (0.5 + 0.8j) * b[1]
    heralded = taken * plain * taken.dag()
    return parse_state(NAME), FockState((0.8 * heralded / heralded.tr() + 0.2 * plain).full(), [LEVELS] * 2)


def test_exact_values(twins):
    ours, theirs = twins
    alpha = np.random.default_rng(0).normal(0, 0.5, (9, 2, 2)) @ [1, 1j]
    m, n = np.hsplit(np.array([k for k in itertools.product(range(5), repeat=4) if sum(k) <= 4]), 2)
    assert ours.density(5) == pytest.approx(theirs.density(5), abs=1e-7)
    assert ours.probabilities(5) == pytest.approx(theirs.probabilities(5), abs=1e-7)
    assert ours.reduced([1]).density(6) == pytest.approx(theirs.reduced([1]).density(6), abs=1e-7)
    for s in (0, -0.4, -1):
        assert ours.quasi(alpha, s) == pytest.approx(theirs.quasi(alpha, s), abs=1e-6)
        assert ours.moments(m, n, -s) == pytest.approx(theirs.moments(m, n, -s), abs=1e-5)
    phases, k, u = [np.array([0.3, 2.0])] * 2, np.array([0.4, 1.1]), np.array([0.6, 0.8])
    assert _characteristic(ours, phases)(k, u) == pytest.approx(_characteristic(theirs, phases)(k, u), abs=1e-6)


@pytest.mark.parametrize("efficiency", [1.0, 0.6])
def test_draws_are_those_of_the_fock_state_and_not_gaussian(twins, efficiency):
    rng = np.random.default_rng(1)
    theta, psi = np.array([[0.3], [0.7]]), np.array([[1.8, 1.0], [0.2, 0.4]])
    # The higher levels slow the draws, and hold far less than the 1% of probability that this test can see.
    states = twins[0], FockState(twins[1].density(9), [9, 9]), gaussian_twin(twins[0])
    assert np.trace(states[1].array).real > 0.9995
    ours, theirs, normal = (state.draw(theta, psi, 30_000, efficiency, rng) for state in states)
    assert stats.ks_2samp(ours, theirs, axis=1).pvalue.min() > 0.01
    assert efficiency < 1 or stats.ks_2samp(ours, normal, axis=1).pvalue.min() < 1e-4


def test_one_mode_is_the_photon_subtracted_squeezed_vacuum():
    ours, theirs = parse_state("comb:modes=1,r=1,subtract=2j"), parse_state("photon-subtracted:r=1")
    assert ours.density(40) == pytest.approx(theirs.density(40), abs=1e-9)


def test_the_faintest_of_64_supermodes_gives_a_single_photon():
    state = parse_state("comb:modes=64,subtract=" + "0," * 63 + "1")
    assert np.trace(state.added) / 2 == pytest.approx(1)
    assert state.quasi(np.zeros((1, 64)), 0)[0] * (np.pi / 2) ** 64 == pytest.approx(-1)


def test_it_passes_the_whole_detector_and_survives_records_and_parts(twins, here):
    detector = {"efficiency": (0.9, 0.6), "clearance": 12, "phase_jitter": 0.2}
    mmtomo.simulate_to_file(NAME, "run.h5", design="random", settings=300, shots=300, seed=1, **detector)
    for index in range(2):
        shell.mmtomo("moments", "run.h5", "--order", 4, "--shard", f"{index}/2", "-o", f"{index}.part")
    for found in (mmtomo.moments("run.h5", order=4, **quiet()), mmtomo.merge(["0.part", "1.part"])):
        assert found.exact == pytest.approx(twins[1].moments(found.m, found.n, 1), abs=1e-5)
        assert 0.6 < np.sqrt(np.mean(((found.value - found.exact).real / found.stderr_real) ** 2)) < 1.4
    with h5py.File("run.h5", "r+") as file:
        file["state/added"][...] *= 9
    with pytest.raises(DataError, match="added is no covariance"):
        mmtomo.moments("run.h5", order=2, **quiet())


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ("herald=0.5", "herald needs a mode"),
        ("subtract=1,herald=1.2", "herald must be from 0 to 1"),
        ("subtract=1,1,1,modes=2", "lists 3 supermodes"),
        ("subtract=0,0", "holds no photon"),
        ("subtract=0,1,decay=0", "holds no photon"),
        ("subtract=first", "must be a finite number"),
    ],
)
def test_refusals(parameters, reason):
    with pytest.raises(UsageError, match=reason):
        parse_state(f"comb:{parameters}")
