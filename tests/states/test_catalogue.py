import numpy as np
import pytest
import qutip
from qutip import basis

from mmtomo_cli.errors import UsageError
from mmtomo_cli.states.catalogue import NAMES, parse_state
from mmtomo_cli.states.stored import from_arrays, to_arrays

LEVELS = 70
A = qutip.destroy(LEVELS)


def coherent(alpha):
    return qutip.coherent(LEVELS, alpha, method="analytic")


def squeezed(r, phi):
    return qutip.squeeze(LEVELS, r * np.exp(1j * phi)) * basis(LEVELS, 0)


REFERENCES = {
    "vacuum:modes=2": lambda: basis([4, 4], [0, 0]),
    "coherent:alpha=1 + 0.5j, -0.3i": lambda: coherent(1 + 0.5j) & coherent(-0.3j),
    "thermal:n=0.3,0": lambda: qutip.thermal_dm(20, 0.3) & qutip.fock_dm(4, 0),
    "squeezed:r=0.5,-0.2,phase=0.4,1": lambda: squeezed(0.5, 0.4) & squeezed(-0.2, 1),
    "squeezed-coherent:alpha=0.5-1j,r=0.3,phi=2": lambda: qutip.displace(LEVELS, 0.5 - 1j) * squeezed(0.3, 2),
    "two-mode-squeezed:r=0.3,phi=1": lambda: sum(
        (np.exp(1j) * np.tanh(0.3)) ** n * basis([20, 20], [n, n]) for n in range(20)
    ),
    "split-squeezed:r=0.4,phi=1,modes=1": lambda: squeezed(-0.4, 1),
    "fock:n=1,0,2": lambda: basis([4, 4, 4], [1, 0, 2]),
    "cat:alpha=1+1j": lambda: coherent(1 + 1j) + coherent(-1 - 1j),
    "cat:alpha=1j,0.5,parity=odd": lambda: (coherent(1j) & coherent(0.5)) - (coherent(-1j) & coherent(-0.5)),
    "cat:alpha=0.6,phi=1": lambda: coherent(0.6) + np.exp(1j) * coherent(-0.6),
    "cat:alpha=1e-4,parity=-1": lambda: coherent(1e-4) - coherent(-1e-4),
    "noon:n=3,phi=0.7": lambda: basis([4, 4], [3, 0]) + np.exp(0.7j) * basis([4, 4], [0, 3]),
    "w:phi=0,1,3": lambda: sum(
        np.exp(1j * phi) * basis([4] * 3, n) for phi, n in [(0, [1, 0, 0]), (1, [0, 1, 0]), (3, [0, 0, 1])]
    ),
    "photon-subtracted:r=0.4,phi=1": lambda: A * squeezed(0.4, 1),
    "photon-subtracted:r=-0.3,0.2,0,k=2,3,0": lambda: (
        (A**2 * squeezed(-0.3, 0)) & (A**3 * squeezed(0.2, 0)) & basis(4, 0)
    ),
}


@pytest.mark.parametrize("spec", REFERENCES)
def test_named_states_match_qutip(spec):
    reference = REFERENCES[spec]().unit()
    dims = reference.dims[0]
    kept = np.arange(np.prod(dims)).reshape(dims)[(slice(4),) * len(dims)].ravel()
    full = reference.full()
    exact = full[kept] @ full[kept].conj().T if reference.isket else full[np.ix_(kept, kept)]
    state = parse_state(spec)
    np.testing.assert_allclose(state.density(4), exact, atol=1e-10)
    assert (state.label, state.warnings) == (spec, ())


@pytest.mark.parametrize("name", NAMES)
def test_every_name_works_alone_and_survives_storage(name):
    state = parse_state(name)
    copy = from_arrays(to_arrays(state), name)
    assert state.warnings == copy.warnings == ()
    some = range(min(state.modes, 3))
    np.testing.assert_array_equal(copy.reduced(some).density(3), state.reduced(some).density(3))
    rng = np.random.default_rng(0)
    for settings in (0, 2):
        x = copy.draw(np.ones((settings, state.modes - 1)), np.ones((settings, state.modes)), 3, 0.5, rng)
        assert x.shape == (settings, 3)


@pytest.mark.parametrize(
    ("spec", "modes"),
    [("vacuum", 4), ("coherent:alpha=1j", 4), ("w", 4), ("vacuum:modes=1", 1), ("fock:n=1,2", 2), ("noon", 2)],
)
def test_modes_is_only_a_default(spec, modes):
    assert parse_state(spec, modes=4).modes == modes


def test_truncation_warns_with_the_probability_lost_also_after_storage():
    state = parse_state("cat:alpha=2,cutoff=5")
    lost = 1 - (1 + 4**2 / 2 + 4**4 / 24) / np.cosh(4)
    assert f"{lost:.3g} of the probability" in state.warnings[0]
    assert state.probabilities(5).sum() == pytest.approx(1)
    assert from_arrays(to_arrays(state), state.label).warnings == state.warnings
    assert parse_state("photon-subtracted:r=1.8").warnings


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("", "one of vacuum, coherent"),
        ("kitten:alpha=1", "unknown state 'kitten'"),
        ("squeezed:alpha=1", "its parameters are r, phi, modes"),
        ("coherent:1", "expected key=value"),
        ("coherent:alpha=nan", "finite number"),
        ("coherent:alpha=1e999", "finite number"),
        ("coherent:alpha=1,", "finite number"),
        ("coherent:alpha=1 2j", "finite number"),
        ("coherent:alpha=1e9", "at most"),
        ("coherent:alpha=1,2,modes=3", "each of 3 modes"),
        ("squeezed:r=1,2,phi=1,2,3", "each of 3 modes"),
        ("squeezed:r=1j", "must be real"),
        ("squeezed:r=50", "from -5 to 5"),
        ("thermal:nbar=-1", "from 0"),
        ("thermal:nbar=1,n=2", "given twice"),
        ("vacuum:modes=0", "from 1 to 64"),
        ("fock:n=" + ",".join("0" * 65), "from 1 to 64"),
        ("two-mode-squeezed:modes=3", "always has 2"),
        ("split-squeezed:r=1,2", "takes one value"),
        ("fock:n=1.5", "whole number"),
        ("fock:n=256", "from 0 to 255"),
        ("fock:n=200,modes=32", "the limit is"),
        ("w:modes=30", "the limit is"),
        ("w:phi=1", "one for each"),
        ("noon:n=0", "from 1"),
        ("cat:parity=0", "even"),
        ("cat:parity=odd,phi=1", "not both"),
        ("cat:alpha=0,parity=odd", "vanishes"),
        ("cat:alpha=15.9", "beyond the limit"),
        ("cat:parity=odd,cutoff=1", "nothing is left"),
        ("photon-subtracted:r=0", "no photon"),
        ("photon-subtracted:r=5,k=200", "beyond the limit"),
    ],
)
def test_bad_specs_get_one_line(spec, message):
    with pytest.raises(UsageError, match=message) as caught:
        parse_state(spec)
    assert "\n" not in str(caught.value)
