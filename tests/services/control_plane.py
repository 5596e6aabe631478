"""The control plane of with-kubernetes, as its administrator uses it."""

import json
import subprocess
import time
from pathlib import Path

import requests
import yaml

_GROUPS = {
    "deployments": "apis/apps/v1",
    "jobs": "apis/batch/v1",
    "cronjobs": "apis/batch/v1",
    "networkpolicies": "apis/networking.k8s.io/v1",
    "daskclusters": "apis/kubernetes.dask.org/v1",
}


class ControlPlane:
    def __init__(self, environment):
        self.environment = environment
        self.config = yaml.safe_load(Path(environment["KUBECONFIG"]).read_text())

    def call(self, program, *arguments, stdin=None):
        """Run kubectl or helm, and return its output. A warning of Pod Security fails."""
        done = subprocess.run(
            [program, *arguments], input=stdin, env=self.environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert "PodSecurity" not in done.stderr, done.stderr
        return done.stdout

    def request(self, method, namespace, path, body=None):
        """Ask the API about `path`, such as "pods/NAME/status". None means that it is not there."""
        cluster = self.config["clusters"][0]["cluster"]
        group = _GROUPS.get(path.split("/")[0], "api/v1")
        within = f"namespaces/{namespace}/" if namespace else ""
        headers = {"Authorization": f"Bearer {self.config['users'][0]['user']['token']}"}
        if method == "PATCH":
            headers["Content-Type"] = "application/merge-patch+json"
        with requests.Session() as session:
            session.trust_env, session.verify = False, cluster["certificate-authority"]
            url = f"{cluster['server']}/{group}/{within}{path}"
            answer = session.request(method, url, json=body, headers=headers, timeout=60)
        if answer.status_code == 404:
            return None
        assert answer.ok, answer.text
        return answer.json()

    def list(self, namespace, kind):
        return self.request("GET", namespace, kind)["items"]

    def names(self, namespace, kind):
        return [one["metadata"]["name"] for one in self.list(namespace, kind)]

    def add_namespace(self, name):
        """Make a namespace that admits only the pods of the standard "restricted"."""
        labels = {f"pod-security.kubernetes.io/{how}": "restricted" for how in ("enforce", "warn")}
        self.request("POST", None, "namespaces", {"metadata": {"name": name, "labels": labels}})

    def log_in(self, namespace, account, path):
        """Write the kubeconfig of a service account, and return its path."""
        token = self.request("POST", namespace, f"serviceaccounts/{account}/token", {})
        user = {"name": "test", "user": {"token": token["status"]["token"]}}
        path.write_text(json.dumps(self.config | {"users": [user]}))
        return str(path)


def until(condition):
    """Wait until `condition` returns something true, and return that. pytest has the time limit."""
    while not (found := condition()):
        time.sleep(0.25)
    return found
