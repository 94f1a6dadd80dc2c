import numpy as np
import pytest
import qutip

from mmtomo_cli.errors import DataError, StorageError, UsageError
from mmtomo_cli.states.catalogue import parse_state
from mmtomo_cli.states.stored import from_arrays, state_from_density, to_arrays

KET = qutip.rand_ket([2, 3], seed=1)
RHO = KET.proj().full()


@pytest.fixture
def load(tmp_path):
    def save_and_parse(**arrays):
        np.savez(tmp_path / "a:state.npz", **arrays)
        return parse_state(str(tmp_path / "a:state.npz"))

    return save_and_parse


@pytest.mark.parametrize(
    "arrays",
    [
        {"ket": KET.full().ravel(), "dims": [2, 3], "note": "ignored"},
        {"ket": KET.full(), "dims": [[2, 3], [1, 1]]},
        {"ket": KET.full().reshape(2, 3).astype(np.complex64), "dims": [2.0, 3.0]},
        {"rho": RHO, "dims": KET.proj().dims},
        {"rho": RHO.astype(np.complex64), "dims": [2, 3]},
    ],
)
def test_forms_of_one_state(load, arrays):
    state = load(**arrays)
    assert (state.modes, state.warnings) == (2, ())
    np.testing.assert_allclose(state.density(3)[:6, :6], RHO, atol=1e-7)


@pytest.mark.parametrize("spec", ["squeezed-coherent:alpha=1j,2,r=5,0.1,phi=1", "split-squeezed:r=5,phi=1"])
def test_strongly_squeezed_states_are_physical(load, spec):
    state = parse_state(spec)
    copy = load(**to_arrays(state))
    np.testing.assert_array_equal(copy.covariance, state.covariance)
    np.testing.assert_array_equal(copy.mean, state.mean)


@pytest.mark.parametrize(("trace", "message"), [(0.9, "0.1 of the probability"), (2, "add up to 2")])
def test_a_wrong_trace_is_renormalised_with_a_warning(trace, message):
    state = state_from_density(trace * RHO, [2, 3], "result")
    assert message in state.warnings[0]
    np.testing.assert_allclose(state.density(3)[:6, :6], RHO, atol=1e-15)
    assert from_arrays(to_arrays(state), "result").warnings == state.warnings


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({}, "found none"),
        ({"cov": np.eye(2), "means": [1, 0]}, "found 'cov', 'means'"),
        ({"ket": [1], "rho": [[1]], "dims": [1]}, "expected the arrays"),
        ({"cov": np.eye(3), "mean": np.zeros(3)}, "2N, 2N"),
        ({"cov": 1, "mean": 0}, "2N, 2N"),
        ({"cov": np.eye(2), "mean": [0]}, "mean must have shape"),
        ({"cov": np.eye(2), "mean": [1j, 0]}, "must be real"),
        ({"cov": np.eye(2), "mean": [np.nan, 0]}, "NaN"),
        ({"cov": [[1, 0.1], [0, 1]], "mean": [0, 0]}, "not symmetric"),
        ({"cov": -np.eye(2), "mean": [0, 0]}, "unphysical"),
        ({"cov": np.diag([1e8, 0.499, 1e8, 0.499]), "mean": np.zeros(4)}, "unphysical"),
        ({"cov": np.diag([1, 0.25, 2, 0.125]), "mean": np.zeros(4)}, "xxpp"),
        ({"ket": [0, 0], "dims": [2]}, "is zero"),
        ({"ket": [1, 0], "dims": [3]}, "must have shape"),
        ({"ket": np.ones((3, 2)), "dims": [2, 3]}, "must have shape"),
        ({"ket": [1, 0], "dims": [-1, -2]}, "dims must list"),
        ({"ket": [1, 0], "dims": [2.5]}, "dims must list"),
        ({"ket": ["a"], "dims": [1]}, "must hold numbers"),
        ({"ket": np.array([1, None]), "dims": [2]}, "plain arrays"),
        ({"rho": np.zeros((2, 2)), "dims": [2]}, "is zero"),
        ({"rho": [[1, 1j], [1j, 1]], "dims": [2]}, "not Hermitian"),
        ({"rho": np.diag([1.01, -0.01]), "dims": [2]}, "--method ml"),
    ],
)
def test_bad_arrays_get_one_line(load, arrays, message):
    with pytest.raises(DataError, match=message) as caught:
        load(**arrays)
    assert "\n" not in str(caught.value)


def test_too_many_levels_are_refused(load):
    with pytest.raises(UsageError, match="256 levels"):
        load(ket=np.ones(300), dims=[300])


def test_missing_and_damaged_files_get_one_line(tmp_path):
    path = tmp_path / "state.npz"
    with pytest.raises(StorageError, match="No such file"):
        parse_state(str(path))
    np.savez(path, rho=RHO, dims=[2, 3])
    whole = path.read_bytes()
    flipped = whole[:400] + bytes([whole[400] ^ 1]) + whole[401:]
    for content in (b"", b"text\n", whole[:-40], flipped):
        path.write_bytes(content)
        with pytest.raises(DataError, match="not a readable") as caught:
            parse_state(str(path))
        assert "\n" not in str(caught.value)
