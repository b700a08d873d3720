"""busserver: a message bus that needs nothing but HTTP.

The names in `__all__` are the public Python API. Everything else in the package may change.
"""

from ._version import __version__

__all__ = ["__version__"]
