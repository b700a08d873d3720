"""A refusal in HTTP: its status, and its code in the header `Busserver-Error`."""

from busserver.core import errors
from busserver.core.errors import Invalid, Refusal, TooLarge

CODE_HEADER = "Busserver-Error"


class WrongMethod(Invalid):
    """The route does not take this method. `Allow` says which it does."""

    code = "wrong_method"


class WrongSocketVersion(Invalid):
    """The server does not speak this version of WebSocket."""

    code = "wrong_socket_version"


class HeadTooLarge(TooLarge):
    """The request's first line and headers are too long."""

    code = "head_too_large"


class ServerFault(Refusal):
    """The server has a fault, and its log says more."""

    code = "server_fault"


_STATUS: dict[type, int] = {
    errors.Invalid: 400,
    errors.Unauthenticated: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    WrongMethod: 405,
    errors.TooSlow: 408,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.TooCostly: 422,
    WrongSocketVersion: 426,
    errors.Throttled: 429,
    HeadTooLarge: 431,
    errors.Refusal: 500,
    errors.Unsupported: 501,
    errors.Unavailable: 503,
}


def status_of(kind: type[Refusal]) -> int:
    return next(_STATUS[each] for each in kind.__mro__ if each in _STATUS)


def headers_of(refusal: Refusal) -> list[tuple[str, str]]:
    headers = [(CODE_HEADER, refusal.code), ("X-Content-Type-Options", "nosniff")]
    match refusal:
        case errors.HeadDiffers():
            headers.append(("Busserver-Head", str(refusal.head)))
        case errors.Unauthenticated():
            headers.append(("WWW-Authenticate", 'Basic realm="busserver", charset="UTF-8"'))
            headers.append(("WWW-Authenticate", 'Bearer realm="busserver"'))
        case errors.Throttled():
            headers.append(("Retry-After", "3"))
        case errors.Unavailable():
            headers.append(("Retry-After", "1"))
        case WrongSocketVersion():
            headers.append(("Sec-WebSocket-Version", "13"))
    return headers
