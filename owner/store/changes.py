"""Tells which documents, editions and subjects have changed, without a look at the others.

Triggers (`tracking.py`) give a row the next *change number* whenever it is inserted, updated or deleted. So no code has
to report a change, and none can forget to. Whatever is worked out from these tables keeps the number up to which it is
right, and next time looks only at the rows that have a higher one. Every row has a number above 0.
"""

import sqlalchemy as sa

from .schema import changes, documents, editions
from .state import State

_LATEST = sa.select(sa.func.max(changes.c.number))


def latest(db: sa.Connection) -> int:
    return db.scalar(_LATEST) or 0


def since(number: int | sa.BindParameter[int], *tables: sa.Table) -> sa.Select[str]:
    """The keys of the rows that have changed after this number, those that have gone included."""
    in_tables = sa.or_(*(changes.c.place == table.name for table in tables))
    return sa.select(changes.c.name).where(changes.c.number > number, in_tables)


def may_be_draft(state: State) -> sa.ColumnElement[bool]:
    """Of a document. It is true of each whose edition is missing, outdated or to be withdrawn, and of few others."""
    return documents.c.id.in_(since(state.row.settled_change, documents, editions))


def settle(state: State, still_drafts: sa.Select[str]) -> State:
    """Makes `may_be_draft` true of only these documents."""
    settled = state.change(settled_change=latest(state.db))
    state.db.execute(documents.update().where(documents.c.id.in_(still_drafts)).values(version=documents.c.version))
    return settled
