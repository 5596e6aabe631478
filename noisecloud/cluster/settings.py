"""The settings of `[cluster]`."""

import contextlib
import inspect
import re
import signal
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, PlainValidator, model_validator

from noisecloud.core.errors import suggest
from noisecloud.core.settings import Count, Duration, Settings

QUEUES = ("slurm", "pbs", "sge", "lsf")
#: The arguments of dask-kubernetes' KubeCluster, which is an extra and so cannot be asked.
KUBERNETES_KEYS = (
    *("name", "namespace", "image", "resources", "env", "worker_command", "idle_timeout"),
    *("port_forward_cluster_ip", "create_mode", "shutdown_on_close", "resource_timeout"),
    *("scheduler_service_type", "custom_cluster_spec", "scheduler_forward_port", "jupyter"),
)
_TLS_KEYS = ("ca_file", "cert", "key")
_LISTS = ("worker_extra_args", "job_extra_directives", "job_script_prologue", "job_directives_skip")
#: Arguments of dask-jobqueue that a run sets itself, or that it only has in order to refuse them.
_TAKEN = {
    *("self", "scheduler", "n_workers", "job_cls", "loop", "asynchronous", "scheduler_cls"),
    *("host", "dashboard_address"),
}
_KINDS_OF = {
    "address": ("scheduler",),
    "processes": ("local", *QUEUES),
    "security": ("scheduler", *QUEUES),
}


def to_bytes(value: Any) -> int:
    """Read a size such as "4GB" or "4Gi", or a number of bytes."""
    from dask.utils import parse_bytes

    # Dask would take a unit without a number for one of it.
    if isinstance(value, str) and value.strip()[:1].isdigit():
        with contextlib.suppress(ValueError, OverflowError):
            value = parse_bytes("".join(value.split()))
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1e6 <= value < 1e15:
        raise ValueError('must be a size with its unit, such as "4GB"')
    return int(value)


def _switch_or_count(value: Any) -> bool | int:
    if not isinstance(value, int) or (value < 1 and value is not False):
        raise ValueError("must be true or false, or on a queue a number of processes")
    return value


