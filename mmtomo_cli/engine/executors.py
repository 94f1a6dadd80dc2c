"""Where tasks run: in this thread, in a pool of threads, or on Dask workers. Results come back in order."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from mmtomo_cli.limits import MAX_JOBS, check_range
from mmtomo_cli.resources import granted_cpus

Executor = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""A lazy, ordered `map` that keeps only a few results waiting."""

# NumPy copies the operands of a broadcast whose rows are shorter than its buffer, at up to ten times the cost.
_BUFFER = 256


def job_count(jobs: int | None) -> int:
    """`jobs`, checked, or its default."""
    return granted_cpus() if jobs is None else check_range("--jobs", jobs, 1, MAX_JOBS)


def in_order(submit: Callable[[Any], Any], tasks: Iterable[Any], ahead: Callable[[], int]) -> Iterator[Any]:
    """The results of futures in the order of their tasks, so that sums do not depend on timing."""
    waiting: deque[Any] = deque()
    try:
        for task in tasks:
            waiting.append(submit(task))
            while len(waiting) > ahead():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def blas_threads(count: int, *, with_scipy: bool = False) -> AbstractContextManager[Any]:
    """Within the block, BLAS uses this many threads. SciPy has its own, which is reached only once it is loaded."""
    if with_scipy:
        import_module("scipy.linalg")
    return _controller(len(sys.modules)).limit(limits=count)


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the loaded libraries is slow, and only an import can add one."""
    return ThreadpoolController()


@contextmanager
def threads(jobs: int) -> Iterator[Executor]:
    """An executor on `jobs` threads. BLAS keeps to one thread inside, so `jobs` is the whole budget."""
    with blas_threads(1), ExitStack() as stack:
        stack.callback(np.setbufsize, np.setbufsize(_BUFFER))
        if jobs == 1:
            yield map
            return
        from concurrent.futures import ThreadPoolExecutor

        pool = ThreadPoolExecutor(jobs, "mmtomo", np.setbufsize, (_BUFFER,))
        stack.callback(pool.shutdown, cancel_futures=True)
        yield lambda run, tasks: in_order(lambda task: pool.submit(run, task), tasks, lambda: jobs + 1)
