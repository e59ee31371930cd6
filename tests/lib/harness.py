"""Runs the binary named by $RINGWAY, for the tests that are written in Python."""

import http.client
import json
import os
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

DEADLINE = 60
HOST = "127.0.0.1"
LISTENER = f'[[listeners]]\naddress = "{HOST}:0"\n'
TLS_LISTENER = LISTENER + 'certificates = [{ cert = "site.pem", key = "site.key" }]\n'


class Ringway:
    """A running proxy. Its config gains an admin listener, and no access log."""

    def __init__(self, folder, config, stdout=None):
        self.folder = Path(folder)
        self.config = self.folder / "ringway.toml"
        self.log = self.folder / "ringway.log"
        self.configure(config)
        with self.log.open("w") as log:
            self.process = subprocess.Popen(self.command(), stdout=stdout, stderr=log)
        self.pid = self.process.pid
        try:
            self.wait_for_log(r"\bready\b")
        except BaseException:
            self.kill()
            raise
        *self.ports, self.admin_port = listening(self.log, 2)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        try:
            if not failure:
                self.stop()
        finally:
            self.kill()
        assert "panicked" not in self.log.read_text(), self.log.read_text()

    def command(self):
        return [os.environ["RINGWAY"], "run", "--config", self.config]

    def stop(self):
        if self.process.returncode is None:
            os.kill(self.pid, signal.SIGTERM)
        assert self.process.wait(DEADLINE) == 0, self.log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def configure(self, config):
        draft = self.folder / "draft.toml"
        admin = f'[admin]\naddress = "{HOST}:0"\n'
        draft.write_text(f'{config}\n{admin}[log]\naccess = "off"\n')
        draft.replace(self.config)

    def reload(self, config):
        self.configure(config)
        start = self.log.stat().st_size
        os.kill(self.pid, signal.SIGHUP)
        outcome = self.wait_for_log("reloaded|reload failed", start)
        assert outcome == "reloaded", self.log.read_text()

    def wait_for_log(self, pattern, start=0):
        def search():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(pattern.encode(), self.log.read_bytes()[start:])

        return eventually(f"{pattern} in the log", search)[0].decode()

    def admin(self, path):
        return fetch(self.admin_port, path)[1].decode()

    def upstreams(self):
        """Each upstream's entry in /status, by name."""
        pools = json.loads(self.admin("/status"))["pools"].values()
        return {u["name"]: u for pool in pools for u in pool["upstreams"]}

    def wait_for_state(self, name, state):
        eventually(f"{name} {state}", lambda: self.upstreams()[name]["state"] == state)

    def wait_until(self, condition):
        """Waits for a condition on `upstreams()`."""
        eventually("a condition on /status", lambda: condition(self.upstreams()))

    def memory(self, field="VmRSS"):
        """Resident memory in MiB; VmHWM is its peak."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.search(rf"{field}:\s+(\d+)", status)[1]) / 1024

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.pid}/fd"))


def pool(name, ports, settings='key = "header:Key"'):
    """A pool's table, from upstream names and their ports."""
    entries = (f'{{ name = "{n}", address = "{HOST}:{p}" }}' for n, p in ports.items())
    return f"[pools.{name}]\n{settings}\nupstreams = [{', '.join(entries)}]\n"


def listening(log, count):
    """The ports in a log, the admin listener's last, once there are `count` of them."""

    def ports():
        found = re.findall(r"(admin )?listening address=\S+:(\d+)\s", log.read_text())
        found.sort(key=lambda each: each[0])
        return len(found) >= count and [int(port) for _, port in found]

    return eventually("the listeners", ports)


def reserve_port():
    """A socket that holds a port, so that a server can come and go with SO_REUSEPORT."""
    held = socket.socket()
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    held.bind((HOST, 0))
    return held


def fetch(port, path="/", headers=None):
    """The status and body of a GET on a new connection."""
    connection = http.client.HTTPConnection(HOST, port, timeout=DEADLINE)
    try:
        connection.request("GET", path, headers=headers or {})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def eventually(what, condition):
    deadline = time.monotonic() + DEADLINE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return result


def run(*command, timeout=600, **options):
    """The output of a command that must succeed."""
    command = [str(word) for word in command]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, check=False, **options
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def certify(folder, make_key="ecparam -genkey -name prime256v1"):
    """Writes site.key with an openssl command, and a self-signed site.pem for it."""
    (Path(folder) / "site.key").write_text(run("openssl", *make_key.split()))
    request = (
        "openssl req -x509 -key site.key -out site.pem -subj /CN=localhost -addext "
        f"subjectAltName=DNS:localhost,IP:{HOST} -addext basicConstraints=CA:FALSE"
    )
    run(*request.split(), cwd=folder)
    return Path(folder) / "site.pem"
