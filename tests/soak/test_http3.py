"""More HTTP/3 connections, streams and handshakes than the proxy takes."""

import asyncio
import socket

import pytest
import quic
from aioquic.h3.connection import H3_ALPN
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from harness import HOST, TLS_LISTENER, certify, eventually, pool

LISTENER = TLS_LISTENER + "http3 = true\n"


@pytest.fixture
def certificate(tmp_path):
    return certify(tmp_path)


async def ask(connection, path="/"):
    stream = connection.exchange()
    await stream.send_head({":method": "GET", ":path": path})
    status = int((await stream.head())[":status"])
    while await stream.read():
        pass
    stream.abort()
    return status


async def until(what, condition):
    await asyncio.to_thread(eventually, what, condition)


def test_connections(start, certificate, fast):
    most = 2000
    limits = f'[limits]\nmax_connections = {most}\nidle_timeout = "1h"\nheader_timeout = "1h"\n'
    proxy, connections = start(LISTENER + limits, pool("api", {"a": fast[0]}), "512m"), []

    async def main():
        for count in (most // 10, most):
            while len(connections) < count:
                connections.append(await quic.Http3.open(proxy.ports[1], certificate))
            with proxy.cost(f"requests among {count:,} connections", 2 * most):
                for number in range(2 * most):
                    assert await ask(connections[number % count]) == 200
        assert proxy.metric("http3_connections") == most
        for _ in range(100):
            assert (await quic.fetch(proxy.ports[1], certificate, "/", {}))[0] == 503
        for connection in connections:
            connection.abort()
        await until("the closes", lambda: proxy.metric("http3_connections") == 0)
        assert (await quic.fetch(proxy.ports[1], certificate, "/", {}))[0] == 200

    asyncio.run(main())


def test_streams(start, certificate, upstream):
    proxy, most = start(LISTENER), 128

    async def main():
        connection = await quic.Http3.open(proxy.ports[1], certificate)
        with proxy.cost(f"{10 * most:,} requests at once", 10 * most):
            answers = asyncio.gather(*(ask(connection, "/hold") for _ in range(10 * most)))
            await until("the streams", lambda: proxy.metric("upstream_in_flight") >= most)
            assert (await quic.fetch(proxy.ports[1], certificate, "/", {}))[0] == 200
            assert proxy.metric("http3_requests_total") == most + 1
            upstream.release.set()
            assert set(await answers) == {200}
        connection.abort()

    asyncio.run(main())


def test_handshakes_that_are_never_finished(start, certificate, stack):
    proxy, most = start(LISTENER), 64
    silent = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    silent.connect((HOST, proxy.ports[1]))
    for count in (10 * most, 100 * most):
        with proxy.cost(f"{count:,} first packets", count):
            for _ in range(count):
                client = QuicConnection(configuration=QuicConfiguration(alpn_protocols=H3_ALPN))
                client.connect(silent.getpeername(), now=0)
                for packet, _ in client.datagrams_to_send(now=0):
                    silent.send(packet)
        assert proxy.metric("client_connections") <= most
    assert proxy.metric("http3_address_checks_total") > 10 * most
    assert asyncio.run(quic.fetch(proxy.ports[1], certificate, "/", {}))[0] == 200
