"""busserver: a message bus that needs nothing but HTTP.

The names in `__all__` are the public Python API. Everything else in the package may change.
"""

from ._version import __version__
from .client.asynchronous import AsyncClient
from .client.messages import Message
from .client.protocol import BusError
from .client.synchronous import Client
from .client.working import Job
from .core.messages.message import Gap

__all__ = ["AsyncClient", "BusError", "Client", "Gap", "Job", "Message", "__version__"]
