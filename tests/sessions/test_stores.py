"""Each kind of store, and each way in which one fails."""

import time

import pytest
from harness import HOST, certify, eventually
from logins import ID_MARK, Logins, log_in, owners
from stores import FAULTS, Link, Store, fault, hold_port

PASSWORD = "secret pass@word"
LOGIN = ":secret%20pass%40word@"
CONNECTED = "connected to the session store"


@pytest.fixture
def logins(stack):
    return Logins(stack)


def check_shared(first, second):
    """Each finds the other's sessions at once. Returns them."""
    sessions = {}
    for issuer, other in (first, second), (second, first):
        new = log_in(issuer)
        assert owners(other, new) == new
        sessions |= new
    return sessions


def check_no_secret(*instances):
    for instance in instances:
        shown = [instance.log.read_text(), *map(instance.admin, ["/status", "/metrics", "/"])]
        for secret in ID_MARK, "secret pass", "secret%20pass":
            assert not any(secret in text for text in shown)


def wait_connected(instances, times):
    eventually(
        "reconnection",
        lambda: all(each.log.read_text().count(CONNECTED) >= times for each in instances),
    )


@pytest.mark.parametrize("program", ["valkey", "redis"])
@pytest.mark.parametrize("tls", [False, True])
def test_a_password_a_database_and_tls(program, tls, logins, start, stack, tmp_path):
    ca = certify(tmp_path) if tls else None
    store = stack.enter_context(Store(tmp_path, program, password=PASSWORD, tls=ca))
    settings = f'url = "redis{"s" * tls}://{LOGIN}{HOST}:{store.port}/3"\ntimeout = "2s"\n'
    instances = [start(logins.config(settings + f'ca = "{ca}"' * tls)) for _ in range(2)]
    wait_connected(instances, 1)
    check_shared(*instances)
    assert store.ask("INFO", "keyspace").split()[-1].startswith("db3:")
    check_no_secret(*instances)


def test_the_documented_permissions_are_enough(logins, start, stack, tmp_path, pytestconfig):
    page = (pytestconfig.rootpath / "docs/reference/session-store.md").read_text().splitlines()
    (rule,) = [line for line in page if line.startswith("user ringway ")]
    store = stack.enter_context(Store(tmp_path, "redis", rule))
    settings = f'url = "redis://ringway:PASSWORD@{HOST}:{store.port}/1"\ntimeout = "2s"'
    first, second = (start(logins.config(settings)) for _ in range(2))
    sessions = check_shared(first, second)
    logins.servers["a"].is_healthy = False
    first.wait_for_state("a", "down")
    owners(first, sessions)
    assert store.ask("ACL", "LOG") == ""


@pytest.mark.parametrize("mistake", ["password", "certificate"])
def test_a_store_that_cannot_be_trusted_or_entered_is_reported(
    mistake, logins, start, stack, tmp_path
):
    ca = certify(tmp_path)
    store = stack.enter_context(
        Store(tmp_path, "redis", password=PASSWORD + "2" * (mistake == "password"), tls=ca)
    )
    settings = f'url = "rediss://{LOGIN}{HOST}:{store.port}"\n' + f'ca = "{ca}"' * (
        mistake == "password"
    )
    instance = start(logins.config(settings))
    instance.wait_for_log(f"(?i)the session store is down.*{mistake}")
    sessions = log_in(instance)
    assert owners(instance, sessions) == sessions
    check_no_secret(instance)


