import pytest
from cluster import Cluster, Namespace


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    cluster.start_controllers()
    return cluster


@pytest.fixture
def namespace(cluster):
    return Namespace(cluster)


@pytest.fixture
def access(namespace, tmp_path):
    """A [kubernetes] table, for an account with no more rights than the manual asks for."""
    token = namespace.create_account("ringway", ["list", "watch"])
    return namespace.kubeconfig(tmp_path, token)
