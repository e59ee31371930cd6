"""The package, and a Debian of its own to install it in."""

import os
import subprocess
from pathlib import Path

import pytest
from harness import DEADLINE, eventually, run

BUILD = Path(__file__).parents[2] / "deploy/deb/build"


class Debian:
    """A booted container, with a loopback interface and no other."""

    def __init__(self, root, init):
        self.root = root
        self.enter = ["nsenter", "--all", "--target", str(init), "env", "-i"]

    def attempt(self, script):
        """The status and all the output of a shell script."""
        path = "PATH=/usr/sbin:/usr/bin:/sbin:/bin"
        done = subprocess.run(
            [*self.enter, path, "bash", "-ec", script],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=3 * DEADLINE,
            check=False,
        )
        return done.returncode, done.stdout.strip()

    def sh(self, script):
        status, output = self.attempt(script)
        assert status == 0, f"{output}\n{self.attempt('journalctl -u ringway')[1]}"
        return output


@pytest.fixture(scope="session")
def packages(tmp_path_factory):
    """A folder with two revisions of the package."""
    folder = tmp_path_factory.mktemp("packages")
    # Symbols are most of a debug build, and only make packing slow.
    run("strip", "-o", folder / "ringway", os.environ["RINGWAY"])
    for revision in "12":
        env = {**os.environ, "REVISION": revision}
        built = run(BUILD, folder / "ringway", folder, env=env).strip()
        Path(built).rename(folder / f"{revision}.deb")
    return folder


@pytest.fixture
def debian(packages, tmp_path):
    root = tmp_path / "root"
    run("cp", "-a", os.environ["DEBIAN_ROOT"], root)
    command = ["systemd-nspawn", "--quiet", "--boot", f"--directory={root}"]
    command += ["--private-network", f"--bind-ro={packages}:/srv", "--register=no"]
    command += ["--console=passive", "--link-journal=no"]
    if not Path("/run/systemd/system").exists():
        command.append("--keep-unit")

    def booted():
        assert container.poll() is None
        children = Path(f"/proc/{container.pid}/task/{container.pid}/children")
        for pid in children.read_text().split():
            if Path(f"/proc/{pid}/root/srv/1.deb").exists():
                debian = Debian(root, pid)
                state = debian.attempt("systemctl is-system-running")[1]
                return state in ("running", "degraded") and debian
        return None

    container = subprocess.Popen(command)
    try:
        yield eventually("systemd to boot", booted)
    finally:
        container.terminate()
        container.wait(DEADLINE)
        run("rm", "-rf", "--one-file-system", root)
