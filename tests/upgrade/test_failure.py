"""An upgrade that cannot work changes nothing."""

import json
import os
import signal
import socket
from pathlib import Path

import pytest
from harness import DEADLINE, HOST, LISTENER, eventually, fetch
from logins import log_in, owners


def children(pid):
    return Path(f"/proc/{pid}/task/{pid}/children").read_text().split()


def test_the_old_process_goes_on_whatever_is_wrong(logins, start, stack, tmp_path):
    config = logins.config(f'file = "{tmp_path}/sessions.bin"')
    proxy = start(config)
    sessions = log_in(proxy)
    taken = stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1]

    def check_fails(reason, *flags):
        done = proxy.run_upgrade(*flags)
        assert done.returncode == 1 and reason in done.stderr, done.stderr
        assert "the old process still serves" in done.stderr
        assert not children(proxy.pid)
        assert fetch(proxy.admin_port, "/readyz")[0] == 200
        sessions.update(log_in(proxy, 5))
        assert owners(proxy, sessions) == sessions
        proxy.configure(config)
        proxy.install()
        return done

    proxy.program.unlink()
    check_fails("cannot run")
    proxy.install("exit 3")
    check_fails("exit status: 3")
    proxy.install("kill -KILL $$")
    check_fails("SIGKILL")
    proxy.install("exec sleep 600")
    check_fails("did not take over within 200ms", "--timeout", "200ms")
    proxy.install("echo nonsense >&0")
    check_fails("the new process ended")
    proxy.configure(config.replace("sessions =", "sesions ="))
    answer = json.loads(check_fails("sesions", "--json").stdout)
    assert not answer["ok"] and "sesions" in answer["faults"][0]
    proxy.configure(config.replace(LISTENER, LISTENER + LISTENER.replace(":0", f":{taken}")))
    check_fails(f"port {taken} is already in use")
    proxy.configure(config.replace('path = "/health"', 'path = "/missing"'))
    check_fails("no upstream of pool `api`")

    # The file is the old process's again.
    os.kill(proxy.pid, signal.SIGTERM)
    assert proxy.exit_status(proxy.pid) == 0
    assert owners(start(config), sessions) == sessions


def test_health_is_followed_and_a_stop_is_obeyed_while_the_new_process_hangs(logins, start):
    proxy = start(logins.config(""))
    proxy.install("exec sleep 600")
    os.kill(proxy.pid, signal.SIGUSR2)
    (child,) = eventually("the new process", lambda: children(proxy.pid))
    logins.servers["a"].is_healthy = False
    proxy.wait_for_state("a", "down")
    os.kill(proxy.pid, signal.SIGTERM)
    assert proxy.exit_status(proxy.pid) == 0
    assert not proxy.is_running(child)


def test_a_container_s_first_process_declines(logins, start):
    proxy = start(logins.config(""), wrapper=["unshare", "--pid", "--fork", "--kill-child"])
    done = proxy.run_upgrade()
    assert done.returncode == 1 and "replace the container" in done.stderr
    assert log_in(proxy)
    (proxy.pid,) = map(int, children(proxy.pid))


def test_a_unit_that_cannot_follow_declines(logins, start):
    proxy = start(logins.config(""), wrapper=["sh", "-c", 'SYSTEMD_EXEC_PID=$$ exec "$0" "$@"'])
    done = proxy.run_upgrade()
    assert done.returncode == 1 and "Type=notify" in done.stderr


@pytest.mark.parametrize("timeout", ["0s", "1h"])
def test_a_timeout_out_of_range_is_a_usage_error(timeout, logins, start):
    done = start(logins.config("")).run_upgrade("--timeout", timeout)
    assert done.returncode == 2 and "at most 2 minutes" in done.stderr


def test_systemd_hears_of_the_new_process_and_can_see_it_crash(logins, start, stack, tmp_path):
    manager = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(str(tmp_path / "notify"))
    manager.settimeout(DEADLINE)
    config = logins.config("") + '[limits]\nheader_timeout = "1h"\n'
    wrapper = ["env", f"NOTIFY_SOCKET={manager.getsockname()}"]
    proxy = start('shutdown_timeout = "1h"\n' + config, wrapper=wrapper)
    client = stack.enter_context(socket.create_connection((HOST, proxy.ports[0])))
    client.sendall(b"GET / HTTP/1.1\r\n")
    eventually("it", lambda: json.loads(proxy.admin("/status"))["connections"])
    old = proxy.upgrade()
    notices = [manager.recv(4096).decode() for _ in range(2)]
    assert notices == ["READY=1\n", f"MAINPID={proxy.pid}\n"]
    os.kill(proxy.pid, signal.SIGKILL)
    assert proxy.exit_status(old) == 0
    assert proxy.exit_status(proxy.pid) == signal.SIGKILL
