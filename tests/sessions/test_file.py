"""What `cargo test` cannot do to the session file: fill its disk, and outwait its period."""

from harness import run
from logins import Logins, log_in, owners


def test_a_full_disk_is_logged_costs_no_request_and_leaves_the_old_file(start, stack, tmp_path):
    disk, logins = tmp_path / "disk", Logins(stack)
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", disk)
    stack.callback(run, "umount", disk)
    file = disk / "sessions.bin"
    config = logins.config(f'file = "{file}"')
    first = start(config)
    sessions = log_in(first)
    first.stop()
    saved = file.read_bytes()
    (disk / "filler").write_bytes(bytes(60 << 10))

    second = start(config)
    second.wait_for_log("cannot save the session file.*No space left")
    sessions |= log_in(second)
    assert owners(second, sessions) == sessions
    assert file.read_bytes() == saved
    assert sorted(path.name for path in disk.iterdir()) == ["filler", "sessions.bin"]

    # With room again it is saved within the minute, and so outlasts a crash.
    (disk / "filler").unlink()
    second.wait_for_log("saved the session file again")
    (tmp_path / "copy.bin").write_bytes(file.read_bytes())
    assert owners(start(logins.config(f'file = "{tmp_path}/copy.bin"')), sessions) == sessions
