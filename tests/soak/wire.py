"""HTTP/1 (h11) and HTTP/2 (h2) behind one interface, for clients and servers alike.

An exchange has send_head, send, finish and abort, and head and read. A head is a dict with
HTTP/2's pseudo-headers. Whatever ends an exchange early raises Cut.
"""

import asyncio
import contextlib
import socket
import struct

import h2.config
import h2.connection
import h2.events
import h2.exceptions
import h11

BREACHES = (h11.RemoteProtocolError, h2.exceptions.ProtocolError)
REFUSED_STREAM = 7


class Cut(Exception):
    """The other end ended the exchange, visibly, before it was complete."""


class Refused(Cut):
    """The proxy said that it will not process the request, as it may in an upgrade."""


class Http1:
    """A connection, and its current exchange."""

    def __init__(self, reader, writer, client):
        self.reader, self.writer = reader, writer
        self.state = h11.Connection(h11.CLIENT if client else h11.SERVER)

    def exchange(self):
        return self

    def next_exchange(self):
        """Whether the connection can carry another one."""
        if self.state.our_state is self.state.their_state is h11.DONE:
            self.state.start_next_cycle()
            return True
        return False

    async def send_head(self, head):
        fields = [(name, value) for name, value in head.items() if name[0] != ":"]
        if ":method" in head:
            fields.append(("host", "soak.test"))
            if head[":method"] == "POST" and "content-length" not in head:
                fields.append(("transfer-encoding", "chunked"))
            event = h11.Request(
                method=head[":method"], target=head[":path"], headers=fields
            )
        else:
            kind = h11.InformationalResponse if "upgrade" in head else h11.Response
            event = kind(status_code=int(head[":status"]), headers=fields)
        await self._write(self.state.send(event))

    async def send(self, data):
        await self._write(self.state.send(h11.Data(data)))

    async def finish(self):
        await self._write(self.state.send(h11.EndOfMessage()))

    def abort(self):
        reset(self.writer)

    async def head(self):
        event = await self._event()
        head = {name.decode(): value.decode() for name, value in event.headers}
        if isinstance(event, h11.Request):
            return head | {":method": event.method.decode()}
        return head | {":status": str(event.status_code)}

    async def read(self):
        """Some of the body, or nothing at its end."""
        event = await self._event()
        return bytes(event.data) if isinstance(event, h11.Data) else b""

    async def _write(self, data):
        if self.writer.is_closing():
            raise Cut
        self.writer.write(data)
        try:
            await self.writer.drain()
        except OSError as error:
            raise Cut from error

    async def _event(self):
        closed = False
        while True:
            try:
                event = self.state.next_event()
                if event is h11.NEED_DATA:
                    data = await self.reader.read(1 << 16)
                    closed = not data
                    self.state.receive_data(data)
                    continue
            except OSError as error:
                raise Cut from error
            except h11.RemoteProtocolError as error:
                if closed:
                    raise Cut from error
                raise
            if isinstance(event, h11.ConnectionClosed):
                raise Cut
            return event


class WebSocket:
    """Short binary messages on an upgraded connection. An empty one stands for the end."""

    def __init__(self, http1, client):
        self.http1 = http1
        self.unread = bytearray(http1.state.trailing_data[0])
        self.client = client

    async def send(self, data):
        # A client must mask, and a key of zeros changes nothing.
        length = [0x80 | len(data), 0, 0, 0, 0] if self.client else [len(data)]
        await self.http1._write(bytes([0x82, *length]) + data)

    async def read(self):
        length = (await self._take(2 if self.client else 6))[1] & 0x7F
        return await self._take(length)

    async def _take(self, count):
        try:
            missing = max(count - len(self.unread), 0)
            self.unread += await self.http1.reader.readexactly(missing)
        except (OSError, asyncio.IncompleteReadError) as error:
            raise Cut from error
        taken, self.unread = self.unread[:count], self.unread[count:]
        return bytes(taken)


class Http2State(h2.connection.H2Connection):
    """Lets open streams finish after a GOAWAY, where h2 would take their frames for errors."""

    def _receive_goaway_frame(self, frame):
        event = h2.events.ConnectionTerminated()
        event.last_stream_id = frame.last_stream_id
        return [], [event]


