"""The objects in deploy/kubernetes."""

from pathlib import Path

import yaml

FOLDER = Path(__file__).parents[2] / "deploy/kubernetes"
FILES = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())["resources"]
OBJECTS = {
    f"{each['kind']}/{each['metadata']['name']}": each
    for file in FILES
    for each in yaml.safe_load_all((FOLDER / file).read_text())
}

CONFIG = OBJECTS["ConfigMap/ringway"]["data"]["ringway.toml"]
POD = OBJECTS["Deployment/ringway"]["spec"]["template"]
(CONTAINER,) = POD["spec"]["containers"]
PORTS = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
