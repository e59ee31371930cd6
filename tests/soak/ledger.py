"""What clients and upstreams saw, and the rules that it must obey."""

import collections
import contextlib
import dataclasses
import hashlib
import math
import random
import time

from wire import BREACHES

# In seconds: a pause of this process that may have cost a health check, and the time to get over it.
STALL, RECOVERY = 0.4, 3


def content(label, size):
    """The body that belongs to one request's upload or reply, and to no other."""
    return random.Random(label).randbytes(size)


def checksum(data):
    return hashlib.sha256(data).hexdigest()


@dataclasses.dataclass
class Call:
    """One request. Upstreams add to `visits` and `answered`."""

    id: str
    kind: str
    route: str
    key: str
    # When it began, or when the process that has its connection was replaced.
    start: float
    visits: list = dataclasses.field(default_factory=list)
    answered: bool = False


@dataclasses.dataclass
class Outage:
    """A time in which an upstream may fail, or be passed over."""

    upstream: str
    kind: str
    start: float = dataclasses.field(default_factory=time.monotonic)
    end: float = math.inf


class Ledger:
    def __init__(self):
        self.calls = {}
        self.posts = collections.Counter()
        self.outages = []
        self.last_tick, self.stalled_until = math.inf, 0
        self.absent_since = {}
        self.preferences = {}
        self.counts = collections.Counter()
        self.violations = collections.defaultdict(list)

    def require(self, holds, rule, detail):
        if not holds:
            self.violations[rule].append(str(detail))
        return holds

    @contextlib.contextmanager
    def protocol(self):
        try:
            yield
        except BREACHES as breach:
            self.require(False, "protocol", repr(breach))

    def outage(self, upstream, kind):
        self.counts[kind] += 1
        self.outages.append(Outage(upstream, kind))
        return self.outages[-1]

    def tick(self):
        now = time.monotonic()
        if now - self.last_tick > STALL:
            self.counts["stall of the test itself"] += 1
            self.stalled_until = now + RECOVERY
        self.last_tick = now

    def visit(self, upstream, head):
        """An upstream received a request's head."""
        if head[":method"] == "POST":
            self.posts[head["id"]] += 1
            self.require(self.posts[head["id"]] == 1, "post-twice", head)
        if call := self.calls.get(head["id"]):
            call.visits.append(upstream)
            order = self.preferences[call.route, call.key]
            if not self.require(upstream in order, "wrong-pool", call):
                return call
            passed_over = order[: order.index(upstream)]
            explained = all(self._troubles(name, call) for name in passed_over)
            absent = self.absent_since.get(upstream, math.inf) < call.start
            self.require(explained and not absent, "moved", call)
        return call

    def body(self, call, received, expected, complete):
        """A body is whole, or else it is a beginning that looks cut."""
        if self.require(expected.startswith(received), "corrupted", call):
            whole = len(received) == len(expected)
            self.require(whole or not complete, "silently-cut", call)

    def failure(self, call, how):
        """A request did not succeed: a failure of its upstream must explain that."""
        self.counts["failed in an outage"] += 1
        order = self.preferences[call.route, call.key]
        suspects = call.visits or order[:2]
        faults = {kind for name in suspects for kind in self._troubles(name, call)}
        faults.discard("removal")
        if call.kind != "upload" and not call.answered:
            faults.discard("crash")  # It should have been tried again.
        self.require(faults, "lost", f"{how}: {call}")

    def _troubles(self, upstream, call):
        self.tick()
        if self.stalled_until >= call.start:
            return ["stall"]
        return [
            outage.kind
            for outage in self.outages
            if outage.upstream == upstream and outage.end >= call.start
        ]
