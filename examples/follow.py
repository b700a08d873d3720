#!/usr/bin/env python3
"""Print a queue's messages from the oldest on, as they arrive, with a progressive JSON parser.

python examples/follow.py http://localhost:8000/demo quakes

It needs `pip install ijson`.
"""

import http.client
import json
import sys
import time
from collections.abc import Iterator
from urllib.request import urlopen

import ijson


class Arriving:
    """ijson asks for large blocks. This hands it whatever has arrived, so that no message waits."""

    def __init__(self, response: http.client.HTTPResponse) -> None:
        self.read = response.read1


def messages(response: http.client.HTTPResponse) -> Iterator[dict]:
    """Each value of the endless object, at its closing brace. `ijson.kvitems` would wait for the next key."""
    depth = 0
    for event, value in ijson.basic_parse(Arriving(response), use_float=True):
        depth += event.startswith("start_")
        if depth == 2 and event == "start_map":
            builder = ijson.ObjectBuilder()
        if depth >= 2:
            builder.event(event, value)
        if depth == 2 and event == "end_map":
            yield builder.value
        depth -= event.startswith("end_")


def follow(bus: str, queue: str) -> None:
    seq = 0
    while True:
        request = {"heartbeat": 10, "queue": {queue: {"seq": seq, "wait": True}}}
        try:
            session = json.load(urlopen(f"{bus}/open", json.dumps(request).encode(), timeout=30))
            if error := session["queue"][queue]["error"]:
                sys.exit(error)
            with urlopen(f"{bus}/stream/{session['sid']}", timeout=30) as response:
                for message in messages(response):
                    if "seq" in message:  # a heartbeat has none
                        print(json.dumps(message, ensure_ascii=False), flush=True)
                        seq = message["seq"] + 1
        except BrokenPipeError:
            return
        except (OSError, http.client.HTTPException, ijson.JSONError) as error:
            if 400 <= getattr(error, "code", 0) < 500:
                sys.exit(error.read().decode().strip())
            print(f"{error}; trying again", file=sys.stderr)
        time.sleep(1)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(f"usage: {sys.argv[0]} BUS-URL QUEUE")
    try:
        follow(sys.argv[1].rstrip("/"), sys.argv[2])
    except KeyboardInterrupt:
        sys.exit(130)
