"""The websockets library, and Socket.IO's long polling."""

import asyncio
import random
import ssl

import pytest
import socketio
from harness import DEADLINE
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect


@pytest.mark.parametrize("listener", ["plain", "secure"])
def test_websockets(site, listener):
    site.proxy({"a": site.app("a").port})
    url = getattr(site, listener).replace("http", "ws")
    options = {"proxy": None, "max_size": None, "subprotocols": ["first", "second"]}
    if listener == "secure":
        options["ssl"] = ssl.create_default_context(cafile=site.certificate)

    with connect(f"{url}/ws", **options) as socket:
        assert socket.subprotocol == "second"
        for message in ("héllo", random.Random(1).randbytes(3_000_000)):
            socket.send(message)
            assert socket.recv(DEADLINE) == message
        assert socket.ping().wait(DEADLINE)
        socket.send("leave")
        with pytest.raises(ConnectionClosed) as closed:
            socket.recv(DEADLINE)
        assert (closed.value.rcvd.code, closed.value.rcvd.reason) == (4000, "as asked")

    with pytest.raises(InvalidStatus) as refusal, connect(f"{url}/missing", **options):
        pass
    assert refusal.value.response.status_code == 404


async def converse(url, user):
    """The servers that answer one Socket.IO session, which lives in one server's memory."""
    client = socketio.AsyncClient(reconnection=False)
    try:
        await client.connect(
            f"{url}?user={user}", transports=["polling"], wait_timeout=10
        )
        answers = [await client.call("who", n, timeout=10) for n in range(5)]
    finally:
        # A polite goodbye would wait for the last poll to time out.
        await client.eio.disconnect(abort=True)
    assert [number for _, number in answers] == list(range(5))
    return {name for name, _ in answers}


def test_socketio_long_polling_over_three_servers(site):
    ports = {name: site.app(name).port for name in "abc"}
    proxy = site.proxy(ports, 'key = "query:user"')

    async def crowd():
        return await asyncio.gather(*(converse(site.plain, n) for n in range(15)))

    servers = asyncio.run(crowd())
    assert all(len(names) == 1 for names in servers)
    assert set().union(*servers) == set("abc")

    # Without the key it must fail, or the above would prove nothing.
    proxy.reload(site.config(ports, 'key = "header:Absent"'))
    with pytest.raises(socketio.exceptions.SocketIOError):
        asyncio.run(converse(site.plain, 0))
