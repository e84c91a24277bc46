"""One way to run tasks in this process, on local cores or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ldsq.errors import SolverUnavailableError
from ldsq.runtime.parallel.tasks import TaskPool


@contextmanager
def task_pool(jobs: int = 1, scheduler: str | None = None) -> Iterator[TaskPool]:
    """A scheduler takes precedence over `jobs`. Leaving the block abandons unfinished tasks.

    with task_pool(4) as pool:
        data = pool.share(array)
        for index, result in pool.map(function, ((data, seed) for seed in range(10))):
            ...
    """
    pool = _opened(jobs, scheduler)
    try:
        yield pool
    finally:
        pool.close()


def _opened(jobs: int, scheduler: str | None) -> TaskPool:
    if scheduler is not None:
        try:
            from ldsq.runtime.parallel.cluster import DaskPool
        except ImportError as error:
            raise SolverUnavailableError(
                f"a scheduler needs Dask ({error})", 'run pip install ".[dask]" in the checkout'
            ) from error
        return DaskPool(scheduler)
    if jobs > 1:
        from ldsq.runtime.parallel.processes import ProcessPool

        return ProcessPool(jobs)
    return TaskPool()
