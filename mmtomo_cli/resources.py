"""The CPUs and the memory that this process is granted."""

import os
from pathlib import Path

from mmtomo_cli.errors import UsageError

_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def granted_cpus() -> int:
    """The CPUs this process may really use: the least that SLURM, its affinity and its cgroup allow."""
    bounds = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    slurm = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if slurm.isdecimal():
        bounds.append(int(slurm))
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
        bounds.append(-(-quota // period))
    except (OSError, ValueError):
        pass
    return max(min(bounds), 1)


def granted_memory() -> float:
    """Bytes this process may use: the least of the machine's, its container's and its SLURM job's."""
    bounds = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 8 << 30]
    for name in _CGROUP_FILES:
        try:
            bounds.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    megabytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    if megabytes.isdecimal() and int(megabytes) > 0:
        bounds.append(int(megabytes) << 20)
    return float(min(bounds))


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if it would need more than half of the memory granted."""
    allowed = granted_memory() / 2
    if needed > allowed:
        raise UsageError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory and {allowed / 1e9:.3g} GB "
            f"can be used here; {remedy}"
        )
