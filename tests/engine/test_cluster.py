"""A real scheduler and two worker processes on loopback."""

import sys

import numpy as np
import pytest

from mmtomo_cli import moments, reconstruct_gaussian, reconstruct_q, reconstruct_rho, simulate_to_file
from mmtomo_cli.engine import blocks
from tests.engine.dask_processes import running_cluster
from tests.references import assert_same, quiet
from tests.shell import mmtomo, refusal


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster"), workers=2) as running:
        yield running


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "data.h5"
    simulate_to_file("noon:n=1,phi=1", path, angles=5, phases=7, shots=300, efficiency=0.8, seed=1)
    return path


@pytest.mark.parametrize(("verb", "options"), [(reconstruct_q, {}), (reconstruct_rho, {"cutoff": 3}), (moments, {})])
def test_dask_and_threads_agree(cluster, data, verb, options, monkeypatch):
    reference = verb(data, **quiet(**options))
    monkeypatch.setattr(blocks, "BLOCK_RECORDS", 20_000)
    assert_same(verb(data, **quiet(**options, jobs=2)), reference)
    assert_same(verb(data, **quiet(**options, scheduler=cluster.address)), reference)


def test_a_gaussian_state_with_systematic_errors_on_dask(cluster, tmp_path, monkeypatch):
    path = tmp_path / "comb.h5"
    simulate_to_file("comb:modes=3", path, design="pairs", shots=2000, efficiency=0.8, seed=1)
    reference = reconstruct_gaussian(path, **quiet(eta_error=0.01))
    monkeypatch.setattr(blocks, "BLOCK_RECORDS", 20_000)
    assert_same(reconstruct_gaussian(path, **quiet(eta_error=0.01, scheduler=cluster.address)), reference, 1e-6)


def test_the_likelihood_gathers_its_records_on_the_workers(cluster, data):
    options = {"method": "ml", "cutoff": 2, "bootstrap": 4}
    remote = reconstruct_rho(data, **quiet(**options, scheduler=cluster.address))
    np.testing.assert_allclose(remote.replicas, reconstruct_rho(data, **quiet(**options)).replicas, atol=1e-9)


def test_a_scheduler_file(cluster, data):
    assert mmtomo("moments", data, "--scheduler", cluster.file).out == mmtomo("moments", data).out


def test_without_dask_the_message_says_how_to_get_it(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "pip install '.[cluster]'" in refusal("moments", data, "--scheduler", "tcp://127.0.0.1:1")
