"""Races ringway against nginx and HAProxy: each proxy on CPU 0, the load and the origin on CPU 1.

The machine's speed drifts, so each ratio is taken within one short round, and the median and the
quartiles of those are reported. On two cores the load can saturate first, so the figure to compare
is the proxy's CPU time for each request.
"""

import argparse
import contextlib
import json
import resource
import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import servers
import studies
from load import Figures, Load, h2load, handshakes, http3, measure, wrk
from servers import PROXIES, Configure, Job, Server

Table = dict[str, Figures]


@dataclass(frozen=True)
class Race:
    load: Load
    job: Job = field(default_factory=Job)
    # If set, ringway races itself with this job, in place of its peers.
    against: Job | None = None
    peers: tuple[str, ...] = ("nginx", "haproxy")
    # Runs before the first round, in place of the load itself.
    warm_up: Load | None = None


API = wrk("/1k", 256)
TLS = Job(tls=True)
SESSIONS = Job(sessions=True)
RACES = {
    "api": Race(API),
    "serial": Race(wrk("/1k", 1)),
    "churn": Race(wrk("/1k", 64, close=True)),
    "download": Race(wrk("/1m", 16)),
    "upload": Race(wrk("/upload", 16, body=1 << 20)),
    # Few connections, or their handshakes would be much of a short round.
    "tls": Race(wrk("/1k", 32), TLS),
    "handshake": Race(handshakes, TLS),
    "http2": Race(h2load, TLS),
    "logged": Race(API, Job(log=True)),
    "known": Race(wrk("/1k", 256, cookies=True), SESSIONS, warm_up=wrk("/login?id={key}", 16)),
    "new": Race(wrk("/login", 256), SESSIONS),
    "gzip": Race(wrk("/text", 16, gzip=True), Job(compress=True), peers=("nginx",)),
    "http3": Race(http3, Job(tls=True, http3=True), peers=("nginx",)),
    "upstreams": Race(API, Job(upstreams=1000), against=Job()),
    "routes": Race(API, Job(routes=1000), against=Job(routes=4)),
}
STUDIES = {
    "idle": studies.idle,
    "reloads": studies.reloads,
    "workers": studies.workers,
    "counts": studies.counts,
}


def run(race: Race, rounds: int, seconds: int) -> Table:
    entrants: dict[str, tuple[Configure, Job]] = {
        name: (PROXIES[name], race.job) for name in ("ringway", *race.peers)
    }
    if race.against:
        entrants = {"1000": (servers.ringway, race.job), "4": (servers.ringway, race.against)}
    with contextlib.ExitStack() as stack:
        addresses = stack.enter_context(servers.upstreams(race.job.upstreams))
        running = {
            name: stack.enter_context(servers.running(configure, job, addresses[: job.upstreams]))
            for name, (configure, job) in entrants.items()
        }
        for server in running.values():
            (race.warm_up or race.load)(server, 1)
        results = [one_round(race.load, running, turn, seconds) for turn in range(rounds)]
    table = {name: summarise([result[name] for result in results]) for name in running}
    return table | ratios(results)


def one_round(load: Load, running: dict[str, Server], turn: int, seconds: int) -> Table:
    """The entrants take turns to go first, so that none always inherits another's leftovers."""
    order = deque(running)
    order.rotate(turn)
    figures = {name: measure(load, running[name], seconds) for name in order}
    return {name: figures[name] for name in running}


def repeat(study: Callable[[], Table], runs: int) -> Table:
    """The median and the quartiles of each figure, over whole runs."""
    results = [study() for _ in range(runs)]
    table: Table = {}
    for name, figures in results[0].items():
        for figure in figures:
            quartiles = statistics.quantiles(result[name][figure] for result in results)
            for row, value in zip((f"{name}_q1", name, f"{name}_q3"), quartiles, strict=True):
                table.setdefault(row, {})[figure] = value
    return table


def summarise(rounds: list[Figures]) -> Figures:
    medians = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    return medians | {"errors": sum(each["errors"] for each in rounds)}


def ratios(rounds: list[Table]) -> Table:
    """The first entrant's figures over the better of the others', round by round."""
    ours, *others = rounds[0]
    table: Table = {"ratio_q1": {}, "ratio": {}, "ratio_q3": {}}
    for figure in ("p50_us", "p99_us", "cpu_us", "user_us"):
        if figure in rounds[0][ours]:
            best = min(others, key=lambda name: statistics.median(r[name][figure] for r in rounds))
            paired = [each[ours][figure] / max(each[best][figure], 1e-9) for each in rounds]
            for row, value in zip(table.values(), statistics.quantiles(paired), strict=True):
                row[figure] = value
    return table


def show(title: str, table: Table) -> None:
    columns = list(next(iter(table.values())))
    print(f"\n{title:14}" + "".join(f"{name:>14}" for name in columns))
    for name, figures in table.items():
        values = (figures.get(column) for column in columns)
        cells = (" " * 14 if v is None else f"{v:14.{2 if v < 100 else 0}f}" for v in values)
        print(f"{name:14}" + "".join(cells), flush=True)


def main() -> None:
    names = [*RACES, *STUDIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--rounds", type=int, default=21, help="of each race")
    parser.add_argument("--runs", type=int, default=5, help="of each study")
    parser.add_argument("--seconds", type=int, default=1)
    parser.add_argument("--json", type=Path, help="also write the figures here")
    args = parser.parse_args()
    if unknown := set(args.names) - set(names):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))

    tables = {}
    for name in args.names or names:
        if name in RACES:
            tables[name] = run(RACES[name], args.rounds, args.seconds)
        else:
            tables[name] = repeat(STUDIES[name], args.runs)
        show(name, tables[name])
    if args.json:
        args.json.write_text(json.dumps(tables, indent=1))


if __name__ == "__main__":
    main()
