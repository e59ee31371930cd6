"""Sessions behind a split, while their store fails and their pools change."""

import asyncio
import dataclasses
import itertools
import json
import random
import time

import quic
from harness import fetch, pool
from logins import Logins, new_id
from stores import FAULTS, fault
from wire import Cut, Refused

# The manual's limit on agreeing, and the time to give up a dead connection and make another.
AGREEMENT, RECONNECTION = 5, 2
MOST_SESSIONS = 120
CANARY = "ef"


@dataclasses.dataclass
class Session:
    id: str
    server: str
    # The instances that have no excuse for sending it elsewhere.
    known_to: set


class Affinity:
    """Each round has one failure of the store, and one change to the pools during it."""

    def __init__(self, seed, fleet, ledger):
        self.dice, self.ledger = random.Random(f"{seed} affinity"), ledger
        self.fleet, self.servers = fleet, Logins(fleet, "abcd" + CANARY).servers
        self.sessions, self.names, self.canary_share = [], "abc", 30

    def run(self, is_over):
        self.instances = self.fleet.instances
        changes = itertools.cycle([self.rescale, self.sicken, self.resplit, self.sicken, self.rescale])
        # However brief the run, it has every failure.
        for number, kind in enumerate(itertools.cycle(self.dice.sample(FAULTS, len(FAULTS)))):
            if self.ledger.violations or (number >= len(FAULTS) and is_over()):
                return
            self.round(kind, next(changes))

    def tables(self):
        settings = (
            'key = ["header:Id", "ip"]\nlinger = "24h"\nsessions = { learn = ["json:id"] }\n'
            'health = { path = "/health", interval = "200ms", timeout = "30s", fall = 1, rise = 1 }'
        )
        text = f"[[routes]]\nsplit = {{ stable = 70, canary = {self.canary_share} }}\n"
        for name, members in {"stable": self.names, "canary": CANARY}.items():
            text += pool(name, {n: self.servers[n].server_port for n in members}, settings)
        return text

    def round(self, kind, change):
        self.ledger.counts[f"store {kind}"] += 1
        self.traffic(0.5, is_store_sound=True)
        with fault(kind, self.fleet.store, self.fleet.links, delay=0.7):
            self.traffic(0.5)
            sick = change()
            self.traffic(1, sick)
        if sick:
            self.servers[sick].is_healthy = True
            self.fleet.wait_for_state(sick, "up")
        self.traffic(AGREEMENT + RECONNECTION, sick)
        for session in self.sessions:
            first, second = (self.ask(instance, session.id) for instance in self.instances)
            self.ledger.require(first == second, "disagree", (kind, session, first, second))
            self.ledger.require(
                session.server in (first, sick), "session-moved", (kind, session, first)
            )
            session.server, session.known_to = first, set(self.instances)

    def rescale(self):
        """`d` joins, or leaves and lingers. Neither is a cause."""
        self.names = "abcd" if self.names == "abc" else "abc"
        self.fleet.reload()

    def resplit(self):
        """Nor is another share, even of nothing."""
        self.canary_share = self.dice.choice([s for s in (0, 30, 200) if s != self.canary_share])
        self.fleet.reload()

    def sicken(self):
        name = self.dice.choice("abc")
        self.servers[name].is_healthy = False
        self.fleet.wait_for_state(name, "down")
        return name

    def traffic(self, seconds, sick=None, is_store_sound=False):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            instance = self.dice.choice(self.instances)
            if not self.sessions or self.dice.random() < 0.2:
                key, known_to = new_id(), self.instances if is_store_sound else [instance]
                session = Session(key, self.ask(instance, new_id(), issue=key), set(known_to))
                if not session.server:
                    return
                if is_store_sound:
                    for each in self.instances:
                        self.use(session, each, sick)
                self.sessions = [*self.sessions[1 - MOST_SESSIONS :], session]
            else:
                self.use(self.dice.choice(self.sessions), instance, sick)
            time.sleep(0.02)

    def use(self, session, instance, sick):
        server = self.ask(instance, session.id)
        has_cause = session.server == sick or instance not in session.known_to
        self.ledger.require(
            server == session.server or has_cause, "session-moved", (session, server)
        )
        # A known limit: claims to a session are compared only within a pool, so an instance that
        # has guessed the other pool keeps to it.
        is_stranded = server and (server in CANARY) != (session.server in CANARY)
        if is_stranded and instance not in session.known_to:
            self.ledger.counts["session stranded in the other pool"] += 1
            self.sessions.remove(session)

    def ask(self, instance, key, issue=None):
        """The server that answers."""
        self.ledger.counts["session request"] += 1
        request = ("/login", {"id": key, "issue": issue}) if issue else ("/", {"id": key})
        try:
            status, body = self.fetch(instance, *request)
            assert status == 200, body
            return json.loads(body)["server"]
        except (AssertionError, OSError, Cut) as failure:
            return self.ledger.require(False, "store-lost", repr(failure))

    def fetch(self, instance, *request):
        if self.dice.random() < 0.1:
            try:
                answer = asyncio.run(quic.fetch(instance.ports[1], self.fleet.certificate, *request))
                self.ledger.counts["session request, over Http3"] += 1
                return answer
            except (ConnectionError, Refused):
                if instance is self.fleet.steady:
                    raise
        return fetch(instance.ports[0], *request)
