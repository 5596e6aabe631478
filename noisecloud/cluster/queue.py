"""Workers as jobs of SLURM, PBS, SGE or LSF, through dask-jobqueue.

The jobs are looked after here rather than by Dask's `adapt`, which only logs a rejection, and
replaces neither a job that fails before its worker connects nor one with several workers.
"""

import asyncio
import logging
import math
import shutil
import time
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_bytes, parse_timedelta

from noisecloud.cluster.jobs import rejection, slurm_states
from noisecloud.cluster.managed import LOOPBACK, Managed
from noisecloud.cluster.remote import KEPT
from noisecloud.cluster.runner import Runner
from noisecloud.cluster.script import job_options, new_job
from noisecloud.cluster.settings import ClusterSettings, queue_class
from noisecloud.core.errors import InputError, NoisecloudError

log = logging.getLogger(__name__)

#: Seconds between questions to SLURM, at first and at most, and after a rejected job.
_ASK, _ASK_SELDOM, _RETRY = 2.0, 30.0, 60.0
#: SLURM's reasons for which a job waits until someone changes it or the partition, and the seconds
#: for which one must last. InvalidAccount and PartitionNodeLimit also show for jobs that later run.
_HOPELESS, _LASTING = ("PartitionConfig", "PartitionTimeLimit", "PerJob"), 20.0
_SGE_NAMES = (
    " Each site names its own resources: give its parallel environment as job_extra_directives = "
    '["-pe NAME CORES"], and its resource for memory in `resource_spec`.'
)