class ClusterSettings(Settings):
    """Where the work runs. Further keys go to dask-jobqueue, or to Dask's KubeCluster."""

    model_config = ConfigDict(extra="allow")

    kind: Literal["local", "slurm", "pbs", "sge", "lsf", "kubernetes", "scheduler"] = Field(
        "local",
        description="Where the workers run: on this machine, as jobs of a queue, as pods of the "
        "Dask operator, or on a Dask scheduler that is running.",
    )
    workers: Count | None = Field(
        None,
        description="The most workers to use. Default: one for each core of this machine, those "
        "of one job on a queue, one pod, or all that a scheduler has.",
    )
    memory: Annotated[int, PlainValidator(to_bytes)] | None = Field(
        None,
        description='The memory of each worker, such as "4GB"; on a queue, of each job. Default: '
        "a share of this machine's, 4 GB for each core of a job or pod, or what a scheduler's "
        "workers have.",
    )
    processes: Annotated[bool | int, PlainValidator(_switch_or_count)] | None = Field(
        None,
        description="On this machine, whether workers are processes rather than threads. Default: "
        "processes for a long run with more than 4 workers. On a queue, the number of workers "
        "in each job. Default: one for each core.",
    )
    address: str | None = Field(
        None, description='The address of a running scheduler, such as "tcp://10.0.0.5:8786".'
    )
    wait: Duration | None = Field(
        None,
        description="How long to go without any worker before giving up. Default: 1 h on a queue "
        "and 10 min elsewhere; 30 s for a scheduler to answer.",
    )
    security: bool | dict[str, str] = Field(
        False,
        description="TLS between the run, the scheduler and the workers: a table with the paths "
        "`ca_file`, `cert` and `key`, or on a queue true, for keys that last for one run.",
    )

    @property
    def options(self) -> dict[str, Any]:
        """The further keys."""
        return dict(self.model_extra or {})

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for key, kinds in _KINDS_OF.items():
            if (
                getattr(self, key) != type(self).model_fields[key].default
                and self.kind not in kinds
            ):
                raise ValueError(f'{key} needs kind = "{kinds[0]}", but kind is "{self.kind}"')
        self._check_keys()
        if isinstance(self.security, dict) and set(self.security) != set(_TLS_KEYS):
            raise ValueError(f"security must have the keys {', '.join(_TLS_KEYS)}")
        if self.kind == "local" and not isinstance(self.processes, bool | None):
            raise ValueError("processes must be true or false here; `workers` gives their number")
        if self.kind == "scheduler":
            if not re.fullmatch(r"((tcp|tls|wss?)://)?[\w.:\[\]-]+:\d{1,5}/?", self.address or ""):
                raise ValueError('kind = "scheduler" needs an address such as "tcp://HOST:8786"')
            if self.security is True:
                raise ValueError(f"security must be a table of {', '.join(_TLS_KEYS)} here")
        if self.kind == "kubernetes" and not self.options.keys() & {"image", "custom_cluster_spec"}:
            raise ValueError('kind = "kubernetes" needs `image`, an image that has noisecloud')
        if self.kind in QUEUES:
            self._check_queue()
        return self

    def _check_keys(self) -> None:
        if not self.options:
            return
        further = KUBERNETES_KEYS if self.kind == "kubernetes" else ()
        known = [*type(self).model_fields, *(_queue_keys(self.kind) or further)]
        for key in self.options.keys() - known:
            if key in ("host", "dashboard_address") and self.kind in QUEUES:
                raise ValueError(f"write {key} as scheduler_options = {{{key} = ...}}")
            raise ValueError(
                f'unknown key {key!r}. {suggest(key, known)} Keys depend on kind = "{self.kind}"'
            )

    def _check_queue(self) -> None:
        options = self.options
        cores = options.get("cores", 1)
        if type(cores) is not int or cores < 1:
            raise ValueError("cores must be a whole number from 1 on")
        if isinstance(self.processes, bool):
            raise ValueError("processes must be the number of workers in each job here")
        if (self.processes or 1) > options.get("cores", self.processes or 1):
            raise ValueError(f"processes must not be more than cores = {cores}")
        if self.workers and (self.processes or 1) > self.workers:
            raise ValueError(f"processes must not be more than workers = {self.workers}")
        if not isinstance(options.get("scheduler_options", {}), dict):
            raise ValueError('scheduler_options must be a table, such as {interface = "ib0"}')
        for key, value in options.items():
            if key in _LISTS and not isinstance(value, list):
                raise ValueError(f'{key} must be a list, such as ["..."]')
            # A line break would end a directive, and the rest would run as a command.
            if key != "job_script_prologue" and re.search(r"[\x00-\x1f]", " ".join(_texts(value))):
                raise ValueError(f"{key} must be one line of text")
        if "walltime" in options:
            walltime_seconds(self.kind, options["walltime"])


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, list | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    else:
        yield str(value)


def queue_class(kind: str) -> Any:
    """Return dask-jobqueue's cluster for a kind of queue."""
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue

    # Its import makes Ctrl-C exit with 0, as if all were done.
    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return getattr(dask_jobqueue, f"{kind.upper()}Cluster")


def _queue_keys(kind: str) -> list[str]:
    if kind not in QUEUES:
        return []
    cluster = queue_class(kind)
    owners = (cluster, cluster.job_cls, cluster.job_cls.__base__)
    return [
        name
        for owner in owners
        for name, parameter in inspect.signature(owner.__init__).parameters.items()
        if name not in _TAKEN and parameter.kind != parameter.VAR_KEYWORD
    ]


def walltime_seconds(kind: str, walltime: Any) -> int:
    """Read a time limit as its queue does: "30:00" is half an hour, but 30 hours for LSF."""
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime))
    parts = [int(part) for part in found[2].split(":")] if found else []
    units: tuple[int, ...] = (3600, 60, 1)[-len(parts) :]
    if kind == "lsf":
        units = (3600, 60)[-len(parts) :]
    elif kind == "slurm" and found and found[1]:
        units = (3600, 60, 1)[: len(parts)]
    elif kind == "slurm" and len(parts) == 1:
        units = (60,)
    if found and len(units) == len(parts) and (kind == "slurm" or not found[1]):
        seconds = sum(part * unit for part, unit in zip(parts, units, strict=True))
        if total := seconds + 86400 * int(found[1] or 0):
            return total
    example = "01:30" if kind == "lsf" else "01:30:00"
    raise ValueError(f'walltime = {str(walltime)!r}: write an hour and a half as "{example}"')
