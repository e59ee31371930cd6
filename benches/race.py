"""Races ringway against nginx and HAProxy: each proxy on CPU 0, the load and the origin on CPU 1.

Rounds are interleaved, and each figure is their median. On two cores the load can saturate first,
so the figure to compare is the proxy's CPU time for each request.
"""

import argparse
import contextlib
import json
import resource
import statistics
from dataclasses import dataclass, field
from pathlib import Path

import servers
import studies
from load import Figures, Load, h2load, handshakes, measure, wrk
from servers import PROXIES, Configure, Job

Table = dict[str, Figures]


@dataclass(frozen=True)
class Race:
    load: Load
    job: Job = field(default_factory=Job)
    # If set, ringway races itself with this job, in place of its peers.
    against: Job | None = None


API = wrk("/1k", 256)
TLS = Job(tls=True)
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
        name: (configure, race.job) for name, configure in PROXIES.items()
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
            race.load(server, 1)
        results = [
            {name: measure(race.load, server, seconds) for name, server in running.items()}
            for _ in range(rounds)
        ]
    return {name: summarise([result[name] for result in results]) for name in running}


def summarise(rounds: list[Figures]) -> Figures:
    medians = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    return medians | {"errors": sum(each["errors"] for each in rounds)}


def show(title: str, table: Table) -> None:
    print(f"\n{title:12}" + "".join(f"{name:>14}" for name in next(iter(table.values()))))
    for name, figures in table.items():
        cells = (f"{value:14.{2 if value < 100 else 0}f}" for value in figures.values())
        print(f"{name:12}" + "".join(cells), flush=True)


def main() -> None:
    names = [*RACES, *STUDIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--json", type=Path, help="also write the figures here")
    args = parser.parse_args()
    if unknown := set(args.names) - set(names):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))

    tables = {}
    for name in args.names or names:
        is_race = name in RACES
        tables[name] = run(RACES[name], args.rounds, args.seconds) if is_race else STUDIES[name]()
        show(name, tables[name])
    if args.json:
        args.json.write_text(json.dumps(tables, indent=1))


if __name__ == "__main__":
    main()
