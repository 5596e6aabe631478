import json
import re
import tomllib

import pytest
import yaml
from kubernetes_validate import utils as schemas

import noisecloud as nc
from noisecloud.project.settings import load_project
from noisecloud.store import lock
from tests.deploy.chart import (
    ARCHIVE,
    BUCKET,
    CHART,
    NOTEBOOKS,
    OPTIONS,
    HelmError,
    containers,
    expand,
    helm,
    only,
    render,
    templates,
)

pytestmark = pytest.mark.needs("helm")


@pytest.mark.parametrize("name", OPTIONS)
def test_the_chart_passes_lint(name):
    assert "0 chart(s) failed" in helm("lint", "--strict", CHART, values=OPTIONS[name])


def test_the_oldest_kubernetes_that_the_chart_claims_takes_it():
    """The control plane of tests/services is newer, so this version's schemas stand in."""
    about = yaml.safe_load((CHART / "Chart.yaml").read_text())
    oldest = re.search(r"\d+\.\d+", about["kubeVersion"])[0]
    resources = render()
    for resource in [*resources, only(render(OPTIONS["nightly"]), "CronJob")]:
        schemas.validate(resource, oldest, strict=True)
    job = only(resources, "Job")
    job["spec"]["backofLimit"] = 1
    with pytest.raises(schemas.ValidationError):
        schemas.validate(job, oldest, strict=True)
    assert about["appVersion"] == nc.__version__


@pytest.mark.parametrize("name", OPTIONS)
def test_every_container_is_confined_and_finds_its_volumes(name):
    pods = templates(render(OPTIONS[name]))
    assert pods.keys() == {"scheduler", "worker", "run"}
    for pod in pods.values():
        assert pod["spec"]["securityContext"]["runAsNonRoot"] is True
        assert pod["spec"]["automountServiceAccountToken"] is False
        for container in containers(pod):
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            assert container["resources"]["limits"].keys() >= {"cpu", "memory"}
            mounts = {one["name"]: one["mountPath"] for one in container["volumeMounts"]}
            assert mounts.keys() == {one["name"] for one in pod["spec"]["volumes"]}
            env = {one["name"]: one.get("value") for one in container["env"]}
            for folder in ("HOME", "MPLCONFIGDIR", "NUMBA_CACHE_DIR", "DASK_TEMPORARY_DIRECTORY"):
                assert env[folder].startswith(mounts["scratch"])
            assert env["OMP_NUM_THREADS"] == env["OPENBLAS_NUM_THREADS"] == "1"


def test_the_default_settings_are_a_project(tmp_path):
    path = tmp_path / "noisecloud.toml"
    path.write_text(only(render(), "ConfigMap")["data"]["noisecloud.toml"])
    project = load_project(path)
    assert project.groups == ["waveforms", "correlations/main", "dvv/main"]
    assert project.cluster.address == "tcp://noisecloud-test-scheduler:8786"


def test_runs_never_overlap_and_outlast_a_dead_lock():
    resources = render(OPTIONS["nightly"])
    assert only(resources, "CronJob")["spec"]["concurrencyPolicy"] == "Forbid"
    assert "Job" not in {one["kind"] for one in resources}
    schema = json.loads((CHART / "values.schema.json").read_text())
    least = schema["properties"]["run"]["properties"]["wait"]["minimum"]
    assert least > lock.SILENCE + lock.HEARTBEAT


def claims(resources):
    return {
        role: volume["persistentVolumeClaim"]["claimName"]
        for role, pod in templates(resources).items()
        for volume in pod["spec"]["volumes"]
        if "persistentVolumeClaim" in volume and volume["name"] == "project"
    }


