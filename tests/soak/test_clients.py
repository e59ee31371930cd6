"""Heavy and unruly clients."""

import concurrent.futures
import contextlib
import http.client
import resource
import socket
import time
import zlib

from capped import BLOCK, GET, assert_serves, connect, crc_of, serve, status
from harness import LISTENER, eventually, fetch, pool
from hyperframe.frame import HeadersFrame, RstStreamFrame, SettingsFrame


def test_15000_connections(start, stack):
    proxy = start('[limits]\nmax_connections = 15000\nidle_timeout = "1h"\n')
    clients = []
    for _ in range(15_000):
        clients.append(connect(proxy, stack, GET))
        assert status(clients[-1]) == 200
    for _ in range(100):
        with connect(proxy, stack, GET) as extra:
            assert status(extra) == 503
    for client in clients:
        client.sendall(GET)
        assert status(client) == 200
    clients[0].close()
    eventually("a free place", lambda: fetch(proxy.ports[0])[0] == 200)


def test_slow_senders(start, stack):
    proxy = start()
    put = b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 15\r\n\r\n"
    bodies = [connect(proxy, stack, put) for _ in range(500)]
    heads = [connect(proxy, stack, b"GET / HTTP/1.1\r\nX: ") for _ in range(5000)]
    for _ in range(15):
        for client in bodies + heads:
            with contextlib.suppress(ConnectionError):
                client.send(b"x")
        assert_serves(proxy)
        time.sleep(1)
    assert all(status(client) == 200 for client in bodies)
    for client in heads:  # header_timeout has closed them.
        with contextlib.suppress(ConnectionError):
            assert client.recv(12) in (b"", b"HTTP/1.1 408")


def test_slow_readers(start, stack):
    proxy = start()
    request = GET.replace(b"/", b"/1000", 1)
    clients = [connect(proxy, stack, request) for _ in range(300)]
    for _ in range(10):
        assert all(client.recv(1000) for client in clients)
        assert_serves(proxy)
        time.sleep(1)
    assert proxy.upstreams()["a"]["in_flight"] >= len(clients)


def test_10_gb_each_way(start, stack):
    proxy, blocks, crc = start(), 10_000, 0
    length = blocks * len(BLOCK)
    head = b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % length
    client = connect(proxy, stack, head)
    for _ in range(blocks):
        client.sendall(BLOCK)
        crc = zlib.crc32(BLOCK, crc)
    with http.client.HTTPResponse(client) as reply:
        reply.begin()
        assert int(reply.read()) == crc
    client.sendall(GET.replace(b"/", b"/%d" % blocks, 1))
    with http.client.HTTPResponse(client) as reply:
        reply.begin()
        assert crc_of(reply, length) == crc


def test_10000_upstreams_and_routes(start, stack):
    routes = "".join(
        f'[[routes]]\nhost = "h{n}.test"\npool = "api"\n' for n in range(10_000)
    )
    settings = (
        'key = "host"\nupstream_header = "X-Upstream"\n'
        'health = { interval = "1m", timeout = "30s" }'
    )
    # One port's backlog cannot hold the first round of health checks.
    ports = [stack.enter_context(serve()).server_port for _ in range(5)]
    upstreams = {f"u{n}": ports[n % 5] for n in range(10_000)}
    proxy = start(routes, pool("api", upstreams, settings), cap="512m")
    assert {u["state"] for u in proxy.upstreams().values()} == {"up"}
    for first in range(3):
        del upstreams[f"u{first}"]
        tables = routes + pool("api", upstreams, settings)
        proxy.reload("workers = 2\n" + LISTENER + tables)
        for n in range(first, 10_000, 50):
            assert fetch(proxy.ports[0], "/", {"Host": f"h{n}.test"})[0] == 200
    assert "u9999" in proxy.admin("/metrics")


def test_http2_streams_reset_at_once(start):
    proxy = start()
    # GET, http, / and an authority, from HPACK's static table.
    fields = b"\x82\x86\x84\x01\x01a"
    burst = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + SettingsFrame().serialize()
    for stream in range(1, 20_000, 2):
        burst += HeadersFrame(
            stream, fields, flags=["END_HEADERS", "END_STREAM"]
        ).serialize()
        burst += RstStreamFrame(stream, 8).serialize()

    def flood():
        until = time.monotonic() + 10
        for _ in range(2000):
            with contextlib.ExitStack() as stack, contextlib.suppress(ConnectionError):
                client = connect(proxy, stack, burst)
                client.shutdown(socket.SHUT_WR)
                while client.recv(1 << 16):
                    pass
            if time.monotonic() > until:
                break

    with concurrent.futures.ThreadPoolExecutor() as threads:
        floods = [threads.submit(flood) for _ in range(4)]
        while concurrent.futures.wait(floods, 0.1).not_done:
            assert_serves(proxy)
    assert [done.result() for done in floods] == [None] * 4
    proxy.wait_until(lambda u: (u["a"]["state"], u["a"]["in_flight"]) == ("up", 0))


def test_out_of_descriptors_it_neither_spins_nor_floods_the_log(start):
    proxy = start('[limits]\nmax_connections = 1000\nheader_timeout = "1h"\n')
    resource.prlimit(proxy.pid, resource.RLIMIT_NOFILE, (64, 64))

    with contextlib.ExitStack() as clients:
        for _ in range(100):
            connect(proxy, clients, b"")
        proxy.wait_for_log("Too many open files")
        before = proxy.cpu_seconds()
        time.sleep(5)
        assert proxy.cpu_seconds() - before < 0.25
        assert len(proxy.log.read_text().splitlines()) < 30
    eventually("a recovery", lambda: fetch(proxy.ports[0])[0] == 200)
