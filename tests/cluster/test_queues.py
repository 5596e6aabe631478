"""Queues that cannot be had here, with shell scripts in place of their commands."""

import os

import pytest

from noisecloud.cluster import queue
from noisecloud.cluster import start as cluster
from noisecloud.cluster.runner import silent
from noisecloud.cluster.script import job_options
from noisecloud.cluster.settings import ClusterSettings
from noisecloud.core.errors import InputError, NoisecloudError
from tests.cluster.queues import LOOPBACK


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(queue, "_ASK", 0.05)
    monkeypatch.setattr(queue, "_LASTING", 0.3)

    def run(kind, commands, **settings):
        for name, text in commands.items():
            (tmp_path / name).write_text(f"#!/bin/sh\ncd '{tmp_path}'\n{text}\n")
            (tmp_path / name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
        settings = ClusterSettings(kind=kind, **{"wait": 1, **LOOPBACK, **settings})
        with cluster.start(settings, tmp_path, silent) as runner:
            runner.map("", [os.getpid] * 2)

    return run


def test_a_job_is_looked_for_and_cancelled_on_its_own_cluster(run, tmp_path):
    """`--clusters=a,b` leaves the choice to sbatch, and both jobs get the number 7."""
    commands = {
        "sbatch": "echo 'You have 100 hours left'\n"
        "if [ -e one ]; then echo '7;b'; else : > one; echo Submitted batch job 7 on cluster a; fi",
        "squeue": "case $1 in --clusters=a) echo 'CLUSTER: a'; echo '7 PENDING (Priority)';;\n"
        "--clusters=b) echo 'CLUSTER: b'; echo '7 PENDING (Resources)';; esac",
        "scancel": 'echo "$@" >> cancelled',
    }
    with pytest.raises(NoisecloudError, match=r"no worker.*Priority.*Resources"):
        run("slurm", commands, workers=2, job_extra_directives=["-M a,b"])
    cancelled = (tmp_path / "cancelled").read_text().splitlines()
    assert sorted(cancelled) == ["--clusters=a 7", "--clusters=b 7"]


@pytest.mark.parametrize(
    ("first", "later", "wait", "message"),
    [
        ("InvalidAccount", "InvalidAccount", 1, "no worker.*InvalidAccount"),
        ("PartitionConfig", "Priority", 1, "no worker"),
        ("Priority", "QOSMaxCpuPerJobLimit", 60, "never start.*PerJob"),
    ],
)
def test_only_a_lasting_and_hopeless_reason_ends_the_wait(run, first, later, wait, message):
    commands = {
        "sbatch": "echo Submitted batch job 7",
        "squeue": f'[ -e asked ] && why={later} || why={first}; : > asked; echo "7 PENDING ($why)"',
        "scancel": "",
    }
    with pytest.raises(NoisecloudError, match=message):
        run("slurm", commands, wait=wait)


@pytest.mark.parametrize("stream", [1, 2])
def test_lsf_says_why_it_rejects_a_job(run, stream):
    bsub = f'read -r line; echo "No such queue for $line" >&{stream}; exit 255'
    with pytest.raises(InputError, match="No such queue for #!"):
        run("lsf", {"bsub": bsub, "bkill": ""})


@pytest.mark.parametrize(
    ("keys", "added"),
    [
        ({}, ["-pe smp 4", "-l mem_free=4096M"]),
        ({"cores": 1}, ["-l mem_free=16384M"]),
        ({"resource_spec": "arch=lx-amd64,h_vmem=5G"}, ["-pe smp 4"]),
        ({"resource_spec": "arch=lx-amd64"}, ["-pe smp 4", "-l mem_free=4096M"]),
        ({"job_extra_directives": ["-pe threads 4", "-l m_mem_free=4G"]}, []),
        ({"job_directives_skip": ["-pe", "mem_free"]}, []),
    ],
)
def test_sge_is_asked_for_cores_and_memory_once(tmp_path, keys, added):
    settings = ClusterSettings(kind="sge", **{"cores": 4, "memory": "16GiB", **keys})
    directives = job_options(settings, tmp_path)["job_extra_directives"]
    assert directives == [*keys.get("job_extra_directives", []), *added, "-V"]
