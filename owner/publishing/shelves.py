"""Keeps the catalogue's shelves: which documents are on each, and the map and listing that prove it."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import sqlalchemy as sa

from ...common.pages.packing import pack, unpack
from ...common.pages.page import EMPTY_MAP, Ref
from ...common.pages.payloads import ShelfPayload
from ...common.proof import directory
from ...common.proof.digests import SALT_BYTES
from ...common.store.database import rows_where, run_many
from ...common.xml.wire import decode, encode
from ..signing.maps import MapEditor, MapEntry
from ..store.pages import PageStore
from ..store.schema import shelved, shelves

_PLACEMENT = shelved.c["shelf", "document"]


class Placement(NamedTuple):
    shelf: str
    document: str


def placements(db: sa.Connection, of_documents: Collection[str], on_shelves: Collection[str]) -> set[Placement]:
    """As they stand."""
    rows = rows_where(db, shelved.c.document, of_documents, *_PLACEMENT)
    return {Placement(*row) for row in rows + rows_where(db, shelved.c.shelf, on_shelves, *_PLACEMENT)}


def shared_shelves(db: sa.Connection) -> dict[str, str]:
    """The marks of each, by its name."""
    rows = db.execute(sa.select(*shelves.c["name", "marks"]).where(shelves.c.marks.is_not(None)))
    return {row.name: row.marks for row in rows}


def revise(
    db: sa.Connection,
    store: PageStore,
    old: set[Placement],
    new: set[Placement],
    shared: dict[str, str],
    opened: set[str],
    closed: set[str],
) -> Iterator[tuple[str, MapEntry | None]]:
    """Replaces some placements by others, and gives the directory's entry for each shelf that changes.

    A `shared` shelf lasts while it holds something. A subject's own lasts, even empty, until it is `closed`.
    """
    run_many(db, f"DELETE FROM {shelved.name} WHERE shelf = ? AND document = ?", list(old - new))
    run_many(db, f"INSERT INTO {shelved.name} (shelf, document) VALUES (?, ?)", list(new - old))
    moved = _by_shelf(old ^ new)
    found = rows_where(db, shelves.c.name, moved.keys() | opened | closed, *shelves.c["name", "payload"])
    stored = {row.name: unpack(row.payload, ShelfPayload) for row in found}
    names = moved.keys() | (opened - stored.keys()) | (closed & stored.keys())
    contents, rows = _by_shelf(rows_where(db, shelved.c.shelf, names, *_PLACEMENT)), []
    for name in names:
        ids, root = contents[name], Ref(stored[name].page, decode(stored[name].root)) if name in stored else EMPTY_MAP
        changes = {directory.shelved_key(each): MapEntry("", each) if each in ids else None for each in moved[name]}
        root = MapEditor(store).apply(root, changes)
        if name in closed or (name in shared and not ids):
            yield directory.shelf_key(name), None
            continue
        # A new salt, or a subject that once had the shelf could test what has been put on it since.
        salt, listing = encode(os.urandom(SALT_BYTES)), directory.listing_digest(sorted(ids))
        shelf = ShelfPayload(root.id, salt=salt, root=encode(root.digest), listing=listing)
        rows.append((name, shared.get(name), pack(shelf)))
        yield directory.shelf_key(name), MapEntry(directory.shelf_value(salt, shelf.root, listing), shelf)
    run_many(db, f"DELETE FROM {shelves.name} WHERE name = ?", [(name,) for name in names & stored.keys()])
    run_many(db, f"INSERT INTO {shelves.name} (name, marks, payload) VALUES (?, ?, ?)", rows)


def _by_shelf(pairs: Iterable[Iterable[str]]) -> defaultdict[str, set[str]]:
    documents = defaultdict(set)
    for shelf, document in pairs:
        documents[shelf].add(document)
    return documents
