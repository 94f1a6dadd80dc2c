"""Stated limits, checked before anything is allocated."""

import os
from numbers import Integral, Real
from pathlib import Path

from mmtomo_cli.errors import UsageError

MAX_MODES = 32
MAX_CUTOFF = 256
MAX_ORDER = 24
MAX_POINTS = 1_100_000
MAX_ML_STATES = 600
MAX_ML_PHOTONS = 22
MAX_REPLICAS = 10_000
MAX_JOBS = 1024
MAX_SHARDS = 100_000
MAX_LINE_BYTES = 1 << 30

_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_range(name: str, value: object, lowest: int, highest: int) -> int:
    """The value as an int, if it is a whole number in [lowest, highest]. 1e6 and NumPy's integers will do."""
    if not (isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())):
        raise UsageError(f"{name} must be a whole number, got {value!r}")
    number = int(value if isinstance(value, Integral) else float(value))
    if not lowest <= number <= highest:
        raise UsageError(f"{name} must be from {lowest:,} to {highest:,}, got {number:,}")
    return number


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


def check_shard(shard: tuple[int, int]) -> None:
    """Refuse anything but share I of K with 0 ≤ I < K."""
    if not 0 <= shard[0] < shard[1] <= MAX_SHARDS:
        raise UsageError(f"--shard I/K needs 0 <= I < K <= {MAX_SHARDS:,}, got {shard[0]}/{shard[1]}")
