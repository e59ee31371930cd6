"""The Debian package, from its first install to its purge, under a real systemd."""

import os
import re
import subprocess

from harness import run

CONFIG = "/etc/ringway/ringway.toml"
FILES = "find /etc /usr /var/lib /var/log -name '*ringway*' -not -path '/var/lib/systemd/*'"
MAIN_PID = "systemctl show --property=MainPID --value ringway"
# Debian's minimal system has no HTTP client, so bash is one. It prints the status line.
GET = r"""get() (
  exec 3<>"/dev/tcp/127.0.0.1/$1"
  printf 'GET / HTTP/1.0\r\nHost: a\r\nSession-ID: %s\r\n\r\n' "$2" >&3
  head -1 <&3
)
"""
# The demo stands in for the user's servers, and the proxy takes a privileged port.
CONFIGURE = f"""
  cp /usr/bin/ringway /opt/demo
  systemd-run --quiet --service-type=notify /opt/demo demo --listen 127.0.0.1:9001 --admin 127.0.0.1:0
  sed -i 's/:8080/:80/; s/^upstreams.*/upstreams = ["127.0.0.1:9001"]/' {CONFIG}
"""


def test_it_is_installed_upgraded_and_removed(debian):
    sh = debian.sh
    sh("dpkg -i /srv/1.deb")
    assert sh("dpkg --verify ringway") == ""
    assert debian.attempt("systemctl is-active ringway") == (3, "inactive")
    assert "ok" in sh("ringway check --strict")
    completion = ". /usr/share/bash-completion/completions/ringway; COMP_WORDS=(ringway loc)"
    completion += "; COMP_CWORD=1; _ringway ringway loc ringway; echo $COMPREPLY"
    assert sh(completion) == "locate"

    sh(CONFIGURE + "systemctl enable --now ringway; systemctl reload ringway")
    first = sh(MAIN_PID)
    assert sh(f"ps -o user= {first}") == "ringway"
    assert " 200 " in sh(GET + "get 80 alice")

    upgrade = "dpkg -i /srv/2.deb >/root/dpkg.log 2>&1 & pid=$!\n"
    load = "for _ in {1..20000}; do get 80 alice || echo failed; [ -d /proc/$pid ] || break; done"
    replies = sh(GET + upgrade + load + "; wait $pid").splitlines()
    assert {line.split(" ", 1)[-1] for line in replies} == {"200 OK"}
    assert sh(MAIN_PID) not in (first, "0")
    assert sh(f"readlink /proc/$({MAIN_PID})/exe") == "/usr/bin/ringway"
    assert sh("systemctl show --property=NRestarts --value ringway") == "0"
    assert "its session is on" in sh("ringway locate --live alice")

    second = sh(MAIN_PID)
    sh("ringway upgrade")
    assert sh(MAIN_PID) not in (second, "0")
    sh("systemctl restart ringway")
    assert "its session is on" in sh("ringway locate --live alice")

    sh("dpkg --remove ringway")
    assert debian.attempt("pgrep -u ringway") == (1, "")
    assert ":80" in sh(f"cat {CONFIG}")
    sh("dpkg --purge ringway")
    assert sh(FILES) == ""


def test_going_back_with_a_config_that_it_rejects_leaves_the_old_process_serving(debian):
    sh = debian.sh
    sh("dpkg -i /srv/2.deb" + CONFIGURE + "systemctl start ringway")
    running = sh(MAIN_PID)
    sh(f"echo 'from_the_future = 1' >>{CONFIG}")
    assert "still serving" in sh("dpkg -i /srv/1.deb")
    assert sh(MAIN_PID) == running
    assert " 200 " in sh(GET + "get 80 alice")


def test_the_manual_page_has_every_command_and_flag(packages, tmp_path):
    run("dpkg-deb", "--extract", packages / "1.deb", tmp_path)
    command = ["man", "--warnings", "-l", tmp_path / "usr/share/man/man1/ringway.1.gz"]
    env = {**os.environ, "LC_ALL": "C", "MANWIDTH": "200"}
    page = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    assert page.stderr == ""

    ringway = os.environ["RINGWAY"]
    names = set(re.findall(r"^  ([a-z]+)  ", run(ringway, "--help"), re.MULTILINE))
    sections = re.split(r"^   ringway (\w+)$", page.stdout, flags=re.MULTILINE)[1:]
    sections = dict(zip(sections[::2], sections[1::2], strict=True))
    assert set(sections) == names - {"help"}
    for name, section in sections.items():
        flags = re.findall(r"--[a-z-]+", run(ringway, name, "--help"))
        assert [flag for flag in flags if flag not in section] == []
        assert "Examples:" in section
