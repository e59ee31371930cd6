"""Runs each config of docs/recipes/applications.md before its application. No session may break."""

import asyncio
import contextlib
import re
import socket
import subprocess
import sys
from pathlib import Path

import clients
import pytest
from aiohttp import ClientResponseError
from front import front
from harness import DEADLINE, HOST, LISTENER, fetch
from stores import Store

HERE = Path(__file__).parent
SESSIONS = 60
# The recipe's heading, the server and the client.
APPLICATIONS = {
    "login": ("A web login", "flask_login", clients.browser),
    "polling": ("Socket.IO", "socket_io", clients.socket_io(["polling"])),
    "upgrade": ("Socket.IO", "socket_io", clients.socket_io(["polling", "websocket"])),
    "mcp-http": ("MCP over streamable HTTP", "mcp_http", clients.mcp_http),
    "mcp-sse": ("MCP over server-sent events", "mcp_sse", clients.mcp_sse),
    "tus": ("tus uploads", "tus", clients.uploader),
}


def recipe(heading):
    page = (HERE / "../../docs/recipes/applications.md").read_text()
    return re.search(rf"^## {heading}\n.*?```toml\n(.*?)```", page, re.DOTALL | re.MULTILINE)[1]


class Application:
    """Four servers."""

    def __init__(self, kind, folder, stack):
        heading, server, self.client = APPLICATIONS[kind]
        self.recipe, self.folder, self.ports = recipe(heading), folder, {}
        for name in "abcd":
            with socket.create_server((HOST, 0), backlog=1024) as listener:
                self.ports[name], number = listener.getsockname()[1], listener.fileno()
                command = [sys.executable, HERE / "servers.py", server, name, str(number)]
                process = stack.enter_context(
                    subprocess.Popen(command, cwd=folder, pass_fds=[number])
                )
                stack.callback(process.kill)
        for port in self.ports.values():
            fetch(port)

    def config(self, names, store=""):
        """The recipe, with nothing changed but the addresses."""
        entries = ", ".join(
            f'{{ name = "{n}", address = "{HOST}:{self.ports[n]}" }}' for n in names
        )
        pool, count = re.subn(r"(?m)^upstreams = .*", f"upstreams = [{entries}]", self.recipe)
        assert count == 1
        return f'shutdown_delay = "1s"\nshutdown_timeout = "5m"\n{LISTENER}{pool}{store}'


@pytest.fixture(scope="module", params=APPLICATIONS)
def application(request, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Application(request.param, tmp_path_factory.mktemp("servers"), stack)


class Users:
    """Sessions that stay open, each in a task of its own, as the MCP client requires."""

    def __init__(self, application, ports, tasks):
        self.application, self.ports, self.tasks = application, ports, tasks
        self.sessions, self.leave = [], asyncio.Event()

    async def join(self, count):
        """Returns the servers that the new sessions are on."""
        for _ in range(count):
            opened = asyncio.Future()
            self.tasks.create_task(self._stay(opened))
            self.sessions.append(await asyncio.wait_for(opened, DEADLINE))
        return {server for _, server in self.sessions[-count:]}

    async def check(self):
        for first in range(0, len(self.sessions), 10):
            uses, servers = zip(*self.sessions[first : first + 10], strict=True)
            async with asyncio.timeout(DEADLINE):
                assert tuple(await asyncio.gather(*(use() for use in uses))) == servers

    async def check_during(self, change):
        change = self.tasks.create_task(asyncio.to_thread(change))
        while not change.done():
            await self.check()
        await self.check()

    async def _stay(self, opened):
        client, folder = self.application.client, self.application.folder
        async with front(self.ports) as url, client(url, folder) as where:
            opened.set_result((where, await where()))
            await self.leave.wait()


@contextlib.asynccontextmanager
async def users_of(application, ports):
    async with asyncio.TaskGroup() as tasks:
        users = Users(application, ports, tasks)
        yield users
        users.leave.set()


async def scale(users, instances, store=""):
    def reload(names, name, state):
        for instance in instances:
            instance.reload(users.application.config(names, store))
            instance.wait_for_state(name, state)

    assert await users.join(SESSIONS) == set("abc")
    await users.check_during(lambda: reload("abcd", "d", "up"))
    for _ in range(20):
        if "d" in await users.join(4):
            break
    else:
        pytest.fail("the new server got no session")
    await users.check_during(lambda: reload("bcd", "a", "lingering"))
    assert "a" not in await users.join(6)


def test_one_instance_keeps_every_session_through_scaling(application, start):
    instance = start(application.config("abc"))

    async def scenario():
        async with users_of(application, instance.ports) as users:
            await scale(users, [instance])

    asyncio.run(scenario())


def test_two_instances_keep_every_session_through_scaling_and_restarts(
    application, start, stack, tmp_path
):
    url = f"redis://{HOST}:{stack.enter_context(Store(tmp_path)).port}"
    # A busy machine is not the slow store that other tests are about.
    store = re.sub(r"redis://[^\"]+", url, recipe("Several instances")) + 'timeout = "2s"\n'
    instances = [start(application.config("abc", store)) for _ in range(2)]
    ports = [instance.ports[0] for instance in instances]

    def restart(old):
        """The old process goes on with its open streams, and the new one starts knowing nothing."""
        ports.remove(old.ports[0])
        old.process.terminate()
        # Only a process that saw `a` leave lets it linger.
        new = start(
            application.config("abcd", store).replace('name = "a",', 'name = "a", drain = true,')
        )
        ports.append(new.ports[0])

    async def scenario():
        async with users_of(application, ports) as users:
            await scale(users, instances, store)
            for old in instances:
                await users.check_during(lambda old=old: restart(old))

    asyncio.run(scenario())
    for old in instances:
        assert old.process.wait(DEADLINE) == 0


def test_a_hash_alone_loses_logins(start, stack, tmp_path):
    """So the tests above can tell."""
    application = Application("login", tmp_path, stack)
    instance = start(re.sub(r"(?m)^sessions.*", "", application.config("abc")))

    async def scenario():
        async with users_of(application, instance.ports) as users:
            await users.join(SESSIONS)

    with pytest.RaisesGroup(pytest.RaisesExc(ClientResponseError, match="401")):
        asyncio.run(scenario())
    instance.wait_for_log("sessions = true")
