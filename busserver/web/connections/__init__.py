"""HTTP/1 beneath Tornado's handlers, on an asyncio transport and httptools.

Tornado's own connection is most of what a small request costs. This takes its place at the seam that Tornado
documents, `httputil.HTTPConnection`, so every request still goes to a handler and through its checks.

Start at `connection.py`. The `Listener` makes a `Connection` for each socket. That reads a request's head,
and makes an `Exchange`, through which the handler reads the body and writes the response.

What always holds:
- A connection has one exchange at a time. The next request is not looked at until the socket has taken the
  whole response, so a client that does not read cannot make answers pile up.
- A body is read only as fast as its handler asks for it, and a handler asks only once it has checked the caller.
- After a request whose end is not certain, nothing more on that connection is taken for a request.
"""
