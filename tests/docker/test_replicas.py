"""docker/replicas: two proxies that find their backends through Docker's DNS."""

import pytest
from containers import KEYS, Project, docker, keys_of, moved, owners, traffic
from harness import eventually


class Replicas:
    def __init__(self, project):
        self.project = project
        self.proxies = project.containers("ringway")
        assert len(self.proxies) == 2
        for proxy in self.proxies:
            proxy.wait_healthy()
        self.ports = [proxy.port() for proxy in self.proxies]

    def backends(self):
        return self.project.containers("api")

    def scale(self, count):
        self.project.compose("up", "-d", "--no-recreate", f"--scale=api={count}", "api")
        assert len(self.backends()) == count

    def placement(self, without=None):
        """Every key's owner, once both replicas have noticed the change. They must agree."""
        names = [f"{each.ip()}:8080" for each in self.backends() if each != without]
        for proxy in self.proxies:
            proxy.wait_up(names)
        first, second = map(owners, self.ports)
        assert first == second
        return first


def edited(folder, old, new):
    project = Project(folder, "replicas")
    config = project.folder / "ringway.toml"
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new))
    return project


@pytest.fixture
def replicas(tmp_path):
    """With the ring alone, which is what places each new key."""
    with edited(tmp_path, "sessions = true\n", "") as project:
        yield Replicas(project)


def test_sessions_stay_through_a_scale_up_and_restarts(tmp_path):
    # A busy machine is not a slow store.
    with edited(tmp_path, "[store]\n", '[store]\ntimeout = "2s"\n') as project:
        replicas = Replicas(project)
        (store,) = project.containers("store")

        def wait_stored():
            keys = ["exec", store, "valkey-cli", "KEYS", "ringway:api:*"]
            eventually("the store", lambda: len(docker(*keys).split()) == len(KEYS))

        three = replicas.placement()
        wait_stored()
        with traffic(*replicas.ports):
            replicas.scale(5)
            docker("restart", store)
            assert replicas.placement() == three
            wait_stored()
        for proxy in replicas.proxies:
            docker("restart", proxy)
        assert Replicas(project).placement() == three


def test_they_agree_through_scaling_up_and_down(replicas):
    # A container's host name, which the backends answer with, is its id.
    three = replicas.placement()
    assert set(three.values()) == set(replicas.backends())
    with traffic(*replicas.ports):
        replicas.scale(5)
        five = replicas.placement()
        added = set(replicas.backends()) - set(three.values())
        assert moved(three, five) == {
            key for new in added for key in keys_of(new, five)
        }

        # One at a time: three that stop together can use up a request's two retries.
        for count in (4, 3, 2):
            replicas.scale(count)
            two = replicas.placement()
        gone = set(five.values()) - set(replicas.backends())
        assert moved(five, two) == {key for old in gone for key in keys_of(old, five)}


def test_a_killed_backend_loses_no_get(replicas):
    before = replicas.placement()
    victim = replicas.backends()[0]
    with traffic(*replicas.ports):
        docker("kill", victim)
        assert moved(before, replicas.placement()) == keys_of(victim, before)


def test_a_paused_backend_is_ejected_and_gets_its_keys_back(replicas):
    before = replicas.placement()
    victim = replicas.backends()[0]
    docker("pause", victim)
    try:
        assert moved(before, replicas.placement(victim)) == keys_of(victim, before)
    finally:
        docker("unpause", victim)
    assert replicas.placement() == before


def test_a_backend_cut_off_is_ejected_and_gets_its_keys_back(replicas):
    before = replicas.placement()
    victim, network = replicas.backends()[0], replicas.project.network
    address = victim.ip()
    docker("network", "disconnect", network, victim)
    assert moved(before, replicas.placement(victim)) == keys_of(victim, before)
    docker("network", "connect", "--alias=api", network, victim)
    # A discovered upstream is named by its address, so the keys return only with that.
    assert victim.ip() == address
    assert replicas.placement() == before