def runner_for(settings: ClusterSettings, folder: Path) -> Runner:
    """`workers` is rounded down to whole jobs."""
    queue = _Queue(settings, folder)
    options = queue.options
    threads = options["cores"] // options["processes"] * options["processes"]
    return Runner(queue.wanted * threads, parse_bytes(options["memory"]) // threads, remote=queue)


@dataclass
class _QueueJob:
    job: Any
    submitted: Future[Any]
    #: When one of its workers was last seen.
    seen: float | None = None
    #: What SLURM last said of it, and since when that has been a reason never to start.
    state: str = ""
    hopeless_since: float = math.inf


class _Queue(Managed):
    wait = 3600.0

    def __init__(self, settings: ClusterSettings, folder: Path) -> None:
        super().__init__(settings, folder)
        self.options = job_options(settings, folder)
        self.wanted = max(1, (settings.workers or 1) // self.options["processes"])
        self._jobs: dict[str, _QueueJob] = {}
        self._count = self._stillborn = 0
        self._began = self._asked = self._not_before = time.monotonic()

    def prepare(self, runner: Runner) -> None:
        command = queue_class(self.settings.kind).job_cls.submit_command
        if not shutil.which(command):
            raise InputError(
                f'[cluster] kind = "{self.settings.kind}" needs the command {command}. Run on a '
                'node that submits jobs, or set kind = "local".'
            )

    def connect(self) -> Any:
        from distributed import Client

        try:
            self._cluster = queue_class(self.settings.kind)(
                **self.options, security=self.security()
            )
        except (ImportError, OSError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"[cluster]: dask-jobqueue cannot start: {error}. Check `interface`, "
                "`scheduler_options` and `security`."
            ) from None
        self.at_end(self._cluster.close)
        self.at_end(lambda: self._cancel(list(self._jobs)))
        address = self._cluster.scheduler_address
        log.info("submitting %d job(s); their logs go to %s", self.wanted, self._logs)
        if not address.startswith(("tls://", f"tcp://{LOOPBACK}:")):
            log.warning("anyone who can reach %s can run code as you: set security = true", address)
        self._began = time.monotonic()
        return Client(self._cluster, set_as_default=False)

    @property
    def _logs(self) -> Path:
        return Path(self.options["log_directory"])

    def _in_loop(self, coroutine: Any) -> Future[Any]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._cluster.loop.asyncio_loop)

    def _cancel(self, names: list[str]) -> None:
        jobs = [self._jobs[name] for name in names]
        # Ctrl-C may have come while a job was being submitted.
        wait([one.submitted for one in jobs], timeout=60)
        wait([self._in_loop(one.job.close()) for one in jobs], timeout=60)
        for name in names:
            del self._jobs[name]

    def tend(self) -> None:
        now = time.monotonic()
        # A job with several workers numbers them after its own name.
        present = {"-".join(str(one["name"]).split("-")[:2]) for one in self.workers.values()}
        for name in present & self._jobs.keys():
            if self._jobs[name].seen is None:
                self._stillborn = 0
            self._jobs[name] = replace(
                self._jobs[name], seen=now, state="", hopeless_since=math.inf
            )
        if gone := self._gone({n: job for n, job in self._jobs.items() if n not in present}, now):
            last = self._jobs[gone[-1]].job.job_id
            self._stillborn += sum(self._jobs[name].seen is None for name in gone)
            self._cancel(gone)
            log.info("%d job(s) ended, such as %s", len(gone), last)
            if self._stillborn > self.wanted + 1:
                self._not_before = now + _RETRY
                if not self.workers:
                    raise NoisecloudError(
                        f"the jobs end before their workers connect. {self._last_words()} {KEPT}"
                    )
        if now >= self._not_before:
            self._submit_missing()

    def _gone(self, absent: dict[str, _QueueJob], now: float) -> list[str]:
        # A worker that has crashed is started again within its job, which takes a moment.
        grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        gone = {name for name, one in absent.items() if one.seen and now - one.seen > grace}
        due = now - self._asked > min(_ASK + (now - self._began) / 10, _ASK_SELDOM)
        if absent and due and self.settings.kind == "slurm":
            self._asked = now
            gone |= self._ask_slurm(absent, now)
        return sorted(gone)

    def _ask_slurm(self, absent: dict[str, _QueueJob], now: float) -> set[str]:
        """Note the state of each job that has no worker, and return those that have ended."""
        clusters = {where: slurm_states(where) for where in {j.job.where for j in absent.values()}}
        ended = set()
        for name, one in absent.items():
            if (states := clusters[one.job.where]) is None:
                continue
            if one.job.job_id not in states:
                ended.add(name)
            one.state = states.get(one.job.job_id, "")
            hopeless = any(reason in one.state for reason in _HOPELESS)
            one.hopeless_since = min(one.hopeless_since, now) if hopeless else math.inf
        if all(now - one.hopeless_since >= _LASTING for one in self._jobs.values()):
            raise InputError(
                f"the queue will never start the jobs ({one.state}). Lower `walltime`, `cores` or "
                "`memory` in [cluster], or choose another `queue` or `account`."
            )
        return ended

    def _submit_missing(self) -> None:
        while len(self._jobs) < self.wanted:
            self._count += 1
            name = f"noisecloud-{self._count}"
            job = new_job(self._cluster, self.settings.kind, name)
            self._jobs[name] = _QueueJob(job, self._in_loop(job.start()))
            try:
                self._jobs[name].submitted.result(self.wait)
            except (OSError, RuntimeError, ValueError) as error:
                del self._jobs[name]
                said = rejection(error)
                if self._count == 1:
                    raise InputError(
                        f"the queue rejected the job ({said}). Check `queue`, `account`, `cores`, "
                        "`memory` and `walltime` in [cluster]."
                        + _SGE_NAMES
                        * (self.settings.kind == "sge")
                    ) from None
                # Most often a limit on the number of jobs; those that run can do the work.
                log.warning("the queue rejected a further job (%s)", said)
                self._not_before = time.monotonic() + _RETRY
                return

    def why_none(self) -> str:
        states = ", ".join(sorted({one.state for one in self._jobs.values()} - {""}))
        if states.startswith("PENDING"):
            return f"The queue has not started the jobs: {states}."
        return f"The jobs have not started, or cannot reach this machine. {self._last_words()}"

    def _last_words(self) -> str:
        """Quote the end of the newest log that this run's jobs have written."""
        since = time.time() - (time.monotonic() - self._began)
        logs = [(path.stat(), path) for path in self._logs.iterdir() if path.is_file()]
        written = [(s.st_mtime, path) for s, path in logs if s.st_size and s.st_mtime >= since]
        if not written:
            return f"They have written nothing to {self._logs}; check `job_script_prologue`."
        path = max(written)[1]
        ending = " ".join(path.read_bytes()[-300:].decode(errors="replace").split())
        return f'{path} ends with "{ending}".'
