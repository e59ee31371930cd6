"""The same requests through a real proxy and through ringway reach the same upstreams."""

import json
import socket
from urllib.parse import quote

import pytest
from harness import DEADLINE, HOST, Ringway, eventually
from peers import (
    ADDRESS_KEYS,
    NETWORK_KEYS,
    TEXT_KEYS,
    WEIGHTS,
    Lab,
    assert_same,
    differences,
    pool,
    record,
)

NGINX = """
daemon off; master_process off; pid {name}.pid; error_log stderr crit; events {{}}
http {{
  access_log off; keepalive_requests 1000000;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
  uwsgi_temp_path .; scgi_temp_path .;
  {body}
}}
"""


def start_nginx(lab, name, port, body):
    config = lab.file(f"{name}.conf", NGINX.format(name=name, body=body))
    lab.start(port, "nginx", "-e", "stderr", "-p", lab.folder, "-c", config)


def nginx(lab, port, members, variable):
    nginx_with(lab, port, members, f"hash {variable} consistent")


def nginx_modulo(lab, port, members, variable):
    nginx_with(lab, port, members, f"hash {variable}")


def nginx_ip_hash(lab, port, members, _variable):
    nginx_with(lab, port, members, "ip_hash")


def nginx_with(lab, port, members, method):
    servers = "".join(f"server {m['address']} weight={m['weight']};" for m in members)
    body = f"""
      upstream api {{ {method}; {servers} keepalive 16; }}
      server {{
        listen {HOST}:{port} reuseport;
        set_real_ip_from {HOST}; real_ip_header X-Forwarded-For;
        location / {{
          proxy_pass http://api; proxy_http_version 1.1; proxy_set_header Connection "";
        }}
      }}"""
    start_nginx(lab, "peer", port, body)


def haproxy(lab, port, members, balance, hash_type="hash-type consistent"):
    servers = "".join(
        f"  server s{n} {m['address']} weight {m['weight']} check inter 200ms fall 1"
        + (f" id {m['id']}\n" if "id" in m else "\n")
        for n, m in enumerate(members)
    )
    config = f"""
defaults
  mode http
  timeout connect 10s
  timeout check 10s
  timeout client 60s
  timeout server 60s
  retries 0
listen api
  bind {HOST}:{port}
  maxconn 100
  http-request set-src hdr(X-Forwarded-For)
  balance {balance}
  {hash_type}
{servers}"""
    lab.start(port, "haproxy", "-db", "-n", 100, "-f", lab.file("peer.cfg", config))


def haproxy_map(lab, port, members, balance):
    haproxy(lab, port, members, balance, hash_type="")


def envoy(lab, port, members, policy, algorithm="RING_HASH"):
    def address(port):
        return {"socket_address": {"address": HOST, "port_value": port}}

    filters = "type.googleapis.com/envoy.extensions.filters"
    route = {
        "match": {"prefix": "/"},
        "route": {"cluster": "api", "hash_policy": [policy]},
    }
    router = {"@type": f"{filters}.http.router.v3.Router"}
    manager = {
        "@type": f"{filters}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "api",
        "route_config": {
            "virtual_hosts": [{"name": "api", "domains": ["*"], "routes": [route]}]
        },
        "http_filters": [{"name": "router", "typed_config": router}],
    }
    endpoints = [
        {
            "endpoint": {"address": address(port_of(member))},
            "load_balancing_weight": member["weight"],
        }
        for member in members
    ]
    probe = {
        "timeout": "10s",
        "interval": "1s",
        "unhealthy_threshold": 1,
        "healthy_threshold": 1,
        "tcp_health_check": {},
    }
    cluster = {
        "name": "api",
        "lb_policy": algorithm,
        "health_checks": [probe],
        "load_assignment": {
            "cluster_name": "api",
            "endpoints": [{"lb_endpoints": endpoints}],
        },
    }
    listener = {
        "address": address(port),
        "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}],
    }
    resources = {"listeners": [listener], "clusters": [cluster]}
    config = lab.file("peer.json", json.dumps({"static_resources": resources}))
    options = ["--concurrency", 1, "--disable-hot-restart", "-l", "error"]
    lab.start(port, "envoy", "-c", config, *options)


def maglev(lab, port, members, policy):
    envoy(lab, port, members, policy, "MAGLEV")


def caddy(lab, port, members, policy):
    config = f"""{{
  admin off
  auto_https off
  persist_config off
  log {{
    level ERROR
  }}
  servers {{
    trusted_proxies static {HOST}
  }}
}}
http://:{port} {{
  bind {HOST}
  reverse_proxy {" ".join(member["address"] for member in members)} {{
    lb_policy {policy}
    health_uri /
    health_interval 1s
    health_timeout 10s
  }}
}}
"""
    lab.start(port, "caddy", "run", "--config", lab.file("Caddyfile", config))


ENVOY_POLICIES = {
    "header:Key": {"header": {"header_name": "key"}},
    "cookie:key": {"cookie": {"name": "key"}},
    "ip": {"connection_properties": {"source_ip": True}},
    "query:key": {"query_parameter": {"name": "key"}},
    "uri": {"header": {"header_name": ":path"}},
}

NGINX_VARIABLES = {
    "header:Key": "$http_key",
    "cookie:key": "$cookie_key",
    "ip": "$remote_addr",
    "query:key": "$arg_key",
    "path": "$uri",
    "uri": "$request_uri",
}

HAPROXY_BALANCES = {
    "header:Key": "hdr(Key)",
    "cookie:key": "hash req.cook(key)",
    "ip": "source",
    "query:key": "url_param key",
    "path": "uri",
    "uri": "uri whole",
}

