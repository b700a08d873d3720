"""A server with FDSN web services, asked plainly or through ObsPy."""

from .seedlink import Network


class Centre(Network):
    def select(self, query="", **options):
        return self.daemon.http.get(f"/fdsnws/dataselect/1/query?{query}", **options)

    def bulk(self, body, method="dataselect/1/query"):
        return self.daemon.http.post(f"/fdsnws/{method}", content=body)

    def availability(self, request, **options):
        return self.daemon.http.get(f"/fdsnws/availability/1/{request}", **options)

    def rows(self, request, **options):
        """Without the heading, each as its words."""
        response = self.availability(request, **options)
        assert response.status_code in (200, 204), response.text
        return [line.split() for line in response.text.splitlines()[1:]]

    def spans(self, query=""):
        return [tuple(row[6:8]) for row in self.rows(f"query?{query}")]

    def obspy(self, **options):
        from obspy.clients.fdsn import Client

        return Client(self.daemon.url, **options)


def joined(messages):
    return b"".join(each["data"] for each in messages)


def of_quality(message, quality):
    return message | {"data": message["data"][:6] + quality.encode() + message["data"][7:]}
