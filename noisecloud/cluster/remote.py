"""Workers behind a Dask client, watched so that a cluster in trouble gives a message."""

import contextlib
import logging
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from noisecloud._version import __version__
from noisecloud.cluster.lending import lend_on_worker
from noisecloud.core.errors import InputError, NoisecloudError

log = logging.getLogger(__name__)

#: A graph, and the keys to compute.
Batch = tuple[Any, Sequence[Any]]
#: For each thing that workers must see, a picklable call that says whether they do.
Probes = Mapping[str, Callable[[], bool]]

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
KEPT = "Finished work is kept."
#: Seconds between looks at the workers, and between reminders that there are none.
_LOOK, _REMIND = 0.1, 60.0
#: Seconds for which every worker may be paused for lack of memory.
_PAUSED = 60.0
_FAILED = ("error", "cancelled")
_MORE_MEMORY = "Raise `memory` in [cluster], or give the workers of the scheduler more."


class Remote:
    """A cluster that is running. Subclasses start one when it is first needed."""

    #: Seconds without any worker after which a run gives up.
    wait = 600.0
    #: The CPU seconds of work from which starting these workers pays.
    pays_from = 0.0
    #: How many tasks of each worker may wait for a bucket while another computes.
    ahead = 0

    def __init__(self, client: Any = None) -> None:
        self.client = client
        self.probes: dict[str, Callable[[], bool]] = {}
        #: The scheduler's description of each worker, as of the last look.
        self.workers: dict[str, dict[str, Any]] = {}
        self._probed: set[tuple[str, tuple[int, int]]] = set()
        self._working = self._reminded = time.monotonic()

    def start(self) -> None:
        """Make `client` ready and ask for workers, unless that has been done."""

    def tend(self) -> None:
        """Replace workers that have gone."""

    def why_none(self) -> str:
        """Say why there may be no worker, and what to do."""
        return "Start workers for the scheduler."

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        return sum(worker["nthreads"] for worker in self.workers.values())

    def look(self) -> None:
        """Bring `workers` up to date."""
        with self._explaining():
            if self.client.status != "running":
                raise ConnectionError
            self.workers = self.client.scheduler_info(n_workers=-1).get("workers", {})

    def run(self, batches: Iterable[Batch], done: Callable[[Any, Any], None]) -> None:
        """Compute each batch's keys; the next is submitted before the workers run dry."""
        from distributed import as_completed

        # Results are fetched in the background: one whose worker has gone waits for the next.
        finished = as_completed(loop=self.client.loop, with_results=True, raise_errors=False)
        waiting, pending = iter(batches), set[Any]()
        self._working = time.monotonic()
        try:
            with self._explaining():
                self.look()
                while True:
                    while len(pending) <= self.threads and (batch := next(waiting, None)):
                        futures = self.submit(*batch)
                        pending.update(futures)
                        finished.update(futures)
                    if not pending:
                        return
                    ready = finished.next_batch(block=False)
                    # Looked at afterwards, so no result counts before its worker is probed.
                    self._watch(idle=not ready)
                    for future, result in ready:
                        if future.status not in _FAILED:
                            done(future.key, result)
                            # A held result would be computed again if its worker retired.
                            future.release()
                            pending.remove(future)
                    for future in pending:
                        if future.status in _FAILED:
                            future.result()
        finally:
            self._abandon(pending)

    def submit(self, graph: Any, keys: Sequence[Any]) -> list[Any]:
        """Return the futures of `keys`."""
        with warnings.catch_warnings():
            # A day of a large network names all its pairs, which cannot be cut any smaller.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.get(graph, list(keys), sync=False)

    def _abandon(self, futures: set[Any]) -> None:
        """Cancel tasks, and let those that run finish: none should write once the lock is free."""
        if not futures or self.client.status != "running":
            return
        with contextlib.suppress(Exception):  # the first error is the one to show
            self.client.cancel(list(futures))
            keys, deadline = {future.key for future in futures}, time.monotonic() + 10
            while time.monotonic() < deadline and any(
                self.client.run(_executing, keys, callback_timeout=5).values()
            ):
                time.sleep(_LOOK)

    def _watch(self, *, idle: bool) -> None:
        began = time.monotonic()
        self.look()
        # A thousand workers take a while to describe, and the scheduler has better things to do.
        pause = 5 * (time.monotonic() - began) + _LOOK * idle
        self._probe()
        self.tend()
        now = time.monotonic()
        if any(worker.get("status") != "paused" for worker in self.workers.values()):
            self._working = self._reminded = now
        elif self.workers and now - self._working > _PAUSED:
            raise NoisecloudError(f"every worker is out of memory. {_MORE_MEMORY} {KEPT}")
        elif not self.workers and now - self._working > self.wait:
            raise NoisecloudError(
                f"there has been no worker for {self.wait:g} s. {self.why_none()} To wait longer, "
                f"raise `wait` in [cluster]. {KEPT}"
            )
        elif not self.workers and now - self._reminded > min(_REMIND, 10 + now - self._working):
            self._reminded = now
            log.warning("no worker yet; waiting up to %g s. %s", self.wait, self.why_none())
        time.sleep(min(pause, 2))

    def _probe(self) -> None:
        """Refuse a worker to which files would look missing, since that would pass for a gap."""
        state = len(self.probes), self.ahead
        new = [address for address in self.workers if (address, state) not in self._probed]
        if not new:
            return
        answers = self.client.run(
            _prepare_worker, self.probes, self.ahead, workers=new, on_error="return"
        )
        for address, answer in answers.items():
            worker = f"the worker on {self.workers[address]['host']}"
            if isinstance(answer, OSError | TimeoutError):
                continue  # it has just gone
            if isinstance(answer, BaseException) or answer[0] != __version__:
                found = repr(answer) if isinstance(answer, BaseException) else answer[0]
                raise InputError(
                    f"{worker} does not run noisecloud {__version__} ({found}). Install the same "
                    "version for the scheduler and all workers."
                )
            if answer[1]:
                raise InputError(
                    f"{worker} cannot see {answer[1]}. Every worker needs it under the same path "
                    "on a shared disk, or in a bucket with credentials in its environment."
                )
            self._probed.add((address, state))

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise NoisecloudError(
                f"{error.allowed_failures + 1} workers died while running the task {error.task}, "
                f"most often for lack of memory or time. {_MORE_MEMORY} {KEPT}"
            ) from None
        except (CancelledError, ClosedClientError, OSError) as error:
            other = isinstance(error, OSError) and not isinstance(error, CommClosedError)
            if other and self.client.status == "running":
                raise
            raise NoisecloudError(
                f"the Dask scheduler has gone, or has cancelled the work. Run again. {KEPT}"
            ) from None
        except RuntimeError as error:
            if "deserialization of the task graph" not in str(error):
                raise
            raise InputError(
                f"the Dask scheduler cannot read the tasks. Install noisecloud {__version__} and "
                "the same version of Dask for it."
            ) from None


def _prepare_worker(probes: Probes, ahead: int) -> tuple[str, str]:
    """Give a worker one BLAS thread. Return its version, and what it cannot see."""
    from threadpoolctl import threadpool_limits

    os.environ.update(ONE_THREAD)  # for the libraries that are not loaded yet
    threadpool_limits(1)
    lend_on_worker(ahead)
    for what, probe in probes.items():
        try:
            if not probe():
                return __version__, what
        except (OSError, NoisecloudError) as error:
            return __version__, f"{what} ({error})"
    return __version__, ""


def _executing(keys: set[Any], dask_worker: Any) -> bool:
    return not keys.isdisjoint(dask_worker.active_keys)
