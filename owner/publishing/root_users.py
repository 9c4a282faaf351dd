"""Keeps, for the catalogue, the users for whom a $USER rule reaches an edition's root.

A registry has one for each of its records, so a write on an excerpt only adds to a journal who came and who went.
"""

from typing import NamedTuple

import sqlalchemy as sa

from ...common.pages.packing import pack, unpack
from ...common.store.database import rows_where
from ..signing.document import RootUsers
from ..store.journal import ROOT_USERS
from ..store.schema import editions, listed_editions, published_subjects


class RootUser(NamedTuple):
    rule: int
    rank: int
    name: str


class Turnover(NamedTuple):
    came: list[RootUser]
    went: list[RootUser]


def read(db: sa.Connection, document_id: str, column: bytes | None) -> list[RootUsers]:
    """`column` is the edition's `root_users`."""
    if column is None:
        return []
    whole, *changes = [column] if column else ROOT_USERS.read(db, document_id)
    if not changes:
        return unpack(whole, list[RootUsers])
    users = {(rule, rank): set(names) for rule, rank, names in unpack(whole, list[RootUsers])}
    for came, went in (unpack(change, Turnover) for change in changes):
        for rule, rank, name in came:
            users.setdefault((rule, rank), set()).add(name)
        for rule, rank, name in went:
            users[rule, rank].discard(name)
    return [RootUsers(rule, rank, list(names)) for (rule, rank), names in users.items()]


def record(db: sa.Connection, document_id: str, version: int, turnover: Turnover) -> None:
    this = editions.c.id == document_id
    if db.scalar(sa.select(editions.c.root_users.is_(None)).where(this)):
        if not turnover.came:
            return
        ROOT_USERS.replace(db, document_id, pack([]))
    ROOT_USERS.append(db, document_id, version, pack(turnover))
    # The catalogue does not look into a journal for changes. Whoever subscribes later is looked for in any case.
    name = published_subjects.c.name
    if rows_where(db, name, {user.name for user in (*turnover.came, *turnover.went)}, name):
        db.execute(listed_editions.update().where(listed_editions.c.id == document_id).values(shelving=b""))


def compact(db: sa.Connection, document_id: str) -> None:
    if db.scalar(sa.select(editions.c.root_users).where(editions.c.id == document_id)) == b"":
        ROOT_USERS.replace(db, document_id, pack(read(db, document_id, b"")))
