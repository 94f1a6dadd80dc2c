"""What people pass from a notebook."""

import inspect
import re

import numpy as np
import pytest
import qutip

import mmtomo_cli as mmtomo
from tests.references import quiet
from tests.shell import refusal


def test_numpy_scalars_round_floats_and_qutip_states(here):
    records = mmtomo.simulate(qutip.basis(2, 1), phases=np.int64(6), shots=1e3, seed=np.int32(1))
    options = quiet(efficiency=np.float32(1), compare=qutip.fock_dm(2, 1), jobs=np.int64(1))
    mmtomo.save(mmtomo.reconstruct_rho(records, cutoff=np.int64(3), diagonal=np.bool_(True), **options), "rho.h5")
    mmtomo.save(mmtomo.moments(records, order=np.int64(2), ordering=np.float32(0), **options), "moments.h5")
    mmtomo.save(mmtomo.reconstruct_q(records, re=np.array([-1, 1, 3]), ordering=np.float32(-1), **options), "q.h5")
    assert mmtomo.load("rho.h5").exact.tolist() == [0, 1, 0]
    assert mmtomo.load("moments.h5").provenance.options["order"] == 2
    assert mmtomo.load("q.h5").re.tolist() == [-1, 0, 1]


def test_masked_records_are_not_used():
    full = mmtomo.simulate("vacuum", shots=100, seed=1)
    records = mmtomo.Records(x=np.ma.masked_greater(full.x, 2), psi=full.psi)
    with pytest.raises(mmtomo.DataError, match="nan"):
        mmtomo.moments(records)
    assert mmtomo.moments(records, drop_invalid=True, **quiet()).provenance.records == (full.x <= 2).sum()


@pytest.mark.parametrize("options", [{"re": np.linspace(0, 1, 5)}, {"compare": np.eye(2)}, {"jobs": 1.5}])
def test_wrong_kinds_are_usage_errors(options):
    with pytest.raises(mmtomo.UsageError):
        mmtomo.reconstruct_q(mmtomo.simulate("vacuum", shots=100, seed=1), **options)


def test_a_misspelt_keyword_and_the_default_way_to_warn():
    records = mmtomo.simulate("vacuum", shots=2, seed=1)
    with pytest.raises(TypeError, match="etta"):
        mmtomo.moments(records, etta=0.8)
    with pytest.warns(mmtomo.MmtomoWarning, match="too few"):
        mmtomo.moments(records)


@pytest.mark.parametrize("name", [name for name in mmtomo.__all__ if inspect.isfunction(getattr(mmtomo, name))])
def test_every_keyword_is_documented_and_every_type_exported(name):
    function = getattr(mmtomo, name)
    signature = inspect.signature(function)
    assert [key for key in signature.parameters if not re.search(rf"\b{key}\b", function.__doc__)] == []
    others = {"Any", "Array", "ArrayLike", "Axes", "Figure", "Iterator", "Mapping", "None", "NDArray", "Sequence"}
    others |= {"Path", "Union"}
    written = " ".join(map(str, function.__annotations__.values()))
    # Annotations that are not postponed are the types themselves.
    written = re.sub(r"\b(\w+\.)+", "", written).replace("PathLike", "")
    assert set(re.findall(r"\b[A-Z]\w+", written)) - others <= set(mmtomo.__all__)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("give a fraction, such as --eta 0.8", "give a fraction, such as efficiency=0.8"),
        ("lower --cutoff or --max-photons", "lower `cutoff` or `max_photons`"),
        ("add --no-transpose or --dataset x=NAME", 'add transpose=False or dataset="x=NAME"'),
        (
            "--method must be fit; use --method ml, or --s -0.5.",
            '`method` must be fit; use method="ml", or ordering=-0.5.',
        ),
        (
            "remove it with mmtomo import --remove-offset; or --jobs",
            "remove it with mmtomo import --remove-offset; or `jobs`",
        ),
        ("run--eta.h5 and dir/--eta and --eta.h5 are files", "run--eta.h5 and dir/--eta and --eta.h5 are files"),
    ],
)
def test_flags_become_keywords_and_nothing_else_changes(message, expected):
    assert (str(mmtomo.UsageError(message)), mmtomo.UsageError(message).message) == (expected, message)


def test_python_names_the_keyword_and_the_command_line_the_flag():
    with pytest.raises(mmtomo.UsageError, match=r"^`max_photons` belongs to method=\"ml\"$"):
        mmtomo.reconstruct_rho("data.h5", max_photons=2)
    assert refusal("reconstruct-rho", "data.h5", "--max-photons", 2, code=2).endswith(
        "--max-photons belongs to --method ml"
    )
