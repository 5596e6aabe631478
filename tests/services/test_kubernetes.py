"""The chart and `kind = "kubernetes"` on a real control plane, which these tests share."""

import datetime
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
import yaml
from distributed import Client

import noisecloud as nc
from noisecloud.cluster import daskcluster
from noisecloud.cluster.settings import ClusterSettings
from tests.deploy.chart import CHART, OPTIONS, manual, render
from tests.project.sites import Site, assert_same_results
from tests.services.control_plane import ControlPlane, until
from tests.services.node import Node
from tests.services.pods import bare_environment
from tests.services.running import service

#: The demo's first days show as much here as its whole month.
DAYS = 4
#: The operator would wait a minute for an absent scheduler to say whether it is idle.
NEVER_IDLE = "idle_timeout = 0"
SECRET = [{"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "s3", "key": "id"}}}]


@pytest.fixture(scope="module")
def control_plane():
    """It has the operator's own chart from the start, since the garbage collector takes up to
    30 s to learn of new kinds."""
    package = Path(daskcluster.operator().__file__).parent
    with service("with-kubernetes") as environment:
        plane = ControlPlane(environment)
        chart = package / "deployment" / "helm" / "dask-kubernetes-operator"
        plane.call("helm", "install", "dask", chart, "--set", "serviceAccount.name=operator")
        yield plane


def test_every_set_of_values_is_admitted_as_restricted(control_plane):
    control_plane.add_namespace("values")
    documented = [yaml.safe_load(block) for block in manual("kubernetes.md", "yaml")]
    assert documented

    def admit(resources):
        command = ["create", "-n", "values", "--dry-run=server", "--validate=strict", "-f", "-"]
        control_plane.call("kubectl", *command, stdin=yaml.safe_dump_all(resources))

    admit(one for values in [*OPTIONS.values(), *documented] for one in render(values))
    for old, new, complaint in [
        ("backoffLimit", "backofLimit", "unknown field"),
        ("RuntimeDefault", "Unconfined", "violate PodSecurity"),
    ]:
        with pytest.raises(AssertionError, match=complaint):
            admit(json.loads(json.dumps(render()).replace(old, new)))


def test_install_upgrade_cronjob_and_uninstall(control_plane, tmp_path):
    plane, namespace, name = control_plane, "chart", "noisecloud-test"
    local = nc.write_demo(tmp_path / "local")
    for path in local.glob("SDS/*/*/*/*/*"):
        if int(path.suffix[1:]) > DAYS:
            path.unlink()
    # So few days have neither a period to fit nor a baseline.
    tables = (local / "noisecloud.toml").read_text().split("\n\n")
    kept = [table for table in tables if not table.startswith(("[explanations", "[alarms"))]
    (local / "noisecloud.toml").write_text("\n\n".join(kept))
    volume = shutil.copytree(local, tmp_path / "volume")
    last_day = {path: path.read_bytes() for path in volume.glob(f"SDS/*/*/*/*/*.{DAYS:03d}")}
    for path in last_day:
        path.unlink()
    own = (volume / "noisecloud.toml").read_text()
    values = {
        "settings": own.replace('"stations.csv"', '"/config/stations.csv"'),
        "files": {"stations.csv": (volume / "stations.csv").read_text()},
    }
    (volume / "stations.csv").unlink()

    def helm(verb, **run):
        arguments = [verb, "test", CHART, "-n", namespace, "--values", "-"]
        return plane.call("helm", *arguments, stdin=json.dumps(values | {"run": run}))

    def finished_job():
        jobs = plane.list(namespace, "jobs")
        if len(jobs) == 1 and jobs[0]["status"].get("completionTime"):
            return jobs[0]["metadata"]["name"]

    def state(group):
        return nc.status(settings)["groups"][group]["state"]

    settings = volume / "helm-test.toml"
    plane.add_namespace(namespace)
    with Node(plane, namespace, tmp_path / "node", {name: volume}) as node:
        # Kubernetes starts pods in any order; this is the worst one.
        node.held = ("scheduler", "worker")
        assert f"job/{name}-1" in helm("install", args=["--only", "waveforms", "--no-report"])
        (first,) = node.until(lambda: node.find(f"{name}-1-"))
        node.until(lambda: "waiting for the scheduler" in first.log.read_text())
        node.held = ()
        nc.run(local, workers=1, report=False)
        assert node.until(finished_job) == f"{name}-1"
        assert "2 of 2 workers are ready" in first.log.read_text()
        assert state("waveforms") == "complete" != state("dvv/main")

        # The new Job's pod is only admitted, since running it would show nothing more.
        node.held = (f"{name}-2-",)
        helm("upgrade", retries=1)
        node.until(lambda: any(node.held[0] in one for one in plane.names(namespace, "pods")))
        assert plane.names(namespace, "jobs") == [f"{name}-2"]

        now = datetime.datetime.now(datetime.UTC)
        helm("upgrade", schedule=f"0 {(now.hour + 12) % 24} * * *")
        node.until(lambda: not plane.list(namespace, "jobs"))
        for path, content in last_day.items():
            path.write_bytes(content)
        # Rather than wait for the hour, let the controller find that it has missed one.
        yesterday = f"{now - datetime.timedelta(days=1):%Y-%m-%dT%H:%M:%SZ}"
        missed = {"status": {"lastScheduleTime": yesterday}}
        plane.request("PATCH", namespace, f"cronjobs/{name}/status", missed)
        node.until(finished_job)

        (scheduler,), workers = node.find("scheduler"), node.find("worker")
        with Client(f"tcp://{scheduler.address}:8786", set_as_default=False) as client:
            found = client.scheduler_info()["workers"].values()
            assert [(one["nthreads"], one["memory_limit"]) for one in found] == [(1, 4 << 30)] * 2
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert min(done.values()) > 0

        plane.call("helm", "uninstall", "test", "-n", namespace)
        node.until(lambda: not plane.list(namespace, "pods"))
        assert [one.process.returncode for one in workers] == [0, 0]
    kinds = ("deployments", "jobs", "cronjobs", "services", "configmaps", "networkpolicies")
    assert [one for kind in kinds for one in plane.names(namespace, kind) if name in one] == []
    (claim,) = plane.list(namespace, "persistentvolumeclaims")
    assert "deletionTimestamp" not in claim["metadata"]

    status = nc.status(settings)
    assert not status["running"]
    assert {"waveforms", "correlations/main", "dvv/main", "maps/main"} <= status["groups"].keys()
    for group in status["groups"]:
        got, expected = (
            nc.open_dataset(one / "store.zarr", group).load() for one in (volume, local)
        )
        for variable, one in expected.data_vars.items():
            peak = float(abs(one).max()) if one.dtype.kind == "f" else 0
            xr.testing.assert_allclose(got[variable], one, rtol=0, atol=1e-5 * peak)
    assert (volume / "report.html").stat().st_size > 1e6
    assert (volume / "noisecloud.toml").read_text() == own
    assert {one.name for one in node.folder.glob("*/config/*")} == {
        *("noisecloud.toml", "prepare.py", "stations.csv")
    }


@pytest.fixture(scope="module")
def operator(control_plane, tmp_path_factory):
    """The Dask operator, with the rights that its chart gives it. Gives the folder of its DNS."""
    folder = tmp_path_factory.mktemp("operator")
    account = control_plane.log_in("default", "operator", folder / "kubeconfig")
    command = ["kopf", "run", "-m", "dask_kubernetes.operator.controller", "--all-namespaces"]
    env = bare_environment(folder / "hosts") | {"KUBECONFIG": account}
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, env=env, cwd=folder, stdout=log, stderr=log)
    with process:
        yield folder / "hosts"
        process.kill()


class User:
    """Has a project, and a namespace in which it has the manual's Role and no other right."""

    def __init__(self, plane, namespace, folder):
        self.plane, self.namespace, self.hosts = plane, namespace, folder
        self.site = Site(folder / "site", "AB", [0], rest="")
        plane.add_namespace(namespace)
        plane.request("POST", namespace, "serviceaccounts", {"metadata": {"name": "user"}})
        (role,) = manual("clusters.md", "yaml")
        plane.call("kubectl", "create", "-n", namespace, "-f", "-", stdin=role)
        binding = ["rolebinding", "user", "--role=noisecloud", f"--serviceaccount={namespace}:user"]
        plane.call("kubectl", "create", "-n", namespace, *binding)
        self.account = plane.log_in(namespace, "user", folder / "kubeconfig")

    def configure(self, keys):
        table = f'kind = "kubernetes"\nimage = "noisecloud"\nnamespace = "{self.namespace}"'
        self.site.configure(rest=f"[cluster]\n{table}\n{keys}")

    def start(self, keys):
        self.configure(keys)
        command = [sys.executable, "-m", "noisecloud", "run", "--no-report"]
        env = bare_environment(self.hosts) | {"KUBECONFIG": self.account}
        pipes = dict(stderr=subprocess.STDOUT, stdout=subprocess.PIPE, text=True)
        return subprocess.Popen(command, cwd=self.site.folder, env=env, **pipes)

    def clusters(self):
        return self.plane.names(self.namespace, "daskclusters")


def finish(run):
    """Return the exit code and the output."""
    said = run.communicate()[0]
    assert "Traceback" not in said
    return run.returncode, said


def test_a_run_on_the_operator_after_a_killed_one(control_plane, operator, tmp_path):
    user = User(control_plane, "operator", tmp_path)
    with Node(control_plane, "operator", tmp_path / "node") as node:
        operator.symlink_to(node.hosts)
        with user.start('name = "noise"\nworkers = 2') as killed:
            assert any("created the DaskCluster" in line for line in killed.stdout)
            killed.kill()
        local = Site(tmp_path / "local", "AB", [0, 1], rest="").run()

        # From outside the cluster, through the API server.
        keys = 'name = "noise"\ncreate_mode = "CONNECT_ONLY"\nport_forward_cluster_ip = true'
        code, said = finish(user.start(keys))
        assert code == 0, said
        assert user.clusters() == ["noise"]
        assert len(node.find("worker")) == 2
        (scheduler,) = node.find("scheduler")
        with Client(f"tcp://{scheduler.address}:8786", set_as_default=False) as client:
            assert (
                client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.idle_timeout) > 3600
            )

        # From inside, by the Service's name.
        user.hosts = node.hosts
        for station in "AB":
            user.site.record(station, 1)
        code, said = finish(user.start('name = "noise"'))
        assert code == 0, said
        node.until(lambda: not user.clusters() and not control_plane.list("operator", "pods"))
    assert_same_results(user.site, local)


