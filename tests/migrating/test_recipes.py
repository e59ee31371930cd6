"""Each recipe does what the nginx or HAProxy config beside this file does."""

import asyncio
import hashlib
import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import aiohttp
import socketio
from harness import DEADLINE, HOST, eventually

# ringway always sends it, and these configs do not.
SCHEME = ["X-Forwarded-Proto"]
HANDSHAKE = "/socket.io/?EIO=4&transport=polling"


def clients(count, start=1):
    """Loopback addresses, each in a /24 of its own."""
    return [f"127.0.{n}.{n % 7 + 2}" for n in range(start, start + count)]


def cookie(reply):
    return {"Cookie": reply.cookies[0].split(";")[0]}


def test_a_chat_server(deploy):
    site = deploy("chat.conf")

    def server(target, headers=None):
        return site.same(target, headers, ignoring=SCHEME).server

    by_user, by_room = set(), set()
    for n in range(50):
        bearer = {"Authorization": f"Bearer tok_user{n}_first"}
        by_user.add(own := server("/client/v3/sync?since=1", bearer))
        assert server(f"/client/v1/events?access_token=tok_user{n}_second") == own
        room = f"/client/v3/rooms/{quote(f'!room{n}:example.test')}"
        by_room.add(own := server(f"{room}/send/message/1", bearer))
        assert server(f"{room}/state/name") == own
    assert (by_user, by_room) == ({"9001", "9002"}, {"9003", "9004"})
    for target in ["/", "/client/v3/sync/more", "/client/v3/rooms/a/members"]:
        assert server(target) == "9005"


def test_socketio_behind_nginx(deploy):
    site = deploy("socketio.conf")

    async def who(proxy, client, transports):
        connector = aiohttp.TCPConnector(local_addr=(client, 0))
        async with aiohttp.ClientSession(connector=connector) as http:
            sio = socketio.AsyncClient(
                http_session=http, handle_sigint=False, request_timeout=DEADLINE
            )
            url, forged = f"http://{HOST}:{proxy.port}", {"X-Real-IP": "127.9.9.9"}
            await sio.connect(url, forged, transports=transports, wait_timeout=DEADLINE)
            answer = await sio.call("who", timeout=DEADLINE)
            await sio.eio.disconnect(abort=True)
            return answer

    used = set()
    for client in clients(9):
        for transports in ["polling"], ["polling", "websocket"]:
            theirs, ours = (
                asyncio.run(who(p, client, transports)) for p in site.proxies
            )
            assert ours == theirs == (theirs[0], client, transports[-1])
            used.add(ours[0])
    assert used == set(site.servers)


def test_socketio_behind_haproxy(deploy):
    site = deploy("socketio.cfg")

    def connect(proxy, client, next_address):
        """The server of a session whose client changes its address after the handshake."""
        first = proxy.ask(HANDSHAKE, client=client)
        target = f"{HANDSHAKE}&sid={json.loads(first.seen['text'][1:])['sid']}"
        second = proxy.ask(
            target, cookie(first), method="POST", body="40", client=next_address
        )
        assert (second.status, second.server) == (200, first.server)
        return first.server

    def servers(addresses):
        pairs = list(zip(addresses, reversed(addresses), strict=True))
        return [[connect(proxy, *pair) for pair in pairs] for proxy in site.proxies]

    theirs, ours = servers(clients(30))
    assert ours == theirs and set(ours) == set(site.servers)

    site.servers["9002"].health = (500, "DOWN")
    site.wait_until_down("9002")
    on_it = clients(30)[theirs.index("9002")]
    eventually(
        "HAProxy's checks", lambda: site.theirs.ask("/", client=on_it).server != "9002"
    )
    theirs, ours = servers(clients(30, start=100))
    assert ours == theirs and set(ours) == {"9001", "9003"}
    assert all(server.check_methods == {"HEAD"} for server in site.servers.values())


