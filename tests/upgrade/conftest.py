import tempfile

import pytest
from lineage import Lineage
from logins import Logins

pytest_plugins = ["common_fixtures"]


@pytest.fixture
def logins(stack):
    return Logins(stack)


@pytest.fixture
def start(stack, tmp_path):
    def lineage(config, **options):
        return stack.enter_context(Lineage(tempfile.mkdtemp(dir=tmp_path), config, **options))

    return lineage
