"""Runs `ringway demo`, whose upstreams and traffic several tests borrow."""

import os
import re
import urllib.request

from harness import DEADLINE, HOST, Ringway, eventually


class Demo(Ringway):
    def __init__(self, folder, admin=f"{HOST}:0"):
        self.arguments = ["demo", "--listen", f"{HOST}:0", "--admin", admin]
        self.banner = folder / "banner.txt"
        with self.banner.open("w") as banner:
            super().__init__(folder, "", stdout=banner)

    def command(self):
        return [os.environ["RINGWAY"], *self.arguments]

    def link(self):
        """The status page's address, as printed."""
        pattern = r"Status page\s+(\S+)\n"
        return eventually(
            "the link", lambda: re.search(pattern, self.banner.read_text())
        )[1]

    def switch(self, name, state):
        """Takes an upstream `down`, or brings it `up`."""
        url = f"http://{HOST}:{self.ports[0]}/{state}/{name}"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(url, data=b"", timeout=DEADLINE).close()
        self.wait_for_state(name, state)

    def port_of(self, name):
        return int(self.upstreams()[name]["address"].rsplit(":", 1)[1])
