"""A first certificate, by each challenge."""

import os
import ssl
import stat
import subprocess
import threading
from contextlib import closing

import pytest
from authority import problem
from edge import NAME, UPSTREAM_PORT, Edge, config, curl, trusting
from harness import DEADLINE, HOST, certify, eventually, fetch, run

PLAIN = f'[[listeners]]\naddress = "{HOST}:80"\nredirect_to_https = true'


def test_tls_alpn_needs_only_port_443_and_a_restart_reuses_the_result(front, tmp_path):
    with Edge(tmp_path, front) as edge:
        edge.wait_for_certificate()
        assert curl(front, f"https://{NAME}/", "-w", " %{http_version}") == "hello 2"
        shown, entry, metrics = edge.shown(), edge.entry(), edge.admin("/metrics")
    assert (entry["source"], entry["state"]) == ("acme", "valid")
    assert entry["starts"] < entry["next_attempt"] < entry["expires"]
    assert 'ringway_acme_attempts_total{outcome="success"} 1\n' in metrics
    assert f'ringway_certificate_expiry_time_seconds{{source="acme",name="{NAME}"}}' in metrics

    folder = edge.stored().parent
    modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()}
    assert modes == {"account.key": 0o600, f"{NAME}.pem": 0o600}
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert edge.stored().read_text().startswith("# ringway acme format 1\n")
    assert NAME in run("openssl", "x509", "-text", "-in", edge.stored())
    assert "PRIVATE" not in edge.log.read_text()

    front.requests.clear()
    run(os.environ["RINGWAY"], "check", "--strict", cwd=tmp_path)
    with Edge(tmp_path, front) as edge:
        assert edge.shown() == shown
    assert front.requests == []


def test_http_01_takes_over_when_port_443_is_not_ours(front, tmp_path):
    with Edge(tmp_path, front, port=8443, more=PLAIN) as edge:
        edge.wait_for_certificate()
        assert f"TLS-ALPN-01 on port 443: Failed to connect to {HOST}" in edge.log.read_text()
        edge.shown()
        assert fetch(80, "/.well-known/acme-challenge/other")[0] == 308


def test_flags_alone_serve_https_and_redirect_to_it(front, tmp_path):
    command = [os.environ["RINGWAY"], "run", f"--upstream={HOST}:{UPSTREAM_PORT}"]
    command += [f"--acme={NAME}", "--agree-to-terms", "--acme-storage=certificates"]
    command += [f"--acme-directory={front.directory}", f"--acme-ca={front.pebble.ca}"]
    log = tmp_path / "log"
    with log.open("w") as file, subprocess.Popen(command, cwd=tmp_path, stderr=file) as proxy:
        try:
            eventually("a certificate", lambda: "obtain" in log.read_text())
            assert "obtained a certificate" in log.read_text()
            assert curl(front, f"http://{NAME}/", "--location") == "hello"
        finally:
            proxy.terminate()
            print(log.read_text())
    assert len(list(tmp_path.glob(f"certificates/*/{NAME}.pem"))) == 1


def test_a_refused_name_holds_up_no_other_and_reloads_change_the_names(front, tmp_path):
    refusals = [problem(400, "rejectedIdentifier", "policy forbids\nthis name")]
    front.intercept = lambda path: path == "/order-plz" and refusals and refusals.pop()
    with Edge(tmp_path, front, "a.test", NAME) as edge:
        edge.wait_for_certificate()
        assert "policy forbids" in edge.log.read_text()
        assert "\nthis name" not in edge.log.read_text()
        shown = edge.shown()

        edge.reload(config(front, NAME, "new.test"))
        assert edge.shown() == shown
        edge.wait_for_certificate("new.test")
        assert edge.shown("new.test") != shown

        edge.reload(config(front, "new.test"))
        with pytest.raises(ssl.SSLCertVerificationError):
            edge.shown()


def test_a_file_serves_beside_acme_and_is_the_default(front, tmp_path):
    own = certify(tmp_path)
    files = 'certificates = [{ cert = "site.pem", key = "site.key" }]'
    with Edge(tmp_path, front, listener=files) as edge:
        edge.wait_for_certificate()
        edge.shown()
        for name in "localhost", HOST:
            edge.shown(name, trusting(own))


def test_a_challenge_needs_no_client_certificate_and_carries_no_request(front, tmp_path):
    client = certify(tmp_path)
    offered, released = threading.Event(), threading.Event()

    def hold_challenge(path):
        if path.startswith("/chalZ/"):
            offered.set()
            released.wait(DEADLINE)

    front.intercept = hold_challenge
    validator = ssl.create_default_context()
    validator.check_hostname, validator.verify_mode = False, ssl.CERT_NONE
    validator.set_alpn_protocols(["acme-tls/1"])
    with Edge(tmp_path, front, listener='client_ca = "site.pem"') as edge:
        assert offered.wait(DEADLINE)
        with closing(edge.connect(NAME, validator)) as connection:
            assert connection.sock.selected_alpn_protocol() == "acme-tls/1"
            assert connection.sock.recv(1) == b""
        with pytest.raises(ssl.SSLError):
            edge.connect("other.test", validator)
        # A reload must not lose the challenge that is on offer.
        edge.reload(config(front, listener='client_ca = "site.pem"'))
        released.set()

        edge.wait_for_certificate()
        assert len(front.times("/order-plz")) == 1
        with pytest.raises(ssl.SSLError):
            edge.connect(NAME, validator)
        with pytest.raises(OSError):
            edge.shown()
        known = trusting(front.pebble.root)
        known.load_cert_chain(client, tmp_path / "site.key")
        edge.shown(NAME, known)


def test_a_stale_nonce_is_no_failure(front, tmp_path):
    stale = [problem(400, "badNonce", "too old")]
    front.intercept = lambda path: path == "/order-plz" and stale and stale.pop()
    with Edge(tmp_path, front) as edge:
        edge.wait_for_certificate()
        assert not stale
        assert "cannot obtain" not in edge.log.read_text()


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        ((200, {}, b"<html>"), "is not an ACME directory"),
        ((200, {}, b'{"newNonce": "not a URL"}'), "is not an ACME directory"),
        ((200, {}, b" " * (2 << 20)), "length limit"),
        ((502, {"Retry-After": "9" * 30}, b"<html>"), "answered 502 Bad Gateway"),
    ],
    ids=["page", "bad URL", "huge", "gateway"],
)
def test_a_directory_that_is_none_is_named(front, tmp_path, answer, complaint):
    front.intercept = lambda _: answer
    with Edge(tmp_path, front) as edge:
        edge.wait_for_error(complaint)
        assert edge.entry()["state"] == "missing"
        assert f'ringway_acme_failing{{name="{NAME}"}} 1\n' in edge.admin("/metrics")


def test_an_untrusted_directory_is_named_with_the_fix(front, tmp_path):
    with Edge(tmp_path, front, ca=False) as edge:
        edge.wait_for_error(f"cannot reach the CA at {front.directory}", "`acme.ca`")
        edge.reload(config(front))
        edge.wait_for_certificate()


def test_the_systems_authorities_are_trusted(front, tmp_path, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(front.pebble.ca))
    with Edge(tmp_path, front, ca=False) as edge:
        edge.wait_for_certificate()
