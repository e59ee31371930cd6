"""Prometheus's own tools accept the metrics, and everything in deploy/monitoring works on them."""

import json
import socket
import subprocess
import urllib.parse
from pathlib import Path

import pytest
import yaml
from demo import Demo
from harness import HOST, Ringway, certify, eventually, fetch, reserve_port, run

SHIPPED = Path(__file__).parents[2] / "deploy/monitoring"
RULES = yaml.safe_load((SHIPPED / "alerts.yaml").read_text())["groups"][0]["rules"]
PANELS = json.loads((SHIPPED / "dashboard.json").read_text())["panels"]
ODD_NAME = 'a"} 1 \\n {é'


@pytest.fixture(scope="module")
def proxies(tmp_path_factory):
    """The demo, and a proxy with sessions, awkward names, a certificate and a dead ACME server."""
    folder = tmp_path_factory.mktemp("odd")
    certify(folder)
    with Demo(tmp_path_factory.mktemp("demo")) as demo, reserve_port() as closed:
        config = f"""
            listeners.address = "{HOST}:0"
            listeners.certificates = [{{ cert = "site.pem", key = "site.key" }}]
            listeners.acme = ["a.example.test"]
            acme.agree_to_terms = true
            acme.storage = "acme"
            acme.directory = "https://{HOST}:{closed.getsockname()[1]}/"
            tracing.otlp = "http://{HOST}:{closed.getsockname()[1]}"
            store.file = "sessions.bin"
            [pools.'{ODD_NAME}']
            sessions = true
            upstreams = [{{ name = '{ODD_NAME}', address = "{HOST}:{demo.port_of("a")}" }}]
        """
        with Ringway(folder, config) as odd:
            yield demo, odd


@pytest.fixture(scope="module")
def query(proxies, tmp_path_factory):
    """Asks a Prometheus that scrapes both."""
    folder = tmp_path_factory.mktemp("prometheus")
    targets = [f"{HOST}:{proxy.admin_port}" for proxy in proxies]
    job = {"job_name": "ringway", "static_configs": [{"targets": targets}]}
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    (folder / "prometheus.yml").write_text(json.dumps(config))
    held = reserve_port()
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    port = held.getsockname()[1]
    command = [
        "prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={HOST}:{port}",
    ]

    def ready():
        assert prometheus.poll() is None
        try:
            return fetch(port, "/-/ready")[0] == 200
        except ConnectionError:
            return False

    def ask(expression):
        parameters = urllib.parse.urlencode({"query": expression})
        status, body = fetch(port, f"/api/v1/query?{parameters}")
        assert status == 200, f"{expression}\n{body}"
        return json.loads(body)["data"]["result"]

    with held, subprocess.Popen(command, cwd=folder) as prometheus:
        try:
            eventually("Prometheus", ready)
            eventually("both scrapes", lambda: len(ask("up == 1")) == 2)
            yield ask
        finally:
            prometheus.kill()


def test_promtool_finds_nothing_to_say(proxies):
    for proxy in proxies:
        run("promtool", "check", "metrics", input=proxy.admin("/metrics"))


def test_names_arrive_as_written(query):
    labels = [series["metric"] for series in query("ringway_upstream_share")]
    assert (ODD_NAME, ODD_NAME) in [(each["pool"], each["upstream"]) for each in labels]


def test_every_panel_has_data(query):
    values = {"$instance": ".*", "$pool": ".*", "$__rate_interval": "1m"}
    expressions = [t["expr"] for panel in PANELS for t in panel.get("targets", [])]
    assert expressions
    for expression in expressions:
        for variable, value in values.items():
            expression = expression.replace(variable, value)
        eventually(expression, lambda expression=expression: query(expression))


def test_every_alert_watches_real_series_and_is_quiet_without_its_trouble(query):
    for rule in RULES:
        watched, _comparison, _threshold = rule["expr"].rsplit(maxsplit=2)
        eventually(rule["alert"], lambda watched=watched: query(watched))
        if rule["alert"] == "RingwayAcmeFailing":
            eventually("ACME to fail", lambda rule=rule: query(rule["expr"]))
        else:
            assert query(rule["expr"]) == []


def test_every_alert_fires_on_its_trouble():
    cases = Path(__file__).with_name("troubles.yaml")
    run("promtool", "test", "rules", cases)
    untested = [
        rule["alert"] for rule in RULES if rule["alert"] not in cases.read_text()
    ]
    assert untested == []
