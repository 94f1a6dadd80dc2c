import threading

import pytest
from threadpoolctl import threadpool_info

from mmtomo_cli.engine.executors import threads


@pytest.mark.parametrize("jobs", [1, 2])
def test_threads_and_blas_stay_within_jobs(jobs):
    def look(task):
        return task, threading.get_ident(), max(pool["num_threads"] for pool in threadpool_info())

    with threads(jobs) as executor:
        tasks, workers, blas = zip(*executor(look, range(12)), strict=True)
    assert tasks == tuple(range(12))
    assert len(set(workers)) <= jobs and set(blas) == {1}


def test_only_a_few_tasks_are_started_ahead():
    started = []
    with threads(2) as executor:
        next(executor(started.append, range(1000)))
    assert len(started) <= 4
