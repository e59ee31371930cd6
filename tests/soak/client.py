"""A user of the proxy, who makes one request after another and judges each reply."""

import asyncio
import contextlib
import itertools
import random
import ssl
import time

from harness import HOST
from ledger import Call, checksum, content
from quic import Http3
from wire import Cut, Http1, Http2, Refused, WebSocket

KEYS = [f"user:{n}" for n in range(200)]
PATIENCE = 60


class Client:
    """`version` is 1, 2 or 3, of HTTP."""

    def __init__(self, name, fleet, instance, secure, version, ledger, tasks):
        self.name, self.fleet, self.instance = name, fleet, instance
        self.secure, self.version, self.ledger, self.tasks = secure, version, ledger, tasks
        self.dice = random.Random(name)
        self.connection = None
        self.tls = ssl.create_default_context(cafile=fleet.certificate) if secure else None
        if secure:
            self.tls.set_alpn_protocols(["h2" if version > 1 else "http/1.1"])

    async def run(self, until):
        for number in itertools.count():
            if time.monotonic() > until or self.ledger.violations:
                break
            if not self.connection:
                await self._connect()
            at_once = 3 if self.version > 1 else 1
            ids = (f"{self.name}.{number}.{n}" for n in range(at_once))
            await asyncio.gather(*map(self._call, ids))
            if not self.connection.next_exchange() or self.dice.random() < 0.03:
                self._disconnect()
            # On both sides of the pause after which the proxy parks a connection.
            await asyncio.sleep(self.dice.uniform(0, 0.2))
        self._disconnect()

    async def _connect(self):
        self.connected, port = time.monotonic(), self.instance.ports[self.secure]
        if self.version == 3:
            try:
                self.connection = await Http3.open(port, self.fleet.certificate)
                return
            except ConnectionError:
                self._turned_away("HTTP/3 connection", port)
        ends = await asyncio.open_connection(HOST, port, ssl=self.tls)
        self.connection = (Http2 if self.version > 1 else Http1)(*ends, client=True)
        if self.version > 1:
            self.tasks.create_task(self._listen(self.connection))

    def _turned_away(self, what, detail):
        self.ledger.counts[f"{what} turned away in an upgrade"] += 1
        self.ledger.require(self.instance is self.fleet.upgraded, "lost", f"refused: {detail}")

    async def _listen(self, connection):
        with self.ledger.protocol():
            await connection.run()

    def _disconnect(self):
        if self.connection:
            self.connection.abort()
        self.connection = None

    async def _call(self, call_id):
        dice = random.Random(call_id)
        kinds = {
            "get": 70,
            "upload": 24,
            "stream": 3,
            "websocket": 3 * (self.version == 1),
        }
        kind = dice.choices(list(kinds), list(kinds.values()))[0]
        route = "web" if kind == "websocket" else dice.choice(["web", "rpc", "split"])
        key = dice.choice(KEYS)
        since = self.fleet.known_since(self.instance, self.connected)
        call = self.ledger.calls[call_id] = Call(call_id, kind, route, key, since)
        self.ledger.counts[kind] += 1
        self.ledger.counts[f"of all these, over {type(self.connection).__name__}"] += 1
        exchange = self.connection.exchange()
        try:
            async with asyncio.timeout(PATIENCE):
                with self.ledger.protocol():
                    await self._exchange(exchange, call, dice)
        except Refused:
            self._turned_away("request", call)
            self.ledger.require(not call.visits, "post-twice", f"refused, yet sent on: {call}")
        except Cut as cut:
            self.ledger.failure(call, f"cut {cut}")
        except TimeoutError:
            self.ledger.require(False, "lost", f"no answer: {call}")
        finally:
            del self.ledger.calls[call_id]
            if self.version > 1:
                exchange.abort()

    async def _exchange(self, exchange, call, dice):
        upload = content(f"upload {call.id}", size(dice) * (call.kind == "upload"))
        expected = content(f"reply {call.id}", size(dice))
        head = {
            ":method": "POST" if call.kind == "upload" else "GET",
            ":path": f"/{call.route}",
            "id": call.id,
            "key": call.key,
            "checksum": checksum(upload),
            "upload-size": str(len(upload)),
            "reply-size": str(len(expected)),
            "pieces": "10" if call.kind == "stream" else "1",
        }
        if call.kind == "websocket":
            head |= {"connection": "upgrade", "upgrade": "websocket"}
        if upload and dice.random() < 0.5:
            head["content-length"] = str(len(upload))
        leaves = dice.random() < 0.02

        await exchange.send_head(head)
        # An error reply may end the upload early, and is still there to be read.
        with contextlib.suppress(Cut):
            if upload:
                await exchange.send(upload[: len(upload) // 2])
                if leaves:
                    return self._leave(exchange)
                await exchange.send(upload[len(upload) // 2 :])
            await exchange.finish()

        reply = await exchange.head()
        if "proxy-status" in reply:
            while await exchange.read():
                pass
            raise Cut(reply[":status"], reply["proxy-status"])
        if not self.ledger.require(reply.get("id") == call.id, "wrong-client", reply):
            return exchange.abort()
        if leaves:
            return self._leave(exchange)
        if call.kind == "websocket":
            return await self._chat(WebSocket(exchange, client=True), call)
        received, complete = bytearray(), False
        try:
            while data := await exchange.read():
                received += data
            complete = True
        finally:
            self.ledger.body(call, bytes(received), expected, complete)
        return None

    async def _chat(self, socket, call):
        for number in range(10):
            message = content(f"message {number} {call.id}", 100)
            await socket.send(message)
            self.ledger.body(call, await socket.read(), message, complete=True)
            await asyncio.sleep(0.1)
        await socket.send(b"")

    def _leave(self, exchange):
        self.ledger.counts["abandoned by the client"] += 1
        exchange.abort()


def size(dice):
    """Mostly small, and sometimes past the replay limit, every buffer and a pipe."""
    exponents = (14, 20) if dice.random() < 0.15 else (1, 14)
    return int(2 ** dice.uniform(*exponents))
