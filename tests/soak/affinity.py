"""Sessions on two instances, while their store fails and their pool changes."""

import contextlib
import dataclasses
import itertools
import random
import tempfile
import time

from harness import HOST, Ringway
from logins import Logins, issue, new_id, owner
from stores import FAULTS, Link, Store, fault

# The manual's limit on agreeing, and the time to give up a dead connection and make another.
AGREEMENT, RECONNECTION = 5, 2
MOST_SESSIONS = 120


@dataclasses.dataclass
class Session:
    id: str
    server: str
    # The instances that have no excuse for sending it elsewhere.
    known_to: set


class Affinity:
    """Each round has one fault of the store, and one change to the pool during it."""

    def __init__(self, seed, ledger):
        self.dice, self.ledger = random.Random(f"{seed} affinity"), ledger
        self.sessions, self.names = [], "abc"

    def run(self, folder, is_over):
        with contextlib.ExitStack() as stack:
            self.logins, self.store = Logins(stack), stack.enter_context(Store(folder))
            self.links = [stack.enter_context(Link(self.store.port)) for _ in range(2)]
            self.instances = [
                stack.enter_context(Ringway(tempfile.mkdtemp(dir=folder), self.config(link)))
                for link in self.links
            ]
            # However brief the run, it has every fault.
            for number, kind in enumerate(itertools.cycle(self.dice.sample(FAULTS, len(FAULTS)))):
                if self.ledger.violations or (number >= len(FAULTS) and is_over()):
                    return
                self.round(kind)

    def config(self, link):
        config = self.logins.config(
            f'url = "redis://{HOST}:{link.port}"\ntimeout = "1s"', self.names
        )
        return config.replace("sessions =", 'linger = "24h"\nsessions =')

    def round(self, kind):
        self.ledger.counts[f"store {kind}"] += 1
        self.traffic(0.5, is_store_sound=True)
        with fault(kind, self.store, self.links, delay=0.7):
            self.traffic(0.5)
            sick = self.dice.choice([self.rescale, self.sicken])()
            self.traffic(1, sick)
        if sick:
            self.logins.servers[sick].is_healthy = True
            for instance in self.instances:
                instance.wait_for_state(sick, "up")
        self.traffic(AGREEMENT + RECONNECTION, sick)
        for session in self.sessions:
            first, second = (self.ask(owner, instance, session.id) for instance in self.instances)
            self.ledger.require(first == second, "disagree", (kind, session, first, second))
            self.ledger.require(
                session.server in (first, sick), "session-moved", (kind, session, first)
            )
            session.server, session.known_to = first, set(self.instances)

    def rescale(self):
        """`d` joins, or leaves and lingers. Neither is a cause."""
        self.names = "abcd" if self.names == "abc" else "abc"
        for instance, link in zip(self.instances, self.links, strict=True):
            instance.reload(self.config(link))

    def sicken(self):
        name = self.dice.choice("abc")
        self.logins.servers[name].is_healthy = False
        for instance in self.instances:
            instance.wait_for_state(name, "down")
        return name

    def traffic(self, seconds, sick=None, is_store_sound=False):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            instance = self.dice.choice(self.instances)
            if not self.sessions or self.dice.random() < 0.2:
                key, known_to = new_id(), self.instances if is_store_sound else [instance]
                session = Session(key, self.ask(issue, instance, key), set(known_to))
                if is_store_sound:
                    for each in self.instances:
                        self.use(session, each, sick)
                self.sessions = [*self.sessions[1 - MOST_SESSIONS :], session]
            else:
                self.use(self.dice.choice(self.sessions), instance, sick)
            time.sleep(0.02)

    def use(self, session, instance, sick):
        server = self.ask(owner, instance, session.id)
        has_cause = session.server == sick or instance not in session.known_to
        self.ledger.require(
            server == session.server or has_cause, "session-moved", (session, server)
        )

    def ask(self, request, instance, key):
        self.ledger.counts["session request"] += 1
        try:
            return request(instance, key)
        except (AssertionError, OSError) as failure:
            return self.ledger.require(False, "store-lost", repr(failure))
