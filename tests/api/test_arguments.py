"""What people pass from a notebook."""

import numpy as np
import pytest
import qutip

import mmtomo_cli as mmtomo
from tests.references import quiet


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
    with pytest.raises(TypeError, match="eta"):
        mmtomo.moments(records, eta=0.8)
    with pytest.warns(mmtomo.MmtomoWarning, match="too few"):
        mmtomo.moments(records)