def test_a_signal_deletes_a_cluster_that_is_still_starting(control_plane, tmp_path):
    user = User(control_plane, "signal", tmp_path)
    with user.start(NEVER_IDLE) as run:
        assert any("created the DaskCluster" in line for line in run.stdout)
        run.send_signal(signal.SIGTERM)
        assert finish(run)[0] != 0
    until(lambda: not user.clusters())


def test_refusals_give_the_cause_and_leave_what_was_there(control_plane, operator, tmp_path):
    plane, namespace = control_plane, "refusals"
    user = User(plane, namespace, tmp_path)
    # Kubernetes' client keeps its first account for the life of a process, hence one of our own.
    script = """
import sys, noisecloud as nc
for folder in sys.stdin:
    try:
        nc.run(folder.strip(), report=False)
    except nc.NoisecloudError as error:
        print(error, flush=True)
"""
    env = bare_environment(tmp_path) | {"KUBECONFIG": user.account}
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def resource(name, **keys):
        settings = ClusterSettings(kind="kubernetes", image="a", name=name, idle_timeout=0, **keys)
        return daskcluster.describe(settings, tmp_path)

    with subprocess.Popen([sys.executable, "-c", script], env=env, **pipes) as runs:

        def refusal(keys):
            user.configure(keys)
            print(user.site.folder, file=runs.stdin, flush=True)
            return runs.stdout.readline()

        assert "does not exist" in refusal('name = "theirs"\ncreate_mode = "CONNECT_ONLY"')
        assert user.clusters() == []
        theirs = resource("theirs", env=SECRET, resources={"limits": {"cpu": 2}})
        del theirs["metadata"]["labels"]
        plane.call("kubectl", "create", "-n", namespace, "-f", "-", stdin=json.dumps(theirs))
        assert "exists" in refusal('name = "theirs"\ncreate_mode = "CREATE_ONLY"')
        until(lambda: "ReplicaFailure" in str(plane.list(namespace, "deployments")[:1]))
        assert "violates PodSecurity" in refusal('name = "theirs"\nwait = 1')
        (tmp_path / "mine.yaml").write_text(json.dumps(resource("mine", env={"A": 1})))
        assert "out of time" in refusal('custom_cluster_spec = "../mine.yaml"\nwait = 1')
        assert "RFC 1123" in refusal('name = "My_Cluster"')
        until(lambda: user.clusters() == ["theirs"])
        user.namespace = "default"
        assert 'cannot get resource "daskclusters"' in refusal("")
