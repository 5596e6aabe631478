"""Waiting for a server without leaving a core idle."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
#: The most requests that one process has under way.
MOST_REQUESTS = 32


class _Task(threading.local):
    #: Gives this thread's core to another task for a while. Whoever runs the tasks sets it.
    lend: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext
    is_waiting = False


task = _Task()


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Let another task compute for the length of a `with` block, which waits for a server."""
    if task.is_waiting:
        yield
        return
    task.is_waiting = True
    try:
        with task.lend():
            yield
    finally:
        task.is_waiting = False


@functools.cache
def requests() -> ThreadPoolExecutor:
    """Return the threads that wait for replies. What they run must not need them itself."""
    return ThreadPoolExecutor(MOST_REQUESTS, "request")


# A forked process inherits the pool without its threads, and would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=requests.cache_clear)


def side_by_side(request: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Make a request for each item. None is still under way when this returns or fails."""
    items = list(items)
    if len(items) < 2:
        return list(map(request, items))
    futures = [requests().submit(request, item) for item in items]
    with waiting():
        try:
            return [future.result() for future in futures]
        finally:
            wait([future for future in futures if not future.cancel()])
