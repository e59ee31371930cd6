"""Starts the servers, a recipe from the manual, and the proxy that it replaces."""

import http.client
import json
import re
import ssl
from dataclasses import dataclass
from pathlib import Path

import pytest
from harness import DEADLINE, HOST, LISTENER, Ringway, certify
from peers import Lab
from servers import Server, Servers

HERE = Path(__file__).parent
MANUAL = HERE.parents[1] / "docs/recipes/nginx-and-haproxy.md"

NGINX = """daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {}
http {
  access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
  uwsgi_temp_path .; scgi_temp_path .;
  %s
}
"""
HAPROXY = """defaults
    mode http
    timeout connect 10s
    timeout check 10s
    timeout client 60s
    timeout server 60s
%s"""


@dataclass
class Reply:
    status: int
    server: str | None
    location: str | None
    cookies: list[str]
    # The server's report of the request, if one got it.
    seen: dict | None


@dataclass
class Proxy:
    port: int
    tls_port: int
    trust: ssl.SSLContext

    def ask(
        self, target, headers=None, *, method="GET", body=None, client=HOST, tls=False
    ):
        """One request, from the loopback address `client`."""
        options = {"timeout": DEADLINE, "source_address": (client, 0)}
        if tls:
            connection = http.client.HTTPSConnection(
                HOST, self.tls_port, context=self.trust, **options
            )
        else:
            connection = http.client.HTTPConnection(HOST, self.port, **options)
        try:
            headers = {"Host": "example.test"} | (headers or {})
            connection.request(method, target, body, headers)
            response = connection.getresponse()
            text = response.read()
        finally:
            connection.close()
        is_report = response.headers.get_content_type() == "application/json"
        return Reply(
            response.status,
            response.headers["Served-By"],
            response.headers["Location"],
            response.headers.get_all("Set-Cookie", []),
            json.loads(text)
            if is_report
            else {"text": text.decode()}
            if response.status == 200
            else None,
        )


@dataclass
class Deployment:
    servers: Servers
    theirs: Proxy
    ours: Proxy
    ringway: Ringway

    @property
    def proxies(self):
        return self.theirs, self.ours

    def same(self, target, headers=None, *, ignoring=(), **options):
        """Sends a request through both proxies, and returns the reply on which they agree."""
        replies = [proxy.ask(target, headers, **options) for proxy in self.proxies]
        for reply in replies:
            for name in ignoring if reply.seen else ():
                del reply.seen["headers"][name]
        assert replies[1] == replies[0], (target, headers, options)
        return replies[1]

    def wait_until_down(self, name):
        self.ringway.wait_for_state(f"{HOST}:{self.servers[name].port}", "down")


def recipe(config_name):
    """The TOML of the manual's section that links to this file."""
    sections = MANUAL.read_text().split("\n## ")
    (section,) = (text for text in sections if f"/migrating/{config_name})" in text)
    return section.split("```toml\n")[1].split("```")[0]


@pytest.fixture
def deploy(tmp_path):
    def start(config_name):
        ours, theirs = recipe(config_name), (HERE / config_name).read_text()
        names = sorted(set(re.findall(r"\b900\d\b", ours)))
        ports = {name: lab.port() for name in [*names, "8080", "8443"]}
        servers = Servers({name: Server(name, ports[name]) for name in names})
        lab.enter_context(servers)
        trust = ssl.create_default_context(cafile=certify(tmp_path))

        def local(config):
            config = re.sub(r'":(80|443)"', f'"{HOST}:0"', config)
            config = config.replace("10.0.0.0/8", "127.10.0.0/16")
            return re.sub(
                r"(?<=:)(900\d|8080|8443)\b", lambda m: str(ports[m[0]]), config
            )

        if config_name.endswith(".conf"):
            path = lab.file("nginx.conf", NGINX % local(theirs))
            lab.start(
                ports["8080"], "nginx", "-e", "stderr", "-p", tmp_path, "-c", path
            )
        else:
            path = lab.file("haproxy.cfg", HAPROXY % local(theirs))
            lab.start(ports["8080"], "haproxy", "-db", "-n", 100, "-f", path)
        ours = local(ours) + ("" if "[[listeners]]" in ours else LISTENER)
        ringway = lab.enter_context(Ringway(tmp_path, ours))
        return Deployment(
            servers,
            Proxy(ports["8080"], ports["8443"], trust),
            Proxy(ringway.ports[0], ringway.ports[-1], trust),
            ringway,
        )

    with Lab(tmp_path) as lab:
        yield start
