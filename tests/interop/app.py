"""An aiohttp server with WebSockets and Socket.IO: app.py NAME PORT."""

import sys

import socketio
from aiohttp import WSMsgType, web

NAME, PORT = sys.argv[1], int(sys.argv[2])
routes = web.RouteTableDef()
sio = socketio.AsyncServer(async_mode="aiohttp")


@sio.event
async def who(_session, number):
    return NAME, number


@routes.route("*", "/")
async def name(request):
    await request.read()
    return web.Response(text=NAME)


@routes.post("/echo")
async def echo(request):
    return web.Response(body=await request.read())


@routes.get("/ws")
async def websocket(request):
    socket = web.WebSocketResponse(protocols=["second"], max_msg_size=0)
    await socket.prepare(request)
    async for message in socket:
        if message.type == WSMsgType.BINARY:
            await socket.send_bytes(message.data)
        elif message.data == "leave":
            await socket.close(code=4000, message=b"as asked")
        else:
            await socket.send_str(message.data)
    return socket


app = web.Application(client_max_size=1 << 26)
app.add_routes(routes)
sio.attach(app)
web.run_app(app, host="127.0.0.1", port=PORT, reuse_port=True, print=None)
