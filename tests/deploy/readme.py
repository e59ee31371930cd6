"""Runs the README's first config, with only its ports changed, before an application with logins."""

import contextlib
import http.client
import http.server
import json
import re
import secrets
import subprocess
import threading
import tomllib
from pathlib import Path

from harness import DEADLINE, HOST, eventually, fetch, listening, run

README = Path(__file__).parents[2] / "README.md"


class Handler(http.server.BaseHTTPRequestHandler):
    """Each server knows only the logins that it made, and answers with its port."""

    def do_GET(self):
        if self.path == "/login":
            cookie = f"{self.server.cookie}={secrets.token_hex(16)}"
            self.server.logins.add(cookie)
            self.send_response(200)
            self.send_header("Set-Cookie", f"{cookie}; Path=/; HttpOnly")
        else:
            is_known = self.path != "/me" or self.headers["Cookie"] in self.server.logins
            self.send_response(200 if is_known else 401)
        self.end_headers()
        self.wfile.write(b"%d" % self.server.server_port)

    def log_message(self, *_):
        pass


def serve(stack, cookie):
    server = stack.enter_context(http.server.ThreadingHTTPServer((HOST, 0), Handler))
    server.cookie, server.logins = cookie, set()
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    stack.callback(server.shutdown)
    return f"{HOST}:{server.server_port}"


def log_in(port, count=40):
    """New cookies, and the server that made each."""
    logins = {}
    for _ in range(count):
        with contextlib.closing(http.client.HTTPConnection(HOST, port, DEADLINE)) as connection:
            connection.request("GET", "/login")
            response = connection.getresponse()
            logins[response.getheader("Set-Cookie").split(";")[0]] = response.read()
    return logins


def assert_logged_in(port, logins):
    for cookie, server in logins.items():
        assert fetch(port, "/me", {"Cookie": cookie}) == (200, server)


def check_that_logins_survive_a_scale_up(program, folder):
    config = re.search(r"```toml\n(.*?)```", README.read_text(), re.DOTALL)[1]
    (pool,) = tomllib.loads(config)["pools"].values()
    cookie = re.search(r"cookie:([\w.-]+)", str(pool["key"]))[1]
    file, log = folder / "ringway.toml", folder / "readme.log"

    with contextlib.ExitStack() as stack:
        config = re.sub(rf'(address = "{HOST}):\d+', r"\1:0", config)
        servers = {shown: serve(stack, cookie) for shown in pool["upstreams"]}
        config = re.sub(rf"{HOST}:[1-9]\d*", lambda shown: servers.get(shown[0], shown[0]), config)
        file.write_text(config)
        output = stack.enter_context(log.open("w"))
        proxy = subprocess.Popen([program, "run"], cwd=folder, stdout=output, stderr=output)
        stack.callback(proxy.wait)
        stack.callback(proxy.kill)
        port, admin = listening(log, 2)

        def ask(*command):
            return json.loads(run(program, *command, f"--admin={HOST}:{admin}", "--json", cwd=folder))

        def states():
            (status,) = ask("status")["pools"].values()
            return [upstream["state"] for upstream in status["upstreams"]]

        logins = log_in(port)
        assert len(set(logins.values())) == len(servers)
        assert_logged_in(port, logins)

        more = f'upstreams = ["{serve(stack, cookie)}", '
        (folder / "new.toml").write_text(config.replace("upstreams = [", more))
        sessions = ask("plan", "--live", "--to", "new.toml")["sessions"]
        assert (sessions["live"], sessions["broken"]) == (len(logins), 0)
        (folder / "new.toml").replace(file)
        ask("reload")
        eventually("the new upstream", lambda: states() == ["up"] * (len(servers) + 1))

        newcomers = log_in(port)
        assert len(set(newcomers.values())) == len(servers) + 1
        assert_logged_in(port, logins | newcomers)
        proxy.terminate()
        assert proxy.wait(DEADLINE) == 0
