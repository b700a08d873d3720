"""busserver: a message bus that needs nothing but HTTP.

The names in `__all__` are the public Python API. Everything else in the package may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__

__all__ = ["AsyncClient", "BusError", "Client", "Gap", "Job", "Message", "__version__"]

if TYPE_CHECKING:
    from .client.asynchronous import AsyncClient
    from .client.messages import Message
    from .client.protocol import BusError
    from .client.synchronous import Client
    from .client.working import Job
    from .core.messages.message import Gap
else:
    # The client is loaded when it is asked for. The server has no use for it, and starts a third sooner without.
    _MODULES = {
        "AsyncClient": ".client.asynchronous",
        "BusError": ".client.protocol",
        "Client": ".client.synchronous",
        "Gap": ".core.messages.message",
        "Job": ".client.working",
        "Message": ".client.messages",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'busserver' has no attribute {name!r}")
        return getattr(import_module(_MODULES[name], __name__), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
