"""docker/compose.yaml: one proxy before three named backends."""

import pytest
from containers import (
    DEBIAN,
    Project,
    connect,
    docker,
    get,
    keys_of,
    moved,
    owners,
    started,
    traffic,
)
from harness import eventually, run

THREE = ["api-1:8080", "api-2:8080", "api-3:8080"]

PYTHON_BACKEND = """
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"python")
ThreadingHTTPServer(("", 8080), Handler).serve_forever()
"""


@pytest.fixture
def project(tmp_path):
    with Project(tmp_path, ".") as project:
        yield project


@pytest.fixture
def proxy(project):
    (proxy,) = project.containers("ringway")
    proxy.wait_healthy()
    proxy.wait_up(THREE)
    return proxy


def edit(project, old, new):
    """Replaces the file, as editors do."""
    config = project.folder / "config/ringway.toml"
    draft = config.with_suffix(".draft")
    draft.write_text(config.read_text().replace(old, new))
    draft.replace(config)


def test_keys_stick_and_only_a_stopped_backends_keys_move(project, proxy):
    port = proxy.port()
    before = owners(port)
    assert set(before.values()) == {"api-1", "api-2", "api-3"}
    assert owners(port) == before
    curl = ["curl", "-sSf", "--noproxy", "*", f"http://127.0.0.1:{port}/"]
    assert run(*curl, "-H", "Session-ID: user-7").strip() == before["user-7"]
    assert run(*curl, "-b", "session=user-7").strip() == before["user-7"]

    project.compose("stop", "api-2")
    proxy.wait_up(["api-1:8080", "api-3:8080"])
    assert moved(before, owners(port)) == keys_of("api-2", before)

    project.compose("up", "-d", "--force-recreate", "api-2")
    proxy.wait_up(THREE)
    assert owners(port) == before


def test_an_edit_and_sighup_add_a_backend_and_lose_nothing(project, proxy):
    port = proxy.port()
    before = owners(port)
    network = [f"--network={project.network}", "--network-alias=api-4"]
    with started(*network, DEBIAN, "python3", "-c", PYTHON_BACKEND), traffic(port):
        edit(project, '"api-3:8080"', '"api-3:8080", "api-4:8080"')
        docker("kill", "-s", "HUP", proxy)
        proxy.wait_up([*THREE, "api-4:8080"])
        after = owners(port)
        assert moved(before, after) == keys_of("python", after)

        edit(project, "upstreams", "upstraems")
        docker("kill", "-s", "HUP", proxy)
        eventually("the fault", lambda: "did you mean `upstreams`" in proxy.log())
        assert owners(port) == after
        assert docker("exec", proxy, "ringway", "health") == "ready"

        edit(project, "upstraems", "upstreams")
        edit(project, ', "api-4:8080"', "")
        docker("exec", proxy, "ringway", "reload")
        assert owners(port) == before


def test_sighup_leaves_the_restart_policy_on(proxy):
    docker("kill", "-s", "HUP", proxy)
    eventually("the reload", lambda: "reloaded" in proxy.log())
    # To Docker, this exit is the process's own doing.
    docker("kill", "-s", "QUIT", proxy)
    eventually("a restart", lambda: proxy.inspect()["RestartCount"] == 1)
    proxy.wait_healthy()


def test_docker_stop_is_prompt_despite_an_idle_client(proxy):
    idle = connect(proxy.port())
    get(idle, "user-1")
    # Past Docker's usual ten seconds it would be killed, and the status would be 137.
    docker("stop", "-t", "10", proxy)
    assert proxy.inspect()["State"]["ExitCode"] == 0
    idle.close()
