"""Tables that clients or a config can fill, each offered many times what it holds."""

import base64
import hmac

from capped import flood, keyed
from harness import LISTENER, eventually, fetch, pool


def test_sessions(start, fast):
    most = 50_000
    settings = f'key = "header:Key"\nsessions.max = {most}'
    proxy = start(pools=pool("api", dict.fromkeys("abc", fast[0]), settings))
    users = range(-1000, 0)
    for _ in range(2):
        assert flood(proxy, keyed, users) == {200: len(users)}
    for tenth in range(10):
        keys = range(tenth * most, (tenth + 1) * most)
        with proxy.cost(f"new keys, after {keys.start:,}", most, is_shown=tenth in (0, 1, 9)):
            assert flood(proxy, keyed, keys) == {200: most}
        assert proxy.metric("sessions") <= most + 4096
    eventually("the eviction", lambda: proxy.metric("sessions") <= most)
    assert proxy.metric("session_events_total", "evicted") > most
    placed = proxy.metric("session_events_total", "placed")
    flood(proxy, keyed, users)
    assert proxy.metric("session_events_total", "placed") == placed


def test_rate_limit(start):
    proxy = start(
        '[[routes]]\nrespond.status = 200\n'
        'rate_limit = { by = "header:Key", rate = "1/h", burst = 1 }\n'
    )
    sample, first, rest = 50_000, 0, proxy.memory()
    for size in (100_000, 1_000_000, 1_400_000):
        flood(proxy, keyed, range(first, size - sample))
        with proxy.cost(f"new keys, up to {size:,}", sample):
            statuses = flood(proxy, keyed, range(size - sample, size))
        assert set(statuses) <= ({200} if size == 100_000 else {200, 429})
        first = size
    assert proxy.metric("rate_limit_overflows_total") > 0
    assert flood(proxy, keyed, range(1000)) == {429: 1000}
    print(f"\n  growth: {proxy.memory() - rest:.0f} MiB", end="")


def test_pins_for_unknown_upstreams(start, fast):
    secret, most = b"a secret of this test alone", 4096
    proxy = start(pools=pool("api", {"a": fast[0]}, f'pin.secret = "{secret.decode()}"'))

    def pin(number):
        claim = number.to_bytes(8) + bytes(16)
        value = claim + hmac.digest(secret, b"capi\0" + claim, "sha256")[:16]
        return b"ringway=1." + base64.urlsafe_b64encode(value).rstrip(b"=")

    def request(number):
        return b"GET / HTTP/1.1\r\nHost: a\r\nCookie: %s\r\n\r\n" % pin(number)

    for count in (most, 10 * most):
        with proxy.cost(f"among {count:,}", 10 * most):
            numbers = [n % count for n in range(10 * most)]
            assert flood(proxy, request, numbers) == {200: 10 * most}
    assert proxy.metric("key_sources_total", '"pin"') == 20 * most


def test_server_names_from_requests(start, fast):
    settings = 'tls = { server_name = { from = "host" }, verify = false }'
    proxy, most = start(pools=pool("api", {"a": fast[1]}, settings)), 256
    at_rest = proxy.descriptors()

    def request(number):
        return b"GET / HTTP/1.1\r\nHost: h%d.test\r\n\r\n" % number

    for names in (range(most), range(most, 11 * most)):
        with proxy.cost(f"{len(names):,} new names", len(names)):
            assert flood(proxy, request, names) == {200: len(names)}
    eventually("the surplus to close", lambda: proxy.descriptors() <= at_rest + 2 * most)


def test_lingering_upstreams(start, fast):
    def generation(number):
        settings = 'linger = "1h"\nsessions = true\nhealth = { interval = "1m", timeout = "30s" }'
        return pool("api", {f"u{number}-{n}": fast[0] for n in range(4000)}, settings)

    proxy = start(pools=generation(0), cap="512m")
    for number in range(1, 5):
        proxy.reload("workers = 2\n" + LISTENER + generation(number))
        proxy.wait_until(lambda upstreams: all(u["state"] != "starting" for u in upstreams.values()))
        states = [upstream["state"] for upstream in proxy.upstreams().values()]
        assert states.count("lingering") == min(4000 * number, 10_000)
        assert fetch(proxy.ports[0])[0] == 200
