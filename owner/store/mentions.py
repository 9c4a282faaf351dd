"""Finds the editions that may name a user or compare a value, without a look at the others.

An edition *mentions* the codes in its `compared`, and those of its root users' names. One with too many to be worth a
row each is taken to mention everything. The rows are brought up to date when the directory is drawn up, and any edition
that has changed since is given too. So an answer may have editions to spare, and never lacks one.
"""

import zlib
from collections.abc import Collection

import sqlalchemy as sa

from ...common.pages.packing import unpack
from ...common.store.database import rows_where, run_many
from . import changes
from .schema import editions, mentions
from .state import State

CODE_BYTES = 4
_EVERYTHING = b""  # in place of a code
_MOST_BYTES = 2000  # of either column


def _if_short(column: sa.Column[bytes]) -> sa.ColumnElement[bytes]:
    return sa.case((sa.func.length(column) > _MOST_BYTES, None), else_=sa.func.coalesce(column, b""))


_CHANGED = changes.since(sa.bindparam("listed"), editions)
# Root users that are in a journal leave their column empty.
_USERS = sa.case((sa.func.length(editions.c.root_users) == 0, None), else_=_if_short(editions.c.root_users))
_NEW = sa.select(editions.c.id, _if_short(editions.c.compared), _USERS).where(editions.c.id.in_(_CHANGED))
_OLD = sa.select(mentions).where(mentions.c.document.in_(_CHANGED))


def code_of(text: str) -> bytes:
    """Two strings with one code cost no more than a look at a document that turns out unchanged."""
    return zlib.crc32(text.encode()).to_bytes(CODE_BYTES)


def split(codes: bytes | None) -> list[bytes]:
    return [codes[at : at + CODE_BYTES] for at in range(0, len(codes), CODE_BYTES)] if codes else []


def editions_with(state: State, codes: Collection[bytes]) -> set[str]:
    if not codes:
        return set()
    rows = rows_where(state.db, mentions.c.code, [_EVERYTHING, *codes], mentions.c.document)
    return {row.document for row in rows}.union(state.db.scalars(_CHANGED, {"listed": state.row.listed_change}))


def revise(state: State) -> None:
    """For whoever is about to advance `listed_change`."""
    db, listed = state.db, {"listed": state.row.listed_change}
    new = {(code, document_id) for document_id, *columns in db.execute(_NEW, listed) for code in _mentioned(*columns)}
    old = {(row.code, row.document) for row in db.execute(_OLD, listed)}
    run_many(db, f"DELETE FROM {mentions.name} WHERE code = ? AND document = ?", list(old - new))
    run_many(db, f"INSERT INTO {mentions.name} (code, document) VALUES (?, ?)", sorted(new - old))


def _mentioned(compared: bytes | None, root_users: bytes | None) -> list[bytes]:
    """None is a column that was not read."""
    if compared is None or root_users is None:
        return [_EVERYTHING]
    by_rule = unpack(root_users, list[tuple[int, int, list[str]]]) if root_users else []
    return split(compared) + [code_of(name) for _rule, _rank, names in by_rule for name in names]
