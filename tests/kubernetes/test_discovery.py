"""EndpointSlices are read as the API's reference says, and mistakes are named."""

import os
import socket

import pytest
from cluster import POD_PORT, Namespace, endpoint, slice_rules
from harness import run
from instance import Proxy, config
from kubelet import Pod, create_service


def test_conditions_decide_who_is_a_member_who_drains_and_who_is_down(
    namespace, access, tmp_path
):
    a, b, c, d, unnamed = map(Pod, ["a", "b", "c", "d", "unnamed"])
    endpoints = [
        a.endpoint(),
        b.endpoint(ready=False, serving=True, terminating=True),
        c.endpoint(ready=False),
        d.endpoint(ready=False, serving=False, terminating=True),
        endpoint(None, unnamed.ip, ready=True),
    ]
    namespace.create_slice("one", endpoints)
    with Proxy(tmp_path, access, "api") as proxy:
        states = {"a": "up", "b": "draining", "c": "down", "d": "down"}
        states[f"{unnamed.ip}:{POD_PORT}"] = "up"
        proxy.wait_for(states)
        assert set(proxy.owners()) == {"a", "unnamed"}
        assert "not ready" in proxy.upstreams()["c"]["error"]
        admin = f"--admin=127.0.0.1:{proxy.admin_port}"
        run(os.environ["RINGWAY"], "wait", "d", "--for=drained", "--timeout=0", admin)

        endpoints[0], endpoints[2] = a.endpoint(ready=False), c.endpoint(ready=True)
        namespace.patch("EndpointSlice", "one", endpoints=endpoints)
        proxy.wait_for(states | {"a": "down", "c": "up"})
        assert set(proxy.owners()) == {"c", "unnamed"}


def test_slices_are_joined_and_an_endpoint_may_move_between_them(
    namespace, access, tmp_path
):
    a, b, c, last = Pod("a"), Pod("b"), Pod("c", port=8001), Pod("last")
    namespace.create_slice("one", [a.endpoint(), b.endpoint()])
    ports = [{"name": "metrics", "port": 9000}, {"name": "http", "port": 8001}]
    namespace.create_slice("two", [c.endpoint()], ports=ports)
    namespace.create_slice("stranger", [Pod("x").endpoint()], service="other")
    with Proxy(tmp_path, access, "api:http") as proxy:
        proxy.wait_for_pods(a, b, c)
        assert set(proxy.owners()) == {"a", "b", "c"}
        seen = len(proxy.changes())

        namespace.create_slice("three", [b.endpoint()])
        namespace.patch("EndpointSlice", "one", endpoints=[a.endpoint()])
        namespace.create_slice("four", [last.endpoint()])
        proxy.wait_for_pods(a, b, c, last)
        assert not any("removed" in each for each in proxy.changes())
        assert len(proxy.changes()) > seen

        namespace.delete("EndpointSlice", "two")
        proxy.wait_for_pods(a, b, last)


def test_a_dual_stack_pod_is_one_upstream_with_two_addresses(
    namespace, access, tmp_path
):
    v4, v6 = Pod("over IPv4"), Pod("over IPv6", "fd77::1")
    namespace.create_slice("v4", [endpoint("a", v4.ip)])
    namespace.create_slice("v6", [endpoint("a", v6.ip)], addressType="IPv6")
    with Proxy(tmp_path, access, f"api:{POD_PORT}") as proxy:
        proxy.wait_for({"a": "up"})
        assert set(proxy.owners()) == {v4.name}
        v4.stop()
        assert set(proxy.owners()) == {v6.name}


def test_pods_of_one_name_in_two_namespaces_are_two_upstreams(cluster, tmp_path):
    here, there = Namespace(cluster), Namespace(cluster)
    for namespace in here, there:
        namespace.create_slice("one", [endpoint("api-0", Pod(namespace.name).ip)])
    access = here.kubeconfig(tmp_path, cluster.token)
    with Proxy(tmp_path, access, "api", f"{there.name}/api") as proxy:
        proxy.wait_for({"api-0": "up", f"{there.name}/api/api-0": "up"})
        assert set(proxy.owners()) == {here.name, there.name}


