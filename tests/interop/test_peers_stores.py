"""`ringway locate` names the servers that real sharded stores and their clients use."""

import ctypes
import os
import random
import re
import socket
from pathlib import Path

import pytest
from cassandra.metadata import KeyspaceMetadata, Metadata, Murmur3Token, TokenMap
from harness import DEADLINE, HOST, eventually, run
from peers import TEXT_KEYS, WEIGHTS, Lab, assert_same, differences, name, pool, record


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


def owners(lab, algorithm, members):
    return [upstreams[0] for upstreams in lab.locate(algorithm, members)]


def redis(lab, *options):
    port = lab.port()
    settings = ["--bind", HOST, "--port", port, "--save", "", "--loglevel", "warning"]
    lab.start(port, "redis-server", *settings, *options)
    return f"{HOST}:{port}"


def redis_cli(address, *words, **options):
    return run("redis-cli", "--raw", "-u", f"redis://{address}", *words, **options)


def offer_keys(address):
    """Sends a SET for each key. A cluster's node refuses the keys of others."""
    host, port = address.split(":")
    with (
        socket.create_connection((host, port), DEADLINE) as connection,
        connection.makefile("rb") as replies,
    ):
        for start in range(0, len(TEXT_KEYS), 500):
            keys = [key.encode() for key in TEXT_KEYS[start : start + 500]]
            command = b"*3\r\n$3\r\nSET\r\n$%d\r\n%s\r\n$1\r\n1\r\n"
            connection.sendall(b"".join(command % (len(key), key) for key in keys))
            for _ in keys:
                assert replies.readline()


def holders(members):
    """The member whose Redis server holds each key, or None."""
    held = {}
    for member in members:
        for key in redis_cli(member["address"], "keys", "*").split():
            assert held.setdefault(key, name(member)) == name(member)
    return [held.get(key) for key in TEXT_KEYS]


def cluster(lab, size):
    def node(number):
        files = ["--cluster-config-file", f"nodes-{number}.conf"]
        bus = ["--cluster-port", lab.port()]
        return redis(lab, "--cluster-enabled", "yes", *files, *bus)

    addresses = [node(number) for number in range(size)]
    run("redis-cli", "--cluster", "create", *addresses, "--cluster-yes")
    for address in addresses:
        eventually(
            "the cluster to form",
            lambda at=address: "cluster_state:ok" in redis_cli(at, "cluster", "info"),
        )
    return [{"address": address} for address in addresses]


def with_listed_slots(members):
    """Each member with the slots that it says it has."""

    def slots(member):
        nodes = redis_cli(member["address"], "cluster", "nodes")
        return ",".join(re.search(r"myself.* connected (.*)", nodes)[1].split())

    return [member | {"slots": slots(member)} for member in members]


@pytest.mark.parametrize("size", [3, 7])
def test_slots_are_split_as_a_new_redis_cluster_splits_them(lab, size):
    members = cluster(lab, size)
    for member in members:
        offer_keys(member["address"])
    theirs = holders(members)
    assert_same(TEXT_KEYS, theirs, owners(lab, "slots", members))
    record(f"redis-cluster of {size}", "slots", members, theirs)

    # The keys miss some slots, and a split may be off by one.
    fresh = lab.file("fresh.toml", pool("slots", members))
    listed = lab.file("listed.toml", pool("slots", with_listed_slots(members)))
    run(os.environ["RINGWAY"], "plan", "-c", fresh, "--to", listed, "--max-moved", 0)


def test_listed_slots_follow_a_resharded_redis_cluster(lab):
    members = cluster(lab, 3)
    first, _, last = (member["address"] for member in members)
    ids = [redis_cli(address, "cluster", "myid").strip() for address in (last, first)]
    move = ["--cluster-from", ids[0], "--cluster-to", ids[1], "--cluster-slots", 500]
    run("redis-cli", "--cluster", "reshard", first, *move, "--cluster-yes")
    members = with_listed_slots(members)
    assert "," in members[0]["slots"]
    for member in members:
        offer_keys(member["address"])
    theirs = holders(members)
    assert_same(TEXT_KEYS, theirs, owners(lab, "slots", members))
    record("redis-cluster resharded", "slots", members, theirs)


def through_twemproxy(lab, weights, down=None):
    """Members, and where twemproxy stores each key once it has ejected `down`."""
    members = [
        {
            "name": f"cache-{number}",
            "address": f"{HOST}:{lab.port()}" if number == down else redis(lab),
            "weight": weight,
        }
        for number, weight in enumerate(weights)
    ]
    port = lab.port()
    servers = "".join(
        f"    - {m['address']}:{m['weight']} {m['name']}\n" for m in members
    )
    config = f"""cache:
  listen: {HOST}:{port}
  redis: true
  hash: md5
  distribution: ketama
  auto_eject_hosts: true
  server_failure_limit: 1
  server_retry_timeout: 600000
  servers:
{servers}"""
    stats = ["-a", HOST, "-s", lab.port()]
    lab.start(port, "nutcracker", "-c", lab.file("twemproxy.yml", config), *stats)
    up = [member for number, member in enumerate(members) if number != down]
    if down is not None:
        redis_cli(f"{HOST}:{port}", input="".join(f"get {n}\n" for n in range(200)))
    offer_keys(f"{HOST}:{port}")
    return members, holders(up)


