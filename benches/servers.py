"""Starts the origin, ringway and its peers on loopback, each proxy with the same job.

The job: hash the Session-ID header over the upstreams, keep their connections alive, check their health
where the proxy can, and add X-Forwarded-For and X-Forwarded-Proto.
"""

import contextlib
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

PROXY_CPU, LOAD_CPU = "0", "1"


@dataclass(frozen=True)
class Job:
    upstreams: int = 4
    routes: int = 0
    tls: bool = False
    log: bool = False
    # Learn the cookie SID from responses, in place of hashing a header.
    sessions: bool = False
    compress: bool = False
    http3: bool = False
    workers: int = 1


@dataclass(frozen=True)
class Site:
    """Where one server lives."""

    folder: Path
    port: int
    upstreams: list[str]
    job: Job


@dataclass(frozen=True)
class Server:
    pid: int
    site: Site

    def url(self, path: str) -> str:
        return f"{'https' if self.site.job.tls else 'http'}://127.0.0.1:{self.site.port}{path}"


Configure = Callable[[Site], list[str]]


def debian13(program: str) -> list[str]:
    """The command for a program with HTTP/3, which `run` has unpacked with its libraries."""
    root = Path(os.environ["DEBIAN13"]) / "usr"
    loader = next(root.glob("lib/*-linux-gnu/ld-linux*"))
    return [str(loader), "--library-path", str(loader.parent), str(root / program)]


def _nginx(site: Site, body: str) -> list[str]:
    (site.folder / "nginx.conf").write_text(f"""
daemon off; master_process off; user root root; pid pid; error_log stderr crit;
events {{ worker_connections 19000; }}
http {{
  access_log off; keepalive_requests 1000000000; keepalive_timeout 300s; client_max_body_size 0;
  client_body_temp_path t; proxy_temp_path t;
  fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
  {body}
}}""")
    program = ["nginx"]
    if site.job.sessions:
        program = [os.environ["NGINX_WITH_STICKY"]]
    elif site.job.http3:
        program = debian13("sbin/nginx")
    return [*program, "-p", str(site.folder), "-e", "stderr", "-c", "nginx.conf"]


def origin(site: Site) -> list[str]:
    """Serves /1k, /1m, /text, /login, and /upload, which answers once it has the whole body."""
    (site.folder / "1m").write_bytes(os.urandom(1 << 20))
    items = ({"id": n, "name": f"item {n * 7919 % 10007}", "tags": ["a", "b"]} for n in range(600))
    (site.folder / "text").write_text(json.dumps(list(items)))
    listens = " ".join(f"listen {address} backlog=8192;" for address in site.upstreams)
    return _nginx(
        site,
        f"""upstream self {{ server {site.upstreams[0]}; keepalive 64; }}
  server {{ {listens} sendfile on; root {site.folder};
    location / {{ return 200 {"x" * 1024}; }}
    location = /1m {{ }}
    location = /text {{ default_type application/json; }}
    location = /login {{
      set $id $arg_id; if ($id = "") {{ set $id $request_id; }}
      add_header Set-Cookie SID=$id; return 200 {"x" * 1024}; }}
    location = /upload {{
      client_body_buffer_size 2m; proxy_pass http://self/1k; proxy_http_version 1.1;
      proxy_pass_request_body off; proxy_pass_request_headers off; proxy_set_header Connection "";
      proxy_set_header Content-Length ""; }} }}""",
    )


def nginx(site: Site) -> list[str]:
    servers = " ".join(f"server {address};" for address in site.upstreams)
    tls = """ssl_certificate site.pem; ssl_certificate_key site.pem; ssl_protocols TLSv1.3;
    ssl_session_cache shared:tls:10m;"""
    log = """log_format timed '$time_iso8601 $remote_addr "$request" $status $host $request_length '
      '$body_bytes_sent $upstream_header_time $request_time $upstream_addr';
    access_log access.log timed buffer=64k flush=1s;"""
    gzip = "gzip on; gzip_comp_level 4; gzip_types application/json; gzip_vary on;"
    balance = "hash $http_session_id consistent;"
    if site.job.sessions:
        balance = "sticky learn create=$upstream_cookie_sid lookup=$cookie_sid zone=s:256m;"
    listen = f"backlog=8192 {'ssl http2' if site.job.tls else ''}"
    if site.job.http3:
        listen = f"ssl; listen 127.0.0.1:{site.port} quic; quic_gso on"
    return _nginx(
        site,
        f"""{log if site.job.log else ""} {tls if site.job.tls else ""}
  {gzip if site.job.compress else ""}
  upstream pool {{ {balance} {servers}
    keepalive 1024; keepalive_requests 1000000000; }}
  server {{ listen 127.0.0.1:{site.port} {listen};
    location / {{ proxy_pass http://pool; proxy_http_version 1.1;
      proxy_max_temp_file_size 0; proxy_buffers 8 64k;
      proxy_request_buffering off; client_body_buffer_size 256k;
      proxy_set_header Connection ""; proxy_set_header Host $host;
      proxy_set_header X-Forwarded-For $remote_addr;
      proxy_set_header X-Forwarded-Proto $scheme; }} }}""",
    )


