"""Real servers, and the proxy before them."""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import (
    HOST,
    LISTENER,
    TLS_LISTENER,
    Ringway,
    certify,
    eventually,
    pool,
    reserve_port,
)

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
  access_log off; client_max_body_size 1m; keepalive_requests 1000000;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
  uwsgi_temp_path .; scgi_temp_path .;
  server {{
    listen {address} reuseport {options};
    location / {{ return 200 {name}; }}
  }}
}}
"""


class Backend:
    """nginx or app.py, which answer / with their name, on a port that survives a restart."""

    def __init__(self, folder, name, nginx_options=None):
        self.held = reserve_port()
        self.port = self.held.getsockname()[1]
        app = Path(__file__).with_name("app.py")
        self.command = [sys.executable, app, name, str(self.port)]
        if nginx_options is not None:
            address = f"{HOST}:{self.port}"
            config = folder / f"{name}.conf"
            config.write_text(
                NGINX.format(address=address, options=nginx_options, name=name)
            )
            self.command = ["nginx", "-e", "stderr", "-p", folder, "-c", config]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.held.close()

    def start(self):
        self.process = subprocess.Popen(self.command)
        eventually(f"{self.command} to listen", self.accepts)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def accepts(self):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0


class Site:
    """Starts things for one test, and stops them after it."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.certificate = certify(folder)

    def app(self, name):
        return self.stack.enter_context(Backend(self.folder, name))

    def nginx(self, name, options=""):
        return self.stack.enter_context(Backend(self.folder, name, options))

    def config(self, ports, settings='key = "header:Key"'):
        """A plain listener, a TLS listener, and one pool."""
        health = '[pools.api.health]\ninterval = "200ms"\ntimeout = "10s"\n'
        return LISTENER + TLS_LISTENER + pool("api", ports, settings) + health

    def proxy(self, *arguments):
        proxy = Ringway(self.folder, self.config(*arguments))
        self.plain = f"http://{HOST}:{proxy.ports[0]}"
        self.secure = f"https://{HOST}:{proxy.ports[1]}"
        return self.stack.enter_context(proxy)


@pytest.fixture
def site(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Site(tmp_path, stack)
