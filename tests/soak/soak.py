"""Mixed traffic under failures, reloads and upgrades. The seed fixes the requests and failures."""

import argparse
import asyncio
import itertools
import json
import random
import re
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import quic
from affinity import Affinity
from backend import Upstream
from client import KEYS, Client
from fleet import Fleet
from harness import pool, run
from ledger import Ledger

POOLS = {"web": "http1", "rpc": "http2"}
FAULTS = ["crash", "hang", "reset", "removal"]
RULES = {
    "wrong-client": "no reply reaches the wrong client",
    "corrupted": "no body is corrupted",
    "silently-cut": "no body is cut without looking cut",
    "post-twice": "no POST runs twice",
    "moved": "a key moves only when a failure or a reload explains it",
    "wrong-pool": "a split sends each key to the pool that `locate` names",
    "lost": "a request fails only when its upstream does, and a crash loses no GET",
    "session-moved": "no session moves without a cause",
    "store-lost": "a store that fails, fails no request",
    "disagree": "instances agree again after their store has failed",
    "upgrade": "each upgrade succeeds, its old process ends, and HTTP/3 comes back",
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
        self.removed, self.samples = set(), []

    def tables(self):
        text = '[[routes]]\npath = "/split"\nsplit = { web = 2, rpc = 1 }\n'
        for name, protocol in POOLS.items():
            members = [n for n in self.members(name) if n not in self.removed]
            settings = (
                f'key = "header:Key"\nprotocol = "{protocol}"\n'
                'response_timeout = "3s"\nstream_timeout = "3s"\n'
                'health = { path = "/", interval = "250ms", timeout = "2s", fall = 2 }'
            )
            text += f'[[routes]]\npath = "/{name}"\npool = "{name}"\n'
            text += pool(name, {n: self.upstreams[n].port for n in members}, settings)
        return text + self.affinity.tables()

    def members(self, pool_name):
        return [name for name in self.upstreams if name.startswith(pool_name)]

    async def run(self, folder, seconds):
        for upstream in self.upstreams.values():
            await upstream.recover()
        with Fleet(folder) as self.fleet:
            self.affinity = Affinity(self.seed, self.fleet, self.ledger)
            await asyncio.to_thread(self.fleet.start, self.tables)
            await asyncio.to_thread(self.learn_placement)
            at_rest = self.fleet.steady.descriptors()
            until = time.monotonic() + seconds
            await asyncio.gather(
                *(client.run(until) for client in self.clients()),
                *(self.cause_faults(name, until) for name in POOLS),
                asyncio.to_thread(self.affinity.run, lambda: self.is_over(until)),
                self.upgrade(until),
                self.watch(until),
                self.notice_stalls(until),
            )
            for instance in self.fleet.instances if self.ledger.violations else []:
                log = instance.log.read_text().splitlines()
                print(*[line for line in log if "reloaded" not in line][-20:], "", sep="\n")
            await self.check_rest(at_rest)

    def learn_placement(self):
        binary, _, *config = self.fleet.steady.command()
        for route in [*POOLS, "split"]:
            place = ["--pool", route] if route in POOLS else ["--route", "1"]
            options = [*place, "--replicas", "4", "--json"]
            for line in run(binary, "locate", *config, *options, *KEYS).splitlines():
                found = json.loads(line)
                self.ledger.preferences[route, found["key"]] = found["upstreams"]

    def clients(self):
        kinds = [*itertools.product([0, 1], [1, 2])] * 3 + [(1, 3)]
        places = itertools.product(self.fleet.instances, kinds)
        for number, (instance, (secure, version)) in enumerate(places):
            name = f"{self.seed}.{number}"
            yield Client(name, self.fleet, instance, secure, version, self.ledger, self.tasks)

    def is_over(self, until):
        return time.monotonic() > until or self.ledger.violations

    async def cause_faults(self, pool_name, until):
        """One upstream of a pool at a time, and every kind of failure in each round."""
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
                # Health checks that began during the failure may still fail.
                await asyncio.sleep(1)
                await asyncio.to_thread(self.fleet.wait_for_state, name, "up")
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
        await asyncio.to_thread(self.fleet.reload)
        self.ledger.counts["reload"] += 1

    async def upgrade(self, until):
        dice = random.Random(f"{self.seed} upgrade")
        while not self.is_over(until):
            await asyncio.sleep(dice.uniform(2, 8))
            self.ledger.counts["upgrade"] += 1
            try:
                assert await asyncio.to_thread(self.fleet.upgrade) == 0, "the old process failed"
                _, port = self.fleet.upgraded.ports
                (await quic.Http3.open(port, self.fleet.certificate)).abort()
            except (AssertionError, OSError) as failure:
                self.ledger.require(False, "upgrade", repr(failure)[:500])

    async def watch(self, until):
        while not self.is_over(until):
            await self.reload()
            self.samples.append((self.fleet.steady.memory(), self.fleet.steady.descriptors()))
            await asyncio.sleep(1)

    async def notice_stalls(self, until):
        """The upstreams live in this process, so they all hang when it gets no CPU."""
        while not self.is_over(until):
            self.ledger.tick()
            await asyncio.sleep(0.05)

    async def check_rest(self, descriptors_at_start):
        """With clients and upstreams gone, the instances must hold nothing of theirs."""
        for instance in self.fleet.instances:
            await self.check_gauges(instance)
        for upstream in self.upstreams.values():
            upstream.crash()
        # A process that took over keeps one more, from its link to the old one.
        for extra, instance in enumerate(self.fleet.instances):
            for _ in range(300):
                if (left := instance.descriptors()) <= descriptors_at_start + extra:
                    break
                await asyncio.sleep(0.1)
            detail = f"{left} descriptors at rest, {descriptors_at_start} at the start"
            self.ledger.require(left <= descriptors_at_start + extra, "growth", detail)
            print(detail)

    async def check_gauges(self, instance):
        # It outlasts the silence that ends an HTTP/3 connection whose last packet was lost.
        for attempt in range(400):
            gauges = GAUGE.findall(await asyncio.to_thread(instance.admin, "/metrics"))
            busy = [line for line in gauges if float(line.split()[-1])]
            if not busy or (self.ledger.violations and attempt):
                break
            await asyncio.sleep(0.1)
        self.ledger.require(gauges and not busy, "gauges", busy)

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
    # The default has too few threads on a small machine, and each job here may block one.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(16))
    with tempfile.TemporaryDirectory() as folder:
        async with asyncio.TaskGroup() as tasks:
            soak = Soak(options.seed, tasks)
            await soak.run(folder, options.seconds)
    soak.check_growth()
    return soak.report()


if __name__ == "__main__":
    sys.exit(1 if asyncio.run(main()) else 0)
