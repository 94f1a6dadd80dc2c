"""A broken cluster gives the right result or one true line, never a hang. Every process is real, on loopback.

A time limit is shortened only once the fault has happened, so a slow machine cannot trip it.
"""

import os
import signal
import subprocess
from functools import partial

import pytest

from mmtomo_cli import Observer, StorageError, moments, simulate_to_file
from mmtomo_cli.engine import blocks
from mmtomo_cli.engine.cluster import dask_workers
from tests.engine.dask_processes import PATIENCE, running_cluster
from tests.references import assert_same, quiet, raises
from tests.shell import COMMAND, refusal


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "data.h5"
    simulate_to_file("squeezed", path, phases=24, shots=2000, seed=1)
    return path


@pytest.fixture(autouse=True)
def small_blocks_and_patience(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_RECORDS", 2000)
    monkeypatch.setenv("MMTOMO_SCHEDULER_WAIT", str(PATIENCE))
    monkeypatch.setenv("MMTOMO_WORKER_WAIT", str(PATIENCE))


class Midway(Observer):
    """Causes a `fault` after the first block, and calls `rescue` when told that there is no worker."""

    def __init__(self, fault=None, rescue=None):
        self.fault, self.rescue = fault, rescue

    def progress(self, what, done, total):
        if what == "records" and done and self.fault:
            self.fault()
            self.fault = None
        if "workers" in what and self.rescue:
            self.rescue()
            self.rescue = None


def run(data, cluster, **events):
    observer = Midway(**events)
    result = moments(data, order=2, scheduler=cluster.address, observer=observer)
    assert observer.fault is None and observer.rescue is None
    assert_same(result, moments(data, **quiet(order=2)))


def test_one_dead_worker_of_two_costs_only_time(data, tmp_path):
    with running_cluster(tmp_path, workers=2) as cluster:
        run(data, cluster, fault=cluster.workers[0].kill)


def test_the_last_worker_may_be_replaced(data, tmp_path):
    with running_cluster(tmp_path) as cluster:
        run(data, cluster, fault=cluster.workers[0].kill, rescue=cluster.start)


def test_the_first_worker_is_waited_for(data, tmp_path, monkeypatch):
    with running_cluster(tmp_path, workers=0) as cluster:
        monkeypatch.setenv("MMTOMO_WORKER_WAIT", "0.1")
        assert "no Dask worker joined within 0.1 s" in refusal("moments", data, "--scheduler", cluster.file)
        monkeypatch.delenv("MMTOMO_WORKER_WAIT")
        run(data, cluster, rescue=cluster.start)


def lose_worker(cluster, monkeypatch):
    cluster.workers[0].kill()
    monkeypatch.setenv("MMTOMO_WORKER_WAIT", "0.2")


def test_the_loss_of_the_last_worker(data, tmp_path, monkeypatch):
    expected = raises(StorageError, match=r"last Dask worker is gone.* within 0.2 s.*MMTOMO_WORKER_WAIT")
    with running_cluster(tmp_path) as cluster, expected:
        run(data, cluster, fault=partial(lose_worker, cluster, monkeypatch))


@pytest.mark.parametrize(("version", "cause"), [(None, "cannot import mmtomo"), ("0.0.1", "has mmtomo 0.0.1 and")])
def test_an_unfit_worker_beside_a_good_one(version, cause, data, tmp_path):
    with running_cluster(tmp_path) as cluster:
        cluster.start(version=version)
        line = refusal("moments", data, "--scheduler", cluster.address)
    assert "the Dask worker at tcp://127.0.0.1:" in line and cause in line


def test_a_worker_without_mmtomo_that_joins_late(data, tmp_path, monkeypatch):
    """It ends on its first task, which may or may not come before it is asked."""
    expected = raises(StorageError, match="worker at .* cannot import mmtomo|worker is gone.* lacks mmtomo")
    with running_cluster(tmp_path) as cluster, expected:
        run(
            data, cluster, fault=partial(lose_worker, cluster, monkeypatch), rescue=partial(cluster.start, version=None)
        )


def test_a_scheduler_without_mmtomo(data, tmp_path):
    with running_cluster(tmp_path, scheduler_version=None) as cluster:
        assert "the Dask scheduler cannot import mmtomo" in refusal("moments", data, "--scheduler", cluster.address)


@pytest.mark.parametrize(
    ("number", "cause"), [(signal.SIGKILL, "lost the connection to the Dask scheduler"), (signal.SIGSTOP, "for 0.2 s")]
)
def test_a_scheduler_that_dies_or_stalls(number, cause, data, tmp_path, monkeypatch):
    def fault():
        os.kill(cluster.scheduler.pid, number)
        if number == signal.SIGSTOP:
            monkeypatch.setenv("MMTOMO_SCHEDULER_WAIT", "0.2")

    with running_cluster(tmp_path) as cluster, raises(StorageError, match=cause):
        run(data, cluster, fault=fault)


def test_a_dying_scheduler_leaves_one_line_on_the_command_line(data, tmp_path):
    """Dask's threads and exit handlers could add their own, which only a whole process shows."""
    script = "import os, sys; from mmtomo_cli.cli import console, main\n"
    script += "console.Reporter.progress = lambda *_: print(flush=True) or sys.stdin.read(); main.main()"
    with running_cluster(tmp_path) as cluster:
        arguments = [COMMAND[0], "-c", script, "moments", data, "--scheduler", cluster.file, "--quiet"]
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        with subprocess.Popen(arguments, text=True, **pipes) as command:
            command.stdout.readline()
            cluster.scheduler.kill()
            cluster.scheduler.join()
            line, *others = command.communicate(timeout=PATIENCE)[1].splitlines()
    assert (command.returncode, others) == (1, []), line
    assert line.startswith(f"error: {cluster.file}: lost the connection")


def test_a_task_that_kills_every_worker(tmp_path):
    with (
        running_cluster(tmp_path, workers=5) as cluster,
        dask_workers(cluster.address, Observer()) as executor,
        raises(StorageError, match="one Dask worker after another died"),
    ):
        list(executor(os._exit, [1]))


def test_a_file_that_the_workers_cannot_see(data, tmp_path):
    (copy := tmp_path / "copy.h5").write_bytes(data.read_bytes())
    with running_cluster(tmp_path) as cluster, raises(StorageError, match=r"on a Dask worker.*copy.h5.*No such file"):
        run(copy, cluster, fault=copy.unlink)


def test_a_scheduler_file_left_by_a_dead_scheduler(data, tmp_path, monkeypatch):
    with running_cluster(tmp_path, workers=0) as cluster:
        monkeypatch.setenv("MMTOMO_SCHEDULER_WAIT", "0.2")
    line = refusal("moments", data, "--scheduler", cluster.file)
    assert f"cannot reach a Dask scheduler at {cluster.address}, which this file names" in line


@pytest.mark.parametrize(
    "content", [b"", b"{}", b"[1]", b'{"address": null}', b'{"address": 5}', b'{"addr', b"\x89HDF"]
)
def test_a_bad_scheduler_file(content, data, here):
    (here / "s.json").write_bytes(content)
    assert "s.json: not a scheduler file" in refusal("moments", data, "--scheduler", "s.json")


def test_other_bad_arguments(data, here, monkeypatch):
    assert "no such scheduler file" in refusal("moments", data, "--scheduler", r"C:\runs\s.json")
    assert "Is a directory" in refusal("moments", data, "--scheduler", here)
    assert "cannot reach a Dask scheduler" in refusal("moments", data, "--scheduler", "tcp://127.0.0.1:port")
    monkeypatch.setenv("MMTOMO_WORKER_WAIT", "soon")
    assert "MMTOMO_WORKER_WAIT must be" in refusal("moments", data, "--scheduler", "tcp://127.0.0.1:port", code=2)
