"""ringway before a Service, and what it makes of that."""

import json
import os

from harness import LISTENER, Ringway, eventually, fetch, run

KEYS = 60


class Proxy(Ringway):
    def __init__(self, folder, access, *services, settings='key = "header:Key"'):
        super().__init__(folder, config(access, *services, settings=settings))

    def states(self):
        return {name: each["state"] for name, each in self.upstreams().items()}

    def wait_for(self, states):
        try:
            eventually(states, lambda: self.states() == states)
        except AssertionError as error:
            raise AssertionError(self.states(), self.log.read_text()) from error

    def wait_for_pods(self, *pods):
        self.wait_for({pod.name: "up" for pod in pods})

    def owners(self):
        """The pod that answers each key."""
        responses = [fetch(self.ports[0], "/", {"Key": str(n)}) for n in range(KEYS)]
        assert {status for status, _ in responses} == {200}
        return [body.decode() for _, body in responses]

    def changes(self):
        return [each["summary"] for each in json.loads(self.admin("/status"))["changes"]]

    def errors(self):
        pool = json.loads(self.admin("/status"))["pools"]["api"]
        return [each["error"] for each in pool.get("discovery_errors", [])]

    def wait_for_error(self, *parts):
        """Each part must be in /status, in `ringway status` and in one line of the log."""

        def has_all(text):
            return all(part in text for part in parts)

        eventually(parts, lambda: any(map(has_all, self.errors())))
        eventually("the log", lambda: any(map(has_all, self.log.open())))
        admin = f"127.0.0.1:{self.admin_port}"
        assert has_all(run(os.environ["RINGWAY"], "status", "--admin", admin))

    def wait_for_recovery(self):
        eventually("the error to go", lambda: not self.errors())


def config(access, *services, settings='key = "header:Key"'):
    """`access` is a [kubernetes] table. Health checks alone never change a state."""
    entries = ", ".join(f'{{ discover = "kubernetes:{each}" }}' for each in services)
    pool = f"[pools.api]\nupstreams = [{entries}]\n{settings}\n"
    health = '[pools.api.health]\ninterval = "1h"\ntimeout = "30s"\n'
    return f"workers = 1\n{LISTENER}{access}{pool}{health}"
