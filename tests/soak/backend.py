"""A server that does what each request's headers say, and can crash, hang and reset."""

import asyncio
import contextlib
import random

from harness import HOST, reserve_port
from ledger import checksum, content
from wire import Cut, Http1, Http2, WebSocket, reset


class Upstream:
    def __init__(self, name, http2, ledger, tasks):
        self.name, self.http2, self.ledger, self.tasks = name, http2, ledger, tasks
        self.held = reserve_port()
        self.port = self.held.getsockname()[1]
        self.server, self.writers = None, set()
        self.awake, self.flaky = asyncio.Event(), False

    async def recover(self):
        self.flaky = False
        self.awake.set()
        if not self.server:
            self.server = await asyncio.start_server(
                self._accept, HOST, self.port, reuse_port=True
            )

    def crash(self):
        self.server.close()
        self.server = None
        for writer in self.writers:
            reset(writer)

    def hang(self):
        self.awake.clear()

    def reset(self):
        """Ends some exchanges abruptly, before or inside their reply."""
        self.flaky = True

    def _accept(self, reader, writer):
        if self.server:
            self.writers.add(writer)
            self.tasks.create_task(self._serve(reader, writer))
        else:
            reset(writer)

    async def _serve(self, reader, writer):
        with self.ledger.protocol(), contextlib.suppress(Cut):
            if self.http2:
                connection = Http2(reader, writer, client=False)
                await connection.run(lambda s: self.tasks.create_task(self._stream(s)))
            else:
                connection = Http1(reader, writer, client=False)
                await self._answer(connection)
                while connection.next_exchange():
                    await self._answer(connection)
        self.writers.discard(writer)
        writer.close()

    async def _stream(self, stream):
        with contextlib.suppress(Cut):
            await self._answer(stream)
        stream.abort()

    async def _answer(self, exchange):
        head = await exchange.head()
        if "id" not in head:
            await exchange.read()
            await self.awake.wait()
            await exchange.send_head({":status": "200", "content-length": "0"})
            return await exchange.finish()

        call = self.ledger.visit(self.name, head)
        dice = random.Random(head["id"] + self.name)
        await self._receive(exchange, head)
        if dice.random() < 0.3:  # So that a crash finds requests in flight.
            await asyncio.sleep(0.2)

        await self._misbehave(exchange, dice)
        if call:
            call.answered = True
        reply = {":status": "200", "id": head["id"]}
        if "upgrade" in head:
            upgrade = {
                ":status": "101",
                "connection": "upgrade",
                "upgrade": "websocket",
            }
            await exchange.send_head(reply | upgrade)
            socket = WebSocket(exchange, client=False)
            while message := await socket.read():
                await self._misbehave(exchange, dice)
                await socket.send(message)
            return None

        body = content(f"reply {head['id']}", int(head["reply-size"]))
        if dice.random() < 0.5:
            reply["content-length"] = str(len(body))
        await exchange.send_head(reply)
        step = len(body) // int(head["pieces"]) + 1
        for start in range(0, len(body), step):
            if start:
                await asyncio.sleep(0.1)
                await self._misbehave(exchange, dice)
            await exchange.send(body[start : start + step])
        return await exchange.finish()

    async def _receive(self, exchange, head):
        """Reads the request's body. If it ends without a cut, it must be the whole."""
        body = bytearray()
        while data := await exchange.read():
            body += data
        if checksum(body) != head["checksum"]:
            sent = content(f"upload {head['id']}", int(head["upload-size"]))
            self.ledger.body(head, bytes(body), sent, complete=True)

    async def _misbehave(self, exchange, dice):
        await self.awake.wait()
        if self.flaky and dice.random() < 0.4:
            if self.http2 or dice.random() < 0.5:
                exchange.abort()
            raise Cut
