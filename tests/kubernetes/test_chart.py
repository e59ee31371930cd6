"""The Helm chart, and the plain manifests that must agree with it."""

import base64
import json
import os
import subprocess
import tomllib
from pathlib import Path

import manifests
import pytest
import yaml
from cluster import HOST, PORT, ApiError, Namespace
from harness import eventually, fetch, run
from kubelet import Pod

CHART = Path(__file__).parents[2] / "deploy/helm"
RESTRICTED = {"pod-security.kubernetes.io/enforce": "restricted"}
ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
HELM_LABELS = {
    "app.kubernetes.io/instance",
    "app.kubernetes.io/managed-by",
    "app.kubernetes.io/version",
    "helm.sh/chart",
}
EVERYTHING = {
    "admin": {"token": {"existingSecret": "mine", "key": "admin"}},
    "store": {"existingSecret": "valkey", "settings": {"prefix": "a", "cluster": True}},
    "service": {
        "type": "LoadBalancer",
        "externalTrafficPolicy": "Local",
        "annotations": {"a": "b"},
        "extraPorts": [{"name": "https", "port": 443, "targetPort": 8443}],
    },
    "podDisruptionBudget": {"maxUnavailable": "50%"},
    "env": [{"name": "A", "value": "b"}],
    "envFrom": [{"secretRef": {"name": "pins"}}],
    "volumes": [{"name": "tls", "secret": {"secretName": "tls"}}],
    "volumeMounts": [{"name": "tls", "mountPath": "/etc/tls"}],
    "imagePullSecrets": [{"name": "registry"}],
    "nodeSelector": {"a": "b"},
    "tolerations": [{"operator": "Exists"}],
    "podLabels": {"team": "edge"},
    "podAnnotations": {"a": "b"},
}


def render(values):
    text = run("helm", "template", "ringway", CHART, "-f-", input=json.dumps(values))
    objects = filter(None, yaml.safe_load_all(text))
    return {f"{each['kind']}/{each['metadata']['name']}": each for each in objects}


def helm(namespace, *words, values=None):
    access = [f"--kubeconfig={namespace.cluster.admin}", f"--namespace={namespace.name}"]
    from_stdin = ["-f-"] if values else []
    return run("helm", *access, *words, *from_stdin, input=json.dumps(values))


def wait_for_pods(namespace, count):
    """The controller's pods, which exist only if the namespace's policy admits them."""

    def pods():
        items = namespace.get("Pod")["items"]
        return len(items) == count and items

    return eventually(f"{count} pods", pods)


def essence(value):
    """An object without what only Helm adds."""
    if isinstance(value, list):
        return [essence(each) for each in value]
    if not isinstance(value, dict):
        return value
    kept = {k: essence(v) for k, v in value.items() if k not in {*HELM_LABELS, "namespace"}}
    if "metadata" in kept and "kind" in kept:
        kept["metadata"].setdefault("labels", {}).pop("app.kubernetes.io/name", None)
    if "ringway.toml" in kept:
        kept["ringway.toml"] = tomllib.loads(kept["ringway.toml"])
    return kept


def start_container(namespace, pod, folder):
    """Runs ringway as the kubelet would: with the pod's config, secrets and service account."""
    spec = pod["spec"]
    (container,) = spec["containers"]
    (config,) = (each["configMap"] for each in spec["volumes"] if "configMap" in each)
    for name, text in namespace.get("ConfigMap", config["name"])["data"].items():
        (folder / name).write_text(text)
    env = {"KUBERNETES_SERVICE_HOST": HOST, "KUBERNETES_SERVICE_PORT": str(PORT)}
    for variable in container["env"]:
        source = variable["valueFrom"]["secretKeyRef"]
        data = namespace.get("Secret", source["name"])["data"][source["key"]]
        env[variable["name"]] = base64.b64decode(data).decode()
    assert ACCOUNT in (Path(each["mountPath"]) for each in container["volumeMounts"])
    ACCOUNT.mkdir(parents=True)
    (ACCOUNT / "token").write_text(namespace.token(spec["serviceAccountName"]))
    (ACCOUNT / "namespace").write_text(namespace.name)
    (ACCOUNT / "ca.crt").write_text(namespace.cluster.ca.read_text())
    return subprocess.Popen([os.environ["RINGWAY"], "run"], cwd=folder, env=env), env


def test_it_lints():
    run("helm", "lint", "--strict", CHART)


def test_the_plain_manifests_are_the_chart_without_a_token():
    chart = render({"admin": {"token": {"enabled": False}}})
    plain = yaml.safe_load_all(run("kubectl", "kustomize", manifests.FOLDER))
    plain = {f"{each['kind']}/{each['metadata']['name']}": each for each in plain}
    del plain["Service/api"]
    assert essence(plain) == essence(chart)


