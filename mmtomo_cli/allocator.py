"""When glibc returns freed memory to the system. With any other C library, these do nothing."""

import ctypes
import sys

# Options of mallopt, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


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
