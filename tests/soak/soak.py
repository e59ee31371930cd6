"""Mixed traffic under faults and reloads. The seed fixes the requests and the faults."""

import argparse
import asyncio
import itertools
import json
import random
import re
import ssl
import statistics
import sys
import tempfile
import time

from affinity import Affinity
from backend import Upstream
from client import KEYS, Client
from harness import LISTENER, TLS_LISTENER, Ringway, certify, pool, run
from ledger import Ledger

POOLS = {"web": "http1", "rpc": "http2"}
FAULTS = ["crash", "hang", "reset", "removal"]
RULES = {
    "wrong-client": "no reply reaches the wrong client",
    "corrupted": "no body is corrupted",
    "silently-cut": "no body is cut without looking cut",
    "post-twice": "no POST runs twice",
    "moved": "a key moves only when a fault or a reload explains it",
    "lost": "a request fails only when its upstream does, and a crash loses no GET",
    "session-moved": "no session moves without a cause",
    "store-lost": "a store that fails, fails no request",
    "disagree": "instances agree again after a fault of their store",
    "protocol": "all that the proxy sends is valid HTTP",
    "gauges": "gauges return to zero",
    "growth": "memory and descriptors level off",
}
GAUGE = re.compile(
    r"^ringway_\w*(?:in_flight|connections|tunnels)(?:\{.*\})? .*", re.MULTILINE
)


