"""Running schedulers, local processes and a queue other than SLURM."""

import os
import socket
import threading
from functools import partial

import dask.config
import psutil
import pytest

from noisecloud.cluster import start as cluster
from noisecloud.cluster.runner import silent
from noisecloud.cluster.settings import ClusterSettings
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.store.guard import Guard
from tests.cluster.queues import LOOPBACK
from tests.cluster.workers import threads_on_loopback
from tests.project.sites import DVV, Site, assert_same_results


def table(address, more=""):
    return f'[cluster]\nkind = "scheduler"\naddress = "{address}"\n{more}'


def test_a_running_scheduler_gives_the_local_result_and_stays(tmp_path):
    with threads_on_loopback(2) as running:
        site = Site(tmp_path / "site", "ABC", range(2), rest=DVV + table(running.scheduler_address))
        site.run(workers=None)
        assert len(running.scheduler.workers) == 2
        assert {"save", "prepare"} <= running.scheduler.task_prefixes.keys()
    assert_same_results(site, Site(tmp_path / "local", "ABC", range(2)).run())


def test_a_scheduler_that_is_absent_or_has_no_worker(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(NoisecloudError, match="no Dask scheduler answers"):
            Site(tmp_path, "AB", [0], rest=table(address, "wait = 0.5")).run()
    with threads_on_loopback(0) as running, pytest.raises(NoisecloudError, match="no worker for"):
        Site(tmp_path, rest=table(running.scheduler_address, "wait = 1")).run()


def test_only_the_workers_read_the_cube(tmp_path, monkeypatch):
    readers, read = [], Guard.read

    def watched(*arguments):
        readers.append(threading.current_thread().name)
        return read(*arguments)

    monkeypatch.setattr(Guard, "read", watched)
    with threads_on_loopback() as running:
        rest = f"{DVV}band = [0.05, 0.3]\n{table(running.scheduler_address)}"
        Site(tmp_path, "AB", [0], rest=rest).run()
    assert readers
    assert all("Dask-Default" in name for name in readers), readers


def test_a_scheduler_that_goes_away(tmp_path):
    with threads_on_loopback() as running:
        site = Site(tmp_path, "AB", [0], rest=DVV + table(running.scheduler_address))

        def stop(what, done, total):
            if done == total:
                running.close()

        with pytest.raises(NoisecloudError, match="scheduler has gone"):
            site.run(progress=stop)


@pytest.mark.parametrize("unseen", ["archive", "store"])
def test_workers_that_cannot_see_the_files_leave_no_gap(tmp_path, unseen):
    with threads_on_loopback() as running:
        site = Site(tmp_path / "site", "AB", [0], rest=table(running.scheduler_address))
        folder = site.store if unseen == "store" else site.folder / "SDS"

        def unmount(what, done, total):
            if not done:
                folder.rename(tmp_path / "away")

        with pytest.raises(InputError, match=f"cannot see the {unseen}"):
            site.run(progress=unmount)
    if unseen == "archive":
        (tmp_path / "away").rename(folder)
        site.configure(rest="")
        assert site.run().open().windows.all()


def test_processes_stay_on_loopback_and_a_deadly_task_is_named(tmp_path):
    settings = ClusterSettings(workers=1, processes=True)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        cluster.start(settings, tmp_path, silent) as runner,
    ):
        (pid,) = set(runner.map("", [os.getpid] * 2)) - {os.getpid()}
        sockets = [*psutil.Process(pid).net_connections(), *psutil.Process().net_connections()]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
        with pytest.raises(NoisecloudError, match=r"died while running.*`memory`"):
            runner.map("", [partial(os._exit, 1), os.getpid])


def test_many_workers_start_no_process_for_a_short_run(tmp_path):
    with cluster.start(ClusterSettings(workers=8), tmp_path, silent) as runner:
        assert runner.remote
        assert runner.map("", [os.getpid] * 3) == [os.getpid()] * 3


@pytest.mark.needs("bash", "cp", "setsid")
def test_a_retired_job_of_pbs_is_replaced_over_tls(tmp_path, monkeypatch):
    """qsub and qdel are stand-ins that run the real job script."""
    commands = {
        "qsub": f'cp "$1" {tmp_path}/job; setsid bash {tmp_path}/job >/dev/null 2>&1 & echo $!',
        "qdel": 'kill -KILL -- "-$1"',
    }
    for name, text in commands.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    settings = ClusterSettings(kind="pbs", walltime=9, security=True, nanny=False, **LOOPBACK)
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "0.5s"}),
        cluster.start(settings, tmp_path, silent) as runner,
    ):
        first = runner.map("", [os.getpid] * 2)
        assert all(address.startswith("tls://127.0.0.1") for address in runner.remote.workers)
        assert any(runner.map("", [os.getpid] * 2) != first for _ in range(300))
    script = (tmp_path / "job").read_text()
    assert "#PBS -V" in script
    assert "PRIVATE KEY" not in script
