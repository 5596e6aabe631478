"""Whatever interrupts a run, the next one finishes with the result of a run from scratch."""

import contextlib
import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

import noisecloud as nc
from noisecloud.store import lock
from noisecloud.store.location import Store
from noisecloud.store.rounds import write_block
from tests.project.damage import HARMS, contents, harm
from tests.project.sites import DVV, Site, assert_same_results

#: Parts of keys, so that each kind of object gets its share of the damage.
PARTS = ("/c/0/0/", "/c/0", "zarr.json", "head", "/blocks/", "/files/", "/steps/", "")
countdown = []
CHANGES = {"os.rename", "os.remove", "os.link", "os.rmdir", "os.mkdir"}


def _break_the_disk(event, args):
    """From the chosen change on, nothing reaches the store: what a kill leaves behind."""
    if countdown and event in CHANGES and not (event == "os.mkdir" and os.path.isdir(args[0])):
        countdown[0] -= 1
        if countdown[0] < 0 and "/lock/" not in str(args[0]):
            raise OSError(errno.ENOSPC, "No space left on device")


sys.addaudithook(_break_the_disk)


def run_until(site, changes, **options):
    """Run, with the disk dead after so many changes; return whether the run got through."""
    countdown.append(changes)
    try:
        with contextlib.suppress(OSError):
            site.run(**options)
            return True
        return False
    finally:
        time.sleep(0.02)  # for the writes that Zarr's own threads still have in hand
        countdown.clear()


class Archive(RuleBasedStateMachine):
    """Random additions, changes, interruptions and damage."""

    @initialize(keep=st.booleans())
    def start(self, keep):
        self.folder = Path(tempfile.mkdtemp())
        self.settings = dict(waveforms=f"keep = {str(keep).lower()}", rest=DVV + "[spectra]")
        self.site = Site(self.folder / "site", "BC", [1], **self.settings).run()
        self.backup, self.damaged = contents(self.site), False

    @rule(
        station=st.sampled_from("ABCD"),
        day=st.integers(-1, 3),
        hours=st.sampled_from([9, 24]),
        version=st.integers(0, 1),
    )
    def write_a_file(self, station, day, hours, version):
        self.site.record(station, day, hours=hours, version=version)

    @rule(shift=st.integers(0, 2))
    def correct_a_position(self, shift):
        self.site.list_stations(shift=shift)

    @rule(changes=st.integers(0, 120), workers=st.integers(1, 3))
    def run_and_maybe_die(self, changes, workers):
        self.verify()
        run_until(self.site, changes, workers=workers)

    @rule(which=st.integers(0, 10_000), how=st.sampled_from(HARMS), part=st.sampled_from(PARTS))
    def damage_an_object(self, which, how, part):
        keys = sorted(self.backup if how == "restore" else contents(self.site))
        keys = [key for key in keys if part in key] or keys
        key = keys[which % len(keys)]
        self.damaged |= harm(self.site.store / key, how, self.backup.get(key))

    def verify(self):
        if self.damaged:
            damaged = nc.verify(self.site.folder, deep=True, workers=1)["damaged"]
            assert not any(one["lost"] for one in damaged)
            self.damaged = False

    def teardown(self):
        if hasattr(self, "site"):
            scratch = Site(self.folder / "scratch")
            shutil.copytree(self.site.folder, scratch.folder, dirs_exist_ok=True)
            shutil.rmtree(scratch.store)
            self.verify()
            assert_same_results(self.site.run(), scratch.run())
            shutil.rmtree(self.folder)


TestArchive = Archive.TestCase
TestArchive.settings = settings(max_examples=8, stateful_step_count=12, phases=[Phase.generate])


