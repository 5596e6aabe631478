"""One run at a time on a store.

The lock is a numbered file that is made by a conditional write. Taking over from a dead run makes
the next number, so of two runs that try at once only one succeeds.
"""

import contextlib
import getpass
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import psutil

from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.times import SECOND, iso
from noisecloud.store.location import LEDGER, Store

#: Seconds between a holder's signs of life, and the silence after which it counts as dead.
HEARTBEAT = 15.0
SILENCE = 120.0
_FOLDER = f"{LEDGER}/lock"


def _machine() -> str:
    """Name the space in which a process id means something: containers may share a host name."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {os.readlink(namespace) if os.path.exists(namespace) else ''}"


def _alive(owner: dict[str, Any]) -> bool:
    heard = time.time() - owner["seen"] < SILENCE
    if owner["machine"] != _machine():
        return heard
    try:
        process = psutil.Process(owner["pid"])
        same = abs(process.create_time() - owner["born"]) < 5
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.ZombieProcess:
        return False
    except psutil.AccessDenied:
        return heard
    except psutil.NoSuchProcess:
        return heard and _hidden(owner["pid"])


def _hidden(pid: int) -> bool:
    """Whether a process exists although /proc, mounted with hidepid, does not show it."""
    if not psutil.LINUX:
        return False
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _locks(store: Store, but: int | None = None) -> dict[int, dict[str, Any] | None]:
    """Return each lock's owner, or None for a dead one."""
    owners: dict[int, dict[str, Any] | None] = {}
    for name in filter(str.isdigit, set(store.names(_FOLDER)) - {str(but)}):
        try:
            owner = json.loads(store.read(f"{_FOLDER}/{name}") or b"")
            owners[int(name)] = owner if _alive(owner) else None
        except (ValueError, KeyError, TypeError):
            owners[int(name)] = None
    return owners


def _describe(owner: dict[str, Any]) -> str:
    since = iso(int(owner["since"]) * SECOND)
    return f"{owner['user']} on {owner['host']}, process {owner['pid']}, since {since} UTC"


def holder(store: Store) -> str | None:
    """Say who is running on the store, if anyone is."""
    return next((_describe(owner) for owner in _locks(store).values() if owner), None)


def _holds(store: Store, key: str, owner: str) -> bool:
    return owner.encode() in (store.read(key) or b"")


class Lock:
    """Held for the length of a `with` block."""

    def __init__(self, store: Store) -> None:
        self.store = store
        try:
            user = getpass.getuser()
        except (KeyError, OSError):  # a container's user may have no name
            user = "unknown user"
        self._owner = {
            "id": uuid.uuid4().hex,
            "user": user,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
            "since": time.time(),
        }
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def _content(self) -> bytes:
        return json.dumps(self._owner | {"seen": time.time()}).encode()

    @property
    def probe(self) -> Callable[[], bool]:
        """A picklable call that says whether the store, seen from where it runs, has this lock."""
        return partial(_holds, self.store, self._key, str(self._owner["id"]))

    def _mine(self) -> bool:
        return self.probe()

    def __enter__(self) -> Self:
        before = _locks(self.store)
        number = max(before, default=-1) + 1
        self._key = f"{_FOLDER}/{number}"
        if not any(before.values()):
            # A write that is repeated after a lost reply finds its own file, hence `_mine`.
            made = self.store.create(self._key, self._content()) or self._mine()
            others = _locks(self.store, but=number)
            if made and not any(others.values()):
                for dead in others:
                    self.store.delete(f"{_FOLDER}/{dead}")
                self._thread.start()
                return self
            if made:
                self.store.delete(self._key)
        raise InputError(
            f"{self.store.name} is locked by another run: {holder(self.store) or 'just ended'}. "
            "Wait for it or stop it. The lock of a dead run is taken over: at once on its own "
            f"machine, and after {SILENCE:g} s from another."
        )

    def _beat(self) -> None:
        while not self._stop.wait(HEARTBEAT):
            # A beat that is missed is harmless; `check` notices when the lock has gone.
            with contextlib.suppress(OSError, NoisecloudError):
                if self._mine():
                    self.store.write(self._key, self._content())

    def check(self) -> None:
        """Stop a run that was silent for so long that another has taken over."""
        if not self._mine():
            raise NoisecloudError(
                f"the lock on {self.store.name} has gone, so this run stops. "
                "Run again once no other run is active."
            )

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        # A lock that cannot be removed is taken over later; the first error matters more.
        with contextlib.suppress(OSError, NoisecloudError):
            if self._mine():
                self.store.delete(self._key)
