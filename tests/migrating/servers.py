"""The servers behind both proxies. They run on a thread, so a test can read and set their state."""

import asyncio
import hashlib
import secrets
import threading

import socketio
from aiohttp import web
from harness import DEADLINE, HOST

REPORTED = ["Host", "X-Real-IP", "X-Forwarded-Proto", "X-Forwarded-Prefix"]


class Server:
    """Answers with what it was asked. Its name is its port in the recipes, such as 9001."""

    def __init__(self, name, port):
        self.name, self.port = name, port
        self.health = (200, "UP")
        self.check_methods = set()
        self.overloaded = False
        self.sessions = set()
        # Requests for a path that ends in /held wait until `released` is set.
        self.held = 0
        self.released = asyncio.Event()

    async def start(self):
        app = web.Application(client_max_size=1 << 26)
        sio = socketio.AsyncServer(async_mode="aiohttp", cookie="io")

        @sio.event
        async def who(session):
            address = sio.get_environ(session).get("HTTP_X_REAL_IP")
            return self.name, address, sio.transport(session)

        sio.attach(app)
        app.router.add_route("*", "/health", self.check)
        app.router.add_route("*", "/{path:.*}", self.answer)
        app.on_response_prepare.append(self.sign)
        self.runner = web.AppRunner(app, shutdown_timeout=0.1)
        await self.runner.setup()
        await web.TCPSite(self.runner, HOST, self.port, reuse_port=True).start()

    async def stop(self):
        if self.runner.server:
            await self.runner.cleanup()

    async def sign(self, _request, response):
        response.headers["Served-By"] = self.name

    async def check(self, request):
        self.check_methods.add(request.method)
        status, word = self.health
        return web.json_response({"status": word}, status=status)

    async def answer(self, request):
        body = await request.read()
        if self.overloaded:
            return web.Response(status=503)
        if request.path.endswith("/held"):
            self.held += 1
            await self.released.wait()
        response = web.json_response(
            {
                "request": f"{request.method} {request.raw_path}",
                "headers": {name: request.headers.get(name) for name in REPORTED},
                "body": hashlib.sha256(body).hexdigest(),
                "logged_in": request.cookies.get("JSESSIONID") in self.sessions,
            }
        )
        if request.path == "/login":
            self.sessions.add(session := secrets.token_hex(16))
            response.set_cookie("JSESSIONID", session)
        elif request.path == "/open":
            response.set_status(302)
            response.headers["Location"] = "/documents/1?mode=edit"
            response.set_cookie("editor", "1", path="/")
            response.set_cookie("draft", "2", path="/documents")
        return response


class Servers(dict):
    """Servers by name, which run while this context is entered."""

    def __enter__(self):
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever)
        self.thread.start()
        for server in self.values():
            self.run(server.start())
        return self

    def __exit__(self, *_):
        try:
            self.run(self.stop())
        finally:
            self.loop.call_soon_threadsafe(self.loop.stop)
            self.thread.join()
            self.loop.close()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(DEADLINE)

    async def stop(self):
        for server in self.values():
            await server.stop()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
