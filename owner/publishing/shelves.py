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
from ...common.store.database import Row, rows_where, run_many
from ...common.xml.wire import decode, encode
from ..signing.maps import MapEditor, MapEntry
from ..store.pages import PageStore
from ..store.schema import shelved, shelves

_PLACEMENT = shelved.c["shelf", "document"]
_CONTENTS = shelves.c["name", "payload", "listing"]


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
    coming, going = _by_shelf(new - old), _by_shelf(old - new)
    moved = coming.keys() | going.keys()
    found = rows_where(db, shelves.c.name, moved | opened | closed, *_CONTENTS)
    stored = {row.name: row for row in found}
    names, rows = moved | (opened - stored.keys()) | (closed & stored.keys()), []
    for name in names:
        root, ids = _contents(stored.get(name))
        ids = [each for each in ids if each not in going[name]] if going[name] else ids
        ids = sorted([*ids, *coming[name]])
        changes: dict[str, MapEntry | None] = dict.fromkeys(map(directory.shelved_key, going[name]))
        changes |= {directory.shelved_key(each): MapEntry("", each) for each in coming[name]}
        root = MapEditor(store).apply(root, changes)
        if name in closed or (name in shared and not ids):
            yield directory.shelf_key(name), None
            continue
        # A new salt, or a subject that once had the shelf could test what has been put on it since.
        salt, listing = encode(os.urandom(SALT_BYTES)), directory.listing_digest(ids)
        shelf = ShelfPayload(root.id, salt=salt, root=encode(root.digest), listing=listing)
        rows.append((name, shared.get(name), pack(shelf), "\n".join(ids)))
        yield directory.shelf_key(name), MapEntry(directory.shelf_value(salt, shelf.root, listing), shelf)
    run_many(db, f"DELETE FROM {shelves.name} WHERE name = ?", [(name,) for name in names & stored.keys()])
    run_many(db, f"INSERT INTO {shelves.name} (name, marks, payload, listing) VALUES (?, ?, ?, ?)", rows)


def _contents(shelf: Row | None) -> tuple[Ref, list[str]]:
    """The root of its map, and its ids. The format hashes them all at each change, so they are stored as one text."""
    if shelf is None:
        return EMPTY_MAP, []
    payload = unpack(shelf.payload, ShelfPayload)
    return Ref(payload.page, decode(payload.root)), shelf.listing.split("\n") if shelf.listing else []


def _by_shelf(pairs: Iterable[Iterable[str]]) -> defaultdict[str, set[str]]:
    documents = defaultdict(set)
    for shelf, document in pairs:
        documents[shelf].add(document)
    return documents
