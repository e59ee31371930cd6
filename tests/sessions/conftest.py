import contextlib
import tempfile

import pytest
from harness import Ringway


@pytest.fixture
def stack():
    """Stops whatever a test has started."""
    with contextlib.ExitStack() as started:
        yield started


@pytest.fixture
def start(stack, tmp_path):
    """Starts an instance with a config."""
    return lambda config: stack.enter_context(Ringway(tempfile.mkdtemp(dir=tmp_path), config))
