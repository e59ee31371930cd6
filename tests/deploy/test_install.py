"""`ringway demo` and the README's config work when ringway is installed either way, with its source gone."""

import json
import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest
import readme
from harness import DEADLINE, HOST, eventually, fetch, listening, run

ROOT = Path(__file__).parents[2]
# A folder apart, since cargo would take the checkout's build of ringway for the installed one.
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "install"


def from_package(source):
    package = ["cargo", "package", "--locked", "--no-verify", "--allow-dirty"]
    run(*package, "--target-dir", source, cwd=ROOT)
    (crate,) = source.glob("package/*.crate")
    with tarfile.open(crate) as archive:
        archive.extractall(source, filter="data")
    return ["--path", source / crate.stem]


def from_git(source):
    # A repository of its own, since the checkout may be shallow or have uncommitted work.
    run("git", "init", "--bare", source)
    git = ["git", "--git-dir", source, "--work-tree", ROOT]
    run(*git, "add", "--all")
    run(*git, "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Snapshot")
    return ["--git", source.as_uri(), "ringway"]


def install(origin, root):
    """A debug build, which compiles ringway afresh and keeps its dependencies for the next."""
    run("cargo", "clean", "--package=ringway", "--target-dir", TARGET, cwd=ROOT)
    options = ["--locked", "--debug", "--message-format=json", "--target-dir", TARGET]
    messages = run("cargo", "install", *options, "--root", root, *origin, timeout=1800)
    built = [json.loads(line) for line in messages.splitlines()]
    ours = [each for each in built if each.get("target", {}).get("name") == "ringway"]
    assert ours and not any(each.get("fresh") for each in ours)


@pytest.mark.parametrize("publish", [from_package, from_git])
def test_the_installed_program_runs_the_demo_and_the_readme(publish, tmp_path):
    source = tmp_path / "source"
    install(publish(source), tmp_path)
    shutil.rmtree(source)
    assert os.listdir(tmp_path / "bin") == ["ringway"]
    check_that_the_demo_is_sticky_and_has_its_page(tmp_path)
    readme.check_that_logins_survive_a_scale_up(tmp_path / "bin/ringway", tmp_path)


def check_that_the_demo_is_sticky_and_has_its_page(folder):
    log = folder / "log"
    command = ["bin/ringway", "demo", f"--listen={HOST}:0", f"--admin={HOST}:0"]
    with log.open("w") as stderr:
        demo = subprocess.Popen(command, cwd=folder, stderr=stderr)
    try:
        port, admin = listening(log, 2)
        eventually("/readyz", lambda: fetch(admin, "/readyz")[0] == 200)

        def answers():
            return [fetch(port, headers={"Session-ID": n}) for n in map(str, range(60))]

        first = answers()
        assert {status for status, _ in first} == {200}
        assert len(set(first)) == 3
        assert answers() == first
        assert b"<html" in fetch(admin)[1]
        demo.terminate()
        assert demo.wait(DEADLINE) == 0
    finally:
        demo.kill()
        demo.wait()
