"""A role's tables in one database, under a schema version."""

import os
import sqlite3
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa

from ..errors import InputError
from ..system.files import file_errors, lock
from .engine import StoreError, database_errors, driver_error, open_engine

# SQLite makes a primary key the row's own id only if it is declared as exactly INTEGER.
Id = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
IDS_PER_STATEMENT = 500
_QUICK_CONNECTIONS = 6  # to PostgreSQL, besides those for transactions

T = TypeVar("T")
Row = sa.Row[*tuple[Any, ...]]
# Brings a role's tables from one schema version to the next.
Migration = Callable[[sa.Connection], None]


class Database:
    """Opens a role's tables. It makes them if they are missing, and migrates them if they are old.

    `migrations` lead from version 1 to `version`, one for each step. `durable=False` is for what may be lost in a
    power cut, and so need not wait for the disk.
    """

    def __init__(
        self,
        url: str,
        schema: sa.MetaData,
        role: str,
        version: int,
        migrations: Sequence[Migration] = (),
        *,
        durable: bool = True,
    ) -> None:
        self._engine = open_engine(url)
        self.is_sqlite = self._engine.dialect.name == "sqlite"
        self.url = url
        self._lock_number = zlib.crc32(f"proofpress {role}".encode())
        self._durable = durable
        self._idle: deque[Any] = deque()  # which threads may share without a lock
        # PostgreSQL's connections are few, so threads wait for their turn here, where they hold none.
        self._quick_turn = nullcontext() if self.is_sqlite else threading.Semaphore(_QUICK_CONNECTIONS)
        self._writing_turn = nullcontext() if self.is_sqlite else threading.Lock()
        if self.is_sqlite:
            self._prepare_sqlite()
        try:
            self._ensure_schema(schema, role, version, migrations)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that no other writer overlaps, in any process. Readers carry on."""
        try:
            with (
                self._writing_turn,
                database_errors(),
                self._engine.connect().execution_options(exclusive=True) as db,
                db.begin(),
            ):
                if not self.is_sqlite:
                    db.execute(sa.select(sa.func.pg_advisory_xact_lock(self._lock_number)))
                yield db
        except StoreError:
            self.shrink_log()
            raise

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A transaction that sees one state throughout."""
        with database_errors(), self._engine.connect() as db:
            if not self.is_sqlite:
                db.execution_options(isolation_level="REPEATABLE READ")
            with db.begin():
                yield db

    def quick(self, statement: str, parameters: Sequence[object] = ()) -> list[Any]:
        """One statement with `?` parameters, straight to the driver: SQLAlchemy would cost more than a lookup does.

        It must be safe to run twice.
        """
        with self._quick_turn:
            try:
                return self._quick(statement, parameters)
            except self._engine.dialect.loaded_dbapi.Error:
                self._close_idle()  # a restarted database has dropped them all
            try:
                return self._quick(statement, parameters)
            except self._engine.dialect.loaded_dbapi.Error as error:
                raise driver_error(error) from error

    def shrink_log(self) -> None:
        """Empties SQLite's log, which otherwise keeps the space of a transaction that filled the disk."""
        if self.is_sqlite:
            with suppress(StoreError, sqlite3.Error), closing(self._connect()) as connection:
                connection.execute("PRAGMA busy_timeout = 1000")
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def scrub(self) -> None:
        """Rewrites a SQLite file without what has been deleted from it. PostgreSQL's files are its administrator's."""
        if self.is_sqlite:
            self.quick("VACUUM")
            self.shrink_log()

    def close(self) -> None:
        self._close_idle()
        self._engine.dispose()

    def _quick(self, statement: str, parameters: Sequence[object]) -> list[Any]:
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._connect()
        try:
            if self.is_sqlite:
                cursor = connection.execute(statement, parameters)
            else:
                cursor = connection.execute(statement.replace("?", "%s"), parameters, binary=True)
            rows: list[Any] = cursor.fetchall() if cursor.description else []
        except BaseException:
            connection.close()
            raise
        self._idle.append(connection)
        return rows

    def _connect(self) -> Any:
        """The driver's own connection, set up as the engine's are, and taken out of its pool."""
        with database_errors():
            pooled = self._engine.raw_connection()
        connection: Any = pooled.dbapi_connection
        pooled.detach()
        if not self.is_sqlite:
            connection.autocommit = True
            connection.execute("SET default_transaction_isolation = 'read committed'")
            if not self._durable:
                connection.execute("SET synchronous_commit = off")
        return connection

    def _close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _prepare_sqlite(self) -> None:
        path = Path(self._engine.url.database or "")
        with file_errors("open", path), suppress(FileExistsError):
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))  # SQLite gives its side files the same mode

        @sa.event.listens_for(self._engine, "connect")
        def configure(connection: sqlite3.Connection, _record: object) -> None:
            # Two processes that switch a new file to WAL at once do not wait for each other.
            with lock(Path(f"{path}.lock")):
                connection.execute(f"PRAGMA page_size = {16384 if self._durable else 4096}")
                connection.execute("PRAGMA journal_mode = WAL")
            connection.execute(f"PRAGMA synchronous = {'FULL' if self._durable else 'NORMAL'}")
            connection.execute("PRAGMA journal_size_limit = 16000000")

    def _ensure_schema(self, schema: sa.MetaData, role: str, version: int, migrations: Sequence[Migration]) -> None:
        versions = sa.Table(f"{role}_schema", sa.MetaData(), sa.Column("version", sa.Integer, nullable=False))

        def stored(db: sa.Connection) -> int | None:
            return db.scalar(sa.select(versions)) if sa.inspect(db).has_table(versions.name) else None

        with self.reading() as db:
            found = stored(db)
        if found is None or 1 <= found < version:
            with self.writing() as db:  # all or nothing, and only once however many processes start together
                if (found := stored(db)) is None:
                    schema.create_all(db)
                    versions.create(db)
                    db.execute(versions.insert().values(version=version))
                elif found < version:
                    for migrate in migrations[found - 1 :]:
                        migrate(db)
                    db.execute(versions.update().values(version=version))
        if found is not None and not 1 <= found <= version:
            raise InputError(
                f"the {role}'s store has schema version {found}, and this Proofpress reads version {version}; "
                "upgrade Proofpress"
            )


def in_batches(ids: Sequence[T]) -> Iterator[Sequence[T]]:
    return (ids[start : start + IDS_PER_STATEMENT] for start in range(0, len(ids), IDS_PER_STATEMENT))


def run_many(db: sa.Connection, statement: str, rows: Sequence[Sequence[object]]) -> None:
    """One statement with `?` parameters for many rows, without SQLAlchemy's work for each row."""
    if rows:
        db.exec_driver_sql(statement if db.dialect.name == "sqlite" else statement.replace("?", "%s"), rows)


def rows_where(db: sa.Connection, column: sa.Column[T], values: Iterable[T], *columns: sa.Column[Any]) -> list[Row]:
    """The rows in which a column has one of these values, however many there are."""
    return [
        row for batch in in_batches(list(values)) for row in db.execute(sa.select(*columns).where(column.in_(batch)))
    ]


def rows_by_id(db: sa.Connection, table: sa.Table, ids: Sequence[int], *columns: sa.Column[Any]) -> Iterator[Row]:
    """The rows that exist, in the order of `ids`."""
    for batch in in_batches(ids):
        found = {row.id: row for row in db.execute(sa.select(table.c.id, *columns).where(table.c.id.in_(batch)))}
        yield from (found[row_id] for row_id in batch if row_id in found)
