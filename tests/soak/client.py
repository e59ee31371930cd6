"""A user of the proxy, who makes one request after another and judges each reply."""

import asyncio
import contextlib
import itertools
import random
import time

from harness import HOST
from ledger import Call, checksum, content
from wire import Cut, Http1, Http2, Stream, WebSocket

KEYS = [f"user:{n}" for n in range(200)]
PATIENCE = 60


class Client:
    def __init__(self, name, port, tls, http2, ledger, tasks):
        self.name, self.port, self.tls, self.http2 = name, port, tls, http2
        self.ledger, self.tasks = ledger, tasks
        self.dice = random.Random(name)
        self.connection = None

    async def run(self, until):
        for number in itertools.count():
            if time.monotonic() > until or self.ledger.violations:
                break
            if not self.connection:
                await self._connect()
            at_once = 3 if self.http2 else 1
            ids = (f"{self.name}.{number}.{n}" for n in range(at_once))
            await asyncio.gather(*map(self._call, ids))
            reusable = self.http2 or self.connection.next_exchange()
            if not reusable or self.dice.random() < 0.03:
                self._disconnect()
            # On both sides of the pause after which the proxy parks a connection.
            await asyncio.sleep(self.dice.uniform(0, 0.2))
        self._disconnect()

    async def _connect(self):
        ends = await asyncio.open_connection(HOST, self.port, ssl=self.tls)
        self.connection = (Http2 if self.http2 else Http1)(*ends, client=True)
        if self.http2:
            self.tasks.create_task(self._listen(self.connection))

    async def _listen(self, connection):
        with self.ledger.protocol():
            await connection.run()

    def _disconnect(self):
        if self.connection:
            self.connection.writer.transport.abort()
        self.connection = None

    async def _call(self, call_id):
        dice = random.Random(call_id)
        kinds = {
            "get": 70,
            "upload": 24,
            "stream": 3,
            "websocket": 3 * (not self.http2),
        }
        kind = dice.choices(list(kinds), list(kinds.values()))[0]
        pool = "web" if kind == "websocket" else dice.choice(["web", "rpc"])
        call = self.ledger.calls[call_id] = Call(call_id, kind, pool, dice.choice(KEYS))
        self.ledger.counts[kind] += 1
        exchange = Stream(self.connection) if self.http2 else self.connection
        try:
            async with asyncio.timeout(PATIENCE):
                with self.ledger.protocol():
                    await self._exchange(exchange, call, dice)

        except Cut as cut:
            self.ledger.failure(call, f"cut {cut}")
        except TimeoutError:
            self.ledger.require(False, "lost", f"no answer: {call}")
        finally:
            del self.ledger.calls[call_id]
            if self.http2:
                exchange.abort()

    async def _exchange(self, exchange, call, dice):
        upload = content(f"upload {call.id}", size(dice) * (call.kind == "upload"))
        expected = content(f"reply {call.id}", size(dice))
        head = {
            ":method": "POST" if call.kind == "upload" else "GET",
            ":path": f"/{call.pool}",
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
