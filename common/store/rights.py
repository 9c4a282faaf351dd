"""Tells a store that this process may only read, such as a replica, from one that it may change."""

from .database import Database

_MAY_WRITE = "SELECT current_setting('transaction_read_only') = 'off' AND has_table_privilege(?, 'INSERT, UPDATE')"


def is_read_only(database: Database, table: str) -> bool:
    """`table` is one that a writer must be able to change. It is asked each time, since a replica may be promoted."""
    return not (database.is_sqlite or database.quick(_MAY_WRITE, [table])[0][0])
