"""Nothing in the storage folder is lost, and trouble with it is named."""

import os
import subprocess

import pytest
from authority import Front
from edge import Edge
from harness import DEADLINE


@pytest.fixture
def earlier(front, tmp_path):
    """A proxy that got its certificate, and has stopped."""
    with Edge(tmp_path, front) as edge:
        edge.wait_for_certificate()
    return edge


def test_damaged_files_are_set_aside_and_replaced(front, earlier, tmp_path):
    files = [earlier.stored(), earlier.stored("account.key")]
    for file in files:
        os.truncate(file, 100)
    with Edge(tmp_path, front) as edge:
        edge.wait_for_certificate()
        edge.shown()
    assert edge.log.read_text().count("set aside a damaged file") == 2
    for file in files:
        assert file.with_name(f"{file.name}.unreadable-1").stat().st_size == 100


def test_a_newer_format_stops_the_start_and_is_left_alone(earlier):
    newer = earlier.stored().read_text().replace("format 1", "format 2")
    earlier.stored().write_text(newer)
    done = subprocess.run(
        earlier.command(), capture_output=True, text=True, timeout=DEADLINE, check=False
    )
    assert done.returncode == 1
    assert f"{earlier.stored()}: a newer ringway wrote it" in done.stderr
    assert earlier.stored().read_text() == newer


def test_another_directory_gets_its_own_certificate(earlier, lasting, tmp_path):
    file = earlier.stored()
    kept, other = file.read_text(), Front(lasting)
    with Edge(tmp_path, other) as edge:
        edge.wait_for_certificate()
    other.stop()
    assert len(other.times("/order-plz")) == 1
    assert file.read_text() == kept


def test_a_certificate_that_cannot_be_stored_serves_and_is_not_ordered_again(
    front, tmp_path
):
    def block_the_file(path):
        if path == "/order-plz":
            (folder,) = (tmp_path / "acme").iterdir()
            (folder / "shop.test.pem").mkdir()

    front.intercept = block_the_file
    with Edge(tmp_path, front) as edge:
        edge.wait_for_error("serves, but is not stored", "cannot write", "shop.test.pem")
        shown = edge.shown()
        edge.stored().rmdir()
        edge.wait_for_certificate()
        assert edge.shown() == shown
    assert len(front.times("/order-plz")) == 1
    assert {file.name for file in edge.stored().parent.iterdir()} == {
        "account.key",
        "shop.test.pem",
    }
