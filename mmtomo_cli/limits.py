"""Stated limits, checked before anything is allocated."""

from numbers import Integral, Real

from mmtomo_cli.errors import UsageError

MAX_MODES = 64
MAX_NULLIFIERS = 1024
MAX_CUTOFF = 256
MAX_ORDER = 24
MAX_POINTS = 1_100_000
MAX_ML_STATES = 600
MAX_ML_PHOTONS = 22
MAX_REPLICAS = 10_000
MAX_SEED = 2**63 - 1
MAX_SHOTS = 10**11
MAX_JOBS = 1024
MAX_SHARDS = 100_000
MAX_LINE_BYTES = 1 << 30


def check_range(name: str, value: object, lowest: int, highest: int) -> int:
    """The value as an int, if it is a whole number in [lowest, highest]. 1e6 and NumPy's integers will do."""
    if not (isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())):
        raise UsageError(f"{name} must be a whole number, got {value!r}")
    number = int(value if isinstance(value, Integral) else float(value))
    if not lowest <= number <= highest:
        raise UsageError(f"{name} must be from {lowest:,} to {highest:,}, got {number:,}")
    return number


def check_counts(options: object, **ranges: tuple[int, int]) -> None:
    """`check_range` for those fields of a frozen dataclass that are not None. They become plain ints."""
    for key, (lowest, highest) in ranges.items():
        if (value := getattr(options, key)) is not None:
            object.__setattr__(options, key, check_range(f"--{key.replace('_', '-')}", value, lowest, highest))


def check_shard(shard: tuple[int, int]) -> None:
    """Refuse anything but share I of K with 0 ≤ I < K."""
    if not 0 <= shard[0] < shard[1] <= MAX_SHARDS:
        raise UsageError(f"--shard I/K needs 0 <= I < K <= {MAX_SHARDS:,}, got {shard[0]}/{shard[1]}")