class Http2:
    """A connection. `run` must be running for its streams to make progress."""

    def __init__(self, reader, writer, client):
        self.reader, self.writer = reader, writer
        config = h2.config.H2Configuration(client, header_encoding="utf-8")
        self.state = Http2State(config)
        self.streams, self.is_ending = {}, False
        self.state.initiate_connection()
        self.state.increment_flow_control_window(1 << 24)
        self.flush()

    def exchange(self):
        return Stream(self)

    def next_exchange(self):
        return not self.is_ending

    def abort(self):
        self.writer.transport.abort()

    def flush(self):
        data = self.state.data_to_send()
        if not self.writer.is_closing():
            self.writer.write(data)

    async def run(self, accept=None):
        try:
            with contextlib.suppress(OSError):
                while data := await self.reader.read(1 << 16):
                    for event in self.state.receive_data(data):
                        self._dispatch(event, accept)
                    self.flush()
        finally:
            self.writer.close()
            for stream in list(self.streams.values()):
                stream.cut()

    def _dispatch(self, event, accept):
        if isinstance(event, h2.events.RequestReceived):
            accept(Stream(self, event.stream_id))
        if isinstance(event, h2.events.ConnectionTerminated):
            self.is_ending = True
            for number, stream in list(self.streams.items()):
                if not accept and number > event.last_stream_id:
                    stream.cut(Refused)
        if isinstance(event, h2.events.DataReceived):
            size = event.flow_controlled_length
            self.state.acknowledge_received_data(size, event.stream_id)
        if isinstance(event, h2.events.WindowUpdated | h2.events.RemoteSettingsChanged):
            for stream in self.streams.values():
                stream.window.set()
        if stream := self.streams.get(getattr(event, "stream_id", None)):
            match event:
                case h2.events.RequestReceived() | h2.events.ResponseReceived():
                    stream.inbox.put_nowait(dict(event.headers))
                case h2.events.DataReceived() if event.data:
                    stream.inbox.put_nowait(event.data)
                case h2.events.StreamEnded():
                    stream.inbox.put_nowait(b"")
                case h2.events.StreamReset():
                    stream.cut(Refused if event.error_code == REFUSED_STREAM else Cut)


class Stream:
    """One exchange on an HTTP/2 connection. `abort` also releases one that is complete."""

    def __init__(self, connection, number=None):
        self.connection, self.state = connection, connection.state
        self.inbox, self.window, self.alive = asyncio.Queue(), asyncio.Event(), True
        self.number = number
        if number:
            connection.streams[number] = self

    async def send_head(self, head):
        if not self.number:
            if self.connection.is_ending:
                raise Refused
            self.number = self.state.get_next_available_stream_id()
            self.connection.streams[self.number] = self
            head = {":scheme": "http", ":authority": "soak.test"} | head
        self._do(
            self.state.send_headers, list(head.items()), head.get(":method") == "GET"
        )
        self.bodyless = head.get(":method") == "GET"

    async def send(self, data):
        while data:
            size = min(self._do(self.state.local_flow_control_window), 1 << 14)
            if size > 0:
                self._do(self.state.send_data, data[:size])
                data = data[size:]
            else:
                self.window.clear()
                await self.window.wait()

    async def finish(self):
        if not self.bodyless:
            self._do(self.state.end_stream)

    def abort(self):
        if self.number:
            with contextlib.suppress(Cut):
                self._do(self.state.reset_stream, 2)
        self.cut()

    def cut(self, kind=Cut):
        self.alive = False
        self.connection.streams.pop(self.number, None)
        self.inbox.put_nowait(kind())
        self.window.set()

    async def read(self):
        if isinstance(item := await self.inbox.get(), Cut):
            raise item
        return item

    head = read

    def _do(self, action, *arguments):
        if not self.alive or self.connection.writer.is_closing():
            raise Cut
        try:
            result = action(self.number, *arguments)
        except h2.exceptions.ProtocolError as error:
            raise Cut from error
        self.connection.flush()
        return result


def reset(writer):
    """Closes a connection with a TCP reset."""
    if not writer.is_closing():
        linger = struct.pack("ii", 1, 0)
        raw = writer.get_extra_info("socket")
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.transport.abort()
