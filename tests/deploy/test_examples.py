"""The files in deploy/."""

import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path
from typing import get_args

import pytest
import yaml

import noisecloud as nc
from noisecloud.cluster import start as cluster
from noisecloud.exchange.settings import ExportFormat
from noisecloud.project.settings import load_project
from tests.deploy.chart import CHART, ROOT
from tests.project.sites import Site

BIN = Path(sys.executable).parent
DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


def hadolint(text):
    command = [BIN / "hadolint", "--failure-threshold", "style", "-"]
    return subprocess.run(command, input=text, capture_output=True, text=True)


@pytest.mark.needs("hadolint")
def test_the_dockerfile_passes_hadolint():
    done = hadolint(DOCKERFILE)
    assert done.returncode == 0, done.stdout
    assert "DL3002" in hadolint(DOCKERFILE + "USER root\n").stdout


@pytest.mark.needs("actionlint")
def test_the_workflow_passes_actionlint():
    def lint(text):
        return subprocess.run(["actionlint", "-"], input=text, capture_output=True, text=True)

    workflow = (ROOT / ".github" / "workflows" / "ci.yml").read_text()
    done = lint(workflow)
    assert done.returncode == 0, done.stdout
    assert "runs-in" in lint(workflow.replace("runs-on", "runs-in")).stdout


def test_the_image_s_check_has_every_export():
    formats = re.findall(r"^check (\w+)", (DEPLOY / "check-image").read_text(), re.M)
    assert set(formats) == set(get_args(ExportFormat))


def test_the_build_gets_the_files_that_it_copies():
    lines = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M)
    copied = {name for line in lines for name in line.split()}
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / name).exists() for name in copied)
    user = yaml.safe_load((CHART / "values.yaml").read_text())["user"]
    assert re.findall(r"^USER (.*)", DOCKERFILE, re.M) == [f"{user['uid']}:{user['gid']}"]


def test_the_slurm_settings_give_the_workers_that_they_describe(tmp_path):
    shutil.copy(DEPLOY / "slurm" / "noisecloud.toml", tmp_path)
    (tmp_path / "stations.xml").touch()
    project = load_project(tmp_path)
    runner = cluster.planned(project.cluster, project.folder)
    assert (project.cluster.kind, runner.workers, runner.memory) == ("slurm", 32, 4 * 10**9)


@pytest.mark.needs("bash")
def test_the_batch_script_runs_a_project(tmp_path):
    site = Site(tmp_path / "my project", "AB", [0])
    command = ["bash", DEPLOY / "slurm" / "run.sbatch", site.folder, "--only", "waveforms"]
    env = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run([*command, "--no-report"], env=env, check=True)
    assert nc.status(site.folder)["groups"]["waveforms"]["state"] == "complete"


def test_the_hub_s_values_fit_the_image():
    values = yaml.safe_load((DEPLOY / "jupyterhub.yaml").read_text())
    user, gateway = values["jupyterhub"]["singleuser"], values["dask-gateway"]["gateway"]
    assert user["image"] == gateway["backend"]["image"]
    assert user["image"]["tag"] == nc.__version__
    assert f"WORKDIR {user['storage']['homeMountPath']}\n" in DOCKERFILE
    assert f"USER {user['uid']}:" in DOCKERFILE
    commands = re.findall(r"_cmd = (.*)", gateway["extraConfig"]["commands"])
    assert len(commands) == 2
    for program, command in map(yaml.safe_load, commands):
        assert (BIN / program).exists()
        assert command in entry_points(group="dask_cli").names
