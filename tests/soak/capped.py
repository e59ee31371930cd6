"""A proxy that the kernel kills past a memory cap, an upstream for it, and its clients."""

import collections
import concurrent.futures
import contextlib
import http.server
import os
import random
import re
import resource
import socket
import threading
import time
import zlib
from pathlib import Path

from harness import DEADLINE, HOST, Ringway, fetch, run

BLOCK = bytes(range(250)) * 4000
GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
TEXT = random.Random(0).randbytes(150_000).hex().encode()
MIB = 1 << 20
# 64 MiB in 64 KiB.
ZEROS = zlib.compress(bytes(64 * MIB), wbits=31)
STATUS = re.compile(rb"HTTP/1.1 (\d{3}) ")


class Capped(Ringway):
    """The proxy in a container on this machine's network."""

    def __init__(self, folder, config, cap):
        self.cap = cap
        self.name = f"ringway-limits-{os.getpid()}"
        super().__init__(folder, "workers = 2\n" + config)
        self.pid = int(run("docker", "inspect", "-f", "{{.State.Pid}}", self.name))

    def command(self):
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        paths = [os.environ["RINGWAY"], self.folder, "/usr", "/lib", "/lib64"]
        mounts = [f"--volume={p}:{p}:ro" for p in paths if os.path.exists(p)]
        limits = [
            f"--memory={self.cap}",
            f"--memory-swap={self.cap}",
            f"--ulimit=nofile={files}",
        ]
        docker = ["docker", "run", f"--name={self.name}", "--network=host"]
        return [*docker, *limits, *mounts, "ringway:empty", *super().command()]

    def kill(self):
        run("docker", "rm", "--force", self.name)
        self.process.wait()

    def cpu_seconds(self):
        times = Path(f"/proc/{self.pid}/stat").read_text().split()[13:15]
        return sum(map(int, times)) / os.sysconf("SC_CLK_TCK")

    def metric(self, name, label=""):
        """The sum of its series that have this text among their labels."""
        pattern = rf"^ringway_{name}(?:\{{.*{label}.*\}})? (\S+)$"
        values = re.findall(pattern, self.admin("/metrics"), re.MULTILINE)
        assert values, name
        return round(sum(map(float, values)))

    @contextlib.contextmanager
    def cost(self, what, count, is_shown=True):
        """Prints the CPU time of all its threads, for each of `count` requests."""
        before = self.cpu_seconds()
        yield
        # It may still be reading what the kernel has taken for it.
        after = None
        for _ in range(20):
            if after == (after := self.cpu_seconds()):
                break
            time.sleep(0.1)
        if is_shown:
            print(f"\n  {what}: {(after - before) / count * 1e6:.0f} µs each", end="")


class Handler(http.server.BaseHTTPRequestHandler):
    """GET /N sends N blocks. PUT answers with the CRC of its body. Until `release` is set,
    /hold sends nothing, and /text and /gzip send only their beginning."""

    protocol_version = "HTTP/1.1"

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    def do_GET(self):
        if self.path in ("/hold", "/text", "/gzip"):
            return self.hold()
        blocks = int(self.path[1:] or 0)
        self.start(blocks * len(BLOCK))
        for _ in range(blocks):
            self.wfile.write(BLOCK)

    def do_PUT(self):
        crc = b"%d" % crc_of(self.rfile, int(self.headers["Content-Length"]))
        self.start(len(crc))
        self.wfile.write(crc)

    def hold(self):
        if self.path == "/text":
            self.start(len(TEXT) + 1, {"Content-Type": "text/plain"})
            self.wfile.write(TEXT)
        elif self.path == "/gzip":
            self.start(len(ZEROS) + 1, {"Content-Encoding": "gzip"})
            self.wfile.write(ZEROS)
        self.server.release.wait()
        if self.path == "/hold":
            self.start(1)
        self.wfile.write(b".")

    def start(self, length, headers=None):
        self.send_response_only(200)
        for name, value in (headers or {}).items():
            self.send_header(name, value)
        self.send_header("Content-Length", length)
        self.end_headers()


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 4096


@contextlib.contextmanager
def serve():
    with Server((HOST, 0), Handler) as server:
        server.release = threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.release.set()
        server.shutdown()


def crc_of(reader, length):
    crc = 0
    while length and (data := reader.read1(min(length, 1 << 20))):
        crc, length = zlib.crc32(data, crc), length - len(data)
    return crc


def connect(proxy, stack, first_bytes):
    client = stack.enter_context(socket.socket())
    client.settimeout(DEADLINE)
    client.connect((HOST, proxy.ports[0]))
    client.sendall(first_bytes)
    return client


def status(client):
    return int(client.recv(4096).split()[1])


def assert_serves(proxy):
    status, body = fetch(proxy.ports[0], "/1")
    assert (status, body) == (200, BLOCK), (status, body[:200])


def flood(proxy, request, numbers):
    """Sends `request(n)` for each, on eight connections. Counts the statuses."""

    def send(share):
        statuses = collections.Counter()
        with contextlib.ExitStack() as stack:
            client = connect(proxy, stack, b"")
            for start in range(0, len(share), 100):
                batch, replies = share[start : start + 100], b""
                client.sendall(b"".join(map(request, batch)))
                while len(found := STATUS.findall(replies)) < len(batch):
                    data = client.recv(1 << 16)
                    assert data, "the proxy closed the connection"
                    replies += data
                statuses.update(map(int, found))
        return statuses

    with concurrent.futures.ThreadPoolExecutor(8) as threads:
        return sum(threads.map(send, [numbers[n::8] for n in range(8)]), collections.Counter())


def keyed(number):
    return b"GET / HTTP/1.1\r\nHost: a\r\nKey: %d\r\n\r\n" % number
