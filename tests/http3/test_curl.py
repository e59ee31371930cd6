"""curl, on OpenSSL's QUIC and nghttp3."""

import os
import signal
import subprocess
from contextlib import ExitStack

import pytest
from edge import BODY, Edge, url
from harness import DEADLINE, eventually, run
from relay import Relay

VERSION = ["-w", " %{http_version}\n"]


def test_keys_go_where_they_go_over_http2(edge):
    keys = url(edge.port, "/?key=[1-50]")
    over_3 = run(*edge.curl("--http3-only", *VERSION, keys))
    assert over_3 == run(*edge.curl("--http2", *VERSION, keys)).replace(" 2", " 3")
    assert set(over_3.splitlines()) == {"a 3", "b 3", "c 3"}


def test_alt_svc_leads_it_to_http3(edge):
    visit = edge.curl("--alt-svc", edge.folder / "alt-svc", *VERSION, url(edge.port))
    assert [run(*visit).split()[1] for _ in range(2)] == ["2", "3"]


@pytest.mark.parametrize(("loss", "move_every"), [(0, None), (0.05, None), (0.02, 400_000)])
def test_an_upload_and_its_echo_are_whole(edge, loss, move_every):
    sent, received = edge.folder / "sent", edge.folder / "received"
    sent.write_bytes(BODY)
    with Relay(edge.port, loss, move_every) as relay:
        post = ["--data-binary", f"@{sent}", "-o", received, url(relay.port)]
        run(*edge.curl("--http3-only", *post))
    assert received.read_bytes() == BODY
    assert (relay.dropped > 0, relay.moves > 0) == (loss > 0, move_every is not None)
    assert edge.metric("ringway_http3_requests_total") == 1


def test_it_reads_a_refusal_in_mid_upload(edge):
    (edge.folder / "sent").write_bytes(BODY * 8)
    post = ["--data-binary", f"@{edge.folder}/sent", "-w", "%{http_code}", url(edge.port)]
    assert run(*edge.curl("--http3-only", *post)).endswith("too large\n413")


def test_a_request_outlasts_an_upgrade_and_the_new_process_takes_the_port(tmp_path):
    with ExitStack() as cleanup:
        edge = Edge(tmp_path)
        cleanup.callback(edge.kill)
        command = edge.curl("--http3-only", *VERSION, url(edge.port, "/held"))
        held = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        cleanup.callback(held.kill)
        assert edge.holding.wait(DEADLINE)
        os.kill(edge.pid, signal.SIGUSR2)
        new = int(edge.wait_for_log(r"upgraded;.*pid=\d+").rpartition("=")[2])
        cleanup.callback(os.kill, new, signal.SIGKILL)

        falls_back = edge.curl("--http3", *VERSION, url(edge.port))
        eventually("TCP", lambda: run(*falls_back).endswith(" 2\n"))
        edge.release.set()
        assert held.communicate(timeout=DEADLINE)[0].endswith(" 3\n")
        assert edge.process.wait(DEADLINE) == 0
        eventually("HTTP/3", lambda: run(*falls_back).endswith(" 3\n"))
