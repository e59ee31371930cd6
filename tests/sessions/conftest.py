import tempfile

import pytest
from harness import Ringway

pytest_plugins = ["common_fixtures"]


@pytest.fixture
def start(stack, tmp_path):
    """Starts an instance with a config."""
    return lambda config: stack.enter_context(Ringway(tempfile.mkdtemp(dir=tmp_path), config))
