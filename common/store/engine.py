"""Opens SQLite and PostgreSQL so that both behave alike."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from ..errors import InputError, ProofpressError, TransportError

LOCK_WAIT_SECONDS = 600  # signing a large document holds the write lock for a while
_OLDEST_SQLITE = (3, 35)  # the first with RETURNING
_UNTRANSLATABLE_CHARACTER = "22P05"


class StoreError(ProofpressError):
    """The database failed. That is no fault of the request in hand, and says nothing about it."""

    for_callers = "the server's store is full or out of reach; its log says which"
    """What a server tells its caller, since the message itself may name the database's host and user."""


class StoreFailedError(StoreError, InputError):
    pass


class StoreUnavailableError(StoreError, TransportError):
    """Trying again later may help."""


class _EncodingError(StoreFailedError):
    for_callers = (
        "the PostgreSQL database's encoding lacks a character that is needed; "
        "move the store to a database made with `createdb --encoding UTF8 --template template0`"
    )


def open_engine(url: str) -> sa.Engine:
    """An engine for a `postgresql://` or `sqlite:///` URL, or for the path of a SQLite file."""
    try:
        parsed = sa.make_url(url) if "://" in url else sa.URL.create("sqlite", database=url)
    except (sa.exc.ArgumentError, ValueError) as error:
        raise InputError("the database URL is malformed; write it as postgresql://USER@HOST/NAME") from error
    backend = parsed.get_backend_name()
    if backend == "sqlite":
        return _sqlite(parsed)
    if backend not in ("postgresql", "postgres"):
        raise InputError(f"{backend} databases are not supported; use SQLite or PostgreSQL")
    try:
        from .postgres import open_postgres
    except ImportError as error:
        raise InputError("PostgreSQL needs its driver: install Proofpress with the extra [postgres]") from error
    return open_postgres(parsed, LOCK_WAIT_SECONDS)


def _sqlite(url: sa.URL) -> sa.Engine:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        found, oldest = (".".join(map(str, each)) for each in (sqlite3.sqlite_version_info, _OLDEST_SQLITE))
        raise InputError(
            f"this Python has SQLite {found}, and Proofpress needs {oldest} or newer; use a newer build, or PostgreSQL"
        )
    arguments = {"timeout": LOCK_WAIT_SECONDS, "check_same_thread": False, "isolation_level": None}
    engine = sa.create_engine(
        url, connect_args=arguments, hide_parameters=True, poolclass=sa.QueuePool, max_overflow=-1
    )

    @sa.event.listens_for(engine, "connect")
    def enforce_foreign_keys(connection: Any, _record: object) -> None:
        connection.execute("PRAGMA foreign_keys = ON")

    # The driver's own transactions leave out DDL and reads, so we begin them ourselves.
    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        exclusive = connection.get_execution_options().get("exclusive")
        connection.exec_driver_sql("BEGIN IMMEDIATE" if exclusive else "BEGIN")

    return engine


@contextmanager
def database_errors() -> Iterator[None]:
    """Report what a database refuses as one of our errors."""
    try:
        yield
    except sa.exc.DBAPIError as error:
        raise driver_error(error.orig or error) from error
    except sa.exc.TimeoutError as error:
        raise StoreUnavailableError("the database is not available: every connection to it is busy") from error


def driver_error(error: BaseException) -> StoreError:
    if getattr(error, "sqlstate", None) == _UNTRANSLATABLE_CHARACTER:
        return _EncodingError(_EncodingError.for_callers)
    cause = " ".join(str(error).split())
    if type(error).__module__.startswith("psycopg") and any(
        base.__name__ in ("OperationalError", "InterfaceError") for base in type(error).__mro__
    ):
        return StoreUnavailableError(f"the database is not available: {cause}")
    return StoreFailedError(f"the database failed: {cause}")