def haproxy(site: Site) -> list[str]:
    servers = "".join(f"  server s{n} {at} check\n" for n, at in enumerate(site.upstreams))
    log = "log stdout format raw local0\n  option httplog"
    balance = "balance hdr(Session-ID)\n  hash-type consistent"
    if site.job.sessions:
        balance = """stick-table type string len 32 size 2m expire 1h
  stick store-response res.cook(SID)
  stick match req.cook(SID)"""
    (site.folder / "haproxy.cfg").write_text(f"""
global
  nbthread 1
  maxconn 9000
  maxpipes 256
  tune.pipesize 524288
defaults
  mode http
  timeout connect 5s
  timeout client 300s
  timeout server 60s
  option splice-request
  option splice-response
listen pool
  bind 127.0.0.1:{site.port} {"ssl crt site.pem alpn h2,http/1.1" if site.job.tls else ""}
  {log if site.job.log else ""}
  {balance}
  http-reuse always
  option forwardfor
  http-request set-header X-Forwarded-Proto {"https" if site.job.tls else "http"}
{servers}""")
    return ["haproxy", "-db", "-f", "haproxy.cfg"]


def ringway(site: Site) -> list[str]:
    tls = 'certificates = [{ cert = "site.pem", key = "site.pem" }]'
    compress = "[[routes]]\ncompress = true"
    routes = (f'[[routes]]\nhost = "api.test"\npath = "/r{n}"\n' for n in range(site.job.routes))
    (site.folder / "ringway.toml").write_text(f"""
workers = {site.job.workers}
log.access = "{"access.log" if site.job.log else "off"}"
admin.address = "127.0.0.1:0"
[[listeners]]
address = "127.0.0.1:{site.port}"
{tls if site.job.tls else ""}
http3 = {json.dumps(site.job.http3)}
{"".join(routes)}
{compress if site.job.compress else ""}
[pools.api]
key = "{"cookie:SID" if site.job.sessions else "header:Session-ID"}"
sessions = {json.dumps(site.job.sessions)}
upstreams = {json.dumps(site.upstreams)}
""")
    return [binary(), "run", "--config", "ringway.toml"]


PROXIES: dict[str, Configure] = {"ringway": ringway, "nginx": nginx, "haproxy": haproxy}


def binary() -> str:
    return str(Path(os.environ.get("RINGWAY", "target/release/ringway")).resolve())


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as trial:
        return int(trial.getsockname()[1])


@contextlib.contextmanager
def upstreams(count: int) -> Iterator[list[str]]:
    """Runs the origin on `count` loopback addresses."""
    port = free_port()
    addresses = [f"127.0.{n // 250}.{n % 250 + 1}:{port}" for n in range(count)]
    with running(origin, Job(), addresses, LOAD_CPU, port):
        yield addresses


@contextlib.contextmanager
def running(
    configure: Configure, job: Job, addresses: list[str], cpus: str = PROXY_CPU, port: int = 0
) -> Iterator[Server]:
    """Runs one server until the block ends, from when its port accepts."""
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder), port or free_port(), addresses, job)
        if job.tls:
            _certify(site.folder / "site.pem")
        command = ["taskset", "-c", cpus, *configure(site)]
        with (site.folder / "output").open("wb") as output:
            process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        try:
            _await_port(process, site)
            yield Server(process.pid, site)
        finally:
            process.send_signal(signal.SIGTERM)
            process.wait()


def _await_port(process: subprocess.Popen[bytes], site: Site) -> None:
    deadline = time.monotonic() + 60
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", site.port), 1):
            return
        time.sleep(0.05)
    raise SystemExit(f"{process.args!r} did not start: {(site.folder / 'output').read_text()}")


def _certify(path: Path) -> None:
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=api.test"
    command = ["openssl", *request.split(), "-keyout", "-"]
    path.write_bytes(subprocess.check_output(command, stderr=subprocess.DEVNULL))
