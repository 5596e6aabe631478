"""Starting and stopping the workers that `[cluster]` asks for."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from noisecloud.cluster.managed import Managed
from noisecloud.cluster.runner import Progress, Runner, silent
from noisecloud.cluster.settings import QUEUES, ClusterSettings
from noisecloud.compute.memory import active_client

log = logging.getLogger(__name__)

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def planned(settings: ClusterSettings, folder: Path, progress: Progress = silent) -> Runner:
    """Return the runner that the settings describe, without starting or contacting anything."""
    if settings.kind in QUEUES:
        from noisecloud.cluster.queue import runner_for
    elif settings.kind == "kubernetes":
        from noisecloud.cluster.kubernetes import runner_for
    elif settings.kind == "scheduler":
        from noisecloud.cluster.scheduler import runner_for
    else:
        from noisecloud.cluster.local import runner_for
    runner = runner_for(settings, folder)
    runner.progress = progress
    if runner.remote and settings.wait:
        runner.remote.wait = settings.wait
    return runner


@contextlib.contextmanager
def start(settings: ClusterSettings, folder: Path, progress: Progress) -> Iterator[Runner]:
    """Give a runner for the length of a `with` block. An active Dask client comes first."""
    if active_client():
        if settings.kind != "local":
            log.info('using the active Dask client in place of kind = "%s"', settings.kind)
        runner = Runner.active(progress)
        assert runner.remote
        runner.remote.wait = settings.wait or runner.remote.wait
        yield runner
        return
    runner = planned(settings, folder, progress)
    remote = runner.remote
    if not isinstance(remote, Managed):
        yield runner
        return
    # A lost terminal or a queue's SIGTERM would otherwise leave the jobs running.
    fatal = [number for number in _ENDINGS if signal.getsignal(number) == signal.SIG_DFL]
    with _handling(fatal, signal.default_int_handler):
        try:
            remote.prepare(runner)
            yield runner
        finally:
            with _handling([signal.SIGINT, *_ENDINGS], signal.SIG_IGN):
                remote.stack.close()


@contextlib.contextmanager
def _handling(numbers: list[Any], handler: Any) -> Iterator[None]:
    allowed = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if allowed}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)
