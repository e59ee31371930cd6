"""The container of deploy/kubernetes, with Docker in the kubelet's place."""

import uuid

import pytest
from containers import DEBIAN, IMAGE, SHIPPED, connect, docker, get, started
from harness import eventually, fetch
from manifests import CONFIG, CONTAINER, POD, PORTS


@pytest.fixture
def network():
    name = docker("network", "create", f"ringwaytest{uuid.uuid4().hex[:8]}")
    yield name
    docker("network", "rm", name)


def project(volume, config):
    """Writes a ConfigMap's volume as the kubelet does: in a new folder, behind a swapped link."""
    folder = volume / f"..{uuid.uuid4().hex}"
    folder.mkdir()
    (folder / "ringway.toml").write_text(config)
    (volume / "..data_tmp").symlink_to(folder.name)
    (volume / "..data_tmp").replace(volume / "..data")


def restrictions():
    user, limits = POD["spec"]["securityContext"], CONTAINER["resources"]["limits"]
    return [
        f"--user={user['runAsUser']}:{user['runAsGroup']}",
        f"--memory={limits['memory'].removesuffix('i')}",
        "--read-only",
        "--cap-drop=ALL",
        "--security-opt=no-new-privileges",
        "--no-healthcheck",
    ]


def test_it_passes_its_probes_follows_its_configmap_and_drains(network, tmp_path):
    tmp_path.chmod(0o755)
    project(tmp_path, CONFIG)
    (tmp_path / "ringway.toml").symlink_to("..data/ringway.toml")
    (mount,) = CONTAINER["volumeMounts"]
    place = [f"--network={network}", "--dns=127.0.0.1", "--dns-search=."]
    pod = [
        *restrictions(),
        f"--volume={tmp_path}:{mount['mountPath']}:ro",
        *(f"--publish=127.0.0.1::{port}" for port in PORTS.values()),
    ]
    backend = [
        "--network-alias=api",
        "--hostname=api-0",
        f"--volume={SHIPPED}:/shipped:ro",
    ]
    nginx = [DEBIAN, "nginx", "-c", "/shipped/backend.conf"]

    with started(*place, *backend, *nginx), started(*place, *pod, IMAGE) as proxy:
        port, admin = proxy.port(PORTS["http"]), proxy.port(PORTS["admin"])

        def probe(kind):
            request = CONTAINER[kind]["httpGet"]
            assert request["port"] == "admin"
            return fetch(admin, request["path"])[0]

        # There is no service account here. A pod without upstreams is still ready.
        eventually("the first probes", lambda: '"ready"' in proxy.log())
        assert (probe("livenessProbe"), probe("readinessProbe")) == (200, 200)
        assert fetch(port)[0] == 503
        assert fetch(admin, "/metrics")[0] == 200
        assert fetch(admin, "/status")[0] == 403

        edited = CONFIG.replace("kubernetes:api:http", "api:8080")
        project(tmp_path, edited.replace('delay = "5s"', 'delay = "1h"'))
        eventually("the new config", lambda: fetch(port)[0] == 200)

        docker("kill", "-s", "TERM", proxy)
        eventually("readiness to fail", lambda: probe("readinessProbe") == 503)
        assert probe("livenessProbe") == 200
        assert get(connect(port), "late") == "api-0"
