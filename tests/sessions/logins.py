"""A small application for the tests of stores, whose servers all answer any id."""

import http.server
import json
import secrets
import threading

from harness import HOST, LISTENER, fetch, pool

ID_MARK = "secret-id-"


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/tunnel":
            return self.echo()
        if self.path.endswith("?slow"):
            self.server.gate.wait()
        is_sick = self.path == "/health" and not self.server.is_healthy
        issued = self.headers["Issue"]
        self.send_response(503 if is_sick else 404 if self.path == "/missing" else 200)
        if self.path.startswith("/login"):
            self.send_header("Id", issued)
        self.end_headers()
        self.wfile.write(json.dumps({"id": issued, "server": self.server.name}).encode())

    def echo(self):
        self.wfile.write(b"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n")
        while data := self.rfile.read1():
            self.wfile.write(data)

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    request_queue_size, is_healthy = 128, True

    def handle_error(self, *_):
        """A health check may leave early."""


class Logins:
    def __init__(self, stack, names="abcd"):
        self.servers = {name: Server((HOST, 0), Handler) for name in names}
        # While it is clear, requests that end in `?slow` wait.
        self.gate = threading.Event()
        for name, server in self.servers.items():
            server.name, server.gate = name, self.gate
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
            stack.enter_context(server)
            stack.callback(server.shutdown)

    def config(self, store, names="abc", sessions=""):
        settings = (
            'key = ["header:Id", "ip"]\n'
            f'sessions = {{ learn = ["json:id"], {sessions} }}\n'
            'health = { path = "/health", interval = "200ms", timeout = "30s", fall = 1, rise = 1 }'
        )
        ports = {name: self.servers[name].server_port for name in names}
        return f"{LISTENER}{pool('api', ports, settings)}[store]\n{store}\n"


def new_id():
    return ID_MARK + secrets.token_hex(8)


def ask(instance, path, headers):
    status, body = fetch(instance.ports[0], path, headers)
    assert status == 200, body
    return json.loads(body)["server"]


def owner(instance, key):
    return ask(instance, "/", {"Id": key})


def owners(instance, keys):
    return {key: owner(instance, key) for key in keys}


def issue(instance, key, path="/login"):
    """Has some server issue an id. On any other path, it is only in the body."""
    return ask(instance, path, {"Id": new_id(), "Issue": key})


def log_in(instance, count=20):
    """New ids and their servers. The ring would find about a third of them."""
    return {key: issue(instance, key) for key in [new_id() for _ in range(count)]}
