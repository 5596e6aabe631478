"""Lending the core of a task that waits for a bucket to the next task.

So files are fetched ahead and blocks are written behind while a core computes, and no more tasks
compute at once than there are workers. A task must hold no lock while it waits: the task that
gets its core could block on that lock, and never give the core back. In Python 3.11,
`functools.cached_property` holds one.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from noisecloud.core import waiting


class LendingPool(ThreadPoolExecutor):
    """Threads of which `cores` compute, while `ahead` more for each of those may wait."""

    def __init__(self, cores: int, ahead: int) -> None:
        super().__init__(cores * (1 + ahead))
        self._cores = threading.Semaphore(cores)

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        return super().submit(self._run, partial(function, *args, **options))

    def _run(self, call: Callable[[], Any]) -> Any:
        waiting.task.lend = self._lent
        with self._cores:
            return call()

    @contextlib.contextmanager
    def _lent(self) -> Iterator[None]:
        self._cores.release()
        try:
            yield
        finally:
            self._cores.acquire()


def lend_on_worker(ahead: int) -> None:
    """Let so many tasks of this Dask worker wait outside its pool of threads."""
    # On the class, so that it holds for every thread.
    type(waiting.task).lend = staticmethod(partial(_seceded, threading.Semaphore(ahead)))


@contextlib.contextmanager
def _seceded(places: threading.Semaphore) -> Iterator[None]:
    from distributed import rejoin, secede
    from distributed.worker import thread_state

    if not (hasattr(thread_state, "key") and places.acquire(blocking=False)):
        yield
        return
    try:
        secede()
        yield
    finally:
        rejoin()
        places.release()
