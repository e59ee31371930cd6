"""The main job, before nginx and a Python server."""

import signal
import subprocess

from harness import run


def owners(site):
    """The server that curl reaches with each of 60 keys."""
    url = [f"{site.plain}/?user=[1-60]", "-w", "\n"]
    return run("curl", "-sS", "--fail", *url).split()


def test_only_a_stopped_backends_keys_move_and_they_return(site):
    backends = {"a": site.nginx("a"), "b": site.nginx("b"), "c": site.app("c")}
    ports = {name: backend.port for name, backend in backends.items()}
    proxy = site.proxy(ports, 'key = "query:user"')
    before = owners(site)
    assert set(before) == set(backends)

    for name, backend in backends.items():
        backend.stop()
        at_once = owners(site)
        proxy.wait_for_state(name, "down")
        assert owners(site) == at_once
        for was, now in zip(before, at_once, strict=True):
            assert (was != now) == (was == name)
        backend.start()
        proxy.wait_for_state(name, "up")
        assert owners(site) == before


def test_reloads_under_wrk_lose_no_request(site):
    three = {name: site.nginx(name).port for name in "abc"}
    two = {name: three[name] for name in "ab"}
    proxy = site.proxy(three)
    command = ["wrk", "-t1", "-c32", "-d60s", "--timeout", "60s", site.plain]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wrk:
        try:
            proxy.wait_until(lambda u: u["a"]["in_flight"])
            for ports in [two, three] * 10:
                proxy.reload(site.config(ports))
                proxy.wait_until(
                    lambda upstreams: upstreams[max(upstreams)]["in_flight"]
                )
        finally:
            wrk.send_signal(signal.SIGINT)
        report = wrk.communicate()[0]
    assert "requests in" in report
    assert "Socket errors" not in report and "Non-2xx" not in report, report