def test_a_device_platform(deploy):
    site = deploy("devices.cfg")

    def ask(host, target, device="d0"):
        return site.same(target, {"Host": host, "Device-ID": device}, ignoring=SCHEME)

    for host in ["iot.example.test", "Things.example.test:8080"]:
        for path in ["/telemetry", "/firmware/1.2"]:
            used = {ask(host, path, f"device-{n}").server for n in range(20)}
            assert used == {"9001", "9002"}
        assert {ask(host, path).server for path in ["/", "/firmwares"]} == {"9003"}
    assert ask("other.example.test", "/telemetry").status == 404

    device = {"Host": "iot.example.test", "Device-ID": "d0"}
    server = site.servers[ask("iot.example.test", "/telemetry").server]
    for proxy in site.proxies:
        server.held, server.released = 0, asyncio.Event()
        with ThreadPoolExecutor(8) as threads:
            try:
                held = [
                    threads.submit(proxy.ask, "/telemetry/held", device)
                    for _ in range(8)
                ]
                eventually("the server to be full", lambda: server.held == 8)
                late = proxy.ask("/telemetry/held", device)
                assert (late.status, late.server, server.held) == (503, None, 8)
            finally:
                site.servers.loop.call_soon_threadsafe(server.released.set)
            assert {reply.result().status for reply in held} == {200}
        with ThreadPoolExecutor(24) as threads:
            crowd = [threads.submit(proxy.ask, "/telemetry", device) for _ in range(24)]
            assert {reply.result().server for reply in crowd} == {server.name}


def test_a_file_sharing_server(deploy):
    site = deploy("files.conf")

    redirect = site.same("/a%20b?c=d", {"Host": "files.example.test:80"})
    assert (redirect.status, redirect.location) == (
        308,
        "https://files.example.test/a%20b?c=d",
    )
    assert site.same("/.well-known/acme-challenge/token").server == "9001"

    opened = site.same("/editor/open?file=1", tls=True)
    assert opened.seen["request"] == "GET /open?file=1"
    assert opened.seen["headers"]["X-Forwarded-Prefix"] == "/editor"
    assert opened.location == "/editor/documents/1?mode=edit"
    assert sorted(opened.cookies) == [
        "draft=2; Path=/editor/documents",
        "editor=1; Path=/editor",
    ]

    file = bytes(range(256)) * 20_000
    upload = site.same("/upload/big", method="PUT", body=file, tls=True)
    assert upload.seen["body"] == hashlib.sha256(file).hexdigest()

    def servers():
        return {
            site.same("/", client=client, tls=True).server for client in clients(10)
        }

    assert servers() == {"9001"}
    site.servers.run(site.servers["9001"].stop())
    site.wait_until_down("9001")
    assert servers() == {"9002"}


def test_a_java_application(deploy):
    site = deploy("java.cfg")

    def logins(proxy):
        return [proxy.ask("/login", method="POST") for _ in range(30)]

    for proxy in site.proxies:
        users = logins(proxy)
        assert {user.server for user in users} == set(site.servers)
        assert all(
            proxy.ask("/cart", cookie(user)).seen["logged_in"] for user in users * 2
        )

        site.servers["9001"].overloaded = True
        assert {proxy.ask("/catalogue").server for _ in range(12)} == {"9002", "9003"}
        user = next(user for user in users if user.server == "9001")
        order = proxy.ask("/order", cookie(user), method="POST", body="once")
        assert (order.status, order.server) == (503, "9001")
        site.servers["9001"].overloaded = False

    site.servers["9003"].health = (200, "OUT_OF_SERVICE")
    site.wait_until_down("9003")
    for proxy in site.proxies:
        eventually(
            "logins to avoid the server",
            lambda p=proxy: {user.server for user in logins(p)} == {"9001", "9002"},
        )


def test_a_canary_release(deploy):
    site = deploy("canary.conf")
    for proxy in site.proxies:
        users = [{"Cookie": f"user=u{n}"} for n in range(600)]
        versions = [proxy.ask("/", user).server for user in users]
        assert 40 <= Counter(versions)["9002"] <= 80
        for user, version, client in zip(users, versions, clients(100), strict=False):
            assert proxy.ask("/other", user, client=client).server == version


def test_an_admin_area(deploy):
    site = deploy("admin.conf")
    inside, outside = "127.10.3.4", "127.11.3.4"
    for client, target, status, server in [
        (inside, "/admin", 200, "9002"),
        (inside, "/admin/users?view=list", 200, "9002"),
        (inside, "/admin/users?a=1&view=reports", 200, "9003"),
        (outside, "/admin", 403, None),
        (outside, "/admin/users?view=reports", 403, None),
        (outside, "/administrator?view=reports", 200, "9001"),
    ]:
        forged = {"X-Forwarded-For": inside}
        reply = site.same(target, forged, client=client, ignoring=SCHEME)
        assert (reply.status, reply.server) == (status, server), target

    # nginx tidies these and then denies them. ringway refuses to guess.
    for target in ["//admin", "/a/../admin", "/%61dmin/", "/./admin"]:
        theirs, ours = (proxy.ask(target, client=outside) for proxy in site.proxies)
        assert (theirs.status, ours.status, ours.server) == (403, 400, None), target
