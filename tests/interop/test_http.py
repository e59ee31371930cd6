"""curl, h2load and openssl's keys."""

import random

import pytest
from harness import certify, run

VERSIONS = [
    ("plain", "--http1.0", "1"),
    ("plain", "--http1.1", "1.1"),
    ("plain", "--http2", "1.1"),  # an h2c offer, which is ignored
    ("plain", "--http2-prior-knowledge", "2"),
    ("secure", "--http1.0", "1"),
    ("secure", "--http1.1", "1.1"),
    ("secure", "--http2", "2"),
]


def curl(site, *arguments):
    return run("curl", "-sS", "--cacert", site.certificate, *arguments, cwd=site.folder)


def test_curl_uploads_and_downloads_in_every_version(site):
    site.proxy({"a": site.app("a").port})
    body = random.Random(1).randbytes(5_000_000)
    (site.folder / "in").write_bytes(body)
    for listener, option, version in VERSIONS:
        framings = [[]] if version == "1" else [[], ["-H", "Transfer-Encoding:chunked"]]
        for framing in framings:
            files = ["--data-binary", "@in", "-o", "out", *framing]
            url = getattr(site, listener) + "/echo"
            said = curl(site, option, *files, "-w", "%{http_code} %{http_version}", url)
            assert said == f"200 {version}", (listener, option)
            assert (site.folder / "out").read_bytes() == body


def test_curl_gets_nginxs_refusal_of_a_large_upload(site):
    site.proxy({"a": site.nginx("a").port})
    (site.folder / "in").write_bytes(bytes(20_000_000))
    for listener, option, _ in VERSIONS:
        for expect in ["Expect:", "Expect: 100-continue"]:
            upload = ["--data-binary", "@in", "-H", expect]
            page = curl(site, option, *upload, getattr(site, listener))
            assert "413" in page and page.endswith("</html>\n"), (option, expect)


@pytest.mark.parametrize("protocol", ["http1", "http2"])
def test_h2load_loses_nothing(site, protocol):
    options = "http2" if protocol == "http2" else ""
    ports = {name: site.nginx(name, options).port for name in "ab"}
    site.proxy(ports, f'key = "query:user"\nprotocol = "{protocol}"')
    for url in (site.plain, site.secure):
        for shape in (["-m50"], ["--h1", "-m4"]):
            keys = [f"{url}/?user={n}" for n in range(20)]
            report = run("h2load", "-n2000", "-c4", *shape, *keys)
            assert "2000 succeeded" in report and "2000 2xx" in report, report


@pytest.mark.parametrize(
    ("make_key", "label"),
    [
        ("genrsa -traditional 2048", "BEGIN RSA PRIVATE KEY"),
        ("genpkey -algorithm RSA", "BEGIN PRIVATE KEY"),
        ("ecparam -genkey -name prime256v1", "BEGIN EC PARAMETERS"),
        ("ecparam -genkey -name secp384r1 -noout", "BEGIN EC PRIVATE KEY"),
        ("genpkey -algorithm EC -pkeyopt group:P-256", "BEGIN PRIVATE KEY"),
        ("genpkey -algorithm ED25519", "BEGIN PRIVATE KEY"),
    ],
)
def test_keys_in_the_usual_pem_forms(site, make_key, label):
    certify(site.folder, make_key)
    assert label in (site.folder / "site.key").read_text()
    site.proxy({"a": site.nginx("a").port})
    for version in (["--tls-max", "1.2"], ["--tlsv1.3"]):
        assert curl(site, *version, site.secure) == "a"
