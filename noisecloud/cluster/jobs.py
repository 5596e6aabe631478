"""What dask-jobqueue's jobs lack: SLURM's other clusters, and the words of LSF's `bsub`."""

import functools
import re
import shlex
import subprocess
from typing import Any

from noisecloud.cluster.settings import queue_class

_SUBMITTED = re.compile(r"(?m)^(?:Submitted batch job )?(\d+)(?:(?: on cluster |;)(\S+))?\s*$")


@functools.cache
def job_class(kind: str) -> Any:
    """Return the class of a queue's jobs."""
    base: Any = queue_class(kind).job_cls

    class SlurmJob(base):
        #: What squeue and scancel need: a job's number means another job on another cluster.
        where: tuple[str, ...] = ()

        def _job_id_from_submit_output(self, out: str) -> str:
            if not (found := _SUBMITTED.findall(out)):
                return str(super()._job_id_from_submit_output(out))
            number, cluster = found[-1]
            if cluster:
                self.where = (f"--clusters={cluster}",)
                self.cancel_command: str = f"{self.cancel_command} {shlex.join(self.where)}"
            return str(number)

    class LsfJob(base):
        async def _submit_job(self, script: str) -> Any:
            if not self.use_stdin:
                return await super()._submit_job(script)
            # dask-jobqueue sends the reason for a rejection to /dev/null.
            return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)

    return {"slurm": SlurmJob, "lsf": LsfJob}.get(kind, base)


def slurm_states(where: tuple[str, ...]) -> dict[str, str] | None:
    """Return the state and the reason of each of the user's jobs; None where SLURM is silent."""
    command = ["squeue", *where, "--me", "--all", "--noheader", "--format=%i %T (%r)"]
    try:
        said = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return {line.partition(" ")[0]: line.partition(" ")[2] for line in said.stdout.splitlines()}


def rejection(error: Exception) -> str:
    """Return the queue's own words from the error of a submission."""
    before, _, stderr = str(error).rpartition("stderr:")
    return " ".join(stderr.split() or before.partition("stdout:")[2].split()) or "no reason given"
