"""Replaces pods of a large Service under a steady load. benches/kubernetes runs it."""

import argparse
import http.client
import itertools
import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime
from pathlib import Path

from tests.kubernetes.cluster import HOST, POD_PORT, Cluster, Namespace, endpoint

SLICE_SIZE = 100
CHANGES_PER_SECOND = 10
REQUESTS_PER_SECOND = 500
KEYS = 200
PORT, ADMIN_PORT = 8080, 9901
NGINX = f"""daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{ access_log off; keepalive_requests 1000000;
  server {{ listen {POD_PORT} backlog=4096; return 200 ok; }} }}"""
CONFIG = f"""workers = 1
listeners = [{{ address = "{HOST}:{PORT}" }}]
admin.address = "{HOST}:{ADMIN_PORT}"
log = {{ access = "off", format = "json" }}
[pools.api]
key = "header:Key"
upstreams = [{{ discover = "kubernetes:api" }}]
"""


class Service:
    """Slices whose pods are replaced one at a time."""

    def __init__(self, namespace: Namespace, name: str, size: int) -> None:
        self.namespace, self.name = namespace, name
        self.numbers = itertools.count()
        self.slices = [
            [self.new_pod() for _ in range(SLICE_SIZE)]
            for _ in range(size // SLICE_SIZE)
        ]
        for index, endpoints in enumerate(self.slices):
            namespace.create_slice(f"{name}-{index}", endpoints, service=name)
        # When the API server was asked to add each pod.
        self.added: dict[str, float] = {}

    def new_pod(self) -> dict[str, object]:
        number = next(self.numbers)
        ip = f"10.77.{number // 250}.{number % 250 + 1}"
        return endpoint(f"pod-{number:05}", ip, ready=True)

    def replace_pod(self) -> None:
        index = len(self.added) % len(self.slices)
        endpoints = self.slices[index] = [*self.slices[index][1:], self.new_pod()]
        self.added[f"pod-{len(self.slices) * SLICE_SIZE + len(self.added):05}"] = time.time()
        self.namespace.patch("EndpointSlice", f"{self.name}-{index}", endpoints=endpoints)

    def names(self) -> set[str]:
        slices = self.namespace.get("EndpointSlice")["items"]
        ours = (s for s in slices if s["metadata"]["name"].startswith(self.name))
        return {each["targetRef"]["name"] for s in ours for each in s["endpoints"]}


def ticks(rate: int, seconds: int) -> Iterator[int]:
    start = time.monotonic()
    for tick in range(rate * seconds):
        time.sleep(max(0, start + tick / rate - time.monotonic()))
        yield tick


def load(seconds: int) -> list[float]:
    """Each request's latency in milliseconds. None may fail."""
    connection, latencies = http.client.HTTPConnection(HOST, PORT, timeout=30), []
    for tick in ticks(REQUESTS_PER_SECOND, seconds):
        began = time.perf_counter()
        connection.request("GET", "/", headers={"Key": str(tick % KEYS)})
        response = connection.getresponse()
        assert (response.status, response.read()) == (200, b"ok")
        latencies.append((time.perf_counter() - began) * 1000)
    return latencies


def resident_mib(pid: int) -> int:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") >> 20


def spread(values: list[float]) -> str:
    cuts = statistics.quantiles(values, n=100, method="inclusive")
    return f"median {cuts[49]:.2f}, p99 {cuts[98]:.2f}, most {max(values):.2f}"


def churn(title: str, service: Service, seconds: int, pid: int) -> None:
    memory = []
    with ProcessPoolExecutor(1) as processes:
        latencies = processes.submit(load, seconds)
        for tick in ticks(CHANGES_PER_SECOND, seconds):
            service.replace_pod()
            if tick % CHANGES_PER_SECOND == 0:
                memory.append(resident_mib(pid))
        peaks = [max(memory[at : at + 5]) for at in range(0, seconds, 5)]
        print(f"{title}\n  {len(latencies.result())} requests, none failed")
        print(f"  latency in ms: {spread(latencies.result())}")
        print(f"  resident MiB, the most in each 5 s: {peaks}")


def delays(log: Path, service: Service) -> list[float]:
    """For each new snapshot, how long its oldest change waited until it was logged."""
    found = []
    for line in map(json.loads, log.read_text().splitlines()):
        if oldest := re.match(r"added (pod-\d+)", line.get("change", "")):
            logged = datetime.fromisoformat(line["time"]).timestamp()
            found.append(logged - service.added[oldest[1]])
    return found


def wait_for_pods(service: Service) -> None:
    expected = service.names()
    for _ in ticks(1, 120):
        admin = http.client.HTTPConnection(HOST, ADMIN_PORT, timeout=30)
        try:
            admin.request("GET", "/status")
        except ConnectionRefusedError:
            continue
        upstreams = json.load(admin.getresponse())["pools"]["api"]["upstreams"]
        if {each["name"] for each in upstreams if each["state"] == "up"} == expected:
            return
    raise SystemExit("ringway's upstreams are not the Service's pods")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--endpoints", type=int, default=5000)
    parser.add_argument("--seconds", type=int, default=35)
    arguments = parser.parse_args()

    # The namespaces that this runs in take the servers and the folder with them.
    folder = Path(tempfile.mkdtemp())
    namespace = Namespace(Cluster(folder))
    followed = Service(namespace, "api", arguments.endpoints)
    other = Service(namespace, "other", SLICE_SIZE)
    token = namespace.create_account("ringway", ["list", "watch"])
    (folder / "ringway.toml").write_text(CONFIG + namespace.kubeconfig(folder, token))
    (folder / "nginx.conf").write_text(NGINX)
    subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf"])
    log = folder / "ringway.log"
    with log.open("w") as file:
        proxy = subprocess.Popen([os.environ["RINGWAY"], "run"], cwd=folder, stderr=file)
    wait_for_pods(followed)

    # The API server competes for the same cores, so the baseline keeps it as busy.
    churn("While another Service changes", other, 10, proxy.pid)
    churn("While the followed Service changes", followed, arguments.seconds, proxy.pid)
    wait_for_pods(followed)
    print(f"  seconds from a write to routing: {spread(delays(log, followed))}")


if __name__ == "__main__":
    main()
