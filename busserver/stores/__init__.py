"""The stores, and the URLs that name them.

Each implements the protocol in `core/storage/store.py`; start there. `digest.py` has what both derive from
messages.
"""

from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

from busserver.core.errors import CannotStart
from busserver.core.storage.store import Store

from .sqlite import SqliteStore

_FILEDB_NAME = "busserver.db"


def make_store(url: str, fsync: bool = True, show_progress: Callable[[str], None] = lambda line: None) -> Store:
    """`show_progress` is given a line now and then while an earlier format is being converted."""
    scheme, separator, rest = url.partition("://")
    match scheme.lower() if separator else None:
        case "sqlite" if rest:
            return SqliteStore(Path(unquote(rest)).expanduser(), fsync, show_progress)
        case "memory":
            return SqliteStore(None, fsync, show_progress)
        case "filedb" if rest:
            # What follows the ? tunes httpmsgbus's files, and means nothing here.
            return SqliteStore(_in_filedb_folder(Path(unquote(rest.partition("?")[0]))), fsync, show_progress)
        case "mongodb" | "mongodb+srv":
            from .mongodb import MongoStore  # pymongo takes a while to load

            return MongoStore(url, fsync, show_progress)
    raise CannotStart(
        "the database URL must be sqlite://FILE, mongodb://HOST, mongodb+srv://HOST, filedb://FOLDER or memory://"
    )


def _in_filedb_folder(folder: Path) -> Path:
    if next(folder.glob("*/*/" + "[0-9a-f]" * 16), None):
        raise CannotStart(
            f"{folder} holds httpmsgbus's own files. Name another folder, "
            "and copy the messages from the running httpmsgbus with `busserver relay`"
        )
    return folder / _FILEDB_NAME
