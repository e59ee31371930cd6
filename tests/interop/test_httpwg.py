"""The httpwg conformance suite for RFC 9113, against the HTTP/2 side."""

import os
import re
import subprocess

from harness import HOST

# docs/contributing.md explains each group.
# The h2 crate refuses some breaches with PROTOCOL_ERROR, where the RFC names a more exact code.
# Which ones depends on whether the stream has had its reply.
OTHER_CODE = r"Test failed: .* :: (.*)\s+.*Expected GOAWAY .* but got ProtocolError"
# These too are decided inside h2.
LIBRARY = {
    "sends goaway frame with unknown error code",
    "sends headers frame with pseudo header in trailer",
}
# httpwg wants a reset, and gets an error status. tests/proxy/http2.rs checks the status.
ANSWERED = {
    "sends connect without authority",
    "sends headers frame with leading space in field value",
    "sends headers frame with mismatched host authority",
    "sends headers frame with trailing tab in field value",
}


def test_httpwg(site):
    # The name is the reply's body, and the flow control cases need a few bytes of it.
    proxy = site.proxy({"a": site.app("conformance").port})
    timeouts = ["--connect-timeout", "10000", "--frame-timeout", "5000"]
    report = subprocess.run(
        ["httpwg", "-v", "--address", f"{HOST}:{proxy.ports[0]}", *timeouts],
        env=os.environ | {"RUST_BACKTRACE": "0"},
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    ).stderr
    # A case that panics reports neither a pass nor a failure.
    ran = set(re.findall(r"Running test: .* :: (.*)", report))
    passed = set(re.findall(r"Test passed: .* :: (.*)", report))
    assert len(ran) > 100, report
    other_code = set(re.findall(OTHER_CODE, report))
    assert ran - passed - other_code <= LIBRARY | ANSWERED, report
    print(f"httpwg: {len(passed)} of {len(ran)}, {len(other_code)} with another code")