def test_volumes_go_to_the_pods_that_need_them():
    resources = render()
    claim = only(resources, "PersistentVolumeClaim")
    assert claims(resources) == dict.fromkeys(["run", "worker"], claim["metadata"]["name"])
    assert claim["spec"]["accessModes"] == ["ReadWriteMany"]
    assert claim["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"
    assert claims(render(OPTIONS["bucket and account"])).keys() == {"run"}
    for name, expected in [("bucket and secret", set()), ("existing volumes", {"data"})]:
        resources = render(OPTIONS[name])
        assert set(claims(resources).values()) == expected
        assert "PersistentVolumeClaim" not in {one["kind"] for one in resources}
    assert render({"settings": "store = '/sds/store.zarr'", "volume": {"shared": False}, **ARCHIVE})


def test_credentials_reach_the_run_and_the_workers_alone():
    for role, pod in templates(render(OPTIONS["bucket and secret"])).items():
        expected = None if role == "scheduler" else [{"secretRef": {"name": "123"}}]
        assert all(one.get("envFrom") == expected for one in containers(pod))
    resources = render(OPTIONS["bucket and account"])
    account = only(resources, "ServiceAccount")["metadata"]
    assert account["annotations"] == OPTIONS["bucket and account"]["serviceAccount"]["annotations"]
    used = {pod["spec"]["serviceAccountName"] for pod in templates(resources).values()}
    assert used == {account["name"]}


def selects(selector, pod):
    return selector.items() <= pod["metadata"]["labels"].items()


def admits(policy, source, target, port):
    """Apply a NetworkPolicy within one namespace."""
    assert policy["policyTypes"] == ["Ingress"]
    named = {p["name"]: p["containerPort"] for c in containers(target) for p in c.get("ports", [])}
    return not selects(policy["podSelector"]["matchLabels"], target) or any(
        any(selects(peer["podSelector"]["matchLabels"], source) for peer in rule["from"])
        and ("ports" not in rule or port in [named.get(one["port"]) for one in rule["ports"]])
        for rule in policy["ingress"]
    )


def test_the_scheduler_is_private_and_workers_reach_each_other():
    resources = render(OPTIONS["large"])
    policy, pods = only(resources, "NetworkPolicy")["spec"], templates(resources)
    scheduler, worker = pods["scheduler"], pods["worker"]
    stranger = templates(render(name="other"))["run"]
    notebook = {"metadata": {"labels": NOTEBOOKS["podSelector"]["matchLabels"]}}
    for pod in pods.values():
        assert admits(policy, pod, scheduler, 8786)
        assert admits(policy, pod, worker, 41234)
        assert not admits(policy, stranger, pod, 8786)
    assert admits(policy, notebook, scheduler, 8786)
    assert not admits(policy, notebook, worker, 41234)
    assert not admits(only(render(), "NetworkPolicy")["spec"], notebook, scheduler, 8786)
    service = only(resources, "Service")["spec"]
    assert service["type"] == "ClusterIP"
    assert [role for role in pods if selects(service["selector"], pods[role])] == ["scheduler"]


def test_users_text_stays_text():
    text = 'Piton\'s "été" 🌋 {{ .Release.Name }} $(HOME) $$ `id` %s \\n #: \t\r\n---\nkind: Pod\n '
    settings = (
        f" # 100% {{{{ fail }}}}\r\n[report]\r\ntitle = {json.dumps(text, ensure_ascii=False)}"
    )
    resources = render(
        {
            "settings": "\ufeff" + settings,
            "files": {"1": text, "empty.csv": ""},
            "env": {"NO": text},
            "run": {"args": [text]},
            "podAnnotations": {"note": text},
        }
    )
    data = only(resources, "ConfigMap")["data"]
    assert (data["1"], data["empty.csv"]) == (text, "")
    assert tomllib.loads(data["noisecloud.toml"])["report"] == {"title": text}
    pod = templates(resources)["run"]
    container = containers(pod)[-1]
    env = {one["name"]: one.get("value") for one in container["env"]}
    assert expand(env["NO"], env) == expand(container["command"][-1], env) == text
    assert pod["metadata"]["annotations"] == {"note": text}


def test_any_release_name_gives_valid_names_of_its_own():
    names = []
    for release in ("1", "a.b", "a-b", "x" * 52 + "a", "x" * 52 + "b"):
        resources = render(OPTIONS["nightly"], name=release)
        for one in resources:
            assert re.fullmatch(r"[a-z][a-z0-9-]{0,61}[a-z0-9]", one["metadata"]["name"])
            assert one["metadata"]["labels"]["app.kubernetes.io/instance"] == release
        names.append(only(resources, "CronJob")["metadata"]["name"])
    assert len(set(names)) == len(names)
    assert max(map(len, names)) <= 52


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"workers": 3}, "workers"),
        ({"worker": {"replicas": 0}}, "replicas"),
        ({"worker": {"memory": "4GB"}}, "memory"),
        ({"run": {"schedule": "nightly"}}, "schedule"),
        ({"run": {"wait": 60}}, "wait"),
        ({"user": {"uid": 0}}, "uid"),
        ({"image": {"repository": "example.org/noisecloud:1.0"}}, "repository"),
        ({"settings": "noisecloud.toml"}, "settings"),
        ({"files": {"prepare.py": ""}}, "prepare.py"),
        ({"files": {"stations.xml": "x" * 10**6}}, "on the volume"),
        ({"podLabels": {"app.kubernetes.io/instance": "x"}}, "instance"),
        ({"settings": BUCKET + '[cluster]\nkind = "slurm"'}, r"remove \[cluster\]"),
        ({"volume": {"enabled": False}}, "store would be lost"),
        ({"volume": {"shared": False}, "settings": "# " + BUCKET}, "store would be lost"),
    ],
)
def test_wrong_values_are_refused(values, words):
    with pytest.raises(HelmError, match=words):
        render(values)
