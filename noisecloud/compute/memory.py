"""The memory of a worker, and how much of it a job may fill."""

import contextlib
import math
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from noisecloud.core.errors import InputError

#: Plans gain nothing from more, unless they cannot do with less.
DEFAULT_MEMORY = 2 * 10**9
LEAST_MEMORY = 10**9
#: The interpreter and its libraries.
_PROCESS = 200 * 10**6
#: Dask pauses a worker at this share of its memory.
USABLE = 0.8
#: A job holds what it read, the stored chunks that this came from, and its own arrays.
JOB_COPIES = 4
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def active_client() -> Any:
    """Return the Dask client in use, if any, without paying for the import of `distributed`."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, AttributeError, ValueError):
        return None


def machine_memory() -> int:
    """Return the bytes of this machine, or of the container that this process is in."""
    limits = [psutil.virtual_memory().total]
    for path in _LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def thread_memory(workers: Iterable[Mapping[str, Any]]) -> int:
    """Return the bytes for one task on the smallest of a scheduler's `workers`."""
    limits = (one["memory_limit"] // one["nthreads"] for one in workers if one["memory_limit"])
    return min(limits, default=DEFAULT_MEMORY)


def worker_memory() -> int:
    """Return the bytes for one task of the active Dask client, or else of this machine."""
    if client := active_client():
        return thread_memory(client.scheduler_info(n_workers=-1).get("workers", {}).values())
    return min(max(int(USABLE * machine_memory()) // CPU_COUNT, LEAST_MEMORY), DEFAULT_MEMORY)


def job_bytes(memory: int, most: int = 2**27) -> int:
    """Return how many bytes a job may read on a worker of `memory` bytes.

    The default of `most` fits 1 GB, so that the chunks of a stored result are the same for all
    larger workers, and moving a project between them recomputes nothing.
    """
    return min(max(int(USABLE * memory - _PROCESS) // JOB_COPIES, 2**22), most)


def needed(needs: Mapping[str, int]) -> int:
    """Return the memory of a worker that holds the `needs` of a plan."""
    return math.ceil((_PROCESS + sum(needs.values())) / USABLE)


def check_memory(group: str, needs: Mapping[str, int], memory: int) -> None:
    """Refuse a plan that no worker can hold, with the advice for its largest need."""
    if needed(needs) > memory:
        largest = max(needs, key=needs.__getitem__, default="")
        other = f", or {largest}" if needs.get(largest, 0) > _PROCESS / 4 else ""
        raise InputError(
            f"{group} needs about {format_bytes(needed(needs))} for each worker, and each has "
            f"{format_bytes(memory)}. Raise `memory` in [cluster], with fewer `workers` if need "
            f"be{other}."
        )
