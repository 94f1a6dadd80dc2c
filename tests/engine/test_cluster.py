"""A real scheduler and two worker processes on loopback."""

import os
import signal
import sys

import numpy as np
import pytest
from distributed import LocalCluster

from mmtomo_cli import Observer, moments, reconstruct_q, reconstruct_rho, simulate_to_file
from mmtomo_cli.engine import blocks
from tests.references import assert_same, quiet
from tests.shell import mmtomo, refusal


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    quiet_workers = {"dashboard_address": None, "silence_logs": 50, "local_directory": str(folder)}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet_workers) as running:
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
    assert_same(verb(data, **quiet(**options, scheduler=cluster.scheduler_address)), reference)


def test_the_bootstrap_runs_on_the_workers(cluster, data):
    options = {"method": "ml", "cutoff": 2, "bootstrap": 4}
    remote = reconstruct_rho(data, **quiet(**options, scheduler=cluster.scheduler_address))
    np.testing.assert_allclose(remote.replicas, reconstruct_rho(data, **quiet(**options)).replicas, atol=1e-9)


def test_a_scheduler_file(cluster, data, here):
    (here / "scheduler.json").write_text(f'{{"address": "{cluster.scheduler_address}"}}')
    assert mmtomo("moments", data, "--scheduler", "scheduler.json").out == mmtomo("moments", data).out


def test_killing_a_worker_midway_changes_nothing(cluster, data, monkeypatch):
    class Killer(Observer):
        killed = False

        def progress(self, what, done, total):
            if what == "records" and done > total / 5 and not self.killed:
                os.kill(next(iter(cluster.workers.values())).pid, signal.SIGKILL)
                self.killed = True

    monkeypatch.setattr(blocks, "BLOCK_RECORDS", 2000)
    killer = Killer()
    result = moments(data, scheduler=cluster.scheduler_address, observer=killer)
    assert killer.killed
    assert_same(result, moments(data, **quiet()))


def test_without_dask_the_message_says_how_to_get_it(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "pip install '.[cluster]'" in refusal("moments", data, "--scheduler", "tcp://127.0.0.1:1")
