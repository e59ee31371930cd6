"""Queues whose far end has stopped: an upstream, the session store, a collector of traces."""

import contextlib
import socket

from capped import GET, connect, flood, keyed, status
from harness import HOST, eventually, fetch, pool
from stores import Store

HOLD = GET.replace(b"/", b"/hold", 1)


def test_requests_that_wait_for_an_upstream(start, upstream, stack):
    limits = "[limits]\nmax_connections = 10010\n"
    settings = 'max_requests = 10\nqueue_timeout = "20s"\nresponse_timeout = "none"'
    proxy = start(limits, pool("api", {"a": upstream.server_port}, settings), "512m")
    served = [connect(proxy, stack, HOLD) for _ in range(10)]
    proxy.wait_until(lambda upstreams: upstreams["a"]["in_flight"] == 10)
    for count in (1000, 10_000):
        with contextlib.ExitStack() as clients, proxy.cost(f"{count:,} wait and get 503", count):
            waiting = [connect(proxy, clients, GET) for _ in range(count)]
            eventually("the queue", lambda n=count: proxy.metric("upstream_queued") == n)
            if count == 10_000:
                assert fetch(proxy.ports[0])[0] == 503
                assert proxy.metric("refusals_total", "max_connections") == 1
            assert {status(client) for client in waiting} == {503}
        eventually("the closes", lambda: proxy.metric("client_connections") == 10)
    assert proxy.metric("upstream_queued") == 0
    upstream.release.set()
    assert {status(client) for client in served} == {200}


def test_operations_for_a_store_that_hangs(start, fast, stack, tmp_path):
    store, most = stack.enter_context(Store(tmp_path)), 8192 + 1024
    proxy = start(
        f'[store]\nurl = "redis://{HOST}:{store.port}"\n',
        pool("api", {"a": fast[0]}, 'key = "header:Key"\nsessions = true'),
    )
    with proxy.cost("new keys, while it answers", most):
        assert flood(proxy, keyed, range(most)) == {200: most}
    store.hang()
    for keys in (range(most, 2 * most), range(2 * most, 12 * most)):
        with proxy.cost(f"{len(keys):,} new keys, while it hangs", len(keys)):
            assert flood(proxy, keyed, keys) == {200: len(keys)}
    assert proxy.metric("store_timeouts_total") < most
    store.resume()
    eventually("every session in the store", lambda: len(store.sessions()) == 12 * most)


def test_spans_for_a_collector_that_hangs(start, fast, stack):
    collector, most = stack.enter_context(socket.create_server((HOST, 0))), 2048
    proxy = start(
        f'[tracing]\notlp = "http://{HOST}:{collector.getsockname()[1]}"\nsample = 1\n',
        pool("api", {"a": fast[0]}),
    )
    for count in (5 * most, 50 * most):
        with proxy.cost(f"{count:,} requests", count):
            assert flood(proxy, keyed, range(count)) == {200: count}
    # Each request has two spans, and a batch of 512 is on its way.
    assert proxy.metric("spans_total", "dropped") >= 2 * 55 * most - most - 512
    assert proxy.metric("spans_total", "exported") == 0
