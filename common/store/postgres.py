"""Opens PostgreSQL so that its settings do not matter, and so that a server which has frozen is not waited for.

No statement can be given a time limit, because a writer may rightly wait minutes for its turn. So when a statement has
heard nothing for a while, a second connection asks the server whether it is at work on it.
"""

import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import psycopg
import sqlalchemy as sa

from .. import limits
from ..errors import InputError

# Without these, a database host that vanishes is waited for during hours.
_DEFAULTS = {"connect_timeout": 10, "keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}
_KEPT_CONNECTIONS = 4
_MOST_CONNECTIONS = 8  # for transactions
_SILENCE_SECONDS = 2  # after which a statement is asked about
_FROZEN_SECONDS = 2  # for which a server that did not answer is not tried again, so that those in line fail at once
_IDLE_BACKENDS = "SELECT pid FROM pg_stat_activity WHERE state LIKE 'idle%' AND state_change < now() - interval '1 s'"
_SILENT = "it has stopped answering"


def open_postgres(url: sa.URL, wait_seconds: float) -> sa.Engine:
    """`wait_seconds` is how long a transaction may wait for a free connection."""
    defaults = {name: value for name, value in _DEFAULTS.items() if name not in url.query}
    engine = sa.create_engine(
        url.set(drivername="postgresql+psycopg"),
        pool_pre_ping=True,
        pool_size=_KEPT_CONNECTIONS,
        max_overflow=_MOST_CONNECTIONS - _KEPT_CONNECTIONS,
        pool_timeout=wait_seconds,
        hide_parameters=True,
        # A writer takes the lock first, and must then see all that was committed while it waited.
        isolation_level="READ COMMITTED",
        connect_args=defaults | {"client_encoding": "utf8"},
    )
    sa.event.listen(engine, "do_connect", _Watch().connect)
    sa.event.listen(engine, "before_cursor_execute", _allow_for_large_values)
    return engine


def _allow_for_large_values(
    _db: sa.Connection, cursor: Any, _statement: str, parameters: Any, context: Any, _many: bool
) -> None:
    """No message to or from PostgreSQL may reach 1 GB. As text, bytes take twice their size, so they come in binary."""
    columns = getattr(context and context.compiled and context.compiled.statement, "selected_columns", ())
    if any(isinstance(column.type, sa.LargeBinary) for column in columns):
        cursor.format = psycopg.pq.Format.BINARY
    if isinstance(parameters, dict):
        values = (getattr(value, "obj", value) for value in parameters.values())  # bytes come wrapped
        if sum(len(value) for value in values if isinstance(value, bytes | str)) > limits.POSTGRES_ROW_BYTES:
            raise InputError(
                f"PostgreSQL cannot hold more than {limits.POSTGRES_ROW_BYTES:,} bytes in a row; split the document"
            )


class _WatchedConnection(psycopg.Connection[Any]):
    is_lost: Callable[[float], bool] | None = None
    """Is told for how many seconds the server has been silent, several times a second."""

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        """psycopg does all its waiting here, and resumes `gen` at short intervals whether or not anything has come."""
        return super().wait(self._watching(gen), *arguments, **options)

    def _watching(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        try:
            awaited, heard = next(steps), time.monotonic()
            while True:
                ready = yield awaited
                if not ready and self.is_lost and self.is_lost(time.monotonic() - heard):
                    ready = yield awaited  # the answer may have come while the server was being asked
                    if not ready:
                        self.pgconn.finish()  # which leaves it broken, as a connection that was cut would be
                        raise psycopg.OperationalError(_SILENT)
                awaited = steps.send(ready)
                if ready:
                    heard = time.monotonic()
        except StopIteration as end:
            return end.value


class _Watch:
    """Makes one engine's connections, and tells those that wait whether the server is still answering."""

    def __init__(self) -> None:
        self._options: dict[str, Any] = {}
        self._frozen_until = 0.0
        self._asking = threading.Lock()
        self._asked = 0.0
        self._idle_backends: set[int] = set()

    def connect(self, _dialect: object, _record: object, _arguments: object, options: dict[str, Any]) -> Any:
        self._options = options
        connection = self._open()
        backend = connection.info.backend_pid
        connection.is_lost = lambda silence: self._is_lost(backend, silence)
        return connection

    def _open(self) -> _WatchedConnection:
        if time.monotonic() < self._frozen_until:
            raise psycopg.OperationalError(_SILENT)
        try:
            return _WatchedConnection.connect(**self._options)
        except psycopg.errors.ConnectionTimeout:
            self._frozen_until = time.monotonic() + _FROZEN_SECONDS
            raise

    def _is_lost(self, backend: int, silence: float) -> bool:
        """The whole server is frozen, or it says that this connection is idle, and so never got the statement."""
        now = time.monotonic()
        overdue = now - silence + _SILENCE_SECONDS
        if now >= max(overdue, self._asked + _SILENCE_SECONDS) and self._asking.acquire(blocking=False):
            try:
                self._idle_backends, self._asked = self._ask(), now
            finally:
                self._asking.release()
        return time.monotonic() < self._frozen_until or (self._asked >= overdue and backend in self._idle_backends)

    def _ask(self) -> set[int]:
        """Any prompt refusal, such as that of a server with no connection to spare, shows that it is not frozen."""
        patience = max(float(self._options["connect_timeout"]), _SILENCE_SECONDS)
        try:
            with closing(self._open()) as connection:
                connection.autocommit, connection.is_lost = True, lambda silence: silence > patience
                return {backend for (backend,) in connection.execute(_IDLE_BACKENDS)}
        except psycopg.Error as error:
            if str(error) == _SILENT:
                self._frozen_until = time.monotonic() + _FROZEN_SECONDS
            return set()
