"""The scripts and the dask-jobqueue example of docs/guides/pipelines.md, as the page gives them, on a real SLURM."""

import json
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

import mmtomo_cli as mmtomo
from benchmarks import one_node_slurm
from benchmarks.harness import ROOT, Table
from benchmarks.one_node_slurm import shell, wait_until

PAGE = (ROOT / "docs" / "guides" / "pipelines.md").read_text("utf-8")
# Dask's configuration keeps the example on loopback, so that its text needs no change.
LOOPBACK = {
    "scheduler-options": {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"},
    "worker-extra-args": ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
}


def block(containing):
    """The one block of code on the page that contains this text."""
    (code,) = (code for code in re.findall(r"(?ms)^```\w.*?\n(.*?)^```", PAGE) if containing in code)
    return code


def drain():
    wait_until(lambda: not shell("squeue --noheader"), "the jobs to end")


def logs():
    return "".join(path.read_text() for path in Path().glob("slurm-*.out"))


def agrees(expected):
    """Whether rho.h5 has these values and errors."""
    found = mmtomo.load("rho.h5")
    names = ("value", "stderr_real", "stderr_imag")
    return all(np.allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-8) for name in names)


def submit_the_array():
    Path("shard.sh").write_text(block("--shard"))
    Path("merge.sh").write_text(block("mmtomo merge"))
    shell(block("sbatch --parsable"))
    drain()


def job_array():
    """The job array and its merge give the result of one process, also after a rerun"""
    Path("data").mkdir()
    files = [f"data/{index}.h5" for index in range(3)]
    for index, name in enumerate(files):
        mmtomo.simulate_to_file("noon", name, shots=10, seed=1, shard=(index, 3), jobs=1)
    submit_the_array()
    expected = mmtomo.reconstruct_rho(files, cutoff=3, jobs=1)
    at_first = Path("rho.png").exists() and agrees(expected)
    shell("rm rho.h5 rho.png part2.h5")
    for script in ("--array=2 shard.sh", "merge.sh"):
        shell(f"sbatch --wait {script}")
    return at_first and agrees(expected)


def failed_array():
    """If shards fail, the merge neither runs nor stays in the queue"""
    submit_the_array()
    return logs().count("error: ") == 4 and "part" not in logs()


def memory_limits():
    """The memory guard follows --mem-per-cpu, --mem and MMTOMO_MEMORY"""
    mmtomo.simulate_to_file("noon", "data.h5", shots=2, seed=1, jobs=1)
    command = "mmtomo reconstruct-rho data.h5 --cutoff 200"
    allowed = {
        f"--mem-per-cpu=1G --wrap '{command}'": "537 MB",
        f"--mem-per-cpu=1G --cpus-per-task=3 --wrap '{command}'": "1.6 GB",
        f"--mem-per-cpu=200M --cpus-per-task=2 --wrap 'srun {command}'": "210 MB",
        f"--mem=600M --cpus-per-task=2 --wrap '{command}'": "315 MB",
        f"--mem-per-cpu=1G --wrap 'MMTOMO_MEMORY=900MB {command}'": "900 MB",
    }
    jobs = {shell(f"sbatch --parsable {options}"): size for options, size in allowed.items()}
    drain()
    return all(f"and {size} can be used" in Path(f"slurm-{job}.out").read_text() for job, size in jobs.items())


def cancelled_job():
    """A cancelled job leaves no file behind"""
    Path("long.sh").write_text("#!/bin/bash\nmmtomo simulate cat --shots 2e6 --jobs 1 -o data.h5\n")
    job = shell("sbatch --parsable long.sh")
    wait_until(lambda: any(Path().glob(".*.tmp")), "the job to start writing")
    shell(f"scancel {job}")
    drain()
    return "interrupted" in logs() and not any(Path().glob("*data.h5*"))


def jobqueue_example():
    """The dask-jobqueue example gives the result of local threads"""
    mmtomo.simulate_to_file("coherent:alpha=0.2", "data.h5", phases=8, shots=300, seed=1, jobs=1)
    Path("example.py").write_text(block("SLURMCluster"))
    Path("dask.json").write_text(json.dumps({"jobqueue": {"slurm": LOOPBACK}}))
    shell("python example.py", DASK_CONFIG=os.path.abspath("dask.json"))
    drain()
    return agrees(mmtomo.reconstruct_rho("data.h5", method="ml", cutoff=3, jobs=1))


def main():
    one_node_slurm.enter_namespaces()
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        one_node_slurm.start(Path(scratch))
        table = Table("check", shell("sinfo --version"))
        for check in (job_array, failed_array, memory_limits, cancelled_job, jobqueue_example):
            os.chdir(tempfile.mkdtemp(dir=scratch))
            if not (passed := check()):
                print(logs(), file=sys.stderr)
            table.add(check.__doc__, table.verdict("as stated", passed))
    table.finish()


if __name__ == "__main__":
    main()
