"""ngtcp2's example client, on GnuTLS."""

import subprocess

import pytest
from edge import BODY, program, url
from harness import DEADLINE, HOST
from relay import Relay


def gtlsclient(port, target, *options):
    """What it logs of a connection."""
    quiet = ["--no-quic-dump", "--no-http-dump", "--exit-on-all-streams-close"]
    command = [*program("gtlsclient"), *quiet, *options, HOST, port, url(port, target)]
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, timeout=DEADLINE, check=True
    )
    return done.stderr.decode(errors="replace")


@pytest.mark.parametrize("loss", [0, 0.1])
def test_more_requests_than_there_are_streams(edge, loss):
    with Relay(edge.port, loss) as relay:
        log = gtlsclient(relay.port, "/", "-n", 500, "--handshake-timeout=50s")
    assert log.count("[:status: 200]") == 500
    assert edge.metric("ringway_http3_requests_total") == 500


@pytest.mark.parametrize("kind", [[], ["--nat-rebinding"]])
def test_it_changes_its_port_and_its_keys(edge, kind):
    changes = ["--change-local-addr=500ms", "--key-update=1s", "--delay-stream=1500ms", *kind]
    log = gtlsclient(edge.port, "/body", f"--download={edge.folder}", *changes)
    assert "Local address is now" in log
    assert (edge.folder / "body").read_bytes() == BODY
    assert edge.metric("ringway_http3_requests_total") == 1


def test_it_resumes_without_early_data(edge):
    state = [f"--session-file={edge.folder}/session", f"--tp-file={edge.folder}/parameters"]
    for _ in range(2):
        assert gtlsclient(edge.port, "/", *state).count("[:status: 200]") == 1
    assert (edge.folder / "session").exists()
    assert edge.metric("ringway_http3_requests_total") == 2
