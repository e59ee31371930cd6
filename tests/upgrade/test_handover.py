"""What an upgrade keeps."""

import concurrent.futures
import contextlib
import http.client
import json
import os
import signal
import socket
import threading
import time

import pytest
from harness import DEADLINE, HOST, LISTENER, eventually, fetch, reserve_port
from logins import issue, log_in, new_id, owner, owners
from stores import Store


@pytest.fixture(params=["memory", "file", "valkey"])
def store(request, stack, tmp_path):
    if request.param == "valkey":
        return f'url = "redis://{HOST}:{stack.enter_context(Store(tmp_path)).port}"\ntimeout = "2s"'
    return f'file = "{tmp_path}/sessions.bin"' if request.param == "file" else ""


def connect(proxy):
    connection = http.client.HTTPConnection(HOST, proxy.ports[0], timeout=DEADLINE)
    connection.connect()
    return contextlib.closing(connection)


def ask(connection, path, headers):
    """It reconnects when a response has told it to, and never retries."""
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    body = response.read()
    assert response.status == 200, body
    return json.loads(body)["server"]


def tunnel(proxy, key):
    client = socket.create_connection((HOST, proxy.ports[0]), DEADLINE)
    head = f"GET /tunnel HTTP/1.1\r\nHost: a\r\nId: {key}\r\nConnection: upgrade\r\nUpgrade: echo"
    client.sendall(f"{head}\r\n\r\n".encode())
    assert client.recv(4096).startswith(b"HTTP/1.1 101")
    return client


def carries(client):
    with contextlib.suppress(ConnectionError):
        client.sendall(b"x")
        return client.recv(1) == b"x"
    return False


def test_under_load_no_connection_request_or_session_is_lost(store, logins, start):
    proxy, sessions, is_over = start(logins.config(store)), {}, threading.Event()

    def on_new_connections():
        key = new_id()
        sessions[key] = issue(proxy, key)
        assert owner(proxy, key) == sessions[key]

    def on_one_connection(connection):
        key = new_id()
        sessions[key] = ask(connection, "/login", {"Id": new_id(), "Issue": key})
        assert owner(proxy, key) == sessions[key]
        key = new_id()
        sessions[key] = issue(proxy, key)
        assert ask(connection, "/", {"Id": key}) == sessions[key]

    def is_ready():
        assert fetch(proxy.admin_port, "/readyz")[0] == 200

    def repeat(lap, *arguments):
        while not is_over.is_set():
            lap(*arguments)

    with contextlib.ExitStack() as stack:
        threads = stack.enter_context(concurrent.futures.ThreadPoolExecutor(5))
        laps = [[on_new_connections], [on_new_connections], [is_ready]]
        laps += [[on_one_connection, stack.enter_context(connect(proxy))] for _ in range(2)]
        clients = [threads.submit(repeat, *lap) for lap in laps]
        try:
            for upgrade in [proxy.upgrade, proxy.upgrade_by_signal] * 2:
                goal = len(sessions) + 30
                eventually("traffic", lambda goal=goal: len(sessions) > goal)
                assert proxy.exit_status(upgrade()) == 0
        finally:
            is_over.set()
            for client in clients:
                client.result()
    assert owners(proxy, sessions) == sessions
    assert "ERROR" not in proxy.log.read_text()


@pytest.mark.parametrize("upgrades", [1, 2])
def test_an_id_that_the_old_process_learns_is_known_to_the_newest(upgrades, store, logins, start):
    proxy, keys = start(logins.config(store)), [new_id() for _ in range(12)]
    logins.gate.clear()
    with concurrent.futures.ThreadPoolExecutor(len(keys)) as threads:
        try:
            servers = [threads.submit(issue, proxy, key, "/login?slow") for key in keys]
            proxy.wait_until(lambda each: sum(u["in_flight"] for u in each.values()) == len(keys))
            replaced = [proxy.upgrade() for _ in range(upgrades)]
        finally:
            logins.gate.set()
        for key, server in zip(keys, servers, strict=True):
            assert server.result() == owner(proxy, key)
    assert [proxy.exit_status(pid) for pid in replaced] == [0] * upgrades


