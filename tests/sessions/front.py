"""A balancer in front of the instances that does its worst: no two requests in a row go to one."""

import asyncio
import contextlib
import itertools
import re

from harness import HOST


@contextlib.asynccontextmanager
async def front(ports):
    """Gives one client a URL. `ports` is the list of the instances in service, and may change."""
    turns, relays = itertools.count(), set()

    async def relay(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            head = await reader.readuntil(b"\r\n\r\n")
            if not re.search(rb"(?im)^upgrade:", head):
                head = re.sub(rb"(?im)^connection:.*\n", b"", head)
                head = head[:-2] + b"Connection: close\r\n\r\n"
            port = ports[next(turns) % len(ports)]
            replies, requests = await asyncio.open_connection(HOST, port)
            with contextlib.closing(requests):
                requests.write(head)
                await asyncio.gather(copy(reader, requests), copy(replies, writer))

    def accept(reader, writer):
        relays.add(task := asyncio.create_task(relay(reader, writer)))
        task.add_done_callback(relays.discard)

    server = await asyncio.start_server(accept, HOST, 0)
    try:
        yield f"http://{HOST}:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for task in relays:
            task.cancel()


async def copy(reader, writer):
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()