@pytest.mark.parametrize("layout", ["equal", "weighted"])
def test_ketama_is_twemproxys(lab, layout):
    members, theirs = through_twemproxy(lab, [1] * 7 if layout == "equal" else WEIGHTS)
    assert_same(TEXT_KEYS, theirs, owners(lab, "ketama", members))
    record(f"twemproxy {layout}", "ketama", members, theirs)


def without(lab, algorithm, members, down):
    """Where each key fails over to while `down` is down."""
    lists = lab.locate(algorithm, members, replicas=2)
    return [next(n for n in names if n != name(down)) for names in lists]


def test_ketama_fails_over_as_twemproxy_ejects_at_equal_weights(lab):
    members, theirs = through_twemproxy(lab, [1] * 7, down=2)
    assert_same(TEXT_KEYS, theirs, without(lab, "ketama", members, members[2]))
    record("twemproxy down", "ketama", members, theirs, members[2])


def test_at_unequal_weights_twemproxys_ejection_is_a_removal(lab):
    members, theirs = through_twemproxy(lab, WEIGHTS, down=3)
    assert differences(TEXT_KEYS, theirs, without(lab, "ketama", members, members[3]))
    assert_same(TEXT_KEYS, theirs, owners(lab, "ketama", members[:3] + members[4:]))


@pytest.mark.parametrize(
    ("layout", "weights"),
    [("equal", [1] * 7), ("weighted", WEIGHTS), ("of 25", [1] * 25)],
)
def test_ketama_is_libmemcacheds(lab, layout, weights):
    """The library only computes: it connects to nothing."""
    library = ctypes.CDLL("libmemcached.so.11")
    library.memcached_create.restype = ctypes.c_void_p
    client = ctypes.c_void_p(library.memcached_create(None))
    lab.callback(library.memcached_free, client)
    ketama_weighted = 16
    on = ctypes.c_uint64(1)
    assert library.memcached_behavior_set(client, ketama_weighted, on) == 0
    members = []
    for number, weight in enumerate(weights):
        # The default port is left out of what is hashed.
        host, port = f"127.0.0.{number + 1}", 11211 + number % 2
        add = library.memcached_server_add_with_weight
        assert add(client, host.encode(), port, weight) == 0
        members.append({"address": f"{host}:{port}", "weight": weight})

    def owner(key):
        index = library.memcached_generate_hash(client, key, ctypes.c_size_t(len(key)))
        return name(members[index])

    theirs = [owner(key.encode()) for key in TEXT_KEYS]
    assert_same(TEXT_KEYS, theirs, owners(lab, "ketama", members))
    record(f"libmemcached {layout}", "ketama", members, theirs)


@pytest.mark.parametrize(
    ("layout", "sizes"), [("equal", [4] * 5), ("weighted", WEIGHTS)]
)
def test_tokens_and_replicas_are_the_cassandra_drivers(lab, layout, sizes):
    """The driver only computes: it connects to nothing."""
    chance = random.Random(layout)
    members = [
        {
            "address": f"127.0.0.{number + 1}:9042",
            "tokens": [chance.getrandbits(64) - 2**63 for _ in range(size)],
        }
        for number, size in enumerate(sizes)
    ]
    nodes = {Murmur3Token(t): name(m) for m in members for t in m["tokens"]}
    keyspace = KeyspaceMetadata(
        "app", True, "SimpleStrategy", {"replication_factor": 3}
    )
    metadata = Metadata()
    metadata.keyspaces["app"] = keyspace
    ring = TokenMap(Murmur3Token, nodes, sorted(nodes), metadata)
    tokens = (Murmur3Token.from_key(key.encode()) for key in TEXT_KEYS)
    theirs = [ring.get_replicas("app", token) for token in tokens]

    assert_same(TEXT_KEYS, theirs, list(lab.locate("tokens", members, replicas=3)))
    down = members[2]
    survivors = [next(n for n in names if n != name(down)) for names in theirs]
    record(f"cassandra {layout}", "tokens", members, [names[0] for names in theirs])
    record(f"cassandra {layout} down", "tokens", members, survivors, down)


def test_the_redis_example_keeps_three_quarters_of_its_cache():
    example = ["cargo", "run", "--quiet", "--locked", "--example", "redis_shards"]
    table = run(*example, cwd=Path(__file__).parents[2])
    rates = re.findall(r"(\w+) +100.0% +([\d.]+)%", table)
    rates = {algorithm: float(rate) for algorithm, rate in rates}
    assert rates == pytest.approx({"ring": 75, "modulo": 25}, abs=2)
