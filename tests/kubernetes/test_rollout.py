"""The real controllers replace pods, and sessions outlast that."""

import http.client
import itertools
import os
import re
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
import yaml
from harness import HOST, eventually
from instance import Proxy
from kubelet import Kubelet, create_service, create_workload

MANUAL = (Path(__file__).parents[2] / "docs/recipes/kubernetes.md").read_text()
CLIENTS = 6
SESSIONS = 'key = "cookie:session"\nsessions = { idle = "5s" }'


@pytest.fixture
def store():
    """The [store] table for a Valkey."""
    command = ["valkey-server", "--bind", HOST, "--save", ""]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as valkey:
        assert any("Ready to accept" in line for line in valkey.stdout)
        yield f'[store]\nurl = "redis://{HOST}:6379/0"\ntimeout = "2s"\n'
        valkey.terminate()


def pre_stop_recipe(admin_port):
    """The `lifecycle` of the manual's container, with this machine's names in it."""
    blocks = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)
    (recipe,) = (block for block in blocks if "ringway wait" in block)
    recipe = recipe.replace("ringway-admin:9901", f"{HOST}:{admin_port}")
    recipe = recipe.replace("ringway wait", f"{os.environ['RINGWAY']} wait")
    (container,) = yaml.safe_load(recipe)["containers"]
    return container["lifecycle"]


def post(port, path, headers):
    """A POST, which the proxy may not send twice."""
    with closing(http.client.HTTPConnection(HOST, port, timeout=30)) as connection:
        connection.request("POST", path, headers=headers)
        response = connection.getresponse()
        assert response.status == 200, (path, response.status, response.read())
        return response


def shop(ports, done):
    """Logs in and uses that session, again and again, at each instance in turn."""
    ports, requests = itertools.cycle(ports), 0
    while not done.is_set():
        cookie = post(next(ports), "/login", {}).headers["Set-Cookie"]
        for _ in range(40):
            post(next(ports), "/cart", {"Cookie": cookie})
            requests += 1
            done.wait(0.05)
    return requests


def test_a_rolling_update_under_load_loses_no_request_and_no_session(
    namespace, access, store, tmp_path_factory
):
    def instance():
        folder = tmp_path_factory.mktemp("instance")
        return Proxy(folder, access + store, "api:http", settings=SESSIONS)

    create_service(namespace)
    with instance() as one, instance() as two, Kubelet(namespace) as kubelet:
        container = {"lifecycle": pre_stop_recipe(one.admin_port)}
        strategy = {"rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}}
        create_workload(namespace, "Deployment", 3, container, strategy=strategy)
        eventually("the pods", lambda: len(kubelet.running()) == 3)
        old = kubelet.running()
        for proxy in one, two:
            proxy.wait_for_pods(*old)

        def is_rolled():
            names = {pod["metadata"]["name"] for pod in namespace.get("Pod")["items"]}
            return len(names) == 3 and not names & {pod.name for pod in old}

        done, ports = threading.Event(), one.ports + two.ports
        with ThreadPoolExecutor(CLIENTS) as threads:
            clients = [threads.submit(shop, ports, done) for _ in range(CLIENTS)]
            try:
                eventually("sessions", lambda: all(pod.sessions for pod in old))
                template = {"metadata": {"annotations": {"version": "2"}}}
                namespace.patch("Deployment", "api", spec={"template": template})
                eventually("the rollout", is_rolled)
                for proxy in one, two:
                    proxy.wait_for_pods(*kubelet.running())
            finally:
                done.set()
        requests = sum(client.result() for client in clients)
        late = sum(pod.served_while_terminating for pod in old)
        print(f"{requests} requests, {late} of them to terminating pods")
        assert late > 0
        assert any(pod.sessions for pod in kubelet.running())


def test_a_stateful_sets_pod_gets_its_keys_back_at_a_new_address(
    namespace, access, tmp_path
):
    create_service(namespace)
    with Proxy(tmp_path, access, "api") as proxy, Kubelet(namespace):
        create_workload(namespace, "StatefulSet", 3, serviceName="api")
        everyone = {f"api-{n}": "up" for n in range(3)}
        proxy.wait_for(everyone)
        owners, address = proxy.owners(), proxy.upstreams()["api-1"]["address"]
        assert set(owners) == set(everyone)

        namespace.delete("Pod", "api-1")
        proxy.wait_until(lambda now: now.get("api-1", {}).get("address", address) != address)
        proxy.wait_for(everyone)
        assert proxy.owners() == owners
