"""Fixtures that several suites share. A suite names this module in `pytest_plugins`."""

import contextlib

import pytest


@pytest.fixture
def stack():
    """Stops whatever a test has started."""
    with contextlib.ExitStack() as started:
        yield started
