#!/usr/bin/env python3
"""Follow things/+/updated on the topic socket. Run again, it first gets the last three of each thing that it missed.

python examples/things.py ws://localhost:8000/demo my-token
"""

import json
import sys
import time

from websockets.sync.client import connect


def follow(bus: str, token: str) -> None:
    with connect(f"{bus}/stream") as socket:

        def send(topic: str, **body: object) -> None:
            socket.send(json.dumps({"timestamp": time.time(), "topic": topic, "body": body}))

        send("stream/auth", access_token=token)
        send("stream/subscribe", target_topic="things/+/updated", messages_retained=3)
        for text in socket:
            message = json.loads(text)
            print(json.dumps([message["topic"], message["body"]]), flush=True)
            if "message_id" in message:
                send("stream/delivery_ack", message_id=message["message_id"])


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(f"usage: {sys.argv[0]} BUS-URL TOKEN")
    try:
        follow(sys.argv[1].rstrip("/"), sys.argv[2])
    except KeyboardInterrupt:
        sys.exit(130)
