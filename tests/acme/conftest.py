import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from authority import Front, Pebble, start_dns
from edge import UPSTREAM_PORT
from harness import HOST, certify


class Hello(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.send_response_only(200)
        self.send_header("Content-Length", 5)
        self.end_headers()
        self.wfile.write(b"hello")


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """Starts what every test needs."""
    folder = tmp_path_factory.mktemp("pebble")
    start_dns(folder)
    certify(folder)
    upstream = ThreadingHTTPServer((HOST, UPSTREAM_PORT), Hello)
    threading.Thread(target=upstream.serve_forever, daemon=True).start()
    return folder


@pytest.fixture(scope="session")
def lasting(folder):
    return Pebble(folder, 14000, lifetime=90 * 24 * 3600)


@pytest.fixture(scope="session")
def brief(folder):
    """Its certificates are due for renewal after 8 s."""
    return Pebble(folder, 14002, lifetime=12)


@pytest.fixture
def front(lasting):
    front = Front(lasting)
    yield front
    front.stop()