def test_an_endpoint_that_leaves_while_it_serves_lingers(namespace, access, tmp_path):
    a, b = Pod("a"), Pod("b")
    namespace.create_slice("one", [a.endpoint(), b.endpoint()])
    with Proxy(tmp_path, access, "api", settings='linger = "1h"') as proxy:
        proxy.wait_for_pods(a, b)
        namespace.patch("EndpointSlice", "one", endpoints=[a.endpoint()])
        proxy.wait_for({"a": "up", "b": "lingering"})


def test_a_reload_takes_up_another_kubeconfig(cluster, tmp_path):
    first, second, pods = Namespace(cluster), Namespace(cluster), [Pod("a"), Pod("b")]
    first.create_slice("one", [pods[0].endpoint()])
    second.create_slice("one", [pods[1].endpoint()])
    # With a final newline, as `echo` leaves it.
    access = [each.kubeconfig(tmp_path, cluster.token + "\n") for each in (first, second)]
    with Proxy(tmp_path, access[0], "api") as proxy:
        proxy.wait_for_pods(pods[0])
        proxy.reload(config(access[1], "api"))
        proxy.wait_for_pods(pods[1])


@pytest.mark.parametrize(("verbs", "missing"), [(["get"], "list"), (["list"], "watch")])
def test_a_missing_permission_is_named(namespace, tmp_path, verbs, missing):
    pod = Pod("a")
    namespace.create_slice("one", [pod.endpoint()])
    access = namespace.kubeconfig(tmp_path, namespace.create_account("weak", verbs))
    with Proxy(tmp_path, access, "api") as proxy:
        fix = f"Role in namespace `{namespace.name}` that allows `list` and `watch`"
        proxy.wait_for_error(f"cannot {missing}", f"{namespace.name}:weak", fix)
        namespace.patch("Role", "weak", rules=slice_rules(["list", "watch"]))
        proxy.wait_for_recovery()
        proxy.wait_for_pods(pod)


def test_a_missing_service_is_named_and_one_with_no_pods_is_no_error(
    namespace, access, tmp_path
):
    with Proxy(tmp_path, access, "api:http") as proxy:
        proxy.wait_for_error(f"no Service `{namespace.name}/api`", "create it")
        create_service(namespace)
        proxy.wait_for_recovery()
        assert proxy.states() == {}


def test_a_missing_port_is_named_and_empties_no_pool(namespace, access, tmp_path):
    pod = Pod("a")
    namespace.create_slice("one", [pod.endpoint()])
    with Proxy(tmp_path, access, "api:80") as proxy:
        proxy.wait_for_error("no port 80 on its pods", f"http ({POD_PORT})")
        proxy.reload(config(access, "api"))
        proxy.wait_for_pods(pod)

        ports = [{"name": "http", "port": POD_PORT}, {"name": "metrics", "port": 9}]
        namespace.patch("EndpointSlice", "one", ports=ports)
        proxy.wait_for_error("has several ports", "metrics (9)")
        assert set(proxy.owners()) == {"a"}


def test_bad_credentials_are_named_and_never_shown(namespace, tmp_path):
    access = namespace.kubeconfig(tmp_path, "s3cret")
    with Proxy(tmp_path, access, "api") as proxy:
        proxy.wait_for_error("does not accept our credentials")
        (tmp_path / f"{namespace.name}.json").write_text("users: {token: s3cret")
        proxy.wait_for_error("not a valid kubeconfig")
        proxy.reload(config("", "api"))
        proxy.wait_for_error("no service account", "automountServiceAccountToken")
    assert "s3cret" not in proxy.log.read_text()


def test_check_contacts_nothing(namespace, access, tmp_path):
    kubeconfig = tmp_path / f"{namespace.name}.json"
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        kubeconfig.write_text(kubeconfig.read_text().replace(":6443", f":{port}"))
        (tmp_path / "ringway.toml").write_text(config(access, "api"))
        assert "1 Kubernetes service" in run(os.environ["RINGWAY"], "check", cwd=tmp_path)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
