"""What instances that share a working store promise."""

import concurrent.futures
import os
import re
import subprocess
import time

import pytest
from harness import HOST, eventually
from logins import ID_MARK, Logins, ask, issue, log_in, new_id, owner, owners
from stores import Store

AGREEMENT = 5


class Deployment:
    def __init__(self, stack, start, folder):
        self.store, self.logins = stack.enter_context(Store(folder)), Logins(stack)
        self.start = lambda *names, **options: start(self.config(*names, **options))

    def config(self, *names, store="", **options):
        settings = f'url = "redis://{HOST}:{self.store.port}"\ntimeout = "2s"\n{store}'
        return self.logins.config(settings, *names, **options)

    def commands(self, name):
        found = re.search(rf"cmdstat_{name}:calls=(\d+)", self.store.ask("INFO", "commandstats"))
        return int(found[1]) if found else 0


@pytest.fixture
def site(stack, start, tmp_path):
    return Deployment(stack, start, tmp_path)


def test_the_first_to_place_a_key_decides_for_all(site):
    # Their rings disagree on every key.
    def drained(name):
        return site.config("ab").replace(f'name = "{name}",', f'name = "{name}", drain = true,')

    instances = [site.start("ab"), site.start("ab")]
    for instance, name in zip(instances, "ab", strict=True):
        instance.reload(drained(name))
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        for key in [new_id() for _ in range(50)]:
            assert len(set(threads.map(owner, instances * 2, [key] * 4))) == 1


def test_a_known_key_costs_no_round_trip(site):
    instance = site.start()
    sessions = log_in(instance)
    time.sleep(0.5)
    before = [site.commands(name) for name in ("set", "get", "pexpire")]
    for _ in range(5):
        assert owners(instance, sessions) == sessions
    assert [site.commands(name) for name in ("set", "get", "pexpire")] == before


def test_instances_agree_within_5_seconds_of_a_move(site):
    first, second = site.start(), site.start()
    sessions = log_in(first, 40)
    assert owners(second, sessions) == sessions
    site.logins.servers["a"].is_healthy = False
    first.wait_for_state("a", "down")
    moved = owners(first, sessions)
    deadline = time.monotonic() + AGREEMENT
    assert "a" in sessions.values() and "a" not in moved.values()
    site.logins.servers["a"].is_healthy = True
    for instance in first, second:
        instance.wait_for_state("a", "up")
    time.sleep(max(0, deadline - time.monotonic()))
    assert owners(second, sessions) == owners(first, sessions) == moved


def test_a_header_moves_a_session_that_only_the_store_knows_and_a_body_does_not(site):
    first, second = site.start(), site.start()
    quoted, reissued = log_in(first), log_in(first)
    for key in quoted:
        issue(second, key, "/page")
    assert owners(second, quoted) == owners(first, quoted) == quoted
    moved = {key: issue(second, key) for key in reissued}
    assert owners(second, moved) == moved != reissued
    eventually("agreement", lambda: owners(first, moved) == moved)


def test_an_address_is_dropped_for_every_instance(site):
    first, second = site.start(), site.start()
    assert ask(first, "/", {}) == ask(second, "/", {})
    ask(first, "/login", {"Issue": new_id()})
    second.wait_until(lambda upstreams: not any(u["sessions"] for u in upstreams.values()))
    assert len(site.store.sessions()) == 1


def test_an_instance_that_reloads_late_moves_no_session(site):
    early, late = site.start("abcd"), site.start("abcd")
    # It has seen `d` leave, so only the other's word can tell it that `d` is back.
    late.reload(site.config("abc"))
    sessions = log_in(early, 40)
    assert "d" in sessions.values()
    for _ in range(2):
        assert "d" not in owners(late, sessions).values()
        time.sleep(AGREEMENT - 1)
    late.reload(site.config("abcd"))
    assert owners(late, sessions) == owners(early, sessions) == sessions


def test_sessions_move_for_good_once_every_instance_has_dropped_their_upstream(site):
    instances = [site.start(), site.start()]
    sessions = log_in(instances[0], 40)
    for instance in instances:
        instance.reload(site.config("bc"))

    def moved_away():
        owners(instances[0], sessions)
        values = site.store.ask("MGET", *site.store.sessions()).splitlines()
        return sum(re.fullmatch(r"1 2147483649 [bc]", value) is not None for value in values)

    eventually("the moves", lambda: moved_away() == list(sessions.values()).count("a"))
    for instance in instances:
        instance.reload(site.config("abc"))
        assert "a" not in owners(instance, sessions).values()


def test_use_on_one_instance_keeps_a_session_for_all_and_idle_ones_expire(site):
    first, second = (site.start(sessions='idle = "4s"') for _ in range(2))
    used = log_in(first, 10)
    log_in(first, 10)

    def only_those_are_left():
        assert owners(first, used) == used
        return len(site.store.sessions()) == len(used)

    eventually("the idle ones to expire", only_those_are_left)
    assert owners(second, used) == used
    eventually("all to expire", lambda: not site.store.sessions())


def test_drained_speaks_for_every_instance_even_one_that_has_stopped(site):
    def wait(instance, timeout):
        command = [os.environ["RINGWAY"], "wait", "a", "--for", "drained", "--timeout", timeout]
        command += ["--admin", f"{HOST}:{instance.admin_port}"]
        return subprocess.run(command, capture_output=True, check=False).returncode

    config = site.config(sessions='idle = "8s"')
    busy, idle = (site.start(sessions='idle = "8s"') for _ in range(2))
    assert "a" in log_in(busy, 40).values()
    for instance in busy, idle:
        instance.reload(config.replace('name = "a",', 'name = "a", drain = true,'))
    assert idle.upstreams()["a"]["sessions"] == 0
    assert wait(idle, "1s") == 1
    busy.stop()
    assert wait(idle, "1s") == 1
    assert wait(idle, "60s") == 0


def test_prefixes_keep_deployments_apart(site):
    sessions = log_in(site.start(store='prefix = "one"'))
    assert owners(site.start(store='prefix = "two"'), sessions) != sessions
    assert {key.split(":")[0] for key in site.store.ask("KEYS", "*").split()} == {"one", "two"}


def test_a_store_added_by_a_reload_gets_what_memory_has(site, start):
    first = start(site.config().split("[store]")[0])
    sessions = log_in(first)
    first.reload(site.config())
    eventually("the write-back", lambda: len(site.store.sessions()) == 2 * len(sessions))
    assert owners(site.start(), sessions) == sessions


def test_an_entry_of_a_later_format_is_left_alone(site):
    key = new_id()
    owner(site.start(), key)
    (name,) = site.store.sessions()
    site.store.ask("SET", name, "2 something new")
    instance = site.start()
    issue(instance, key)
    owner(instance, key)
    assert site.store.ask("GET", name) == "2 something new"


def test_the_store_holds_no_id(site):
    instance = site.start()
    for key in log_in(instance):
        issue(instance, key)
    site.store.ask("CONFIG", "SET", "rdbcompression", "no")
    site.store.ask("SAVE")
    dump = (site.store.folder / "dump.rdb").read_bytes()
    assert b"ringway:api:" in dump and ID_MARK.encode() not in dump