@pytest.mark.parametrize("what", ["first run", "update", "overwrite"])
def test_a_death_at_any_change_of_the_store(tmp_path, what):
    start = Site(tmp_path / "start", "BC", [1])
    if what != "first run":
        start.run()
        start.record("A", 0)
        start.record("B", 1, version=1)
    options = {"overwrite": "correlations/main"} if what == "overwrite" else {}
    expected, site = Site(tmp_path / "expected"), Site(tmp_path / "site")
    shutil.copytree(start.folder, expected.folder, dirs_exist_ok=True)
    expected.run()
    # NOISECLOUD_TEST_STRIDE=1 tries every change, which takes minutes.
    stride = int(os.environ.get("NOISECLOUD_TEST_STRIDE", 41))
    for changes in range(stride // 4, 1000, stride):
        shutil.rmtree(site.folder)
        shutil.copytree(start.folder, site.folder)
        if run_until(site, changes, **options):
            break
        assert_same_results(site.run(), expected)
        assert not [*site.store.glob("*.partial"), *site.store.glob("correlations/*/*.partial")]
    assert 60 < changes < 900


def test_a_block_that_was_half_redone_is_not_trusted_when_its_input_returns(tmp_path, monkeypatch):
    def write_and_die(*arguments):
        write_block(*arguments)
        raise KeyboardInterrupt

    site = Site(tmp_path / "site", "AB", [0]).run()
    site.record("A", 0, version=1)
    with monkeypatch.context() as patch:
        patch.setattr("noisecloud.store.rounds.write_block", write_and_die)
        with pytest.raises(KeyboardInterrupt):
            site.run()
    site.record("A", 0)
    assert_same_results(site.run(), Site(tmp_path / "fresh", "AB", [0]).run())


def test_a_live_run_is_named_and_a_killed_one_is_taken_over(tmp_path):
    site = Site(tmp_path / "site", "ABCD", range(6))
    command = [sys.executable, "-m", "noisecloud", "run", "--no-report"]
    with subprocess.Popen(command, cwd=site.folder, stderr=subprocess.DEVNULL) as process:
        try:
            while not any(site.store.glob("waveforms/waveform/c/1")):
                assert process.poll() is None
                time.sleep(0.002)
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(
                nc.InputError, match=f"locked by another run.*process {process.pid}"
            ):
                site.run()
            assert str(process.pid) in nc.status(site.folder)["running"]
        finally:
            process.kill()
    assert nc.status(site.folder)["groups"]["correlations/main"]["state"] != "complete"
    assert_same_results(site.run(), Site(tmp_path / "fresh", "ABCD", range(6)).run())


def test_a_full_disk_gives_a_message_and_the_next_run_finishes(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    site = Site(tmp_path / "site", "AB", [0])
    done = site.command("run", "--no-report", preexec_fn=limit)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "Free some space and run again" in done.stderr
    assert_same_results(site.run(), Site(tmp_path / "fresh", "AB", [0]).run())


def test_a_lost_worker_changes_nothing(tmp_path):
    from distributed import Client, LocalCluster

    site = Site(tmp_path / "site", "ABCD", range(4))
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(what, done, total):
            if what == "waveforms" and done > 2 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        site.run(progress=kill_one)
    assert not victims
    assert_same_results(site, Site(tmp_path / "fresh", "ABCD", range(4)).run())


def test_a_lock_from_another_machine_holds_until_it_falls_silent(tmp_path):
    store = Store(tmp_path / "store.zarr")
    store.initialize()
    owner = dict(user="seismo", host="node7", machine="node7", pid=1, born=0, since=0)
    store.write("ledger/lock/3", json.dumps(owner | {"seen": time.time()}).encode())
    with pytest.raises(nc.InputError, match="seismo on node7"), lock.Lock(store):
        pass
    store.write("ledger/lock/3", json.dumps(owner | {"seen": time.time() - 121}).encode())
    with lock.Lock(store) as held:
        assert store.names("ledger/lock") == ["4"]
        store.delete("ledger/lock/4")
        with pytest.raises(nc.NoisecloudError, match="has gone"):
            held.check()


def test_of_many_runs_that_start_at_once_at_most_one_gets_the_lock(tmp_path):
    store = Store(tmp_path / "store.zarr")
    store.initialize()
    store.write("ledger/lock/0", b"left by a dead run")
    gate, inside = threading.Barrier(8), []

    def contend():
        with contextlib.ExitStack() as stack:
            gate.wait()
            with contextlib.suppress(nc.InputError):
                inside.append(stack.enter_context(lock.Lock(store)))
            gate.wait()

    threads = [threading.Thread(target=contend) for _ in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(inside) == 1
