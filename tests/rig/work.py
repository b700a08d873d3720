"""Work groups, spoken plainly, with nothing from the product."""

import json


class Group:
    def __init__(self, bus, name="g", queue="Q"):
        self.bus, self.path = bus, f"{queue}/{name}"

    def make(self, **settings):
        response = self.bus.request("PUT", f"groups/{self.path}", json=settings)
        assert response.status_code == 201, response.text
        return self

    def post(self, route, body=None, **parameters):
        return self.bus.post(f"{route}/{self.path}", json=body, params=parameters)

    def lines(self, **parameters):
        response = self.post("take", **{"wait": 0, **parameters})
        assert response.status_code == (200 if response.content else 204), response.text
        return [json.loads(line) for line in response.text.splitlines()]

    def take(self, **parameters):
        """Each job's number and attempt."""
        return [(each["seq"], each["_attempt"]) for each in self.lines(**parameters)]

    def ack(self, *numbers):
        response = self.post("ack", numbers)
        assert response.status_code == 200, response.text
        return response.json()["acked"]

    def nack(self, seq, attempt, **fields):
        return self.post("nack", {"seq": seq, "attempt": attempt, **fields}).status_code

    def figures(self, *names):
        response = self.bus.get(f"groups/{self.path}")
        assert response.status_code == 200, response.text
        return [response.json()[name] for name in names]