@pytest.mark.parametrize("program", ["valkey", "redis"])
def test_sentinel_through_a_failover(program, logins, start, stack, tmp_path):
    def server(settings, password=PASSWORD, **options):
        return stack.enter_context(Store(tmp_path, program, settings, password, **options))

    primary = server("repl-diskless-sync-delay 0")
    replica = server(f"replicaof {HOST} {primary.port}")
    eventually("replication", lambda: "link_status:up" in replica.ask("INFO", "replication"))
    watch = (
        f'sentinel monitor main {HOST} {primary.port} 1\nsentinel auth-pass main "{PASSWORD}"\n'
        "sentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000"
    )
    sentinel = server(watch, "secret pass of sentinels", mode=["--sentinel"])
    eventually(
        "the sentinel", lambda: str(replica.port) in sentinel.ask("SENTINEL", "replicas", "main")
    )
    absent = stack.enter_context(hold_port()).getsockname()[1]
    urls = [f"redis://{LOGIN}{HOST}:{port}" for port in (absent, sentinel.port)]
    config = logins.config(
        f'url = {urls}\nsentinel = "main"\nsentinel_password = "secret pass of sentinels"\ntimeout = "2s"'
    )
    instances = [start(config), start(config)]
    sessions = check_shared(*instances)

    primary.kill()
    sessions |= log_in(instances[0])
    wait_connected(instances, 2)
    eventually("the write-back", lambda: len(replica.sessions()) == 2 * len(sessions))
    sessions |= check_shared(*instances)
    assert owners(start(config), sessions) == sessions
    check_no_secret(*instances)


@pytest.mark.parametrize(("program", "tls"), [("valkey", False), ("redis", True)])
def test_a_cluster_that_loses_a_shard(program, tls, logins, start, stack, tmp_path):
    ca, nodes = certify(tmp_path) if tls else None, []
    for _ in range(3):
        bus = stack.enter_context(hold_port()).getsockname()[1]
        settings = f"cluster-enabled yes\ncluster-port {bus}"
        nodes.append(stack.enter_context(Store(tmp_path, program, settings, PASSWORD, ca)))
        node, first = nodes[-1], 5462 * (len(nodes) - 1)
        node.ask("CLUSTER", "ADDSLOTSRANGE", first, min(first + 5461, 16383))
        nodes[0].ask("CLUSTER", "MEET", HOST, node.port, bus)
    eventually(
        "the cluster", lambda: all("state:ok" in node.ask("CLUSTER", "INFO") for node in nodes)
    )
    url = f"redis{'s' * tls}://{LOGIN}{HOST}:{nodes[0].port}"
    config = logins.config(
        f'url = "{url}"\ncluster = true\ntimeout = "2s"\n' + f'ca = "{ca}"' * tls
    )
    instances = [start(config), start(config)]
    wait_connected(instances, 1)
    sessions = check_shared(*instances)
    assert all(node.sessions() for node in nodes)

    def is_whole():
        return sum(len(node.sessions()) for node in nodes) == 2 * len(sessions)

    for node in nodes:
        node.ask("FLUSHALL")
        eventually("the write-back", is_whole)
    nodes[1].kill()
    sessions |= log_in(instances[0])
    nodes[1].start()
    eventually("the write-back", is_whole)
    assert owners(start(config), sessions) == sessions
    check_no_secret(*instances)


@pytest.mark.parametrize("kind", FAULTS)
def test_a_failing_store_fails_no_request_and_instances_agree_afterwards(
    kind, logins, start, stack, tmp_path
):
    store = stack.enter_context(Store(tmp_path))
    links = [stack.enter_context(Link(store.port)) for _ in range(2)]
    configs = [
        logins.config(f'url = "redis://{HOST}:{link.port}"\ntimeout = "500ms"') for link in links
    ]
    first, second = map(start, configs)
    sessions = check_shared(first, second)
    unshared = log_in(first)
    with fault(kind, store, links, delay=0.4):
        began = time.monotonic()
        assert owners(first, sessions) == owners(second, sessions) == sessions
        meanwhile = log_in(first) | log_in(second) | unshared
        # Each may have to guess at the other's sessions, and the guesses must not last.
        for instance in first, second:
            owners(instance, meanwhile)
        # Had each request that needed the store waited out the timeout, this would be over 30 s.
        assert time.monotonic() - began < 20

    sessions |= meanwhile
    eventually("agreement", lambda: owners(first, sessions) == owners(second, sessions) == sessions)
    eventually("the write-back", lambda: len(store.sessions()) == 2 * len(sessions))
    assert owners(start(configs[0]), sessions) == sessions
