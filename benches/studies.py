"""The measurements that are not races: memory, reloads, two workers, and steady counts."""

import os
import re
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import servers
from load import Figures, measure, resident_kb, ticks, wrk
from servers import PROXIES, Job, Server, Site

IDLE_CONNECTIONS = 8000


def idle() -> dict[str, Figures]:
    """Resident memory for each connection that has made one request and then waits."""
    with servers.upstreams(4) as addresses:
        table = {}
        for name, configure in PROXIES.items():
            with servers.running(configure, Job(), addresses) as server:
                table[name] = _hold(server)
        return table


def reloads() -> dict[str, Figures]:
    """Latency at 1,000 upstreams, left alone and then with a new ring twice a second."""
    load, job = wrk("/1k", 16), Job(upstreams=1000)
    with (
        servers.upstreams(job.upstreams) as addresses,
        servers.running(servers.ringway, job, addresses) as server,
    ):
        load(server, 1)
        table = {"steady": load(server, 4)}
        reloader = threading.Thread(target=_reload, args=(server, 8))
        reloader.start()
        table["reloading"] = load(server, 4)
        reloader.join()
        return table


def workers() -> dict[str, Figures]:
    """One worker and two, free to use both cores, and the busiest one's part of the work."""
    load, table = wrk("/1k", 256), {}
    with servers.upstreams(4) as addresses:
        for count in (1, 2):
            with servers.running(servers.ringway, Job(workers=count), addresses, "0,1") as server:
                figures = measure(load, server, 3)
                threads = Path(f"/proc/{server.pid}/task").glob("*/stat")
                busy = [sum(ticks(at)) for at in threads if re.search(r"y-\d+\)", at.read_text())]
                table[str(count)] = figures | {"busiest": max(busy) / sum(busy)}
    return table


def counts() -> dict[str, Figures]:
    """Instructions and allocations for each request, by callgrind. It needs the symbols."""

    def traced(site: Site) -> list[str]:
        options = "--tool=callgrind --callgrind-out-file=calls --compress-strings=no"
        return ["valgrind", *options.split(), *servers.ringway(site)]

    load, table = wrk("/1k", 16), {}
    with servers.upstreams(4) as addresses:
        for name, job in {"api": Job(), "logged": Job(log=True)}.items():
            with servers.running(traced, job, addresses) as server:
                load(server, 1)
                _control(server, "--zero")
                requests = load(server, 2)["requests"]
                _control(server, "--dump")
                calls = (server.site.folder / "calls.1").read_text()
            (total,) = re.findall(r"^totals: (\d+)", calls, re.MULTILINE)
            made = re.findall(r"^cfn=mi_(?:m|z|re)alloc_aligned\ncalls=(\d+)", calls, re.MULTILINE)
            if not made:
                raise SystemExit("no allocation shows: the binary is stripped")
            allocations = sum(map(int, made)) / requests
            table[name] = {"instructions": int(total) / requests, "allocations": allocations}
    return table


def _hold(server: Server) -> Figures:
    start, clients = resident_kb(server.pid), []
    for key in range(IDLE_CONNECTIONS):
        clients.append(socket.create_connection(("127.0.0.1", server.site.port), 10))
        _ask(clients[-1], key)
        if key % 1000 == 999:
            time.sleep(0.5)
    # The allocator takes a few seconds to give freed buffers back.
    time.sleep(8)
    held = resident_kb(server.pid)
    for key, client in enumerate(clients):
        with client:
            _ask(client, key)
    return {"kb_each": (held - start) / IDLE_CONNECTIONS, "total_mb": held / 1024}


def _ask(client: socket.socket, key: int) -> None:
    client.sendall(b"GET /1k HTTP/1.1\r\nHost: api.test\r\nSession-ID: %d\r\n\r\n" % key)
    reply = b""
    while not reply.endswith(b"x" * 1024):
        if not (more := client.recv(4096)):
            raise SystemExit(f"the connection closed after {reply!r}")
        reply += more


def _reload(server: Server, count: int) -> None:
    site = server.site
    for turn in range(count):
        servers.ringway(Site(site.folder, site.port, site.upstreams[(turn + 1) % 2 :], site.job))
        os.kill(server.pid, signal.SIGHUP)
        time.sleep(0.5)


def _control(server: Server, order: str) -> None:
    subprocess.run(["callgrind_control", order, str(server.pid)], check=True, capture_output=True)
