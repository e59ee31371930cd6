"""Renewal, and an authority in trouble."""

import time
from contextlib import closing

from authority import problem
from edge import NAME, Edge, config, get


def test_renewal_needs_no_reload_and_drops_no_connection(front, brief, tmp_path):
    front.pebble = brief
    with Edge(tmp_path, front) as edge:
        edge.wait_for_certificate()
        first, account = edge.shown(), edge.stored("account.key").read_text()
        stored = edge.stored().read_text()
        with closing(edge.connect()) as old:
            edge.wait_for("a renewal", lambda: get(old) and edge.shown() != first)
            assert get(old) == b"hello"
        edge.wait_for("the file", lambda: edge.stored().read_text() != stored)
        assert edge.stored("account.key").read_text() == account
        assert "reloaded" not in edge.log.read_text()


def test_http3_gets_each_new_certificate(front, brief, lasting, tmp_path):
    front.pebble = brief
    with Edge(tmp_path, front, listener="http3 = true") as edge:
        edge.wait_for_certificate()
        first = edge.shown_over_quic()
        edge.reload(config(front, listener="http3 = true"))
        # With this the next certificate is the last, so the two protocols can be compared.
        front.pebble = lasting
        edge.wait_for("a renewal", lambda: edge.shown_over_quic() != first)
        assert edge.shown_over_quic() == edge.shown()


def test_the_old_certificate_serves_while_retry_after_is_honoured(
    front, brief, lasting, tmp_path
):
    front.pebble = brief
    with Edge(tmp_path, front) as edge:
        edge.wait_for_certificate()
        first = edge.shown()
        limited = problem(429, "rateLimited", "too many orders", {"Retry-After": "12"})
        front.intercept = lambda path: path == "/order-plz" and limited
        edge.wait_for_error("too many orders (rateLimited)")
        refused = front.times("/order-plz")[-1]
        edge.reload(config(front))
        edge.wait_for("its expiry", lambda: edge.entry()["state"] == "expired")
        assert edge.shown() == first

        # This one has never heard of our account.
        front.pebble, front.intercept = lasting, lambda _: None
        edge.wait_for_certificate()
        assert edge.shown() != first
        assert min(when for when, _ in front.requests if when > refused) >= refused + 12


def test_an_unavailable_authority_is_left_alone_by_every_name(front, tmp_path):
    front.intercept = lambda _: (503, {"Retry-After": "3600"}, b"")
    with Edge(tmp_path, front, "a.test", "b.test") as edge:
        edge.wait_for_error("503", name="a.test")
        soon = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 3000))
        assert edge.entry("b.test")["next_attempt"] > soon
    assert len(front.requests) == 1


def test_attempts_back_off_while_the_authority_is_down(front, tmp_path):
    front.stop()
    with Edge(tmp_path, front) as edge:
        edge.wait_for_error("cannot reach the CA", "refused")

        def failures():
            return [line for line in edge.log.open() if "cannot obtain" in line]

        edge.wait_for("a second attempt", lambda: len(failures()) > 1)
        waits = []
        for line in failures()[:2]:
            logged, retry = line.split()[0], line.split("retry=")[1].strip('"\n')
            waits.append(seconds(retry) - seconds(logged))
        assert waits[0] <= 7 and 15 < waits[1] <= 31, failures()
        assert edge.entry(NAME)["state"] == "missing"


def seconds(timestamp):
    return time.mktime(time.strptime(timestamp[:19], "%Y-%m-%dT%H:%M:%S"))
