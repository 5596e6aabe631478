"""Keeping all of a download's threads within a centre's limits."""

import contextlib
import threading
import time
from collections.abc import Iterator


class Stopped(Exception):
    """The download has ended, in another thread."""


class Pace:
    """Lets `connections` requests run at a time, and `rate` start each second."""

    def __init__(self, connections: int, rate: float) -> None:
        self._free = connections
        self._connections = connections
        self._interval = 1 / rate
        self._next = 0.0
        self._stopped = False
        self._change = threading.Condition()

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until a request may start, and hold a connection for it."""
        with self._change:
            while not self._stopped:
                wait = self._next - time.monotonic()
                if self._free > 0 and wait <= 0:
                    break
                self._change.wait(wait if wait > 0 else None)
            else:
                raise Stopped
            self._free -= 1
            self._next = time.monotonic() + self._interval
        try:
            yield
        finally:
            with self._change:
                self._free += 1
                self._change.notify_all()

    def pause(self, seconds: float) -> None:
        """Hold back every request for a while."""
        with self._change:
            self._next = max(self._next, time.monotonic() + seconds)

    def slow_down(self) -> None:
        """Go on with one connection, and at half the rate down to one request in 2 s."""
        with self._change:
            self._free -= self._connections - 1
            self._connections = 1
            self._interval = max(self._interval, min(2 * self._interval, 2.0))

    def stop(self) -> None:
        """Make every waiting and later request raise `Stopped`."""
        with self._change:
            self._stopped = True
            self._change.notify_all()
