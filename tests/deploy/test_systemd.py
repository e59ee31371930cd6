"""The unit, as systemd's analyser sees it, and its commands, run as systemd would run them."""

import os
import re
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from harness import DEADLINE, LISTENER, fetch, listening, pool, reserve_port, run

UNIT = Path(__file__).parents[2] / "deploy/systemd/ringway.service"


@pytest.fixture
def unit(tmp_path):
    """The unit, pointed at the binary under test and at a scratch folder."""
    text = UNIT.read_text().replace("/usr/local/bin/ringway", os.environ["RINGWAY"])
    path = tmp_path / UNIT.name
    path.write_text(text.replace("/etc/ringway", str(tmp_path)))
    return path


def values(unit, key):
    return re.findall(rf"^{key}=(.*)$", unit.read_text(), re.MULTILINE)


def system_calls(names):
    """The calls that a SystemCallFilter's names and @groups stand for."""
    calls = set()
    for name in names:
        if name.startswith("@"):
            listing = run("systemd-analyze", "syscall-filter", name)
            calls |= system_calls(re.findall(r"^ +([@\w-]+)$", listing, re.MULTILINE))
        else:
            calls.add(name)
    return calls


def test_systemd_finds_no_fault(unit):
    # An unknown key is only a warning, so the output counts as well as the status.
    command = ["systemd-analyze", "verify", "--recursive-errors=no", unit]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_its_exposure_is_low():
    report = run("systemd-analyze", "security", "--offline=true", UNIT)
    assert float(re.search(r"exposure level .*: ([\d.]+)", report)[1]) <= 1.5, report


def test_it_starts_reloads_and_stops_within_its_filters(unit, tmp_path):
    config, log, trace = (tmp_path / name for name in ["ringway.toml", "log", "trace"])
    manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.bind(str(tmp_path / "notify"))
    manager.settimeout(DEADLINE)
    (start,) = values(unit, "ExecStart")

    def notice():
        return manager.recv(4096).decode().split()[0]

    def reload(pid):
        commands = " && ".join(values(unit, "ExecReload"))
        env = {**os.environ, "MAINPID": str(pid)}
        return subprocess.run(["sh", "-c", commands], env=env, check=False).returncode

    with manager, reserve_port() as closed, log.open("w") as stderr:
        valid = LISTENER + pool("api", {"a": closed.getsockname()[1]})
        config.write_text(valid)
        # With -D the tracer steps aside, and the process started here is the proxy itself.
        proxy = subprocess.Popen(
            ["strace", "-D", "-f", "-o", trace, *start.split()],
            env={**os.environ, "NOTIFY_SOCKET": manager.getsockname()},
            stderr=stderr,
        )
        try:
            assert notice() == "READY=1"
            (port,) = listening(log, 1)
            assert fetch(port)[0] == 502

            config.write_text(valid + "retrys = 1\n")
            assert reload(proxy.pid) == 1
            config.write_text(valid + "retries = 1\n")
            assert reload(proxy.pid) == 0
            assert [notice(), notice()] == ["RELOADING=1", "READY=1"]

            proxy.send_signal(signal.SIGTERM)
            assert notice() == "STOPPING=1"
            assert proxy.wait(DEADLINE) == 0
        finally:
            proxy.kill()
            proxy.wait()

    allowed, denied = (
        line.lstrip("~").split() for line in values(unit, "SystemCallFilter")
    )
    made = set(re.findall(r"^\d+ +(\w+)\(", trace.read_text(), re.MULTILINE))
    assert "accept4" in made
    assert not made - (system_calls(allowed) - system_calls(denied))
    families = set(re.findall(r"socket(?:pair)?\((AF_\w+)", trace.read_text()))
    assert families <= set(values(unit, "RestrictAddressFamilies")[0].split())