# For each algorithm: its peer, and the peer's way to say each key source.
PEERS = {
    "nginx": (nginx, NGINX_VARIABLES),
    "nginx-modulo": (nginx_modulo, NGINX_VARIABLES),
    "nginx-ip-hash": (nginx_ip_hash, {"ip": None}),
    "haproxy": (haproxy, HAPROXY_BALANCES),
    "haproxy-map": (haproxy_map, HAPROXY_BALANCES),
    "envoy-ring": (envoy, ENVOY_POLICIES),
    "maglev": (maglev, ENVOY_POLICIES),
    "rendezvous": (
        caddy,
        {
            "header:Key": "header Key",
            "ip": "client_ip_hash",
            "query:key": "query key",
            "uri": "uri_hash",
        },
    ),
}


def request(source, key):
    target, field = "/", ""
    match source:
        case "header:Key":
            field = f"Key: {key}\r\n"
        case "cookie:key":
            value = f'"{key}"' if len(key) % 4 == 0 else key
            field = f"Cookie: a=1; key={value}; z=2\r\n"
        case "ip":
            field = f"X-Forwarded-For: {key}\r\n"
        case _:
            target = f"/items/{quote(key)}?a=1&key={quote(key)}+z"
    return f"GET {target} HTTP/1.1\r\nHost: api.test\r\n{field}\r\n".encode()


def owners(port, source, keys):
    """The address of the upstream that answers each key, or None for an error."""

    def answer():
        status = replies.readline()
        assert status, "the connection closed"
        length = 0
        while (line := replies.readline().lower()).strip():
            if line.startswith(b"content-length:"):
                length = int(line.partition(b":")[2])
        body = replies.read(length)
        return body.decode() if b" 200 " in status else None

    found = []
    with (
        socket.create_connection((HOST, port), DEADLINE) as connection,
        connection.makefile("rb") as replies,
    ):
        for key in keys:
            connection.sendall(request(source, key))
            found.append(answer())
    return found


def port_of(member):
    return int(member["address"].rpartition(":")[2])


def compare(lab, algorithm, source, members, down, keys):
    """Each key's upstream through the peer, and through ringway."""
    up = [member["address"] for member in members if member not in down]
    listens = "".join(f"listen {address} reuseport;" for address in up)
    origin = f"server {{ {listens} return 200 $server_addr:$server_port; }}"
    start_nginx(lab, "origin", int(up[-1].rpartition(":")[2]), origin)

    start, settings = PEERS[algorithm]
    port = lab.port()
    start(lab, port, members, settings[source])
    eventually(
        "the peer to know who is up",
        lambda: all(owners(port, source, [key])[0] for key in keys[:100]),
    )
    theirs = owners(port, source, keys)
    assert set(theirs) == set(up)
    with Ringway(lab.folder, pool(algorithm, members, source)) as proxy:
        return theirs, owners(proxy.ports[0], source, keys)


def weighted(lab, weights):
    return [{"address": f"{HOST}:{lab.port()}", "weight": w} for w in weights]


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


def cases():
    for algorithm, (_, settings) in PEERS.items():
        usual = next(iter(settings))
        yield algorithm, usual, "equal"
        # Caddy's hash policies have no weights.
        if algorithm != "rendezvous":
            yield algorithm, usual, "weighted"
        for source in settings:
            yield algorithm, source, "down"
    yield "haproxy-map", "ip", "heavy"
    yield "nginx-ip-hash", "ip", "heavy"


@pytest.mark.parametrize(("algorithm", "source", "layout"), list(cases()))
def test_every_key_goes_where_the_peer_sends_it(lab, algorithm, source, layout):
    equal = layout == "equal" or algorithm == "rendezvous"
    members = weighted(lab, [1] * len(WEIGHTS) if equal else WEIGHTS)
    if layout == "heavy":
        members = weighted(lab, [100, 256, 30, 2, 98, 14, 60])
    if algorithm == "haproxy" and layout == "weighted":
        for member, number in zip(members, [40, 7, 1000, 3, 2, 99, 12], strict=True):
            member["id"] = number
    down = [members[2]] if layout in ("down", "heavy") else []
    keys = ADDRESS_KEYS if source == "ip" else TEXT_KEYS
    if algorithm == "nginx-ip-hash":
        keys = NETWORK_KEYS
    if source in ("query:key", "path", "uri"):
        keys = keys[:2000]

    theirs, ours = compare(lab, algorithm, source, members, down, keys)
    assert_same(keys, theirs, ours)
    if source in ("header:Key", "ip"):
        case = f"{PEERS[algorithm][0].__name__} {source} {layout}"
        record(case, algorithm, members, theirs, *down, keys=keys)


def test_haproxy_cuts_a_header_at_its_first_comma(lab):
    keys = [f"user:{n}" for n in range(300)]
    lists = [f"{key}, more" for key in keys]
    members = weighted(lab, WEIGHTS)
    theirs, ours = compare(lab, "haproxy", "header:Key", members, [], keys + lists)
    assert theirs[300:] == theirs[:300] == ours[:300] != ours[300:]


def test_nginx_gives_up_hashing_when_most_of_the_ring_is_down(lab):
    members = weighted(lab, [1, 1, 18])
    keys = TEXT_KEYS[:2000]
    theirs, ours = compare(lab, "nginx", "header:Key", members, members[2:], keys)
    # 0.9^21, or 11%, of keys meet 21 down points in a row; round robin misplaces half.
    assert 0.01 < len(differences(keys, theirs, ours)) / len(keys) < 0.15
