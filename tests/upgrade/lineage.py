"""A proxy and the processes that succeed it."""

import contextlib
import ctypes
import json
import os
import re
import signal
import subprocess
from pathlib import Path

from harness import HOST, Ringway, eventually

PR_SET_CHILD_SUBREAPER = 36


class Lineage(Ringway):
    """It runs `bin/ringway`, a link that a test may replace. `pid` is the process that serves."""

    def __init__(self, folder, config, wrapper=()):
        # Each process is the child of the one before, and becomes ours when that has ended.
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        self.program, self.wrapper, self.successors = Path(folder) / "bin/ringway", wrapper, []
        self.program.parent.mkdir()
        self.install()
        super().__init__(folder, config)

    def __exit__(self, failure, *_):
        try:
            if not failure and self.is_running(self.pid):
                os.kill(self.pid, signal.SIGTERM)
                for pid in [self.process.pid, *self.successors]:
                    assert self.exit_status(pid) == 0, self.log.read_text()
        finally:
            self.kill()
        assert "panicked" not in self.log.read_text(), self.log.read_text()

    def command(self):
        return [*self.wrapper, self.program, "run", "--config", self.config]

    def kill(self):
        super().kill()
        for pid in self.successors:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)

    def install(self, script=None):
        """Puts the real binary on disk, or else a shell script."""
        self.program.unlink(missing_ok=True)
        if script is None:
            self.program.symlink_to(os.environ["RINGWAY"])
        else:
            self.program.write_text(f"#!/bin/sh\n{script}\n")
            self.program.chmod(0o755)

    def run_upgrade(self, *flags):
        command = [os.environ["RINGWAY"], "upgrade", "--admin", f"{HOST}:{self.admin_port}", *flags]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    def upgrade(self):
        """Returns the process that was replaced."""
        done = self.run_upgrade("--json")
        assert done.returncode == 0, done.stderr + self.log.read_text()
        answer = json.loads(done.stdout)
        assert answer["old_pid"] == self.pid and answer["version"] == answer["old_version"]
        return self._succeed(answer["pid"])

    def upgrade_by_signal(self):
        start = self.log.stat().st_size
        os.kill(self.pid, signal.SIGUSR2)
        line = self.wait_for_log(r"upgrade(d;| failed).*\n", start)
        assert "failed" not in line
        return self._succeed(int(re.search(r"pid=(\d+)", line)[1]))

    def wait_for_log(self, pattern, start=0):
        def search():
            return re.search(pattern.encode(), self.log.read_bytes()[start:])

        return eventually(f"{pattern} in the log", search)[0].decode()

    def is_running(self, pid):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            return "\nState:\tZ" not in Path(f"/proc/{pid}/status").read_text()
        return False

    def exit_status(self, pid):
        """Waits for a process to end, and for those before it."""
        if pid == self.process.pid:
            eventually("the first process to end", lambda: self.process.poll() is not None)
            return self.process.returncode

        def ended():
            with contextlib.suppress(ChildProcessError):
                return os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)

        return eventually(f"process {pid} to end", ended).si_status

    def _succeed(self, pid):
        old, self.pid = self.pid, pid
        self.successors.append(pid)
        return old
