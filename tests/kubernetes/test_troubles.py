"""Nothing that befalls the API server empties a pool.

These come last by their file's name, since the controllers are slow to recover from them.
"""

import signal
from contextlib import contextmanager

import pytest
from instance import Proxy
from kubelet import Pod


@pytest.fixture
def proxy(namespace, access, tmp_path):
    """It serves a and b. In the end it must follow a new pod, and have lost none on the way."""
    pods = [Pod("a"), Pod("b")]
    namespace.create_slice("one", [pod.endpoint() for pod in pods])
    with Proxy(tmp_path, access, "api") as proxy:
        proxy.wait_for_pods(*pods)
        proxy.pods = pods
        yield proxy
        add_pod(namespace, proxy, "last")
        proxy.wait_for_pods(*pods)
        proxy.wait_for_recovery()
        assert all(change.startswith(("added", "up")) for change in proxy.changes())


def add_pod(namespace, proxy, name):
    proxy.pods.append(Pod(name))
    namespace.create_slice(name, [proxy.pods[-1].endpoint()])


@contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_a_restart_during_which_the_token_rotates(cluster, namespace, proxy):
    owners = proxy.owners()
    token = namespace.create_account("successor", ["list", "watch"])
    namespace.delete("ServiceAccount", "ringway")
    cluster.kill_api_server()
    try:
        proxy.wait_for_error("cannot reach the API server at 127.0.0.1:6443")
        assert proxy.owners() == owners
    finally:
        cluster.start_api_server()
    proxy.wait_for_error("does not accept our credentials")
    assert proxy.owners() == owners
    (proxy.folder / "token").write_text(token)


def test_a_watch_that_has_expired(cluster, namespace, proxy):
    # A new API server has no history, so the version that ringway resumes from is too old.
    with frozen(proxy.process):
        namespace.create_slice("unseen", [], service="other")
        cluster.stop_api_server()
        cluster.start_api_server()
        add_pod(namespace, proxy, "missed")
    proxy.wait_for_log("the watch has expired")
    proxy.wait_for_pods(*proxy.pods)


def test_an_api_server_that_hangs(cluster, proxy):
    owners = proxy.owners()
    with frozen(cluster.api_server):
        proxy.wait_for_error("cannot reach the API server")
        assert proxy.owners() == owners
