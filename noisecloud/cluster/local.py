"""Workers on this machine: threads, or processes that listen on loopback only."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from noisecloud.cluster.managed import LOOPBACK, Managed
from noisecloud.cluster.runner import Runner
from noisecloud.cluster.settings import ClusterSettings
from noisecloud.compute.memory import DEFAULT_MEMORY, LEAST_MEMORY, USABLE, machine_memory

log = logging.getLogger(__name__)

#: More threads than this contend for the interpreter's lock.
_MOST_THREADS = 4
#: Processes take a few seconds to start, which pays from so many seconds of work for each.
_PAYS_FROM = 15.0


def runner_for(settings: ClusterSettings, folder: Path) -> Runner:
    """Share this machine's cores and memory among the workers."""
    usable = int(USABLE * machine_memory())
    fitting = max(1, usable // (settings.memory or LEAST_MEMORY))
    workers = settings.workers or min(Runner.active().workers, fitting)
    limit = settings.memory or max(usable // workers, LEAST_MEMORY)
    memory = settings.memory or min(limit, DEFAULT_MEMORY)
    runner = Runner(workers, memory, spare=limit - memory)
    if settings.processes or (settings.processes is None and workers > _MOST_THREADS):
        runner.remote = _Processes(settings, folder, workers, limit)
        runner.remote.pays_from = 0 if settings.processes else _PAYS_FROM * workers
    return runner


class _Processes(Managed):
    def __init__(self, settings: ClusterSettings, folder: Path, count: int, limit: int) -> None:
        super().__init__(settings, folder)
        self._count, self._limit = count, limit

    def connect(self) -> Any:
        from distributed import Client, LocalCluster

        self.stack.enter_context(_without_main())
        cluster = LocalCluster(
            n_workers=self._count,
            threads_per_worker=1,
            memory_limit=self._limit,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
        )
        self.at_end(cluster.close)
        log.info("started %d worker processes", self._count)
        return Client(cluster, set_as_default=False)

    def why_none(self) -> str:
        return "Set processes = false in [cluster] to work in threads."


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """Keep new processes from running the caller's script again, which may have no main guard."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    # multiprocessing does not import a package's __main__ in its children.
    main.__spec__ = ModuleSpec("noisecloud.__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
