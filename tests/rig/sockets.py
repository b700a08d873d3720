"""The topic socket, through the `websockets` library."""

import json
import time
from contextlib import contextmanager

from websockets.sync.client import connect

from . import PATIENCE


def open_socket(url, **options):
    return connect(url.replace("http", "ws", 1), **{"max_size": None, "proxy": None, "close_timeout": 2} | options)


class TopicClient:
    def __init__(self, socket):
        self.socket = socket

    def send(self, topic, body=None, **fields):
        self.socket.send(json.dumps({"timestamp": time.time(), "topic": topic, "body": body, **fields}))

    def receive(self):
        return json.loads(self.socket.recv(PATIENCE))

    def take(self, count):
        return [self.receive() for _ in range(count)]

    def ask(self, topic, body=None, **fields):
        self.send(topic, body, **fields)
        return self.receive()

    def error(self, topic, body=None, **fields):
        answer = self.ask(topic, body, **fields)
        assert (answer["topic"], {"devel_message", "user_message"} < answer["body"].keys()) == ("stream/error", True), (
            answer
        )
        return answer["body"]["error_id"]

    def subscribe(self, target, retained=None):
        answer = self.ask("stream/subscribe", {"target_topic": target, "messages_retained": retained})
        assert (answer["topic"], answer["body"]) == ("stream/subscribe_ack", {"target_topic": target})

    def acknowledge(self, *messages):
        """Returns once the server has stored that, as it has before it answers a change of subscriptions."""
        for message in messages:
            self.send("stream/delivery_ack", {"message_id": message["message_id"]})
        assert self.ask("stream/unsubscribe", {"target_topic": "nothing"})["topic"] == "stream/unsubscribe_ack"


@contextmanager
def topic_socket(bus, token="token", **options):
    with open_socket(f"{bus.url}/stream", **options) as socket:
        client = TopicClient(socket)
        if token:
            answer = client.ask("stream/auth", {"access_token": token})
            assert (answer["topic"], answer["body"]) == ("stream/auth_ack", {})
        yield client


def bodies(messages):
    return [(each["topic"], each["body"]) for each in messages]
