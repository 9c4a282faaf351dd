"""The publisher as a library."""

from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from os import PathLike
from pathlib import Path

from aiohttp import web

from ..common.system import files
from ..common.system.keys import read_public_key
from ..common.web import server
from ..common.web.options import ServerOptions
from .audit import AuditLog
from .importing import Imported, checked_parcel
from .routes import make_app
from .store import Store


class Publisher:
    """Serves the documents of the owner whose public key is in the file `owner_key`.

    Its store is in `folder`, unless `database` gives a URL. Any number of publishers may share one store.
    With `audit_log`, it answers only queries that it has added to that file.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        owner_key: str | PathLike[str],
        *,
        database: str | None = None,
        audit_log: str | PathLike[str] | None = None,
    ) -> None:
        self._owner_key = read_public_key(Path(owner_key))
        self._folder = Path(folder)
        self._url = database or str(self._folder / "publisher.db")
        self._audit_file = None if audit_log is None else Path(audit_log)

    def serve(self, options: ServerOptions, on_ready: Callable[[str], None] = lambda _url: None) -> None:
        """Serves until SIGTERM or SIGINT. `on_ready` is given the URL."""
        self._open().database.close()  # a store that cannot be opened is reported once, not by every worker
        self._audit_log()
        server.serve(lambda: self._app(options), options, on_ready)

    def running(self, options: ServerOptions | None = None) -> AbstractContextManager[str]:
        """Serves in a thread of this process for the length of a `with` block, which is given the URL."""
        chosen = options or ServerOptions()
        return server.running(lambda: self._app(chosen), chosen)

    def import_parcel(self, file: str | PathLike[str]) -> Imported:
        """Loads a file that `owner publish --out` wrote, or else changes nothing. Servers may be using the store."""
        with checked_parcel(Path(file), self._owner_key, self._folder) as parcel:
            store = self._open()
            with closing(store.database):
                return store.import_parcel(parcel)

    def _open(self) -> Store:
        files.make_private_folder(self._folder)
        return Store(self._url, self._owner_key)

    def _app(self, options: ServerOptions) -> web.Application:
        files.make_private_folder(self._folder)  # the audit log may be in it
        audit_log = self._audit_log()
        return make_app(self._open(), options, self._folder, audit_log)

    def _audit_log(self) -> AuditLog | None:
        return AuditLog(self._audit_file) if self._audit_file else None
