"""Real clients, which return nothing but the application's own id.

Each opens a session, and gives a function that uses it and names the server that has it.
"""

import asyncio
import contextlib
import io
import os

import aiohttp
import socketio
from mcp import ClientSession
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client
from tusclient.client import TusClient


@contextlib.asynccontextmanager
async def browser(url, _folder):
    jar, user = aiohttp.CookieJar(unsafe=True), os.urandom(8).hex()
    async with aiohttp.ClientSession(url, cookie_jar=jar, raise_for_status=True) as http:

        async def where():
            page = await (await http.get("/me")).json()
            assert page["user"] == user
            return page["server"]

        await (await http.post("/login", data={"user": user})).read()
        yield where


def socket_io(transports):
    @contextlib.asynccontextmanager
    async def connect(url, _folder):
        async with aiohttp.ClientSession() as http:
            client = socketio.AsyncClient(
                reconnection=False, request_timeout=60, http_session=http, handle_sigint=False
            )
            await client.connect(url, transports=transports, wait_timeout=60)
            assert client.transport() == transports[-1]
            yield lambda: client.call("where")
            # `disconnect` would wait for the last poll, until the server's next ping.
            await client.eio.disconnect(abort=True)

    return connect


def mcp(transport, path):
    @contextlib.asynccontextmanager
    async def connect(url, _folder):
        async with transport(url + path) as ends, ClientSession(*ends) as session:

            async def where():
                return (await session.call_tool("where")).content[0].text

            await session.initialize()
            yield where

    return connect


mcp_http = mcp(streamable_http_client, "/mcp")
mcp_sse = mcp(lambda url: sse_client(url, timeout=60), "/sse")


@contextlib.asynccontextmanager
async def uploader(url, folder):
    content, metadata = os.urandom(64_000), {"filename": "a", "filetype": "text/plain"}
    upload = TusClient(f"{url}/files/").uploader(
        file_stream=io.BytesIO(content), chunk_size=100, metadata=metadata
    )

    def resume():
        upload.upload_chunk()
        assert upload.get_offset() == upload.offset
        (stored,) = folder.glob("*/" + upload.url.rsplit("/", 1)[1])
        assert stored.read_bytes() == content[: upload.offset]
        return stored.parent.name

    yield lambda: asyncio.to_thread(resume)
