"""A proxy with HTTP/3 before three servers, and the command lines of the clients."""

import os
import random
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from harness import DEADLINE, HOST, TLS_LISTENER, Ringway, certify, pool

BODY = random.Random(0).randbytes(1 << 20)


class Handler(BaseHTTPRequestHandler):
    """Echoes a POST. `/body` is BODY, `/held` waits for `release`, and any other its own name."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        if self.path == "/held":
            self.server.holding.set()
            assert self.server.release.wait(DEADLINE)
        self.answer(BODY if self.path == "/body" else self.server.name.encode())

    def do_POST(self):
        self.answer(self.rfile.read(int(self.headers["Content-Length"])))

    def answer(self, body):
        self.send_response(200)
        self.send_header("Content-Type", "text/plain")
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 1024


class Edge(Ringway):
    def __init__(self, folder):
        self.certificate = certify(folder)
        self.holding, self.release = threading.Event(), threading.Event()
        self.servers = {name: Server((HOST, 0), Handler) for name in "abc"}
        for name, server in self.servers.items():
            server.name, server.holding, server.release = name, self.holding, self.release
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        ports = {name: server.server_port for name, server in self.servers.items()}
        limits = 'workers = 4\n[limits]\nmax_body_size = "2MiB"\n'
        api = pool("api", ports, 'key = "query:key"')
        super().__init__(folder, f"{limits}{TLS_LISTENER}http3 = true\n{api}")
        self.port = self.ports[0]

    def kill(self):
        super().kill()
        self.release.set()
        for server in self.servers.values():
            server.shutdown()
            server.server_close()

    def metric(self, name):
        lines = self.admin("/metrics").splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{name} "))

    def curl(self, *arguments):
        options = ["-sS", "--noproxy", "*", "--max-time", DEADLINE, "--cacert", self.certificate]
        return [str(word) for word in [*program("curl"), *options, *arguments]]


def program(name):
    """The command for one of the programs that `run` unpacked, with its own libraries."""
    root = Path(os.environ["HTTP3_CLIENTS"]) / "usr"
    loader = next(root.glob("lib/*-linux-gnu/ld-linux*"))
    return [loader, "--library-path", loader.parent, root / "bin" / name]


def url(port, target="/"):
    return f"https://{HOST}:{port}{target}"
