"""The httpwg conformance suite for RFC 9113, against the HTTP/2 side."""

import os
import re
import subprocess

from harness import HOST

# Decided inside the h2 crate, before a request reaches the proxy. docs/protocols.md has each.
LIBRARY = set()


def test_httpwg(site):
    proxy = site.proxy({"a": site.app("a").port})
    timeouts = ["--connect-timeout", "10000", "--frame-timeout", "5000"]
    report = subprocess.run(
        ["httpwg", "--address", f"{HOST}:{proxy.ports[0]}", *timeouts],
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    ).stderr
    total = int(re.search(r"Passed \D*[\d;]*m\d+/(\d+)", report)[1])
    passed = set(re.findall(r"Test passed: .* :: (.*)", report))
    failed = set(re.findall(r"Test failed: .* :: (.*)", report))
    print(report, total, len(passed), failed)
    assert failed <= LIBRARY
