"""An executor on Dask distributed."""

from __future__ import annotations

import logging
import os
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from mmtomo_cli.engine.executors import Executor, in_order, threads
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import MmtomoError, StorageError
from mmtomo_cli.version import VERSION

_CONNECT_SECONDS = 15


def require_dask() -> Any:
    """The module `distributed`, or an error that says how to get it."""
    try:
        import distributed
    except ImportError:
        raise MmtomoError(
            "--scheduler needs Dask; install mmtomo with its extra, in its folder: pip install '.[cluster]'"
        ) from None
    return distributed


@contextmanager
def dask_workers(scheduler: str, observer: Observer) -> Iterator[Executor]:
    """An executor on the scheduler at an address, or named in a scheduler file."""
    distributed = require_dask()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    from_file = os.path.isfile(scheduler)
    if not from_file and ":" not in scheduler:
        raise StorageError(f"{scheduler}: no such scheduler file; give one, or an address such as tcp://HOST:8786")
    try:
        where = {"scheduler_file" if from_file else "address": scheduler}
        client = distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{scheduler}: cannot reach the Dask scheduler: {' '.join(str(error).split())}") from error

    def run(function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        # Submitted rather than scattered: the scheduler can then rebuild it when its worker dies.
        shared = client.submit(_unpack, pickle.dumps(function), VERSION, pure=False)
        try:
            yield from in_order(
                lambda task: client.submit(_call, shared, task, pure=False),
                tasks,
                lambda: 2 * sum(client.nthreads().values()) + 2,
            )
        except (MmtomoError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            raise StorageError(f"{scheduler}: the cluster failed ({cause}); check the workers' logs") from error

    with client:
        while not client.nthreads():
            observer.progress("workers", 0, 0)
            time.sleep(0.5)
        yield run


def _unpack(function: bytes, version: str) -> Any:
    if version != VERSION:
        raise MmtomoError(f"a Dask worker has mmtomo {VERSION} and this is {version}; install the same on both")
    return pickle.loads(function)


def _call(function: Callable[[Any], Any], task: Any) -> Any:
    with threads(1):
        return function(task)
