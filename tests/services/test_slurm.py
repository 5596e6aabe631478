"""Runs on a real SLURM."""

import os
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.core.errors import InputError, NoisecloudError
from tests.cluster.queues import SLURM
from tests.project.sites import DVV, Site
from tests.services.running import unreliable

pytestmark = pytest.mark.usefixtures("slurm")


def jobs(states="PENDING,RUNNING"):
    command = ["squeue", "--noheader", "--format=%i", f"--states={states}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_from_bucket_to_bucket_despite_a_cancelled_job_and_503(tmp_path, s3, monkeypatch):
    local = Site(tmp_path / "local", "ABC", range(3)).run()
    s3.put(str(local.folder / "SDS"), "open/SDS", recursive=True)
    site = Site(
        tmp_path / "it's $(a) site",
        waveforms="storage_options = {anon = true}",
        rest=f'{DVV}{SLURM}workers = 2\njob_name = "my run"',
    )
    site.edit('archive = "SDS"', 'archive = "s3://open/SDS"')
    site.edit("[waveforms]", 'store = "s3://test/run"\n[waveforms]')
    before, scripts = set(jobs("all")), []

    def cancel_one(what, done, total):
        if what == "waveforms" and done == 1:
            victim = jobs("RUNNING")[0]
            command = ["scontrol", "write", "batch_script", victim, "-"]
            scripts.append(subprocess.check_output(command, text=True))
            subprocess.run(["scancel", victim], check=True)

    with (
        unreliable(os.environ["AWS_ENDPOINT_URL"], every=30) as proxy,
        monkeypatch.context() as env,
    ):
        env.setenv("AWS_ENDPOINT_URL", proxy.url)
        s3.clear_instance_cache()
        site.run(workers=None, progress=cancel_one)
    s3.clear_instance_cache()
    assert {"GET", "PUT"} <= set(proxy.refused)
    assert not jobs()
    submitted = set(jobs("all")) - before
    assert len(submitted) == 3
    assert list((site.folder / ".worker-logs").glob("my run-*.err"))
    for group in ("waveforms", "correlations/main", "dvv/main"):
        found = nc.open_dataset("s3://test/run", group).compute()
        xr.testing.assert_allclose(found, local.open(group), rtol=1e-5, atol=1e-7)
    secret = os.environ["AWS_SECRET_ACCESS_KEY"]
    assert "--lifetime" in scripts[0]
    assert secret not in scripts[0]

    site.run(workers=None)
    assert set(jobs("all")) - before == submitted


@pytest.mark.parametrize(
    ("keys", "kind", "message"),
    [
        ('queue = "absent"', InputError, "rejected.*nvalid partition"),
        ('queue = "short"', InputError, "never start.*Partition"),
        ('job_extra_directives = ["--hold"]\nwait = 3', NoisecloudError, "no worker.*JobHeld"),
        ('job_script_prologue = ["echo no module >&2", "exit 1"]', NoisecloudError, "no module"),
    ],
)
def test_jobs_that_give_no_worker_give_a_message(tmp_path, monkeypatch, keys, kind, message):
    monkeypatch.setattr("noisecloud.cluster.queue._LASTING", 1)
    site = Site(tmp_path, "AB", [0], rest=SLURM + keys)
    with pytest.raises(kind, match=message):
        site.run()
    assert not jobs()
    assert nc.status(site.folder)["running"] is None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_cancels_the_jobs(tmp_path, number):
    site = Site(tmp_path, "AB", [0], rest=SLURM + 'workers = 2\njob_extra_directives = ["--hold"]')
    command = ["env", "--default-signal=INT", sys.executable, "-m", "noisecloud", "run"]
    with subprocess.Popen(command, cwd=site.folder, stderr=subprocess.PIPE, text=True) as run:
        while len(jobs()) < 2 and run.poll() is None:
            time.sleep(0.2)
        run.send_signal(number)
        said = run.communicate()[1]
    assert "submitting 2" in said
    assert "Traceback" not in said
    assert run.returncode, said
    assert not jobs()
    assert nc.status(site.folder)["running"] is None
