"""Real clients against a route's `compress` and `rate_limit`."""

import json

import pytest
from harness import HOST, LISTENER, Ringway, run

POOL = f'[pools.api]\nupstreams = ["{HOST}:1"]\n'
PAGE = "".join(f"line {n} of a page\n" for n in range(20_000))


@pytest.mark.parametrize(
    "version", ["--http1.0", "--http1.1", "--http2-prior-knowledge"]
)
def test_curl_decodes_each_encoding(tmp_path, version):
    route = f"[[routes]]\ncompress = true\nrespond.body = {json.dumps(PAGE)}\n"
    with Ringway(tmp_path, LISTENER + route + POOL) as proxy:
        for encoding in ["zstd", "br", "gzip"]:
            report = run(
                *["curl", "-sS", version, "--compressed", "-o", tmp_path / "page"],
                *[
                    "-H",
                    f"Accept-Encoding: {encoding}",
                    f"http://{HOST}:{proxy.ports[0]}/",
                ],
                *["-w", "%header{content-encoding} %{size_download}"],
            ).split()
            assert report[0] == encoding and int(report[1]) < len(PAGE) / 4
            assert (tmp_path / "page").read_text() == PAGE


def test_curl_is_served_once_it_has_waited_as_told(tmp_path):
    route = '[[routes]]\nrate_limit.rate = "1/3s"\nrespond.body = "ok"\n'
    with Ringway(tmp_path, LISTENER + route + POOL) as proxy:
        url = f"http://{HOST}:{proxy.ports[0]}/"
        # Without Retry-After, curl would try again after one second, and fail.
        assert run("curl", "-sf", "--retry", 1, url, url) == "okok"
        assert 'ringway_refusals_total{reason="rate_limit"} 1\n' in proxy.admin(
            "/metrics"
        )
