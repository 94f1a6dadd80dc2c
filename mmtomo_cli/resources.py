"""The CPUs and the memory that this process is granted, and sizes in words.

Dask reads at most one cgroup, and psutil none. A job's limit sits on an ancestor of its own, so they are read here.

When glibc returns freed memory to the system is set here too. With any other C library, those calls do nothing.
"""

import ctypes
import math
import os
import re
import sys
from functools import cache
from pathlib import Path, PurePosixPath

from mmtomo_cli.errors import UsageError

MEMORY_VARIABLE = "MMTOMO_MEMORY"
_PROCESS = Path("/proc/self")
_PREFIXES = "kMGTPE"
# Options of mallopt, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def size_text(size: float) -> str:
    """A number of bytes as `430 TB` or `1.2 GB`, in powers of 1000."""
    for power, unit in enumerate(["bytes", *(f"{prefix}B" for prefix in _PREFIXES)]):
        count = size / 1000**power
        if count < 999.5:
            return f"{round(count, 1 if count < 100 else 0):g} {unit}"
    return f"{size:.2g} bytes"


def granted_cpus() -> int:
    """The CPUs this process may really use: the least that SLURM, its affinity and its cgroups allow."""
    bounds = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    bounds.append(_slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE"))
    for group in _cgroups(_PROCESS, "cpu"):
        share = _counts(group / "cpu.max") or _counts(group / "cpu.cfs_quota_us") + _counts(group / "cpu.cfs_period_us")
        if len(share) == 2:
            quota, period = share
            bounds.append(math.ceil(quota / period))
    return min(filter(None, bounds))


def granted_memory() -> float:
    """Bytes this process may use: the least of the machine's, its cgroups' and its SLURM job's on this node."""
    cpus = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    bounds = [_machine_memory(), _slurm("MEM_PER_NODE") << 20, cpus * _slurm("MEM_PER_CPU") << 20]
    for group in _cgroups(_PROCESS, "memory"):
        bounds += _counts(group / "memory.max") + _counts(group / "memory.limit_in_bytes")
    return float(min(filter(None, bounds)))


def allowed_memory() -> float:
    """Bytes that one request may take: MMTOMO_MEMORY, or else half of those granted, since estimates are rough."""
    given = os.environ.get(MEMORY_VARIABLE, "").strip()
    if not given:
        return granted_memory() / 2
    found = re.fullmatch(rf"(\d+\.?\d*) ?([{_PREFIXES}])(i?)B?", given, re.IGNORECASE | re.ASCII)
    if not found or float(found[1]) == 0:
        raise UsageError(f"{MEMORY_VARIABLE} must be a size with its unit, such as 500MB or 64GB, got {given!r}")
    number, prefix, binary = found.groups()
    return float(number) * (1024 if binary else 1000) ** (1 + _PREFIXES.upper().index(prefix.upper()))


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if it would need more bytes than are allowed."""
    allowed = allowed_memory()
    if needed > allowed:
        raise UsageError(
            f"{what} would need about {size_text(needed)} of memory and {size_text(allowed)} can be used here "
            f"(the environment variable {MEMORY_VARIABLE} sets that limit); {remedy}"
        )


def _machine_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    # Installed with mmtomo on Windows only.
    import psutil

    return int(psutil.virtual_memory().total)


def _slurm(name: str) -> int:
    """One of SLURM's variables, with memory in MiB. 0 is no limit, as it is to SLURM."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


@cache
def _cgroups(process: Path, controller: str) -> list[Path]:
    """The folders of a process's cgroup and of its ancestors, each of which may limit it. Both versions count."""
    # Lines of "ID:CONTROLLERS:PATH". Version 2 has one tree for all controllers, and names none.
    memberships = [line.split(":", 2) for line in _read(process / "cgroup").splitlines()]
    paths = {name: PurePosixPath(path) for _, names, path in memberships for name in names.split(",")}
    folders = []
    # Lines of "ID PARENT DEVICE ROOT FOLDER ... - TYPE SOURCE OPTIONS". A container mounts only the tree under ROOT.
    for line in _read(process / "mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == "cgroup2":
            path = paths.get("")
        elif system[0] == "cgroup" and controller in system[-1].split(","):
            path = paths.get(controller)
        else:
            continue
        root, folder = mount[3:5]
        inside = path.relative_to(root) if path and path.is_relative_to(root) else PurePosixPath()
        folders += [Path(folder, group) for group in (inside, *inside.parents)]
    return folders


def _counts(path: Path) -> list[int]:
    """The numbers in a cgroup's file. "max" and -1, which mean no limit, are left out."""
    return [int(word) for word in _read(path).split() if word.isdecimal()]


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def keep_freed_memory() -> None:
    """Keep each block's temporaries, which would otherwise be returned only to be faulted in again."""
    _call("mallopt", _MMAP_THRESHOLD, 32 << 20)
    _call("mallopt", _TRIM_THRESHOLD, 48 << 20)


def release_freed_memory() -> None:
    """Return what worker threads have freed, since the large arrays of a final fit cannot use it."""
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
