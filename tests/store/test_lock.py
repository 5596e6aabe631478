import json
import os

import psutil
import pytest

from noisecloud.store import lock
from noisecloud.store.location import Store


def refusing(error):
    def call(*_):
        raise error

    return call


@pytest.mark.parametrize(
    ("view", "signal", "silent_for", "held"),
    [
        (psutil.NoSuchProcess(1), None, 0, True),
        (psutil.NoSuchProcess(1), PermissionError(), 0, True),
        (psutil.AccessDenied(1), PermissionError(), 0, True),
        (psutil.NoSuchProcess(1), ProcessLookupError(), 0, False),
        (psutil.NoSuchProcess(1), PermissionError(), lock.SILENCE + 1, False),
    ],
    ids=["hidden", "another user's", "unreadable", "dead", "its number was used again"],
)
@pytest.mark.skipif(not psutil.LINUX, reason="only Linux hides processes")
def test_a_process_that_proc_hides(tmp_path, monkeypatch, view, signal, silent_for, held):
    store = Store(tmp_path)
    with lock.Lock(store), monkeypatch.context() as patch:
        owner = json.loads(store.read("ledger/lock/0"))
        owner["seen"] -= silent_for
        store.write("ledger/lock/0", json.dumps(owner).encode())
        patch.setattr(psutil, "Process", refusing(view))
        if signal:
            patch.setattr(os, "kill", refusing(signal))
        assert bool(lock.holder(store)) == held
