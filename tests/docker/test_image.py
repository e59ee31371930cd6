"""The image by itself."""

import json
import subprocess
import tarfile

import pytest
from containers import IMAGE, docker, owners, started


def test_it_is_at_most_25_mb():
    assert json.loads(docker("image", "inspect", IMAGE))[0]["Size"] <= 25_000_000


def test_it_holds_only_the_binary_and_ca_roots(tmp_path):
    container = docker("create", IMAGE)
    try:
        docker("export", "-o", tmp_path / "image.tar", container)
    finally:
        docker("rm", container)
    with tarfile.open(tmp_path / "image.tar") as image:
        files = {member.name for member in image if member.isfile() and member.size}
    assert files == {"usr/local/bin/ringway", "etc/ssl/certs/ca-certificates.crt"}


def test_upstream_tls_finds_the_ca_roots(tmp_path):
    (tmp_path / "ringway.toml").write_text(
        'listeners.address = ":8080"\npools.api.upstreams = "https://localhost"\n'
    )
    tmp_path.chmod(0o755)
    mount = f"--volume={tmp_path}:/etc/ringway:ro"
    assert "ok" in docker("run", "--rm", "--network=none", mount, IMAGE, "check")


def test_without_a_config_it_says_where_one_goes():
    command = ["docker", "run", "--rm", "--network=none", IMAGE]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert "/etc/ringway/ringway.toml" in done.stderr


@pytest.mark.parametrize("signal", ["TERM", "INT", "QUIT"])
def test_as_pid_1_it_runs_unprivileged_and_obeys_signals(signal):
    flags = ["run", "--listen=:8080", "--upstream=127.0.0.1:9001"]
    with started("--network=none", "--health-interval=1s", IMAGE, *flags) as proxy:
        proxy.wait_healthy()
        (process,) = docker("top", proxy, "-o", "uid,comm,pid").splitlines()[1:2]
        assert process.split()[:2] == ["65532", "ringway"]
        docker("kill", "-s", signal, proxy)
        assert docker("wait", proxy) == "0"


def test_the_demo_runs():
    flags = ["demo", "--listen=:8080", "--admin=:9901"]
    with started("-p", "127.0.0.1::8080", IMAGE, *flags) as demo:
        demo.wait_healthy()
        assert len(set(owners(demo.port()).values())) >= 3
