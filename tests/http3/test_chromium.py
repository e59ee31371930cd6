"""Chromium, which finds HTTP/3 by Alt-Svc."""

import base64
import hashlib
import shutil
from contextlib import contextmanager

from edge import url
from harness import DEADLINE, HOST, eventually, run
from playwright.sync_api import sync_playwright
from relay import Relay

PROTOCOL = "performance.getEntriesByType('navigation')[0].nextHopProtocol"
ECHOES = """async () => {
  const echo = async (n) => {
    const body = String(n).repeat(100000);
    return (await (await fetch(`/?key=${n}`, { method: "POST", body })).text()) === body;
  };
  return Promise.all([...Array(10).keys()].map(echo));
}"""


@contextmanager
def tab(edge, forced_port):
    """Chromium trusts a private certificate over QUIC only for a host that is forced onto it."""
    pem = run("openssl", "x509", "-pubkey", "-noout", "-in", edge.certificate)
    key = base64.b64decode("".join(pem.splitlines()[1:-1]))
    digest = base64.b64encode(hashlib.sha256(key).digest()).decode()
    flags = [
        # No name resolves, so the browser reaches nothing but the loopback address.
        f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}",
        "--no-proxy-server",
        f"--ignore-certificate-errors-spki-list={digest}",
        f"--origin-to-force-quic-on={HOST}:{forced_port}",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch_persistent_context(
            edge.folder / "profile", executable_path=shutil.which("chromium"), args=flags
        )
        browser.set_default_timeout(DEADLINE * 1000)
        yield browser.new_page()
        browser.close()


def test_it_turns_to_http3_and_its_key_stays_put(edge):
    with Relay(edge.port) as unused, tab(edge, unused.port) as page:

        def visit():
            return page.goto(url(edge.port, "/?key=1")).text(), page.evaluate(PROTOCOL)

        owner, protocol = visit()
        assert protocol == "h2"
        eventually("HTTP/3", lambda: visit() == (owner, "h3"))
        assert page.evaluate(ECHOES) == [True] * 10


def test_uploads_survive_loss_and_a_changing_port(edge):
    with Relay(edge.port, 0.03, 400_000) as relay, tab(edge, relay.port) as page:
        page.goto(url(relay.port))
        assert page.evaluate(PROTOCOL) == "h3"
        assert page.evaluate(ECHOES) == [True] * 10
    assert relay.dropped > 0 and relay.moves > 0
