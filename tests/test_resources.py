"""Limits as SLURM, cgroups and Windows state them. The cgroup trees are folders laid out as the kernel's are."""

import os

import psutil
import pytest

from mmtomo_cli import UsageError, resources
from mmtomo_cli.resources import allowed_memory, check_memory, granted_cpus, granted_memory, size_text
from tests.references import raises

GIB = 1 << 30


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """64 CPUs and 256 GiB, with no limit."""
    for name in [name for name in os.environ if name.startswith(("SLURM_", "MMTOMO_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 1 << 26, "SC_PAGE_SIZE": 4096}.get)
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)


@pytest.mark.parametrize(
    ("variables", "cpus", "gibibytes"),
    [
        ({}, 64, 256),
        ({"MEM_PER_NODE": "2048", "CPUS_ON_NODE": "8", "CPUS_PER_TASK": "4"}, 4, 2),
        ({"MEM_PER_CPU": "512", "CPUS_ON_NODE": "2"}, 2, 1),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "6", "CPUS_PER_TASK": "3"}, 3, 6),
        ({"MEM_PER_NODE": "0", "CPUS_PER_TASK": "128"}, 64, 256),
    ],
)
def test_slurm(variables, cpus, gibibytes, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (granted_cpus(), granted_memory()) == (cpus, gibibytes * GIB)


VERSION_2 = ["/ {}/fs rw shared:9 - cgroup2 cgroup2 rw,nsdelegate"]
TREES = {
    "version 2, limited two levels up": (
        "0::/slurm/job_7/step_0/task_0",
        VERSION_2,
        {
            "fs/slurm/memory.max": 200 * GIB,
            "fs/slurm/job_7/memory.max": 3 * GIB,
            "fs/slurm/job_7/cpu.max": "250000 100000",
            "fs/slurm/job_8/memory.max": GIB,
            "fs/slurm/job_7/step_0/task_0/memory.max": "max",
            "fs/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
        },
    ),
    "version 2, in a container": ("0::/", VERSION_2, {"fs/memory.max": 3 * GIB, "fs/cpu.max": "150000 50000"}),
    "version 1, beside an empty version 2": (
        "5:cpuset:/other\n4:memory:/a/b:c\n3:cpu,cpuacct:/d/e\n0::/",
        ["/ {}/m rw - cgroup cgroup rw,memory", "/ {}/c rw - cgroup cgroup rw,cpu,cpuacct", *VERSION_2],
        {
            "m/memory.limit_in_bytes": 9223372036854771712,
            "m/a/b:c/memory.limit_in_bytes": 3 * GIB,
            "c/d/cpu.cfs_quota_us": 300000,
            "c/d/cpu.cfs_period_us": 100000,
            "c/d/e/cpu.cfs_quota_us": -1,
            "c/d/e/cpu.cfs_period_us": 100000,
        },
    ),
    "version 1, in a container that sees the host's paths": (
        "4:memory:/docker/f00/inner\n3:cpu:/docker/f00",
        ["/docker/f00 {}/m ro - cgroup cgroup rw,memory", "/docker/f00 {}/c ro - cgroup cgroup rw,cpu"],
        {"m/inner/memory.limit_in_bytes": 3 * GIB, "c/cpu.cfs_quota_us": 201000, "c/cpu.cfs_period_us": 100000},
    ),
}


@pytest.mark.parametrize("tree", TREES)
def test_cgroups(tree, tmp_path):
    membership, mounts, files = TREES[tree]
    mounts = [f"31 24 0:27 {mount.format(tmp_path)}" for mount in ["/ / rw - ext4 /dev/sda1 rw", *mounts]]
    for name, content in (files | {"cgroup": membership, "mountinfo": "\n".join(mounts)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (granted_cpus(), granted_memory()) == (3, 3 * GIB)


def test_a_simulated_windows_has_all_its_memory(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.delattr(os, "sched_getaffinity")
    assert (granted_cpus(), granted_memory()) == (os.cpu_count(), psutil.virtual_memory().total)


def test_the_refusal_names_an_override_that_works(monkeypatch):
    with raises(
        UsageError, match=r"^this would need about 430 TB of memory and 137 GB .*MMTOMO_MEMORY.*; ask for less"
    ):
        check_memory(4.3e14, "this", "ask for less")
    for text, size in {"431 TB": 431e12, "1.5g": 1.5e9, "2GiB": 2 * GIB, "500MB": 5e8}.items():
        monkeypatch.setenv("MMTOMO_MEMORY", text)
        assert allowed_memory() == size
        check_memory(size, "this", "ask for less")


@pytest.mark.parametrize("text", ["64", "0GB", "-1GB", "lots", "1,5GB"])
def test_a_bad_override(text, monkeypatch):
    monkeypatch.setenv("MMTOMO_MEMORY", text)
    with raises(UsageError, match="MMTOMO_MEMORY must be a size with its unit"):
        check_memory(1, "this", "ask for less")


def test_sizes():
    sizes = {0: "0 bytes", 999: "999 bytes", 1000: "1 kB", 999_600: "1 MB", 1.23e9: "1.2 GB", 12.44e9: "12.4 GB"}
    sizes |= {4.304e14: "430 TB", 3e40: "3e+40 bytes"}
    assert {size: size_text(size) for size in sizes} == sizes
