"""`servers.py KIND NAME FD` serves a real application on an inherited socket.

Each keeps its sessions to itself, as such applications do.
"""

import logging
import os
import secrets
import socket
import sys


def flask_login(name, listener):
    import flask
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    app, users = flask.Flask(name), {}
    app.secret_key = "the same on every server"

    @app.post("/login")
    def login():
        token = flask.session["token"] = secrets.token_hex()
        users[token] = flask.request.form["user"]
        return flask.redirect("/me")

    @app.get("/me")
    def me():
        user = users.get(flask.session.get("token")) or flask.abort(401)
        return {"user": user, "server": name}

    make_server("127.0.0.1", 0, app, threaded=True, fd=listener.fileno()).serve_forever()


def socket_io(name, listener):
    import socketio
    from aiohttp import web

    server, app = socketio.AsyncServer(), web.Application()
    server.on("where", lambda _: name)
    server.attach(app)
    web.run_app(app, sock=listener, print=None)


def mcp_server(name):
    from mcp.server.mcpserver import MCPServer

    server = MCPServer(name, log_level="WARNING")

    @server.tool()
    def where() -> str:
        return name

    return server


def mcp_http(name, listener):
    serve_asgi(mcp_server(name).streamable_http_app(), listener)


def mcp_sse(name, listener):
    serve_asgi(mcp_server(name).sse_app(), listener)


def tus(name, listener):
    from fastapi import FastAPI
    from tuspyserver import create_tus_router

    app = FastAPI()
    os.mkdir(name)
    app.include_router(create_tus_router(files_dir=name))
    serve_asgi(app, listener)


def serve_asgi(app, listener):
    import uvicorn

    config = uvicorn.Config(app, log_level="warning", timeout_keep_alive=600)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    kind, name, descriptor = sys.argv[1:]
    globals()[kind](name, socket.socket(fileno=int(descriptor)))
