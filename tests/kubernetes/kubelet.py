"""Local servers in the place of pods, and what a kubelet would do for them."""

import itertools
import os
import secrets
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cluster import POD_PORT, endpoint

LABELS = {"app.kubernetes.io/name": "api"}
ADDRESSES = (f"10.77.{n // 250}.{n % 250 + 1}" for n in itertools.count())


class Pod(ThreadingHTTPServer):
    """Answers with its name. /login starts a session, and /cart needs one of its own."""

    request_queue_size = 128

    def __init__(self, name, ip=None, port=POD_PORT):
        self.name, self.ip = name, ip or next(ADDRESSES)
        self.address_family = socket.AF_INET6 if ":" in self.ip else socket.AF_INET
        self.sessions, self.connections = set(), set()
        self.terminating = False
        self.served_while_terminating = 0
        super().__init__((self.ip, port), Handler)
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def server_bind(self):
        # The inherited one looks the address up in DNS.
        self.socket.bind(self.server_address)

    def endpoint(self, **conditions):
        return endpoint(self.name, self.ip, **conditions)

    def stop(self):
        self.shutdown()
        self.server_close()
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections.add(self.connection)
        with suppress(OSError):
            super().handle()
        self.server.connections.discard(self.connection)

    def do_GET(self):
        pod = self.server
        lost = self.path == "/cart" and self.headers["Cookie"] not in pod.sessions
        pod.served_while_terminating += pod.terminating and self.path == "/cart"
        self.send_response(401 if lost else 200)
        if self.path == "/login":
            cookie = f"session={secrets.token_hex()}"
            pod.sessions.add(cookie)
            self.send_header("Set-Cookie", cookie)
        self.send_header("Content-Length", len(pod.name))
        self.end_headers()
        self.wfile.write(pod.name.encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass


class Kubelet:
    """Runs a Pod for each of a namespace's pods that has LABELS, and its preStop hook."""

    def __init__(self, namespace):
        self.namespace = namespace
        self.pods = {}
        self.ended = threading.Event()
        self.threads = ThreadPoolExecutor(16)
        self.jobs = [self.threads.submit(self.run)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.ended.set()
        for job in self.jobs:
            job.result()
        for pod in self.running():
            pod.stop()

    def running(self):
        return [pod for pod in list(self.pods.values()) if not pod.terminating]

    def run(self):
        while not self.ended.wait(0.2):
            for item in self.namespace.get("Pod")["items"]:
                metadata = item["metadata"]
                if not LABELS.items() <= metadata["labels"].items():
                    continue
                if not (pod := self.pods.get(metadata["uid"])):
                    pod = self.pods[metadata["uid"]] = Pod(metadata["name"])
                    self.report(pod, ready=True)
                elif "deletionTimestamp" in metadata and not pod.terminating:
                    pod.terminating = True
                    self.jobs.append(self.threads.submit(self.end, pod, item["spec"]))

    def report(self, pod, ready):
        status = {
            "phase": "Running",
            "podIP": pod.ip,
            "podIPs": [{"ip": pod.ip}],
            "conditions": [{"type": "Ready", "status": str(ready)}],
        }
        self.namespace.patch("Pod", f"{pod.name}/status", status=status)

    def end(self, pod, spec):
        (container,) = spec["containers"]
        if hook := container.get("lifecycle", {}).get("preStop"):
            env = os.environ | {"HOSTNAME": pod.name}
            subprocess.run(hook["exec"]["command"], env=env, check=True, timeout=60)
        pod.stop()
        self.report(pod, ready=False)
        self.namespace.delete("Pod", pod.name, gracePeriodSeconds=0)


def create_service(namespace):
    port = {"name": "http", "port": 80, "targetPort": "web"}
    namespace.create("Service", "api", spec={"selector": LABELS, "ports": [port]})


def create_workload(namespace, kind, replicas, container=None, **spec):
    """A Deployment or StatefulSet named `api`, whose pods the Service of that name selects."""
    ports = [{"name": "web", "containerPort": POD_PORT}]
    container = {"name": "api", "image": "none", "ports": ports, **(container or {})}
    template = {
        "metadata": {"labels": LABELS},
        "spec": {"nodeName": "node", "containers": [container]},
    }
    spec |= {"replicas": replicas, "selector": {"matchLabels": LABELS}}
    namespace.create(kind, "api", spec=spec | {"template": template})
