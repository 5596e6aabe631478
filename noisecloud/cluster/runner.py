"""Running graphs: on the workers of a cluster, or else on this machine's cores."""

import contextlib
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import dask.config
import dask.local
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef
from threadpoolctl import threadpool_limits

from noisecloud.cluster.lending import LendingPool
from noisecloud.cluster.remote import Batch, Remote
from noisecloud.compute.memory import DEFAULT_MEMORY, active_client, thread_memory, worker_memory

Result = TypeVar("Result")
#: Is told what is being done, how many parts are done, and how many there are.
Progress = Callable[[str, int, int], None]


def silent(what: str, done: int, total: int) -> None:
    """Show no progress."""


@dataclass
class Runner:
    """Threads of this process, or a cluster that is started once there is work for it.

    workers: how many tasks run at once. memory: the bytes that each is planned to use.
    spare: further bytes for each, which only a plan that needs them may take.
    far: whether the archive or the store lies behind a network, so that tasks wait for it.
    """

    workers: int = CPU_COUNT
    memory: int = DEFAULT_MEMORY
    progress: Progress = silent
    remote: Remote | None = None
    spare: int = 0
    far: bool = False

    @classmethod
    def active(cls, progress: Progress = silent) -> "Runner":
        """Return a runner for the active client, sized by its workers, or for this machine."""
        if client := active_client():
            return cls.on(Remote(client), progress)
        return cls(dask.config.get("num_workers", None) or CPU_COUNT, worker_memory(), progress)

    @classmethod
    def on(cls, remote: Remote, progress: Progress = silent) -> "Runner":
        """Return a runner that is sized by the workers of a running cluster."""
        remote.look()
        return cls(max(remote.threads, 1), thread_memory(remote.workers.values()), progress, remote)

    @property
    def running(self) -> int:
        """How many tasks can run at once just now: a queue starts its jobs one by one."""
        return max(self.remote.threads, 1) if self.remote and self.remote.client else self.workers

    def require(self, what: str, probe: Callable[[], bool]) -> None:
        """Have each worker of a cluster confirm that it sees `what`, before its results count."""
        if self.remote:
            self.remote.probes[what] = probe

    def _cluster(self, seconds: float) -> Remote | None:
        """Return the cluster, started, unless the work is too short to pay for that."""
        if not self.remote or (not self.remote.client and seconds < self.remote.pays_from):
            return None
        self.remote.start()
        return self.remote

    def run(
        self,
        batches: Iterable[Batch],
        done: Callable[[Any, Any], None],
        *,
        seconds: float = 0.0,
        ahead: int = 0,
    ) -> None:
        """Compute the keys of each batch, and hand each key and result to `done` as it arrives.

        seconds: about their CPU time in all.
        ahead: how many tasks of each worker may wait for a bucket while another computes.
        """
        if remote := self._cluster(seconds):
            remote.ahead = ahead
            remote.run(batches, done)
            return
        wanted: set[Any] = set()

        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in wanted:
                done(key, result)

        get = dask.threaded.get if self.workers > 1 or ahead else dask.local.get_sync
        with self._threads(ahead):
            for graph, keys in batches:
                wanted = set(keys)
                get(graph, list(keys), callbacks=[(None, None, None, finished, None)])

    def map(self, what: str, calls: Sequence[Callable[[], Result]]) -> list[Result]:
        """Return the results of `calls`, which take about a second each and run side by side."""
        if len(calls) < 2:  # not worth a job in a queue
            return [call() for call in calls]
        token = uuid.uuid4().hex
        graph = {(f"call-{token}", i): Task((f"call-{token}", i), c) for i, c in enumerate(calls)}
        results: dict[Any, Result] = {}

        def done(key: Any, result: Result) -> None:
            results[key] = result
            self.progress(what, len(results), len(calls))

        self.run([(graph, list(graph))], done, seconds=len(calls))
        return [results[key] for key in graph]

    def hold(
        self, graph: dict[Any, Any], key: Any, summary: Callable[[Any], Result], seconds: float
    ) -> tuple[Any, Result]:
        """Compute `key`; return what stands for it in later tasks, and the `summary` of it.

        On a cluster that is a future, so the value itself stays on the workers.
        """
        remote, summary_key = self._cluster(seconds), ("summary", *key)
        graph = graph | {summary_key: Task(summary_key, summary, TaskRef(key))}
        found = {key: remote.submit(graph, [key])[0]} if remote else {}
        wanted = [summary_key] if remote else [summary_key, key]
        self.run([(graph, wanted)], found.__setitem__, seconds=seconds)
        return found[key], found[summary_key]

    @contextlib.contextmanager
    def _threads(self, ahead: int) -> Iterator[None]:
        count = min(self.workers, CPU_COUNT) if self.remote else self.workers
        # Leaving the pool waits for its tasks, so none still writes once the lock is released.
        with (
            LendingPool(count, ahead) as pool,
            threadpool_limits(1),
            dask.config.set(scheduler="threads" if count > 1 else "sync", pool=pool),
        ):
            yield
