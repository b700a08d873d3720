"""Tornado with nothing of ours: the floor under a WebSocket broadcast."""

import asyncio
import sys

import uvloop
from tornado.web import Application, RequestHandler
from tornado.websocket import WebSocketHandler

SOCKETS = set()


class Socket(WebSocketHandler):
    def open(self):
        self.set_nodelay(True)
        SOCKETS.add(self)

    def on_close(self):
        SOCKETS.discard(self)


class Broadcast(RequestHandler):
    def post(self):
        """The body is ready-made messages, one a line."""
        texts = self.request.body.split(b"\n")
        for socket in SOCKETS:
            for text in texts:
                socket.write_message(text)
        self.set_status(204)


async def main():
    routes = [(".*/stream", Socket), (".*/broadcast", Broadcast)]
    Application(routes, log_function=lambda handler: None).listen(int(sys.argv[1]), "127.0.0.1", backlog=1024)
    await asyncio.Event().wait()


uvloop.run(main())