class Soak:
    def __init__(self, seed, tasks):
        self.seed, self.tasks, self.ledger = seed, tasks, Ledger()
        self.upstreams = {
            f"{name}-{n}": Upstream(
                f"{name}-{n}", protocol == "http2", self.ledger, tasks
            )
            for name, protocol in POOLS.items()
            for n in range(4)
        }
        self.removed, self.reloading = set(), asyncio.Lock()
        self.samples = []

    def config(self):
        text = "workers = 2\n" + LISTENER + TLS_LISTENER
        for name, protocol in POOLS.items():
            members = [n for n in self.members(name) if n not in self.removed]
            settings = (
                f'key = "header:Key"\nprotocol = "{protocol}"\n'
                'response_timeout = "3s"\nstream_timeout = "3s"\n'
                'health = { path = "/", interval = "250ms", timeout = "2s", fall = 2 }'
            )
            text += f'[[routes]]\npath = "/{name}"\npool = "{name}"\n'
            text += pool(name, {n: self.upstreams[n].port for n in members}, settings)
        return text

    def members(self, pool_name):
        return [name for name in self.upstreams if name.startswith(pool_name)]

    async def run(self, folder, seconds):
        certificate = certify(folder)
        for upstream in self.upstreams.values():
            await upstream.recover()
        with await asyncio.to_thread(Ringway, folder, self.config()) as self.proxy:
            self.learn_placement()
            at_rest = self.proxy.descriptors()
            until = time.monotonic() + seconds
            affinity = Affinity(self.seed, self.ledger)
            await asyncio.gather(
                *(client.run(until) for client in self.clients(certificate)),
                *(self.cause_faults(name, until) for name in POOLS),
                asyncio.to_thread(affinity.run, folder, lambda: self.is_over(until)),
                self.watch(until),
                self.notice_stalls(until),
            )
            if self.ledger.violations:
                log = self.proxy.log.read_text().splitlines()
                print(*[line for line in log if "reloaded" not in line][-20:], sep="\n")
            await self.check_rest(at_rest)

    def learn_placement(self):
        binary, _, *config = self.proxy.command()
        for name in POOLS:
            options = ["--pool", name, "--replicas", "4", "--json"]
            for line in run(binary, "locate", *config, *options, *KEYS).splitlines():
                found = json.loads(line)
                self.ledger.preferences[name, found["key"]] = found["upstreams"]

    def clients(self, certificate):
        for secure, http2, number in itertools.product([0, 1], [0, 1], range(6)):
            tls = ssl.create_default_context(cafile=certificate) if secure else None
            if tls:
                tls.set_alpn_protocols(["h2" if http2 else "http/1.1"])
            name = f"{self.seed}.{secure}{http2}{number}"
            port = self.proxy.ports[secure]
            yield Client(name, port, tls, http2, self.ledger, self.tasks)

    def is_over(self, until):
        return time.monotonic() > until or self.ledger.violations

    async def cause_faults(self, pool_name, until):
        """One upstream of a pool at a time, and every kind of fault in each round."""
        dice = random.Random(f"{self.seed} {pool_name}")
        while True:
            for fault in dice.sample(FAULTS, len(FAULTS)):
                await asyncio.sleep(dice.uniform(0.5, 1.5))
                if self.is_over(until):
                    return
                name = dice.choice(self.members(pool_name))
                outage = self.ledger.outage(name, fault)
                # A hang is to outlast the proxy's timeouts.
                await self.suffer(
                    name, fault, dice.uniform(2, 4) + 2 * (fault == "hang")
                )
                # Probes that began during the fault may still fail.
                await asyncio.sleep(1)
                await asyncio.to_thread(self.proxy.wait_for_state, name, "up")
                outage.end = time.monotonic()

    async def suffer(self, name, fault, seconds):
        if fault == "removal":
            self.removed.add(name)
            await self.reload()
            self.ledger.absent_since[name] = time.monotonic()
            await asyncio.sleep(seconds)
            del self.ledger.absent_since[name]
            self.removed.remove(name)
            await self.reload()
        else:
            getattr(self.upstreams[name], fault)()
            await asyncio.sleep(seconds)
            await self.upstreams[name].recover()

    async def reload(self):
        async with self.reloading:
            await asyncio.to_thread(self.proxy.reload, self.config())
        self.ledger.counts["reload"] += 1

    async def watch(self, until):
        while not self.is_over(until):
            await self.reload()
            self.samples.append((self.proxy.memory(), self.proxy.descriptors()))
            await asyncio.sleep(1)

    async def notice_stalls(self, until):
        """The upstreams live in this process, so they all hang when it gets no CPU."""
        while not self.is_over(until):
            self.ledger.tick()
            await asyncio.sleep(0.05)

    async def check_rest(self, descriptors_at_start):
        """With clients and upstreams gone, the proxy must hold nothing of theirs."""
        for attempt in range(300):
            metrics = await asyncio.to_thread(self.proxy.admin, "/metrics")
            gauges = GAUGE.findall(metrics)
            busy = [line for line in gauges if float(line.split()[-1])]
            if not busy or (self.ledger.violations and attempt):
                break
            await asyncio.sleep(0.1)
        self.ledger.require(gauges and not busy, "gauges", busy)
        for upstream in self.upstreams.values():
            upstream.crash()
        for _ in range(300):
            if (left := self.proxy.descriptors()) <= descriptors_at_start:
                break
            await asyncio.sleep(0.1)
        detail = f"{left} descriptors at rest, {descriptors_at_start} at the start"
        self.ledger.require(left <= descriptors_at_start, "growth", detail)
        print(detail)

    def check_growth(self):
        """Compares the last third of the run with the middle one. The first is warm-up."""
        third = max(len(self.samples) // 3, 1)
        columns = zip(*self.samples, strict=True)
        for unit, slack, values in zip(
            ["MiB", "descriptors"], [4, 30], columns, strict=True
        ):
            parts = values[:third], values[third:-third] or values, values[-third:]
            first, middle, last = map(statistics.median, parts)
            detail = f"{unit} by thirds: {first:.0f}, {middle:.0f}, {last:.0f}"
            self.ledger.require(last <= middle * 1.1 + slack, "growth", detail)
            print(detail)

    def report(self):
        for what, count in sorted(self.ledger.counts.items()):
            print(f"{count:8} {what}")
        for rule, meaning in RULES.items():
            found = self.ledger.violations.get(rule, [])
            print(f"{'FAILED' if found else 'ok':6} {rule}: {meaning}")
            for detail in found[:3]:
                print(f"         {detail}")
        failed = len(self.ledger.violations)
        print(f"{len(RULES) - failed} passed, {failed} failed")
        return failed


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=45)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        async with asyncio.TaskGroup() as tasks:
            soak = Soak(options.seed, tasks)
            await soak.run(folder, options.seconds)
    soak.check_growth()
    return soak.report()


if __name__ == "__main__":
    sys.exit(1 if asyncio.run(main()) else 0)
