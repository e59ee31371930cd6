import pytest
from edge import Edge


@pytest.fixture
def edge(tmp_path):
    with Edge(tmp_path) as running:
        yield running
    # No client, however it left, may hold up the exit.
    assert "shutdown_timeout" not in running.log.read_text()
