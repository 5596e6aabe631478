"""The chart's init container."""

import json
import runpy
import shutil
import signal
import subprocess
import sys
import time

import pytest

import noisecloud as nc
from noisecloud.store import lock
from noisecloud.store.location import Store
from tests.cluster.workers import threads_on_loopback
from tests.deploy.chart import CHART
from tests.project.sites import Site

SCRIPT = CHART / "files" / "prepare.py"
PREPARE = runpy.run_path(str(SCRIPT))


def lock_from_another_pod(site, silent_for):
    """Leave the lock that a run in another pod has last renewed so many seconds ago."""
    with lock.Lock(Store(site.store)):
        (path,) = (site.store / "ledger" / "lock").iterdir()
        owner = json.loads(path.read_text())
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(owner | {"machine": "pod", "seen": time.time() - silent_for}))


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path / "volume", "AB", [0]).run(only="waveforms")


def test_a_retry_waits_until_the_lock_of_a_killed_pod_has_lapsed(site):
    lock_from_another_pod(site, 0)
    with pytest.raises(nc.NoisecloudError, match=r"still locked by .* raise run\.wait"):
        PREPARE["wait_for_lock"](site.folder, 0.1)
    shutil.rmtree(site.store / "ledger" / "lock")
    lock_from_another_pod(site, lock.SILENCE - 1)
    PREPARE["wait_for_lock"](site.folder, 2)
    site.run(only="waveforms")


def test_a_waiting_pod_ends_on_sigterm(site):
    lock_from_another_pod(site, 0)
    files = [site.folder / name for name in ("noisecloud.toml", "copy.toml")]
    command = [sys.executable, "-P", SCRIPT, *files, "1", "60"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as prepare:
        assert any("waiting for the store" in line for line in prepare.stderr)
        prepare.terminate()
    # Not -15: as a container's first process, it would ignore a signal without a handler.
    assert prepare.returncode == 128 + signal.SIGTERM


def test_wrong_settings_and_a_volume_that_cannot_be_written_are_named(tmp_path, capsys):
    source = tmp_path / "noisecloud.toml"
    source.write_text('[waveforms]\narchive = "SDS"\nsampling_rat = 1')
    assert PREPARE["main"](source, tmp_path / "copy.toml", 1, 1) == 2
    assert "sampling_rat" in capsys.readouterr().err
    assert PREPARE["main"](source, tmp_path / "absent" / "copy.toml", 1, 1) == 1
    assert "user.fsGroup" in capsys.readouterr().err


def test_a_run_starts_with_some_of_its_workers_but_not_with_none(capsys):
    wait = PREPARE["wait_for_workers"]
    with threads_on_loopback(0) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(nc.NoisecloudError, match="no worker has started"):
            wait(address, 2, 2)
        cluster.scale(1)
        cluster.wait_for_workers(1)
        wait(address, 2, 2)
        assert "1 of 2 workers" in capsys.readouterr().err
    with pytest.raises(nc.NoisecloudError, match="no scheduler answers"):
        wait(address, 2, 0.2)
