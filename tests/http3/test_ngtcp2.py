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


def test_its_early_data_is_rejected_and_the_request_runs_once(edge):
    state = [f"--session-file={edge.folder}/session", f"--tp-file={edge.folder}/parameters"]
    # It aborts if it is asked for another key share after it has sent early data.
    logs = [gtlsclient(edge.port, "/", *state, "--groups=-GROUP-ALL:+GROUP-X25519") for _ in "12"]
    assert [log.count("[:status: 200]") for log in logs] == [1, 1]
    assert "Early data was rejected" in logs[1]
    assert edge.metric("ringway_http3_requests_total") == 2
