"""Two instances with one config, one store, and a link each to it."""

import contextlib
import math
import tempfile
import threading
import time

from harness import HOST, LISTENER, TLS_LISTENER, certify, eventually
from lineage import Lineage
from stores import Link, Store


class Fleet(contextlib.ExitStack):
    """`steady` is never upgraded, so a leak would show in it. `upgraded` is, all the time.

    Its methods block, and any thread may call them.
    """

    def __init__(self, folder):
        super().__init__()
        self.folder, self.certificate = folder, certify(folder)
        # Reloads, upgrades and waits for health take turns, so each is about the process that serves.
        self.turn = threading.Lock()
        # When each upgrade began and ended.
        self.upgrades = []

    def start(self, tables):
        """`tables()` gives the routes and pools, now and at each reload."""
        self.tables, self.store = tables, self.enter_context(Store(self.folder))
        self.links = [self.enter_context(Link(self.store.port)) for _ in range(2)]
        self.steady, self.upgraded = self.instances = [
            self.enter_context(Lineage(tempfile.mkdtemp(dir=self.folder), self.config(link)))
            for link in self.links
        ]
        self.wait_for_store()

    def config(self, link):
        secure = TLS_LISTENER.replace('"site.', '"../site.') + "http3 = true\n"
        store = f'[store]\nurl = "redis://{HOST}:{link.port}"\ntimeout = "1s"\n'
        return f"workers = 2\n{LISTENER}{secure}{store}{self.tables()}"

    def reload(self):
        with self.turn:
            for instance, link in zip(self.instances, self.links, strict=True):
                instance.reload(self.config(link))

    def upgrade(self):
        """Returns the exit status of the old process, once it has ended."""
        with self.turn:
            self.upgrades.append([time.monotonic(), math.inf])
            old = self.upgraded.upgrade()
            self.upgrades[-1][1] = time.monotonic()
        return self.upgraded.exit_status(old)

    def known_since(self, instance, connected):
        """The process that took a connection at that time has heard all news until this one."""
        starts = (start for start, end in self.upgrades if end >= connected)
        return next(starts, time.monotonic()) if instance is self.upgraded else time.monotonic()

    def wait_for_state(self, name, state):
        def agreed():
            with self.turn:
                return all(each.upstreams()[name]["state"] == state for each in self.instances)

        eventually(f"{name} {state}", agreed)

    def wait_for_store(self):
        def is_up():
            metrics = [instance.admin("/metrics") for instance in self.instances]
            return all('ringway_store_up{kind="redis"} 1' in each for each in metrics)

        eventually("the store", is_up)
