"""What receivers make of the spans."""

import gzip
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import rotel
from harness import HOST, LISTENER, Ringway, eventually, fetch, pool, reserve_port
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
)
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

TRACE, CALLER = "0123456789abcdef0123456789abcdef", "00000000000000ab"
NEVER_DOWN = "key = 'header:Key'\nhealth = { interval = '1h', fall = 1000 }"


class Handler(BaseHTTPRequestHandler):
    """An upstream that returns its `traceparent`, and a receiver that keeps what it gets."""

    def do_GET(self):
        if self.server.drops:
            return
        self.answer(self.headers["traceparent"].encode())

    def do_POST(self):
        body = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.exports += ExportTraceServiceRequest.FromString(body).resource_spans
        self.answer(b"")

    def answer(self, body):
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def serve():
    servers = []

    def start(drops=False):
        server = ThreadingHTTPServer((HOST, 0), Handler)
        server.drops, server.exports = drops, []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.shutdown()


def attributes(message):
    return {a.key: a.value.string_value or a.value.int_value for a in message.attributes}


def test_a_retried_request_has_a_span_for_each_attempt(tmp_path, serve, monkeypatch):
    receiver, broken, sound = serve(), serve(drops=True), serve()
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"http://{HOST}:{receiver.server_port}")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip")
    monkeypatch.setenv("OTEL_RESOURCE_ATTRIBUTES", "deployment.environment.name=test")
    ports = {"broken": broken.server_port, "sound": sound.server_port}
    config = LISTENER + "[tracing]\nsample = 0\n" + pool("api", ports, NEVER_DOWN)
    with Ringway(tmp_path, config) as proxy:
        headers = {"traceparent": f"00-{TRACE}-{CALLER}-01", "User-Agent": "test"}
        status, heard = fetch(proxy.ports[0], "/a/b?c=d", headers)
        assert fetch(proxy.ports[0])[0] == status == 200

    (export,) = receiver.exports
    resource = attributes(export.resource)
    assert resource["service.name"] == "ringway"
    assert resource["deployment.environment.name"] == "test"
    first, second, request = export.scope_spans[0].spans
    assert {span.trace_id.hex() for span in (first, second, request)} == {TRACE}
    assert (request.kind, request.parent_span_id.hex()) == (Span.SPAN_KIND_SERVER, CALLER)
    for attempt in first, second:
        assert (attempt.kind, attempt.parent_span_id) == (Span.SPAN_KIND_CLIENT, request.span_id)
        assert request.start_time_unix_nano <= attempt.start_time_unix_nano
        assert attempt.end_time_unix_nano <= request.end_time_unix_nano
    assert heard.decode() == f"00-{TRACE}-{second.span_id.hex()}-01"
    assert first.status.code == Status.STATUS_CODE_ERROR
    assert attributes(first)["error.type"] == "connection_terminated"
    assert attributes(first)["ringway.reason"] == "least_busy"
    chosen = {
        "http.request.method": "GET",
        "http.response.status_code": 200,
        "server.address": HOST,
        "ringway.pool": "api",
        "ringway.upstream": "sound",
        "ringway.key.source": "none",
        "ringway.reason": "retry",
    }
    assert attributes(second) == chosen | {
        "server.port": sound.server_port,
        "url.full": f"http://{HOST}:{sound.server_port}/a/b",
        "http.request.resend_count": 1,
    }
    assert attributes(request) == chosen | {
        "server.port": proxy.ports[0],
        "url.scheme": "http",
        "url.path": "/a/b",
        "client.address": HOST,
        "network.protocol.version": "1.1",
        "user_agent.original": "test",
    }


def test_a_real_receiver_gets_spans_once_it_is_there(tmp_path, serve, monkeypatch):
    agent = next(iter(rotel.__path__)) + "/rotel-agent"
    with reserve_port() as http, reserve_port() as grpc:
        address, unused = (f"{HOST}:{held.getsockname()[1]}" for held in (http, grpc))
    monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "10")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_TIMEOUT", "1000")
    tracing = f"[tracing]\notlp = 'http://{address}'\nservice = 'the-edge'\n"
    config = LISTENER + tracing + pool("api", {"the-upstream": serve().server_port})
    with Ringway(tmp_path, config) as proxy, (tmp_path / "received").open("w") as output:
        assert fetch(proxy.ports[0])[0] == 200
        proxy.wait_for_log("cannot export traces")
        options = (
            f"start --otlp-http-endpoint {address} --otlp-grpc-endpoint {unused} "
            "--exporter blackhole --debug-log traces --debug-log-verbosity detailed"
        )
        receiver = subprocess.Popen([agent, *options.split()], stdout=output, stderr=output)
        try:

            def received():
                assert fetch(proxy.ports[0], headers={"Key": "a-secret"})[0] == 200
                text = (tmp_path / "received").read_text()
                return "the-edge" in text and "the-upstream" in text and text

            assert "a-secret" not in eventually("the spans", received)
            proxy.wait_for_log("exporting traces again")
        finally:
            receiver.kill()
            receiver.wait()
