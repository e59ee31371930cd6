"""grpcio at both ends. Messages are plain bytes, so no code is generated."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from harness import DEADLINE, HOST


def serve(name, cancelled):
    def unary(request, context):
        context.set_trailing_metadata([("served-by", name), ("sum-bin", b"\0\xff")])
        return request

    def fail(_request, context):
        context.abort(grpc.StatusCode.NOT_FOUND, "no such café")

    def split(request, _context):
        return (bytes([byte]) for byte in request)

    def hold(request, context):
        context.add_callback(cancelled.set)
        yield request
        cancelled.wait(DEADLINE * 2)

    def echo(requests, _context):
        # Reads whether or not its answers are being taken.
        read = queue.Queue()
        threading.Thread(target=lambda: [*map(read.put, requests), read.put(None)]).start()
        yield from iter(read.get, None)

    methods = {
        "Echo": grpc.stream_stream_rpc_method_handler(echo),
        "Unary": grpc.unary_unary_rpc_method_handler(unary),
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
        "Split": grpc.unary_stream_rpc_method_handler(split),
        "Hold": grpc.unary_stream_rpc_method_handler(hold),
        "Join": grpc.stream_unary_rpc_method_handler(lambda parts, _: b"".join(parts)),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda lines, _: lines),
    }
    handler = grpc.method_handlers_generic_handler("Test", methods)
    server = grpc.server(ThreadPoolExecutor(8), [handler])
    port = server.add_insecure_port(f"{HOST}:0")
    server.start()
    return server, port


@pytest.fixture
def cancelled():
    return threading.Event()


@pytest.fixture(params=["plain", "tls"])
def channel(site, request, cancelled):
    ports = {}
    for name in "abc":
        server, ports[name] = serve(name, cancelled)
        site.stack.callback(server.stop, None)
    plain, secure = site.proxy(ports, 'key = "header:key"\nprotocol = "http2"').ports
    direct = [("grpc.enable_http_proxy", 0)]
    if request.param == "plain":
        channel = grpc.insecure_channel(f"{HOST}:{plain}", direct)
    else:
        roots = grpc.ssl_channel_credentials(site.certificate.read_bytes())
        channel = grpc.secure_channel(f"{HOST}:{secure}", roots, direct)
    return site.stack.enter_context(channel)


def test_all_four_call_shapes(channel):
    large = bytes(range(256)) * 12_000
    reply, call = channel.unary_unary("/Test/Unary").with_call(large, DEADLINE)
    assert reply == large
    assert dict(call.trailing_metadata())["sum-bin"] == b"\0\xff"

    parts = list(channel.unary_stream("/Test/Split")(large[:5000], DEADLINE))
    assert len(parts) == 5000
    assert channel.stream_unary("/Test/Join")(iter(parts), DEADLINE) == large[:5000]

    said = queue.Queue()
    heard = channel.stream_stream("/Test/Chat")(iter(said.get, None), DEADLINE)
    for line in (b"one", b"two", b"three"):
        said.put(line)
        assert next(heard) == line
    said.put(None)
    assert list(heard) == []


def test_a_client_may_send_everything_before_it_reads(channel):
    messages, sent = [bytes([n % 256]) * 61_440 for n in range(400)], threading.Event()

    def say():
        yield from messages
        sent.set()

    heard = channel.stream_stream("/Test/Echo")(say(), DEADLINE)
    assert sent.wait(DEADLINE)
    assert list(heard) == messages


def test_errors_keep_their_status(channel):
    with pytest.raises(grpc.RpcError) as error:
        channel.unary_unary("/Test/Fail")(b"", DEADLINE)
    assert error.value.code() == grpc.StatusCode.NOT_FOUND
    assert error.value.details() == "no such café"
    with pytest.raises(grpc.RpcError) as error:
        channel.unary_unary("/Test/Missing")(b"", DEADLINE)
    assert error.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_cancellation_reaches_the_server(channel, cancelled):
    call = channel.unary_stream("/Test/Hold")(b"first")
    assert next(call) == b"first"
    assert not cancelled.is_set()
    call.cancel()
    assert cancelled.wait(DEADLINE)


def test_each_call_is_placed_by_its_own_key(channel):
    def owner(key):
        method = channel.unary_unary("/Test/Unary")
        _, call = method.with_call(b"", DEADLINE, [("key", str(key))])
        return dict(call.trailing_metadata())["served-by"]

    owners = [owner(key) for key in range(40)]
    assert set(owners) == set("abc")
    assert [owner(key) for key in range(40)] == owners
