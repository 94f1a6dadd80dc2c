"""An executor on Dask distributed, over a connection on which every wait ends, and every fault is one line.

Dask itself waits for ever for a worker, and for a scheduler that has stopped answering.
"""

import asyncio
import concurrent.futures
import json
import logging
import math
import os
import pickle
import pkgutil
import re
import time
import warnings
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from mmtomo_cli.engine.executors import Executor, in_order, threads
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import MmtomoError, StorageError, UsageError
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.version import VERSION

SCHEDULER_WAIT, WORKER_WAIT = "MMTOMO_SCHEDULER_WAIT", "MMTOMO_WORKER_WAIT"
# Dask's own limit for a connection, and time enough for a dead worker to be restarted.
_SCHEDULER_SECONDS, _WORKER_SECONDS = 30.0, 60.0
_LOOK_EVERY_SECONDS = 0.25
_CLOSE_SECONDS = 2.0
WHY_WORKERS_END = "see the workers' logs: one ends when it runs out of time or memory, or lacks mmtomo"
_MAX_FILE_BYTES = 1 << 24
# A call that needs only the standard library, so a process without mmtomo can receive it and say so.
_ASK_VERSION = (pkgutil.resolve_name, "mmtomo_cli.version:VERSION")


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
    """An executor on the scheduler at an address, or named in a scheduler file, once it has a worker."""
    distributed = require_dask()
    # The client logs tracebacks about faults that get their one line here, some of them after it has closed.
    for logger in ("distributed", "distributed.client"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    # The first worker may sit in a batch queue for hours.
    address, patience, first_wait = _address(scheduler), _patience(), _seconds(WORKER_WAIT, math.inf)
    try:
        client = distributed.Client(address, timeout=patience, set_as_default=False)
    except Exception as error:
        where = "there" if address == scheduler else f"at {address}, which this file names"
        raise StorageError(
            f"{scheduler}: cannot reach a Dask scheduler {where} ({reason(error) or type(error).__name__}); "
            "check that it is still running, and at this address"
        ) from error
    try:
        # The client's own event loop would report each call that a fault cuts short.
        client.loop.asyncio_loop.set_exception_handler(lambda loop, report: None)
        connection = Connection(client, scheduler, observer)
        connection.check_scheduler()
        connection.wait_for_workers(first_wait, "no Dask worker joined")
        yield partial(_run, connection)
    finally:
        with suppress(Exception):
            client.close(timeout=_CLOSE_SECONDS)


class Connection:
    """Waits for Dask's answers, and meanwhile looks whether the scheduler and some worker are still there."""

    def __init__(self, client: Any, name: str, observer: Observer) -> None:
        self.client, self.name, self._observer = client, name, observer
        self._threads: dict[str, int] = {}

    def threads(self) -> int:
        """How many tasks the workers could run at once, at the last look."""
        return sum(self._threads.values())

    def result(self, future: Any) -> Any:
        """The result of a Dask future. A task may take any time, as long as the cluster lives."""
        fetching = self._start(lambda: self.client.gather(future, asynchronous=True))
        try:
            while not _finishes(fetching, _LOOK_EVERY_SECONDS):
                seconds = _seconds(WORKER_WAIT, _WORKER_SECONDS)
                self.wait_for_workers(seconds, "the last Dask worker is gone, and no other joined")
            # The result may come from a worker that has only just joined.
            self.look()
            return fetching.result()
        finally:
            fetching.cancel()

    def wait_for_workers(self, seconds: float, problem: str) -> None:
        """Return once there is a worker, and refuse one that lacks this version of mmtomo."""
        deadline = time.monotonic() + seconds
        while not self.look():
            if time.monotonic() > deadline:
                raise StorageError(
                    f"{self.name}: {problem} within {seconds:g} s ({WORKER_WAIT} sets that time); {WHY_WORKERS_END}"
                )
            self._observer.progress("Dask workers needed to go on", 0, 1)
            time.sleep(_LOOK_EVERY_SECONDS)

    def look(self) -> int:
        """The number of workers. It is an error if the scheduler is lost, or if a new worker is unfit."""
        known, self._threads = self._threads, self._ask(self.client.nthreads)
        if new := [worker for worker in self._threads if worker not in known]:
            asking = self._start(lambda: self.client.run(*_ASK_VERSION, workers=new, on_error="return"))
            # A worker that dies or stalls before it answers is the scheduler's to drop.
            if _finishes(asking, _patience()) and not asking.exception():
                for worker, answer in asking.result().items():
                    self._check_version(f"the Dask worker at {worker}", answer)
            asking.cancel()
        return len(self._threads)

    def check_scheduler(self) -> None:
        """Refuse a scheduler without mmtomo: it unpacks every task before handing it on."""

        async def version() -> Any:
            try:
                return await self.client.run_on_scheduler(*_ASK_VERSION)
            except Exception as error:
                return error

        self._check_version("the Dask scheduler", self._ask(version))

    def _check_version(self, who: str, answer: object) -> None:
        if isinstance(answer, ImportError):
            raise StorageError(
                f"{self.name}: {who} cannot import mmtomo ({reason(answer)}); "
                "install it for the scheduler and every worker"
            )
        if isinstance(answer, str) and answer != VERSION:
            raise StorageError(
                f"{self.name}: {who} has mmtomo {answer} and this is {VERSION}; install the same on both"
            )

    def _ask(self, question: Callable[[], Awaitable[Any]]) -> Any:
        """The scheduler's answer to a question that takes it no time."""
        patience, started = _patience(), time.monotonic()
        if self.client.status == "running":
            asking = self._start(question)
            while self.client.status == "running" and not _finishes(asking, _LOOK_EVERY_SECONDS):
                if time.monotonic() > started + patience:
                    asking.cancel()
                    raise StorageError(
                        f"{self.name}: the Dask scheduler has not answered for {patience:g} s; "
                        f"see its log, or allow more seconds with {SCHEDULER_WAIT}"
                    )
            if not asking.cancel() and not asking.exception():
                return asking.result()
        raise StorageError(f"{self.name}: lost the connection to the Dask scheduler; see its log, and run again")

    def _start(self, call: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
        """Make a call on the client's event loop, where it does not block this thread."""

        async def awaited() -> Any:
            return await call()

        return asyncio.run_coroutine_threadsafe(awaited(), self.client.loop.asyncio_loop)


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


def _finishes(call: concurrent.futures.Future[Any], seconds: float) -> bool:
    return bool(concurrent.futures.wait([call], seconds).done)


def _address(scheduler: str) -> str:
    """The address itself, or the one in a scheduler file."""
    if re.search(r"://|:\d+$", scheduler) and not os.path.isfile(scheduler):
        return scheduler
    remedy = "give the file that dask scheduler writes, or an address such as tcp://HOST:8786"
    try:
        with open(scheduler, "rb") as file:
            address = json.loads(file.read(_MAX_FILE_BYTES))["address"]
    except FileNotFoundError:
        raise StorageError(f"{scheduler}: no such scheduler file; {remedy}") from None
    except OSError as error:
        raise StorageError(f"{scheduler}: cannot read: {reason(error)}; {remedy}") from error
    except (ValueError, KeyError, TypeError, RecursionError):
        address = None
    if not address or not isinstance(address, str):
        raise StorageError(f'{scheduler}: not a scheduler file, which is JSON with an "address"; {remedy}')
    return address


def _patience() -> float:
    return _seconds(SCHEDULER_WAIT, _SCHEDULER_SECONDS)


def _seconds(variable: str, default: float) -> float:
    given = os.environ.get(variable)
    if not given:
        return default
    with suppress(ValueError):
        if 0 < float(given) < math.inf:
            return float(given)
    raise UsageError(f"{variable} must be a positive number of seconds, got {given!r}")
