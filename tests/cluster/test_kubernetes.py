"""No Kubernetes runs here: the resource is checked against its schema, the rest on a stand-in."""

import inspect
from pathlib import Path

import dask_kubernetes.operator as operator
import jsonschema
import pytest
import yaml

from noisecloud.cluster.kubernetes import arguments
from noisecloud.cluster.settings import KUBERNETES_KEYS, ClusterSettings
from noisecloud.core.errors import NoisecloudError
from tests.cluster.workers import threads_on_loopback
from tests.project.sites import Site, assert_same_results

TABLE = '[cluster]\nkind = "kubernetes"\nimage = "noisecloud:test"'
SECRET = [{"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "s3", "key": "id"}}}]


def test_the_keys_are_those_of_the_library():
    assert set(KUBERNETES_KEYS) <= set(inspect.signature(operator.KubeCluster).parameters)


@pytest.mark.parametrize(
    "keys", [{}, {"env": SECRET}, {"env": {"A": 1}, "resources": {"limits": {"cpu": 2}}}]
)
def test_the_resource_fits_the_operators_schema(tmp_path, keys):
    settings = ClusterSettings(kind="kubernetes", image="a", workers=3, **keys)
    resource = arguments(settings, tmp_path)["custom_cluster_spec"]
    path = next(Path(operator.__file__).parent.glob("deployment/helm/*/crds/daskcluster.yaml"))
    crd = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    jsonschema.Draft4Validator(schema).validate(resource)
    assert resource["spec"]["worker"]["replicas"] == 3
    for role in ("scheduler", "worker"):
        assert resource["spec"][role]["spec"]["containers"][0]["command"][:2] == ["dask", role]


def test_a_run_makes_one_cluster_and_deletes_it(tmp_path, monkeypatch):
    made = []

    def stand_in(**options):
        made.append(threads_on_loopback())
        return made[-1]

    monkeypatch.setattr(operator, "KubeCluster", stand_in)
    site = Site(tmp_path / "site", "AB", [0], rest=TABLE).run().run()
    assert [one.status.name for one in made] == ["closed"]
    assert_same_results(site, Site(tmp_path / "local", "AB", [0], rest="").run())


def test_a_missing_operator_is_a_message(tmp_path, monkeypatch):
    def stand_in(**options):
        raise TimeoutError("is the Dask Operator running?")

    monkeypatch.setattr(operator, "KubeCluster", stand_in)
    with pytest.raises(NoisecloudError, match="Operator running"):
        Site(tmp_path, "AB", [0], rest=TABLE).run()
