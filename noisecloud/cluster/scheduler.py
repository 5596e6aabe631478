"""Workers of a Dask scheduler that is running already, and that stays so."""

import logging
import time
import warnings
from pathlib import Path
from typing import Any

from noisecloud.cluster.managed import Managed
from noisecloud.cluster.runner import Runner
from noisecloud.cluster.settings import ClusterSettings
from noisecloud.compute.memory import DEFAULT_MEMORY
from noisecloud.core.errors import NoisecloudError

log = logging.getLogger(__name__)

#: Seconds for the scheduler to answer, and for a first worker to show how large they are.
_ANSWER, _FIRST_WORKER = 30.0, 10.0


def runner_for(settings: ClusterSettings, folder: Path) -> Runner:
    """Until `prepare` has asked the scheduler, the sizes are those of the settings."""
    remote = _Scheduler(settings, folder)
    return Runner(settings.workers or 1, settings.memory or DEFAULT_MEMORY, remote=remote)


class _Scheduler(Managed):
    def connect(self) -> Any:
        from distributed import Client

        address, seconds = self.settings.address, self.settings.wait or _ANSWER
        try:
            with warnings.catch_warnings():
                # Versions that matter are compared worker by worker.
                warnings.filterwarnings("ignore", "Mismatched versions")
                return Client(
                    address, timeout=seconds, security=self.security(), set_as_default=False
                )
        except (OSError, RuntimeError, TypeError) as error:
            raise NoisecloudError(
                f"no Dask scheduler answers at {address} within {seconds:g} s "
                f"({error.__cause__ or error}). Check `address` and `security` in [cluster], or "
                "raise `wait`."
            ) from None

    def prepare(self, runner: Runner) -> None:
        self.start()
        # A cluster that scales with its load has no worker until it gets tasks.
        deadline = time.monotonic() + min(_FIRST_WORKER, self.wait)
        found = Runner.on(self)
        while not self.workers and time.monotonic() < deadline:
            time.sleep(0.2)
            found = Runner.on(self)
        runner.workers = found.workers
        runner.memory = self.settings.memory or found.memory
        if len(self.workers) > (self.settings.workers or len(self.workers)):
            log.warning("the scheduler decides which of its %d workers are used", len(self.workers))

    def why_none(self) -> str:
        return f"Start some with `dask worker {self.settings.address} --nthreads 1`."
