"""The arguments of dask-jobqueue, and job scripts in which users' text stays text."""

import math
import re
import shlex
import sys
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_bytes

from noisecloud.cluster.jobs import job_class
from noisecloud.cluster.managed import CORE_MEMORY, LOOPBACK
from noisecloud.cluster.remote import ONE_THREAD
from noisecloud.cluster.settings import ClusterSettings, queue_class, walltime_seconds
from noisecloud.core.errors import InputError

#: Hidden, so that it is not taken for data where the archive is the project's folder.
LOGS = ".worker-logs"
_DIRECTIVES = ("job_name", "queue", "account", "project")


def job_options(settings: ClusterSettings, folder: Path) -> dict[str, Any]:
    """Return the further keys, with what a run needs where neither they nor Dask's files say."""
    kind, options = settings.kind, settings.options
    queue_class(kind)  # its import loads dask-jobqueue's configuration

    def given(key: str) -> Any:
        section = options.get("config_name", kind)
        return options.get(key, dask.config.get(f"jobqueue.{section}.{key}", None))

    processes = settings.processes or given("processes")
    cores = given("cores") or processes or 1
    processes = processes or min(cores, settings.workers or cores)
    arguments = _words(given("worker_extra_args") or [])
    if given("walltime") and not any(word.startswith("--lifetime") for word in arguments):
        try:
            arguments += lifetime(walltime_seconds(kind, given("walltime")))
        except ValueError as error:
            raise InputError(f"Dask's configuration for {kind}: {error}.") from None
    if not any(word.startswith("--dashboard-address") for word in arguments):
        arguments += ["--dashboard-address", f"{LOOPBACK}:0"]
    directives = list(given("job_extra_directives") or [])
    # dask-jobqueue takes no plain number.
    memory = f"{settings.memory}B" if settings.memory else given("memory")
    memory = memory or f"{cores * CORE_MEMORY}B"
    if kind == "sge":
        asked = " ".join([*directives, f"-l {given('resource_spec')}"])
        skipped = given("job_directives_skip") or []
        requests = _sge_requests(asked, cores, parse_bytes(memory))
        directives += [line for line in requests if not any(text in line for text in skipped)]
    if kind in ("pbs", "sge") and "-V" not in directives:
        directives.append("-V")  # credentials travel in the environment, as SLURM and LSF pass it
    threads = "export " + " ".join(f"{name}={count}" for name, count in ONE_THREAD.items())
    scheduler = {"dashboard_address": f"{LOOPBACK}:0", **(given("scheduler_options") or {})}
    local = given("local_directory")
    return options | {
        "cores": cores,
        "processes": processes,
        "memory": memory,
        "python": given("python") or shlex.quote(sys.executable),
        "worker_extra_args": [_word(word) for word in arguments],
        "job_extra_directives": directives,
        "job_script_prologue": [threads, *(given("job_script_prologue") or [])],
        "local_directory": local and _word(str(local)),
        "interface": given("interface"),
        "log_directory": str(folder / Path(given("log_directory") or LOGS).expanduser()),
        "shared_temp_directory": given("shared_temp_directory") or str(folder),
        "scheduler_options": scheduler,
    }


def _sge_requests(asked: str, cores: int, memory: int) -> list[str]:
    """Return directives for the cores and bytes of a job, where the user's own ask for none.

    dask-jobqueue writes neither. SGE counts memory for each slot; `mem_free` exists at every site.
    """
    requests = []
    if cores > 1 and not re.search(r"(^|\s)-pe\s", asked):
        requests.append(f"-pe smp {cores}")
    if not re.search(r"(?i)[\s,](\w*(mem|rss|ram)\w*|virtual_free|[hs]_data|[mv]f)=", asked):
        requests.append(f"-l mem_free={math.ceil(memory / cores / 2**20)}M")
    return requests


def lifetime(walltime: float) -> list[str]:
    """Return the arguments that make a worker retire well before `walltime` seconds."""
    margin = min(max(walltime / 12, 60), walltime / 3, 900)
    return ["--lifetime", f"{walltime - 1.5 * margin:g}s", "--lifetime-stagger", f"{margin / 2:g}s"]


def _words(arguments: list[Any]) -> list[str]:
    """An option and its value are often written as one string."""
    return [
        word
        for argument in map(str, arguments)
        for word in re.split(r"(?<=\w) +", argument, maxsplit=1 if argument[:2] == "--" else -1)
    ]


def _word(text: str) -> str:
    """Quote text for the shell; only variables such as $TMPDIR or ${USER} keep their meaning."""
    parts = re.split(r"(\$\{\w+\}|\$[A-Za-z_]\w*)", text)
    return "".join(
        f'"{part}"' if index % 2 else shlex.quote(part) for index, part in enumerate(parts) if part
    )


def new_job(cluster: Any, kind: str, name: str) -> Any:
    """Return a job of a dask-jobqueue cluster. Names and paths with spaces stay one word."""
    options = dict(cluster.new_spec["options"])
    logs = options.pop("log_directory")
    Path(logs).mkdir(parents=True, exist_ok=True)
    if security := options.pop("security"):
        for key, path in security.get_tls_config_for_role("worker").items():
            if key != "ciphers" and path:
                flag = [f"--tls-{key.replace('_', '-')}", shlex.quote(path)]
                options["worker_extra_args"] = [*options["worker_extra_args"], *flag]
    options["interface"] = options["interface"] and _word(options["interface"])
    address = cluster.scheduler.contact_address or cluster.scheduler.address
    job = job_class(kind)(address, name=name, log_directory=logs, **options)
    names = (re.escape(str(options[key])) for key in options.keys() & _DIRECTIVES)
    values = rf"(?m)(?<= -\w )({'|'.join([re.escape(logs) + '/.*', *names])})$"
    job.job_header = re.sub(values, lambda found: _directive(found[0]), job.job_header)
    return job


def _directive(text: str) -> str:
    if re.fullmatch(r"[\w@%+=:,./-]*", text):
        return text
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
