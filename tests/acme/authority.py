"""Pebble, and a front for it that can misbehave."""

import http.client
import json
import os
import ssl
import subprocess
import threading
import time
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness import DEADLINE, HOST, eventually

DNS = f"{HOST}:8053"


def start_dns(folder):
    """Gives every name the address 127.0.0.1."""
    assert "RINGWAY_ISOLATED" in os.environ, "start this through its script"
    command = ["pebble-challtestsrv", "-dns01", DNS, "-management", f"{HOST}:8055"]
    command += ["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="]
    with (folder / "dns.log").open("w") as log:
        subprocess.Popen(command, stdout=log, stderr=log)


class Pebble:
    """Runs until the process namespace ends. `folder` holds site.pem and site.key."""

    def __init__(self, folder, port, lifetime):
        self.port, self.ca = port, folder / "site.pem"
        settings = {
            "listenAddress": f"{HOST}:{port}",
            "managementListenAddress": f"{HOST}:{port + 1}",
            "certificate": "site.pem",
            "privateKey": "site.key",
            "httpPort": 80,
            "tlsPort": 443,
            "certificateValidityPeriod": lifetime,
        }
        (folder / f"{port}.json").write_text(json.dumps({"pebble": settings}))
        # No random delays, stale nonces or remembered proofs.
        quirks = {"VA_NOSLEEP": "1", "WFE_NONCEREJECT": "0", "AUTHZREUSE": "0"}
        env = os.environ | {f"PEBBLE_{name}": value for name, value in quirks.items()}
        command = ["pebble", "-config", f"{port}.json", "-dnsserver", DNS]
        with (folder / f"{port}.log").open("w") as log:
            subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)

        def root():
            with suppress(ConnectionError):
                self.request(port, "GET", "/dir")
                return self.request(port + 1, "GET", "/roots/0")[2]

        self.root = folder / f"{port}.root.pem"
        self.root.write_bytes(eventually("Pebble", root))

    def request(self, port, *request):
        context = ssl.create_default_context(cafile=self.ca)
        https = http.client.HTTPSConnection(HOST, port, timeout=DEADLINE, context=context)
        with closing(https):
            https.request(*request)
            response = https.getresponse()
            return response.status, dict(response.headers), response.read()


class Front(ThreadingHTTPServer):
    """Passes requests to `pebble`, unless `intercept(path)` gives a status, headers and body."""

    def __init__(self, pebble):
        super().__init__((HOST, 0), Relay)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(pebble.ca, pebble.ca.with_suffix(".key"))
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.pebble, self.intercept = pebble, lambda path: None
        # Each request's time and path.
        self.requests = []
        self.directory = f"https://{HOST}:{self.server_address[1]}/dir"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def server_bind(self):
        # The inherited one looks the address up in DNS.
        self.socket.bind(self.server_address)
        self.server_address = self.socket.getsockname()

    def times(self, path):
        return [when for when, each in self.requests if each == path]

    def stop(self):
        self.shutdown()
        self.server_close()


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        front, pebble = self.server, self.server.pebble
        front.requests.append((time.time(), self.path))
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = self.command, self.path, body or None, dict(self.headers)
        answer = front.intercept(self.path) or pebble.request(pebble.port, *request)
        status, headers, body = answer
        headers.pop("Transfer-Encoding", None)
        self.send_response_only(status)
        for header in (headers | {"Content-Length": len(body)}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_HEAD = do_POST = relay

    def handle(self):
        with suppress(OSError):
            super().handle()


def problem(status, kind, detail, headers=None):
    body = {"type": f"urn:ietf:params:acme:error:{kind}", "detail": detail}
    return status, dict(headers or {}), json.dumps(body).encode()
