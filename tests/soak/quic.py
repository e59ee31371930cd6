"""An HTTP/3 client (aioquic), whose streams are exchanges as in `wire`."""

import asyncio
import contextlib
import functools

from aioquic.asyncio import QuicConnectionProtocol
from aioquic.buffer import Buffer, BufferReadError
from aioquic.h3.connection import (
    H3_ALPN,
    ErrorCode,
    FrameType,
    H3Connection,
    StreamType,
)
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from harness import DEADLINE, HOST
from wire import Cut, Refused


class Http3(QuicConnectionProtocol):
    def __init__(self, certificate):
        settings = QuicConfiguration(
            alpn_protocols=H3_ALPN, server_name="localhost", cafile=certificate
        )
        super().__init__(QuicConnection(configuration=settings))
        self.quic, self.state = self._quic, H3Connection(self._quic)
        self.streams, self.one_way = {}, {}
        # Why it takes no more requests, once that is so.
        self.ending = None

    @classmethod
    async def open(cls, port, certificate):
        """Raises ConnectionError if the proxy refuses, which sends a client to TCP."""
        _, connection = await asyncio.get_running_loop().create_datagram_endpoint(
            functools.partial(cls, certificate), local_addr=(HOST, 0)
        )
        connection.connect((HOST, port))
        try:
            await asyncio.wait_for(connection.wait_connected(), DEADLINE)
        except BaseException:
            connection.abort()
            raise
        return connection

    def exchange(self):
        return Stream(self)

    def next_exchange(self):
        return not self.ending

    def abort(self):
        self.close(ErrorCode.H3_NO_ERROR)
        self._transport.close()

    def transmit(self):
        if not self._transport.is_closing():
            super().transmit()

    def quic_event_received(self, event):
        match event:
            case events.ConnectionTerminated():
                self.ending = event
                for stream in self.streams.values():
                    stream.inbox.put_nowait(Cut(event))
            case events.StreamReset() if event.stream_id in self.streams:
                kind = Refused if event.error_code == ErrorCode.H3_REQUEST_REJECTED else Cut
                self.streams[event.stream_id].inbox.put_nowait(kind(event))
            case events.StopSendingReceived() if event.stream_id in self.streams:
                self.streams[event.stream_id].is_sending = False
            case events.StreamDataReceived() if event.stream_id % 4 == 3:
                self._look_for_goaway(event)
        for message in self.state.handle_event(event):
            stream = self.streams.get(message.stream_id)
            if stream and isinstance(message, HeadersReceived | DataReceived):
                stream.receive(message)

    def _look_for_goaway(self, event):
        """aioquic skips that frame."""
        data = self.one_way[event.stream_id] = self.one_way.get(event.stream_id, b"") + event.data
        frames = Buffer(data=data)
        with contextlib.suppress(BufferReadError):
            is_control = frames.pull_uint_var() == StreamType.CONTROL
            while is_control:
                kind, payload = frames.pull_uint_var(), frames.pull_bytes(frames.pull_uint_var())
                if kind == FrameType.GOAWAY:
                    self.ending, first_refused = "GOAWAY", Buffer(data=payload).pull_uint_var()
                    for number, stream in self.streams.items():
                        if number >= first_refused:
                            stream.inbox.put_nowait(Refused())


class Stream:
    """`abort` also releases one that is complete."""

    def __init__(self, connection):
        self.connection, self.inbox = connection, asyncio.Queue()
        self.number, self.is_sending, self.is_receiving = None, False, False

    async def send_head(self, head):
        if self.connection.ending:
            raise Refused
        self.number = self.connection.quic.get_next_available_stream_id()
        self.connection.streams[self.number] = self
        self.is_sending, self.is_receiving = head[":method"] != "GET", True
        head = {":scheme": "https", ":authority": "soak.test"} | head
        headers = [(name.encode(), value.encode()) for name, value in head.items()]
        self.connection.state.send_headers(self.number, headers, not self.is_sending)
        self.connection.transmit()

    async def send(self, data, end=False):
        if not self.is_sending:
            raise Cut
        self.is_sending = not end
        self.connection.state.send_data(self.number, data, end)
        self.connection.transmit()

    async def finish(self):
        if self.is_sending:
            await self.send(b"", end=True)

    def abort(self):
        if self.is_sending:
            self.connection.quic.reset_stream(self.number, ErrorCode.H3_REQUEST_CANCELLED)
        if self.is_receiving:
            # aioquic has forgotten a stream that both sides have ended.
            with contextlib.suppress(ValueError):
                self.connection.quic.stop_stream(self.number, ErrorCode.H3_REQUEST_CANCELLED)
        self.is_sending = self.is_receiving = False
        self.connection.streams.pop(self.number, None)
        self.connection.transmit()

    def receive(self, message):
        if isinstance(message, HeadersReceived):
            self.inbox.put_nowait({n.decode(): v.decode() for n, v in message.headers})
        elif message.data:
            self.inbox.put_nowait(message.data)
        if message.stream_ended:
            self.is_receiving = False
            self.inbox.put_nowait(b"")

    async def read(self):
        if isinstance(item := await self.inbox.get(), Cut):
            raise item
        return item

    head = read


async def fetch(port, certificate, path, headers):
    """The status and body of a GET on a new connection."""
    connection = await Http3.open(port, certificate)
    try:
        stream, body = connection.exchange(), b""
        await stream.send_head({":method": "GET", ":path": path} | headers)
        status = int((await stream.head())[":status"])
        while data := await stream.read():
            body += data
        return status, body
    finally:
        connection.abort()
