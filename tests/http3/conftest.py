import pytest
from edge import Edge


@pytest.fixture
def edge(tmp_path):
    with Edge(tmp_path) as running:
        yield running
