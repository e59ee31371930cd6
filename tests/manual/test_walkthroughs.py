"""Types a page's `console` blocks into one shell, and expects the output that the page shows."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest
from harness import eventually, run

ROOT = Path(__file__).parents[2]
END = "the command ended with"
# Which upstream takes a first login, and how often health has changed, differ from run to run.
NEVER_FIXED = r"(?<=ogged in on )\d+|(?<=generation )\d+"


class Shell:
    def __init__(self, folder):
        self.transcript = folder / "transcript"
        with self.transcript.open("w") as output:
            self.process = subprocess.Popen(
                ["bash", "-o", "pipefail"],
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=output,
                # curl shows its progress here when its output is not a terminal.
                stderr=(folder / "errors").open("w"),
                text=True,
                start_new_session=True,
            )

    def type(self, command):
        start = len(self.transcript.read_text())
        print(f'{command}\necho "{END} $?"', file=self.process.stdin, flush=True)

        def result():
            return re.match(rf"(?s)(.*){END} (\d+)\n", self.transcript.read_text()[start:])

        output, status = eventually(command, result).groups()
        assert status == "0", f"{command}\n{output}"
        return output

    def wait_for_servers(self):
        """A reader takes longer to type the next command than a server takes to start."""

        def are_listening():
            sockets = run("ss", "--listening", "--tcp", "--processes")
            return all(f"pid={job}," in sockets for job in self.type("jobs -rp").split())

        eventually("the servers", are_listening)


@pytest.fixture
def shell(tmp_path):
    """In what a reader has after `cargo build`."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "target/debug/examples").mkdir(parents=True)
    (tmp_path / "target/debug/ringway").symlink_to(os.environ["RINGWAY"])
    (tmp_path / "target/debug/examples/stateful").symlink_to(os.environ["STATEFUL"])
    shell = Shell(tmp_path)
    yield shell
    os.killpg(shell.process.pid, signal.SIGKILL)
    shell.process.wait()
    print((tmp_path / "errors").read_text())


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/reference/moving-keys.md"])
def test_a_reader_sees_what_the_page_shows(page, shell):
    blocks = re.findall(r"(?ms)(.*?)^```(\S+)( varies)?\n(.*?)^```", (ROOT / page).read_text())
    compared = 0
    for prose, language, varies, block in blocks:
        if language == "toml" and re.search(r"(?i)save this .*`ringway.toml`", prose):
            shell.type(f"cat > ringway.toml <<'EOF'\n{block}EOF")
        if language != "console":
            continue
        for step in re.split(r"(?m)^\$ ", block)[1:]:
            command, _, shown = step.partition("\n")
            if command.startswith("cargo build"):
                continue  # `run` has built them.
            output = shell.type(command)
            print(f"$ {command}\n{output}", end="")
            free = r" *\d+" if varies else NEVER_FIXED
            assert re.sub(free, "N", output) == re.sub(free, "N", shown), command
            compared += bool(shown)
            if re.search(r" &( done)?$", command):
                shell.wait_for_servers()
    assert compared > 0
    eventually("the page's last command to stop everything", lambda: not shell.type("jobs -rp"))
