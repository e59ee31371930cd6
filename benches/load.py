"""Sends load to a server, and reads what it cost from /proc."""

import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from servers import LOAD_CPU, Server, debian13

Figures = dict[str, float]
# Runs for so many seconds, and gives `requests` and `errors` at least.
Load = Callable[[Server, int], Figures]

HEADERS = {
    "Accept": "application/json",
    "Accept-Language": "en-GB,en;q=0.9",
    "Authorization": "Bearer " + "a" * 120,
    "User-Agent": "race/1.0 (X11; Linux x86_64)",
}
SCRIPT = """
local requests, next = {}, 0
init = function()
  local body = %(body)d > 0 and string.rep("x", %(body)d) or nil
  for key = 1, body and 16 or 4096 do
    local headers = {["Host"] = "api.test", ["Session-ID"] = "user:" .. key, %(headers)s}
    local path = ("%(path)s"):gsub("{key}", key)
    if %(routes)d > 0 then path = "/r" .. key %% %(routes)d .. path end
    if %(cookies)d > 0 then headers["Cookie"] = "SID=" .. key end
    requests[key] = wrk.format(body and "POST" or "GET", path, headers, body)
  end
end
request = function() next = next %% #requests + 1; return requests[next] end
done = function(run, latency)
  local e = run.errors
  print("RESULT", run.requests, e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99), latency.max)
end
"""


def wrk(
    path: str,
    connections: int,
    close: bool = False,
    body: int = 0,
    cookies: bool = False,
    gzip: bool = False,
) -> Load:
    def run(server: Server, seconds: int) -> Figures:
        headers = HEADERS | ({"Connection": "close"} if close else {})
        headers |= {"Accept-Encoding": "gzip"} if gzip else {}
        table = ", ".join(f'["{name}"] = "{value}"' for name, value in headers.items())
        settings = {"body": body, "headers": table, "path": path, "routes": server.site.job.routes}
        with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
            script.write(SCRIPT % (settings | {"cookies": cookies}))
            script.flush()
            options = f"-t1 -c{connections} -d{seconds}s --timeout 10s -s {script.name}"
            output = _run("wrk", *options.split(), server.url("/"))
        names = ["requests", "errors", "p50_us", "p99_us", "max_us"]
        return dict(zip(names, _numbers(r"RESULT" + r"\s+(\S+)" * 5, output), strict=True))

    return run


def h2load(server: Server, seconds: int) -> Figures:
    headers = [f"-H{name}: {value}" for name, value in (HEADERS | {"Session-ID": "user:1"}).items()]
    output = _run("h2load", "-c16", "-m16", f"-D{seconds}", *headers, server.url("/1k"))
    requests, errors = _numbers(r"(\d+) succeeded, (\d+) failed", output)
    return {"requests": requests, "errors": errors}


def http3(server: Server, seconds: int) -> Figures:
    """Streams on one connection. The client runs for a count, and shows no latencies."""

    def ask(count: int, *options: str) -> str:
        address = f"127.0.0.1 {server.site.port} {server.url('/1k')}"
        command = [*debian13("bin/gtlsclient"), *options, f"-n{count}", "--exit-on-all-streams-close"]
        return _run(*command, *address.split())

    count, is_sound = 10_000 * seconds, ":status: 200" in ask(1)
    ask(count, "-q")
    return {"requests": count, "errors": 0 if is_sound else count}


def handshakes(server: Server, seconds: int) -> Figures:
    """A full handshake and one request on each connection."""
    options = f"-connect 127.0.0.1:{server.site.port} -new -time {seconds}"
    # s_time sends no headers, unless they are folded into its path.
    page = "/1k HTTP/1.0\r\nHost: api.test\r\nSession-ID: user:1\r\nX-Rest:"
    output = _run("openssl", "s_time", *options.split(), "-www", page)
    count, size = _numbers(r"(\d+) connections in \d+ real seconds, (\d+) bytes", output)
    return {"requests": count, "errors": 0 if size > 1024 else count}


def measure(load: Load, server: Server, seconds: int) -> Figures:
    """The load's own figures, and the server's CPU time for each request."""
    before = _cpu_seconds(server.pid)
    figures = load(server, seconds)
    total, user = (b - a for a, b in zip(before, _cpu_seconds(server.pid), strict=True))
    requests = max(figures["requests"], 1)
    return figures | {"cpu_us": total * 1e6 / requests, "user_us": user * 1e6 / requests}


def resident_kb(pid: int) -> float:
    return _numbers(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]


def ticks(stat: Path) -> list[int]:
    """User and system time, of a process or of one thread."""
    return [int(field) for field in stat.read_text().rsplit(")", 1)[1].split()[11:13]]


def _cpu_seconds(pid: int) -> list[float]:
    user, system = (count / os.sysconf("SC_CLK_TCK") for count in ticks(Path(f"/proc/{pid}/stat")))
    return [user + system, user]


def _run(*command: str) -> str:
    return subprocess.check_output(["taskset", "-c", LOAD_CPU, *command], text=True, stderr=subprocess.STDOUT)


def _numbers(pattern: str, text: str) -> list[float]:
    found = re.search(pattern, text)
    if not found:
        raise SystemExit(f"expected {pattern} in:\n{text}")
    return [float(group) for group in found.groups()]
