"""Docker and Compose, as the tests use them."""

import http.client
import json
import os
import shutil
import threading
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

from harness import DEADLINE, HOST, eventually, run

IMAGE = os.environ["RINGWAY_IMAGE"]
DEBIAN = os.environ["BACKEND_IMAGE"]
COMPOSE = os.environ["COMPOSE"].split()
SHIPPED = Path(__file__).parents[2] / "docker"
KEYS = [f"user-{n}" for n in range(200)]

# Docker's DNS passes unknown names, such as a stopped backend's, on to the host's resolver.
# This sends them to the container's own loopback instead, where they are refused.
NO_OUTSIDE_DNS = "services: { ringway: { dns: 127.0.0.1, dns_search: . } }\n"


def docker(*arguments):
    return run("docker", *arguments).strip()


class Container(str):
    """A container's id."""

    def inspect(self):
        return json.loads(docker("inspect", self))[0]

    def ip(self):
        (network,) = self.inspect()["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]

    def port(self, inside=8080):
        return int(docker("port", self, inside).rsplit(":", 1)[1])

    def log(self):
        return run("sh", "-c", f"docker logs {self} 2>&1 >/dev/null")

    def wait_healthy(self):
        eventually(
            "the HEALTHCHECK",
            lambda: self.inspect()["State"]["Health"]["Status"] == "healthy",
        )

    def upstreams_up(self):
        status = json.loads(docker("exec", self, "ringway", "status", "--json"))
        upstreams = status["pools"]["api"]["upstreams"]
        return {each["name"] for each in upstreams if each["state"] == "up"}

    def wait_up(self, names):
        """Waits until exactly these upstreams are up."""
        eventually(f"{names} to be up", lambda: self.upstreams_up() == set(names))


class Project:
    """One of the shipped Compose files, run from a copy so that its config can be edited."""

    def __init__(self, scratch, folder):
        shutil.copytree(SHIPPED, scratch / "docker")
        self.folder = scratch / "docker" / folder
        (self.folder / "compose.test.yaml").write_text(NO_OUTSIDE_DNS)
        self.name = f"ringwaytest{uuid.uuid4().hex[:8]}"
        self.network = f"{self.name}_default"

    def compose(self, *arguments):
        files = ["-f", "compose.yaml", "-f", "compose.test.yaml"]
        env = {**os.environ, "RINGWAY_PORT": "0"}
        return run(*COMPOSE, "-p", self.name, *files, *arguments, cwd=self.folder, env=env)

    def containers(self, service):
        """The service's running containers."""
        labels = [f"project={self.name}", f"service={service}"]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return [Container(id) for id in docker("ps", "-q", *filters).split()]

    def __enter__(self):
        try:
            self.compose("up", "-d", "--no-build")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        # pytest shows what was printed only for a test that failed.
        for proxy in self.containers("ringway"):
            print(proxy.log())
        self.compose("down", "--timeout", "1")


@contextmanager
def started(*arguments):
    """`docker run`, for the length of a `with`."""
    container = Container(docker("run", "-d", "--pull=never", *arguments))
    try:
        yield container
    finally:
        print(container.log())
        docker("rm", "-f", container)


def connect(port):
    return http.client.HTTPConnection(HOST, port, timeout=DEADLINE)


def get(connection, key):
    """The host name of the backend that answered."""
    connection.request("GET", "/", headers={"Session-ID": key})
    response = connection.getresponse()
    body = response.read().decode()
    assert response.status == 200, f"{response.status} {body}"
    return body.strip()


def owners(port):
    connection = connect(port)
    try:
        return {key: get(connection, key) for key in KEYS}
    finally:
        connection.close()


def moved(before, after):
    return {key for key in KEYS if before[key] != after[key]}


def keys_of(backend, placement):
    keys = {key for key in KEYS if placement[key] == backend}
    assert keys, f"{backend} owns no key"
    return keys


@contextmanager
def traffic(*ports):
    """Sends GETs, on connections that stay open, throughout a `with`. None may fail."""
    stop, failures, counts = threading.Event(), [], []
    flowing = threading.Barrier(2 * len(ports) + 1)

    def client(port):
        connection, count = connect(port), 0
        deadline = time.monotonic() + 4 * DEADLINE
        flowing.wait()
        try:
            while not stop.wait(0.002) and time.monotonic() < deadline:
                get(connection, KEYS[count % len(KEYS)])
                assert connection.sock, "the proxy closed the connection"
                count += 1
        except (AssertionError, OSError, http.client.HTTPException) as failure:
            failures.append(failure)
        counts.append(count)
        connection.close()

    threads = [threading.Thread(target=client, args=[port]) for port in 2 * ports]
    for thread in threads:
        thread.start()
    flowing.wait()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert not failures, failures
    assert all(counts), counts
