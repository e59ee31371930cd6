"""The manifests fit the API's schemas and each other.

tests/docker runs the pod's container, and tests/kubernetes takes them to an API server.
"""

import copy
import os
import tomllib

import pytest
from harness import run
from kubernetes_validate.utils import ValidationError, validate
from manifests import CONFIG, CONTAINER, FILES, FOLDER, OBJECTS, POD, PORTS

SETTINGS = tomllib.loads(CONFIG)


@pytest.mark.parametrize("version", ["1.25", "1.37"])
@pytest.mark.parametrize("name", OBJECTS)
def test_each_object_fits_its_schema(name, version):
    assert validate(OBJECTS[name], version, strict=True) == version


def test_the_schemas_refuse_a_misspelt_field():
    deployment = copy.deepcopy(OBJECTS["Deployment/ringway"])
    deployment["spec"]["template"]["spec"]["securityContext"]["runAsNonroot"] = True
    with pytest.raises(ValidationError, match="runAsNonroot"):
        validate(deployment, "1.37", strict=True)


def test_every_file_is_applied():
    assert {file.name for file in FOLDER.iterdir()} == {"kustomization.yaml", *FILES}


def test_the_config_loads(tmp_path):
    (tmp_path / "ringway.toml").write_text(CONFIG)
    assert "1 Kubernetes service" in run(os.environ["RINGWAY"], "check", cwd=tmp_path)


def test_selectors_find_the_pods():
    assert (
        POD["metadata"]["labels"]
        == OBJECTS["Deployment/ringway"]["spec"]["selector"]["matchLabels"]
        == OBJECTS["PodDisruptionBudget/ringway"]["spec"]["selector"]["matchLabels"]
        == OBJECTS["Service/ringway"]["spec"]["selector"]
    )


def test_ports_are_the_ones_in_the_config():
    (listener,) = SETTINGS["listeners"]
    (exposed,) = OBJECTS["Service/ringway"]["spec"]["ports"]
    assert listener["address"] == f":{PORTS[exposed['targetPort']]}"
    scraped = POD["metadata"]["annotations"]["prometheus.io/port"]
    assert SETTINGS["admin"]["address"] == f":{PORTS['admin']}" == f":{scraped}"


def test_upstreams_come_from_the_headless_service():
    service = OBJECTS["Service/api"]["spec"]
    (port,) = service["ports"]
    assert service["clusterIP"] == "None"
    discover = f"kubernetes:api:{port['name']}"
    assert SETTINGS["pools"]["api"]["upstreams"] == [{"discover": discover}]


def test_the_grace_period_outlasts_a_shutdown():
    waits = [SETTINGS["shutdown_delay"], SETTINGS["shutdown_timeout"]]
    seconds = sum(int(wait.removesuffix("s")) for wait in waits)
    assert POD["spec"]["terminationGracePeriodSeconds"] > seconds


def test_the_pod_has_what_the_restricted_standard_requires():
    context = POD["spec"]["securityContext"] | CONTAINER["securityContext"]
    assert context["runAsNonRoot"] and context["runAsUser"] != 0
    assert context["allowPrivilegeEscalation"] is False
    assert context["capabilities"] == {"drop": ["ALL"]}
    assert context["seccompProfile"] == {"type": "RuntimeDefault"}
    assert all("configMap" in volume for volume in POD["spec"]["volumes"])
