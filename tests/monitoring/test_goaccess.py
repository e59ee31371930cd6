"""GoAccess reads the combined format with no setting of its own."""

import datetime
import json
import socket

import pytest
from demo import Demo
from harness import DEADLINE, HOST, LISTENER, Ringway, fetch, pool, run

FIREFOX = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"


class Logging(Ringway):
    def configure(self, config):
        self.config.write_text(f'{config}\n[admin]\naddress = "{HOST}:0"\n')


def today():
    return datetime.datetime.now(datetime.UTC).strftime("%Y%m%d")


@pytest.mark.parametrize("fields", ["", "tenant = 'header:Tenant'"])
def test_every_line_is_understood(tmp_path_factory, tmp_path, fields):
    log = f"[log]\naccess = 'a.log'\naccess_format = 'combined'\nfields = {{ {fields} }}\n"
    browser = {"User-Agent": FIREFOX, "Referer": "https://shop.test/", "Tenant": 'a "b'}
    days = {today()}
    with Demo(tmp_path_factory.mktemp("demo")) as demo:
        config = log + LISTENER + pool("api", {"a": demo.port_of("a")})
        with Logging(tmp_path, config) as proxy:
            port = proxy.ports[0]
            sent = sum(len(fetch(port, "/page", browser)[1]) for _ in range(3))
            sent += len(fetch(port, "/me", {"User-Agent": '" 500 0 "\\ \xe9'})[1])
            with socket.create_connection((HOST, port), DEADLINE) as broken:
                broken.sendall(b"\0\r\n\r\n")
                with broken.makefile("rb") as reply:
                    sent += len(reply.read().partition(b"\r\n\r\n")[2])
    days.add(today())

    command = "goaccess a.log --no-global-config --log-format=COMBINED -o report.json"
    run(*command.split(), cwd=tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())

    def hits(panel):
        rows = report[panel]["data"]
        rows = [item for row in rows for item in row.get("items", [row])]
        return {row["data"].split(" ")[0]: row["hits"]["count"] for row in rows}

    general = report["general"]
    assert (general["valid_requests"], general["failed_requests"]) == (5, 0)
    assert general["bandwidth"] == sent
    assert hits("status_codes") == {"200": 3, "400": 1, "401": 1}
    assert hits("browsers")["Firefox/128.0"] == 3
    assert hits("referring_sites") == {"shop.test": 3}
    assert set(hits("visitors")) <= days
