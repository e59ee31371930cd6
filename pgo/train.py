"""`train.py BINARY` sends a broad mix of traffic through an instrumented ringway, on loopback.

What never runs here is optimised for size, so each common feature gets a part. One instance faces
the clients, and reaches a second over TLS and HTTP/2, which trains both sides of those.
"""

import asyncio
import json
import random
import re
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

HOST = "127.0.0.1"
CLIENTS, CONNECTIONS_EACH = 48, 160
TEXT = json.dumps([{"id": n, "name": f"item {n * 7919 % 1000}"} for n in range(30_000)]).encode()
SIZES = [0, 20, 200, 700, 3000, 20_000, 300_000]
SIZE_WEIGHTS = [10, 20, 30, 25, 10, 4, 0.5]
PATHS = {"/": 30, "/v1": 20, "/app": 15, "/tls": 8, "/h2": 8, "/pin": 5, "/text": 3, "/old": 3}
HEADERS = [
    "Accept: */*",
    "Accept-Language: de,en;q=0.5",
    "Authorization: Bearer " + "t" * 300,
    "Cache-Control: no-cache",
    "Referer: https://example.test/",
    "Sec-Fetch-Mode: cors",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64)",
    "X-Trace: 1",
]

INNER = """
log.access = "access.log"
[[listeners]]
address = "127.0.0.1:0"
certificates = [{ cert = "site.pem", key = "site.pem" }]
[pools.api]
key = "header:User"
upstreams = ORIGINS
"""
OUTER = """
log.access = "off"
listeners = [{ address = "127.0.0.1:0" }]
routes = [
  { pool = "api" },
  { path = "/v1", pool = "api" },
  { path = "/app", pool = "app" },
  { path = "/tls", pool = "tls" },
  { path = "/h2", pool = "h2" },
  { path = "/pin", pool = "pin", request_headers.set.X-Real-IP = { from = "ip" } },
  { path = "/text", pool = "api", compress = true },
  { path = "/old", pool = "api", strip_path = true, when.method = ["GET", "POST"] },
]
[pools]
api = { key = ["header:User", "query:user", "ip"], upstreams = ORIGINS }
app = { key = "cookie:id", sessions = true, upstreams = ORIGINS }
pin = { pin.secret = "a secret for training, and nothing else", upstreams = ORIGINS }
tls = { tls.verify = false, upstreams = INNER }
h2 = { tls.verify = false, protocol = "http2", upstreams = INNER }
"""


async def read_message(reader: asyncio.StreamReader) -> bytes:
    """The head. The body is dropped."""
    head = await reader.readuntil(b"\r\n\r\n")
    if length := re.search(rb"\ncontent-length: (\d+)", head):
        await reader.readexactly(int(length[1]))
    elif b"\ntransfer-encoding: chunked" in head:
        while size := int(await reader.readline(), 16):
            await reader.readexactly(size + 2)
        await reader.readline()
    return head


def with_body(head: str, rng: random.Random) -> bytes:
    body = TEXT[: rng.choices(SIZES, SIZE_WEIGHTS)[0]]
    head += "Content-Type: application/json\r\n"
    if body and rng.random() < 0.1:
        chunked = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n"
        return head.encode() + chunked % (len(body), body)
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


async def origin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    rng = random.Random(1)
    with suppress(asyncio.IncompleteReadError, ConnectionError):
        while b"\nupgrade:" not in (request := await read_message(reader)):
            head = "HTTP/1.1 200 OK\r\nDate: Thu, 01 Jan 2026 00:00:00 GMT\r\nServer: origin\r\n"
            head += rng.choice(["", "Connection: keep-alive\r\n", 'ETag: "1"\r\nVary: Origin\r\n'])
            if b" /app" in request and b"; id=" not in request:
                head += f"Set-Cookie: id={random.getrandbits(96):x}; Path=/; HttpOnly\r\n"
            writer.write(with_body(head, rng))
        writer.write(b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
        while data := await reader.read(4096):
            writer.write(data)
    writer.close()


async def visit(port: int, rng: random.Random) -> None:
    """One connection: a tunnel, one request, or many."""
    reader, writer = await asyncio.open_connection(HOST, port)
    cookies, count = "theme=dark", rng.choices([0, 1, 3, 60], [1, 60, 10, 25])[0]
    if count == 0:
        writer.write(b"GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
        await read_message(reader)
        for _ in range(100):
            writer.write(b"message")
            await reader.readexactly(7)
    for left in reversed(range(count)):
        (path,), user = rng.choices([*PATHS], [*PATHS.values()]), rng.randrange(10_000)
        lines = ["Host: example.test", *rng.sample(HEADERS, rng.randrange(2, 7))]
        lines += [f"User: {user}"] * (rng.random() < 0.8)
        lines += [f"Cookie: {cookies}"] * (path in ("/app", "/pin"))
        lines += [f"Accept-Encoding: {rng.choice(['gzip', 'br', 'zstd'])}"] * (path == "/text")
        lines += ["Connection: close"] * (left == 0 and rng.random() < 0.7)
        target = f"{path.rstrip('/')}/items{rng.choice(['', f'?user={user}&page=2'])}"
        rest = f" {target} HTTP/1.1\r\n" + "".join(f"{line}\r\n" for line in lines)
        is_post = rng.random() < 0.15
        writer.write(with_body("POST" + rest, rng) if is_post else f"GET{rest}\r\n".encode())
        response = await read_message(reader)
        if not response.startswith(b"HTTP/1.1 200"):
            raise SystemExit(f"{target} failed: {response!r}")
        if issued := re.search(rb"\nset-cookie: ([^;]+)", response):
            cookies += f"; {issued[1].decode()}"
    writer.close()


async def client(port: int, seed: int) -> None:
    rng = random.Random(seed)
    for _ in range(CONNECTIONS_EACH):
        await visit(port, rng)


@asynccontextmanager
async def ringway(binary: Path, folder: Path, config: str) -> AsyncIterator[int]:
    """Yields the port. The counts are written when it exits."""
    (folder / "ringway.toml").write_text(f"workers = 1\n{config}")
    process = await asyncio.create_subprocess_exec(binary, "run", cwd=folder, stderr=subprocess.PIPE)
    assert process.stderr
    try:
        log = await process.stderr.readuntil(b" ready")
        yield int(re.findall(rb"listening address=\S+:(\d+)", log)[0])
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()


async def train(binary: Path, folder: Path) -> None:
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a -keyout -"
    openssl = await asyncio.create_subprocess_exec(
        "openssl", *request.split(), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    (folder / "site.pem").write_bytes((await openssl.communicate())[0])
    servers = [await asyncio.start_server(origin, HOST, 0) for _ in range(7)]
    origins = json.dumps([f"{HOST}:{server.sockets[0].getsockname()[1]}" for server in servers])
    async with ringway(binary, folder, INNER.replace("ORIGINS", origins)) as inner:
        config = OUTER.replace("ORIGINS", origins).replace("INNER", f'["{HOST}:{inner}"]')
        async with ringway(binary, folder, config) as outer:
            await asyncio.gather(*(client(outer, seed) for seed in range(CLIENTS)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(train(Path(sys.argv[1]).resolve(), Path(scratch)))
