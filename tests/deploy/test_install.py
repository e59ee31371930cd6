"""`ringway demo` works when installed either way, with its source gone."""

import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest
from harness import DEADLINE, HOST, eventually, fetch, listening, run

ROOT = Path(__file__).parents[2]
# Debug builds into the usual folder, so that only ringway itself is compiled again.
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")


@pytest.fixture(autouse=True)
def keep_the_debug_build():
    """`cargo install` moves its binary out of the target folder, where other tests expect one."""
    built, kept = TARGET / "debug/ringway", TARGET / "debug/ringway.kept"
    if built.exists():
        built.replace(kept)
    yield
    if kept.exists():
        kept.replace(built)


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


@pytest.mark.parametrize("publish", [from_package, from_git])
def test_the_installed_demo_is_sticky_and_has_its_page(publish, tmp_path):
    source, log = tmp_path / "source", tmp_path / "log"
    install = ["cargo", "install", "--locked", "--debug", "--target-dir", TARGET]
    run(*install, "--root", tmp_path, *publish(source))
    shutil.rmtree(source)
    assert os.listdir(tmp_path / "bin") == ["ringway"]

    command = ["bin/ringway", "demo", f"--listen={HOST}:0", f"--admin={HOST}:0"]
    with log.open("w") as stderr:
        demo = subprocess.Popen(command, cwd=tmp_path, stderr=stderr)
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
