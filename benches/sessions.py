"""What the session table costs: `sessions.py [instructions] [memory] [lookups]`, by default all.

It measures $RINGWAY, or else the release build, with the tools that `benches/run` installs.
"""

import contextlib
import os
import random
import re
import signal
import statistics
import struct
import subprocess
import sys
import tempfile
import time
import urllib.request
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import servers
from load import Figures, Load, resident_kb
from servers import LOAD_CPU, Job, Server, Site

# Ids of 32 hexadecimal digits, as many frameworks make. It goes round `keys` of them.
SCRIPT = """
local next = 0
request = function()
  next = next %% %(keys)d + 1
  return string.format("GET /1k HTTP/1.1\\r\\nHost: a.test\\r\\nSession-ID: %%032x\\r\\n\\r\\n", next)
end
"""
SESSIONS = "sessions = { max = 20000000 }\n"


def instructions() -> dict[str, Figures]:
    """For each request with a known key, by callgrind."""
    table = {}
    for name, settings in {"without": "", "with": SESSIONS}.items():
        trace = "valgrind --tool=callgrind --callgrind-out-file=calls"
        with _proxy(settings, wrapper=trace) as server:
            _load(200)(server, 4)
            runs = [_count_instructions(server, run) for run in (1, 2, 3)]
        table[name] = {"instructions": statistics.median(runs)}
    added = table["with"]["instructions"] - table["without"]["instructions"]
    return table | {"added": {"instructions": added}}


def memory() -> dict[str, Figures]:
    """Resident bytes for each session, beyond those of an empty table."""
    resident = {}
    for count in (0, 1_000_000, 10_000_000):
        with _proxy(SESSIONS, count) as server:
            time.sleep(12)  # Past the first sweep.
            _load(1)(server, 1)
            resident[count] = resident_kb(server.pid) * 1024
    empty = resident.pop(0)
    return {str(n): {"bytes_each": (size - empty) / n} for n, size in resident.items()}


def lookups() -> dict[str, Figures]:
    """The worker's CPU time for each request among 20,000 known keys, as the table around them
    grows. Sweeps are on a thread of their own, whose cost does not depend on the requests."""
    load, counts = _load(20_000), (0, 1_000_000, 10_000_000)
    runs: dict[int, list[float]] = {count: [] for count in counts}
    with contextlib.ExitStack() as stack:
        proxies = {count: stack.enter_context(_proxy(SESSIONS, count)) for count in counts}
        for server in proxies.values():
            load(server, 8)
        for _ in range(7):
            for count, server in proxies.items():
                before = _worker_ns(server)
                requests = load(server, 2)["requests"]
                runs[count].append((_worker_ns(server) - before) / 1000 / requests)
    return {f"+{count}": {"cpu_us": statistics.median(runs[count])} for count in counts}


@contextlib.contextmanager
def _proxy(settings: str, sessions: int = 0, wrapper: str = "") -> Iterator[Server]:
    """A proxy whose table starts with so many sessions. It saves none while it is measured."""

    def configure(site: Site, store: str = "") -> list[str]:
        command = servers.ringway(site)
        with (site.folder / "ringway.toml").open("a") as config:
            config.write(settings + store)
        return [*wrapper.split(), *command]

    def fill(site: Site) -> list[str]:
        _write_file(site.folder / "sessions.bin", site.upstreams[0], sessions)
        return configure(site, '[store]\nfile = "sessions.bin"\n')

    with servers.upstreams(4) as addresses, servers.running(fill, Job(), addresses) as server:
        urllib.request.urlopen(server.url("/1k"), timeout=600).close()
        log = (server.site.folder / "output").read_text()
        if settings and f"sessions={sessions}" not in log:
            raise SystemExit(f"the file was not loaded:\n{log}")
        configure(server.site)
        os.kill(server.pid, signal.SIGHUP)
        yield server


def _write_file(path: Path, upstream: str, count: int) -> None:
    """In the format of docs/reference/session-store.md."""
    dice, rest = random.Random(1), struct.pack(">IIQ", 0, 1 << 31, 0)
    data = bytearray(b"ringway-sessions" + struct.pack(">IQ", 1, int(time.time() * 1000)))
    for kind, name in (b"P", "api"), (b"U", upstream):
        data += kind + struct.pack(">H", len(name)) + name.encode()
    for _ in range(count):
        data += b"S" + dice.randbytes(16) + rest
    data += b"E"
    path.write_bytes(data + struct.pack(">I", zlib.crc32(data)))


def _load(keys: int) -> Load:
    def run(server: Server, seconds: int) -> Figures:
        with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
            script.write(SCRIPT % {"keys": keys})
            script.flush()
            command = f"taskset -c {LOAD_CPU} wrk -t1 -c16 -d{seconds}s --timeout 10s -s"
            text = subprocess.check_output(
                [*command.split(), script.name, server.url("/")], text=True
            )
        if "Non-2xx" in text or "Socket errors" in text:
            raise SystemExit(text)
        return {"requests": float(re.findall(r"(\d+) requests in", text)[0])}

    return run


def _worker_ns(server: Server) -> int:
    threads = Path(f"/proc/{server.pid}/task").iterdir()
    worker = next(each for each in threads if (each / "comm").read_text() == "ringway-0\n")
    return int((worker / "schedstat").read_text().split()[0])


def _count_instructions(server: Server, run: int) -> float:
    _callgrind(server, "--zero")
    requests = _load(200)(server, 5)["requests"]
    _callgrind(server, "--dump")
    calls = (server.site.folder / f"calls.{run}").read_text()
    return int(re.findall(r"^totals: (\d+)", calls, re.MULTILINE)[0]) / requests


def _callgrind(server: Server, order: str) -> None:
    subprocess.run(["callgrind_control", order, str(server.pid)], check=True, capture_output=True)


STUDIES: dict[str, Callable[[], dict[str, Figures]]] = {
    study.__name__: study for study in (instructions, memory, lookups)
}

if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        for row, figures in STUDIES[study]().items():
            print(study, row, *(f"{name}={value:.1f}" for name, value in figures.items()))