def test_the_old_process_finds_the_sessions_of_the_new_one(logins, start):
    proxy = start(logins.config("") + '[limits]\nheader_timeout = "5m"\n')
    with contextlib.ExitStack() as stack:
        address = HOST, proxy.ports[0]
        clients = [stack.enter_context(socket.create_connection(address)) for _ in range(12)]
        for client in clients:
            client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n")
        eventually("them", lambda: json.loads(proxy.admin("/status"))["connections"] == 12)
        proxy.upgrade()
        for client, (key, server) in zip(clients, log_in(proxy, 12).items(), strict=True):
            client.sendall(f"Id: {key}\r\n\r\n".encode())
            response = http.client.HTTPResponse(client)
            response.begin()
            assert json.loads(response.read())["server"] == server
            assert response.getheader("Connection") == "close"


def test_a_tunnel_outlasts_shutdown_timeout_and_keeps_its_session_alive(logins, start):
    proxy = start('shutdown_timeout = "100ms"\n' + logins.config("", sessions='idle = "6s"'))
    with contextlib.ExitStack() as stack:
        sessions = {}
        for key in [new_id() for _ in range(12)]:
            sessions[key] = issue(proxy, key)
            client = stack.enter_context(tunnel(proxy, key))
        old = proxy.upgrade()
        time.sleep(8)
        assert carries(client)
        assert owners(proxy, sessions) == sessions
    assert proxy.exit_status(old) == 0


@pytest.mark.parametrize("stopped", ["old", "new"])
def test_stopping_either_process_begins_the_old_one_s_shutdown_timeout(stopped, logins, start):
    proxy = start('shutdown_timeout = "100ms"\n' + logins.config(""))
    with tunnel(proxy, new_id()) as client:
        old = proxy.upgrade()
        os.kill(old if stopped == "old" else proxy.pid, signal.SIGTERM)
        assert proxy.exit_status(old) == 0
        assert not carries(client)
    if stopped == "old":
        assert log_in(proxy)
    else:
        assert proxy.exit_status(proxy.pid) == 0


def test_upstreams_linger_through_an_upgrade(logins, start):
    def config(names):
        return logins.config("", names).replace("sessions =", 'linger = "1h"\nsessions =')

    proxy = start(config("abcd"))
    sessions = log_in(proxy, 60)
    proxy.reload(config("abc"))
    proxy.configure(config("ab"))
    for _ in range(2):
        assert proxy.exit_status(proxy.upgrade()) == 0
        states = {name: upstream["state"] for name, upstream in proxy.upstreams().items()}
        assert states == {"a": "up", "b": "up", "c": "lingering", "d": "lingering"}
        assert owners(proxy, sessions) == sessions
    assert set(log_in(proxy).values()) == set("ab")


def test_the_old_process_does_not_overwrite_the_new_one_s_file(logins, start, tmp_path):
    config = logins.config(f'file = "{tmp_path}/sessions.bin"')
    proxy = start(config)
    sessions = log_in(proxy)
    with tunnel(proxy, new_id()):
        old = proxy.upgrade()
        sessions |= log_in(proxy)
        os.kill(proxy.pid, signal.SIGTERM)
        eventually("the new process to end", lambda: not proxy.is_running(proxy.pid))
    assert proxy.exit_status(old) == 0
    assert owners(start(config), sessions) == sessions


def test_the_new_config_may_change_the_workers_and_the_listeners(logins, start):
    with reserve_port() as held:
        dropped = held.getsockname()[1]
    extra = f'[[listeners]]\naddress = "{HOST}:{dropped}"\n'
    proxy = start("workers = 1\n" + logins.config("").replace(LISTENER, LISTENER + extra))
    sessions = log_in(proxy)
    proxy.configure("workers = 3\n" + logins.config("").replace(LISTENER, LISTENER * 2))
    assert proxy.exit_status(proxy.upgrade()) == 0
    proxy.wait_for_log("ready.*workers=3")
    kept, added = (
        int(each.split(":")[1]) for each in json.loads(proxy.admin("/status"))["listeners"]
    )
    assert kept == proxy.ports[0] and fetch(added)[0] == 200
    assert owners(proxy, sessions) == sessions
    with pytest.raises(ConnectionRefusedError):
        fetch(dropped)


def test_it_runs_what_is_on_disk_now_and_leaks_no_descriptor(logins, start):
    proxy = start(logins.config(""))
    proxy.install(f'touch "$0.ran"; exec {os.environ["RINGWAY"]} "$@"')
    assert proxy.exit_status(proxy.upgrade()) == 0
    assert proxy.program.with_suffix(".ran").exists()
    most = proxy.descriptors()
    for _ in range(5):
        assert proxy.exit_status(proxy.upgrade()) == 0
    eventually("as few descriptors", lambda: proxy.descriptors() <= most)
