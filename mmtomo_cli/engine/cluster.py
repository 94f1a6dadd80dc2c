"""An executor on Dask distributed."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from mmtomo_cli.engine.executors import Executor, in_order, threads
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.engine.scheduler import WHY_WORKERS_END, Connection, connected, require_dask
from mmtomo_cli.errors import MmtomoError, StorageError
from mmtomo_cli.storage.atomic import reason


@contextmanager
def dask_workers(scheduler: str, observer: Observer) -> Iterator[Executor]:
    """An executor on the scheduler at an address, or named in a scheduler file."""
    with connected(scheduler, observer) as connection:
        yield partial(_run, connection)


@dataclass(frozen=True)
class _Pending:
    """A Dask future that never blocks on a dead cluster."""

    connection: Connection
    future: Any

    def result(self) -> Any:
        return self.connection.result(self.future)

    def cancel(self) -> None:
        self.future.release()


def _run(connection: Connection, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
    submit = partial(connection.client.submit, pure=False)
    try:
        # Submitted rather than scattered, whatever its size: the scheduler can then rebuild it when its worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = submit(pickle.loads, pickle.dumps(function))
        yield from in_order(
            lambda task: _Pending(connection, submit(_call, shared, task)), tasks, lambda: 2 * connection.threads() + 2
        )
    except (MmtomoError, MemoryError):
        raise
    except Exception as error:
        # When the scheduler goes, tasks fail in many ways. Name that cause if it is the one.
        connection.look()
        if isinstance(error, require_dask().KilledWorker):
            cause = f"one Dask worker after another died on the same task; {WHY_WORKERS_END}"
        else:
            cause = f"the cluster failed ({type(error).__name__}: {reason(error)}); see the workers' logs"
        raise StorageError(f"{connection.name}: {cause}") from error


def _call(function: Callable[[Any], Any], task: Any) -> Any:
    try:
        with threads(1):
            return function(task)
    except StorageError as error:
        raise StorageError(f"on a Dask worker, which needs the files at the same paths: {error.message}") from None