def test_the_chart_has_the_version_of_the_binary():
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    assert run(os.environ["RINGWAY"], "--version").split()[1] == version


def test_the_plain_manifests_apply_under_the_restricted_policy(cluster):
    namespace = Namespace(cluster, RESTRICTED)
    access = [f"--kubeconfig={cluster.admin}", f"--namespace={namespace.name}"]
    run("kubectl", *access, "apply", "-k", manifests.FOLDER)
    wait_for_pods(namespace, 2)
    with pytest.raises(ApiError, match="restricted"):
        namespace.create("Pod", "lax", spec={"containers": [{"name": "a", "image": "a"}]})


def test_it_installs_serves_upgrades_and_uninstalls(cluster, tmp_path):
    namespace = Namespace(cluster, RESTRICTED)
    namespace.create_slice("api", [Pod("api-0").endpoint()])
    helm(namespace, "install", "edge", CHART)
    process, env = start_container(namespace, wait_for_pods(namespace, 2)[0], tmp_path)
    try:
        wait = [os.environ["RINGWAY"], "wait", "api-0", "--for=up", "--timeout=60s"]
        run(*wait, cwd=tmp_path, env=env)
        assert fetch(8080) == (200, b"api-0")
        statuses = [fetch(9901, path)[0] for path in ["/readyz", "/metrics", "/status"]]
        assert statuses == [200, 200, 401]
    finally:
        process.kill()
        process.wait()
        for file in ACCOUNT.iterdir():
            file.unlink()

    token = namespace.get("Secret", "edge-ringway-admin")["data"]
    values = {"replicaCount": 3, "store": {"url": "redis://valkey:6379/0"}}
    helm(namespace, "upgrade", "edge", CHART, values=values)
    wait_for_pods(namespace, 3)
    assert namespace.get("Secret", "edge-ringway-admin")["data"] == token
    config = namespace.get("ConfigMap", "edge-ringway")["data"]["ringway.toml"]
    assert tomllib.loads(config)["store"] == values["store"]

    helm(namespace, "uninstall", "edge")
    kinds = "deploy,svc,cm,secret,sa,role,rolebinding,pdb"
    access = [f"--kubeconfig={cluster.admin}", f"--namespace={namespace.name}"]
    assert run("kubectl", *access, "get", kinds, "-oname").split() == ["serviceaccount/default"]


def test_every_value_reaches_a_pod_that_is_admitted_and_a_config_that_loads(
    cluster, tmp_path
):
    namespace, other = Namespace(cluster, RESTRICTED), Namespace(cluster)
    values = EVERYTHING | {"rbac": {"namespaces": [other.name]}}
    helm(namespace, "install", "ringway", CHART, values=values)
    pod = wait_for_pods(namespace, 2)[0]
    (container,) = pod["spec"]["containers"]
    assert pod["metadata"]["labels"]["team"] == "edge"
    assert pod["spec"]["nodeSelector"] == values["nodeSelector"]
    assert container["envFrom"] == values["envFrom"]
    secrets = [each["valueFrom"]["secretKeyRef"] for each in container["env"][:2]]
    assert secrets == [{"name": "mine", "key": "admin"}, {"name": "valkey", "key": "url"}]

    (binding,) = other.get("RoleBinding")["items"]
    assert binding["subjects"][0]["namespace"] == namespace.name
    assert namespace.get("Role")["items"] == []

    config = namespace.get("ConfigMap", "ringway")["data"]["ringway.toml"]
    (tmp_path / "ringway.toml").write_text(config)
    env = {"RINGWAY_ADMIN_TOKEN": "t" * 40, "RINGWAY_STORE_URL": f"redis://:p@{HOST}:1"}
    run(os.environ["RINGWAY"], "check", cwd=tmp_path, env=env)


def test_the_service_monitor_finds_the_admin_port():
    objects = render({"serviceMonitor": {"enabled": True, "labels": {"release": "p"}}})
    monitor = objects["ServiceMonitor/ringway"]
    assert monitor["metadata"]["labels"]["release"] == "p"
    wanted = monitor["spec"]["selector"]["matchLabels"].items()
    services = (each for each in objects.values() if each["kind"] == "Service")
    (service,) = (s for s in services if wanted <= s["metadata"]["labels"].items())
    assert monitor["spec"]["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    assert service["metadata"]["labels"][monitor["spec"]["jobLabel"]] == "ringway"


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"replicas": 3}, "replicas"),
        ({"store": {"url": "redis://:p@valkey"}}, "put the URL in a Secret"),
        ({"store": {"url": "redis://a", "existingSecret": "b"}}, "not both"),
        ({"store": {"settings": {"prefix": "a"}}}, "needs store.url"),
    ],
)
def test_a_mistake_in_the_values_is_refused(values, complaint):
    with pytest.raises(AssertionError, match=complaint):
        render(values)
