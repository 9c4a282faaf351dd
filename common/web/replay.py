"""Remembers each request until it is too old to be accepted, in a table that all workers share."""

import secrets
import threading
import time
from collections.abc import Callable

import sqlalchemy as sa

from ..errors import DeniedError, TransportError
from ..store.database import Database

_VERSION = 1
_schema = sa.MetaData()
_seen = sa.Table(
    "replay_requests",
    _schema,
    sa.Column("issued", sa.BigInteger, primary_key=True),
    sa.Column("digest", sa.LargeBinary, primary_key=True),
    sa.Column("attempt", sa.Integer, nullable=False),
    sqlite_with_rowid=False,
)
# An attempt that is run again, because the database's answer was lost, does not count as its own replay.
_ADMIT = (
    f"INSERT INTO {_seen.name} AS seen (issued, digest, attempt) VALUES (?, ?, ?) ON CONFLICT (issued, digest) "
    "DO UPDATE SET attempt = seen.attempt WHERE seen.attempt = excluded.attempt RETURNING 1"
)
_LATEST_SECONDS = 300  # from a request's time to its admission, which may follow a slow body
_KEEP_SECONDS = 2 * _LATEST_SECONDS  # since the clocks of workers may differ


class ReplayGuard:
    """Beside a read-only store it can remember nothing, and so admits nothing."""

    def __init__(self, beside: Database, skew: float, is_read_only: Callable[[], bool]) -> None:
        self._skew, self._is_read_only = skew, is_read_only
        # SQLite has one writer at a time, and no query should wait for an upload.
        self._url = f"{beside.url}-requests" if beside.is_sqlite else beside.url
        self._database: Database | None = None
        self._opening = threading.Lock()
        self._open()

    def admit(self, digest: bytes, issued: int) -> None:
        if issued < time.time() - self._skew - _LATEST_SECONDS:
            raise TransportError("the request has waited too long; send it again")
        if (database := self._database or self._open()) is None:
            raise TransportError("this server's store is read-only, so it serves only anonymous readers")
        if not database.quick(_ADMIT, [issued, digest, secrets.randbits(31)]):
            raise DeniedError("this request has been made before")

    def sweep(self) -> None:
        oldest = int(time.time() - self._skew) - _KEEP_SECONDS
        if self._database:
            self._database.quick(f"DELETE FROM {_seen.name} WHERE issued < ?", [oldest])

    def close(self) -> None:
        if self._database:
            self._database.close()

    def _open(self) -> Database | None:
        with self._opening:
            if self._database is None and not self._is_read_only():
                self._database = Database(self._url, _schema, "replay", _VERSION, durable=False)
        return self._database
