"""Bodies that the proxy holds or transforms, from more clients than it has room for."""

import contextlib
import select
import zlib

from capped import GET, MIB, assert_serves, connect, status
from harness import eventually, pool

# What each body may hold beside the shared limit.
FREE = 16 << 10


def put(proxy, stack, framing, body):
    """A client whose upload the proxy may cut short."""
    client = connect(proxy, stack, b"PUT / HTTP/1.1\r\nHost: a\r\n%s\r\n\r\n" % framing)
    with contextlib.suppress(ConnectionError):
        client.sendall(body)
    return client


def sized(proxy, stack, body, missing=0):
    framing = b"Content-Type: application/json\r\nContent-Length: %d" % (len(body) + missing)
    return put(proxy, stack, framing, body)


def unanswered(clients):
    answered = select.poll()
    for client in clients:
        answered.register(client, select.POLLIN)
    ready = dict(answered.poll(0))
    return [client for client in clients if client.fileno() not in ready]


def test_bodies_that_are_searched_for_a_key(start, upstream, stack):
    settings = 'key = "json:user"\nkeyless = "reject"'
    proxy = start(pools=pool("api", {"a": upstream.server_port}, settings), cap="1g")
    body, end = b'{"text": "' + b"x" * (MIB - 100), b'", "user": 1}'
    room, clients = 128 * MIB // (len(body) - FREE), []
    for count in (room, 9 * room):
        with proxy.cost(f"{count:,} bodies of 1 MiB", count):
            clients.extend(sized(proxy, stack, body, len(end)) for _ in range(count))
            eventually("the refusals", lambda: len(unanswered(clients)) <= room)
    assert status(sized(proxy, stack, b'{"user": 1}')) == 200
    held = unanswered(clients)
    assert len(held) > room // 2
    assert {status(client) for client in clients if client not in held} == {400}
    for client in held:
        client.sendall(end)
        assert status(client) == 200
    assert status(sized(proxy, stack, body + end)) == 200


def test_bodies_that_are_buffered(start, upstream, stack):
    proxy = start(
        pools=pool("api", {"a": upstream.server_port}, 'buffer_requests = "16MiB"'), cap="1536m"
    )
    data = bytes(15 * MIB)
    chunk = b"%x\r\n%s\r\n" % (len(data), data)
    room, clients = 1024 * MIB // (len(data) - FREE), []
    for count in (room, 9 * room):
        with proxy.cost(f"{count:,} bodies of 15 MiB", count):
            clients.extend(put(proxy, stack, b"Transfer-Encoding: chunked", chunk) for _ in range(count))
            eventually("the refusals", lambda: len(unanswered(clients)) <= room)
    # One that has a length streams.
    assert status(sized(proxy, stack, data)) == 200
    held = unanswered(clients)
    assert len(held) > room // 2
    assert {status(client) for client in clients if client not in held} == {503}
    for client in held:
        client.sendall(b"0\r\n\r\n")
        reply = b""
        while not reply.endswith(b"%d" % zlib.crc32(data)):
            reply += (more := client.recv(4096))
            assert more, reply


def test_responses_that_are_compressed(start, stack):
    proxy, room = start("[[routes]]\ncompress = true\n", cap="1g"), 2 * 128
    request = b"GET /text HTTP/1.1\r\nHost: a\r\nAccept-Encoding: br\r\n\r\n"
    heads = []
    for count in (room, 9 * room):
        with proxy.cost(f"{count:,} unfinished responses", count):
            heads += [connect(proxy, stack, request).recv(1000) for _ in range(count)]
    assert all(head.startswith(b"HTTP/1.1 200") for head in heads)
    assert sum(b"content-encoding: br" in head for head in heads) == room
    assert proxy.metric("compression_skips_total") == 9 * room
    assert_serves(proxy)


def test_responses_that_are_searched_for_an_id(start, upstream, stack):
    settings = 'key = "header:Key"\nsessions.learn = "json:id"'
    proxy = start(pools=pool("api", {"a": upstream.server_port}, settings))
    request = GET.replace(b"/", b"/gzip", 1)
    for count in (100, 1000):
        with proxy.cost(f"{count:,} unfinished responses that unpack to 64 MiB", count):
            assert {status(connect(proxy, stack, request)) for _ in range(count)} == {200}
    assert_serves(proxy)
