"""Draws up a site's shelves, and the directory of the locks and boxes that lead to them."""

import os
import time
from collections.abc import Mapping
from typing import NamedTuple

import sqlalchemy as sa

from ...common.pages.packing import Packed, pack, unpack
from ...common.pages.page import EMPTY_MAP, Ref
from ...common.proof import directory
from ...common.proof.digests import SALT_BYTES
from ...common.proof.statements import SiteConfiguration, sign
from ...common.sites.blobs import Secrecy
from ...common.sites.boxes import Box, ShelfKey, lock, seal_box
from ...common.sites.layout import DirectoryHeader, ShelfHeader
from ...common.store.database import run_many
from ...common.system.cores import each_in_parallel
from ...common.xml.wire import encode
from ..signing.maps import MapEditor, MapEntry
from ..store.schema import site_editions, site_readers, site_shelves
from ..store.state import State
from .audiences import Seat, Seating, shelves_of
from .editions import ONLY_RULE, ShelfChanges, secrecy_for
from .trees import BlobTable, Tree, TreeEditor

_LEAF_ENTRIES = 16  # a box is twenty times the size of an entry in a value tree
_BOXES_PER_TASK = 200

_SHELF = sa.select(site_shelves.c.contents).where(site_shelves.c.name == sa.bindparam("shelf"))
_SHELVED = sa.select(site_editions.c.document).where(site_editions.c.shelf == sa.bindparam("shelf"))


class StoredMap(NamedTuple):
    root: Ref = EMPTY_MAP
    tree: Tree = []  # noqa: RUF012 (never changed)


class _StoredShelf(Packed):
    key: ShelfKey
    value: str  # of its entry in the directory
    map: StoredMap


class _Configured(NamedTuple):
    configuration: str
    configuration_digest: bytes


def stored_seats(db: sa.Connection) -> dict[str, Seat]:
    return {name: Seat(*seat) for name, *seat in db.execute(sa.select(*site_readers.c["name", *Seat._fields]))}


class SiteDirectory:
    """One build's changes to the shelves and the directory. Those who have left or joined are told from `before`."""

    def __init__(self, state: State, blobs: BlobTable, before: Mapping[str, Seat], seating: Seating) -> None:
        self._state, self._db, self._blobs, self._seats = state, state.db, blobs, seating.seats
        self._public = {name for name, audience in seating.audiences.items() if audience.is_anonymous}
        self._left = {name: seat for name, seat in before.items() if self._seats.get(name) != seat}
        self._joined = {name: seat for name, seat in self._seats.items() if before.get(name) != seat}
        had, has = shelves_of(before.values()), shelves_of(self._seats.values())
        self.new_shelves, self.gone_shelves = has - had, had - has
        self._keys: dict[str, ShelfKey] = {}
        self._entries: dict[str, MapEntry | None] = {}

    def draw_up(self, old: StoredMap, changes: ShelfChanges) -> StoredMap:
        redrawn, entered = shelves_of(self._left.values()), shelves_of(self._joined.values())
        revised, rows = redrawn | entered | changes.keys() | self.gone_shelves, []
        for name in revised:
            shelf = self._revise_shelf(name, changes[name], name in redrawn, name in entered)
            rows += [(name, pack(shelf))] if shelf else []
        run_many(self._db, f"DELETE FROM {site_shelves.name} WHERE name = ?", [(name,) for name in revised])
        run_many(self._db, f"INSERT INTO {site_shelves.name} (name, contents) VALUES (?, ?)", rows)
        self._revise_boxes(redrawn)
        if old.tree and not self._entries:
            return old
        pages = TreeEditor(self._blobs, old.tree, Secrecy.CLEAR)
        root = MapEditor(pages, leaf_entries=_LEAF_ENTRIES).apply(old.root, self._entries)
        return StoredMap(root, pages.finish(DirectoryHeader(root.id), [root.id]))

    def _revise_shelf(
        self, name: str, changes: Mapping[str, MapEntry | None], redraw: bool, entered: bool
    ) -> _StoredShelf | None:
        is_new = name in self.new_shelves
        shelf = _StoredShelf(ShelfKey.draw(), "", StoredMap()) if is_new else self._stored(name)
        if name in self.gone_shelves:
            self._blobs.drop(shelf.map.tree)
            self._entries[directory.shelf_key(name)] = None
            return None
        key = shelf.key if is_new else ShelfKey.draw() if redraw else shelf.key.next() if entered else shelf.key
        value, stored = self._restock(name, shelf.map, changes) if changes or is_new else (shelf.value, shelf.map)
        self._keys[name] = key
        self._entries[directory.shelf_key(name)] = MapEntry(value, lock(stored.tree[0].ref, key))
        return _StoredShelf(key, value, stored)

    def _restock(self, name: str, old: StoredMap, changes: Mapping[str, MapEntry | None]) -> tuple[str, StoredMap]:
        pages = TreeEditor(self._blobs, old.tree, secrecy_for(name in self._public))
        entries = {directory.shelved_key(document_id): entry for document_id, entry in changes.items()}
        root = MapEditor(pages, leaf_entries=_LEAF_ENTRIES).apply(old.root, entries)
        ids = self._db.scalars(_SHELVED, {"shelf": name}) if old.tree else changes
        # A new salt, or a subject that once had the shelf could test what has been put on it since.
        texts = encode(os.urandom(SALT_BYTES)), encode(root.digest), directory.listing_digest(sorted(ids))
        return directory.shelf_value(*texts), StoredMap(root, pages.finish(ShelfHeader(root.id, *texts), [root.id]))

    def _revise_boxes(self, redrawn: set[str]) -> None:
        run_many(self._db, f"DELETE FROM {site_readers.name} WHERE name = ?", [(name,) for name in self._left])
        for name in self._left:
            self._entries[directory.subject_key(self._state.token(name))] = None
        staying = self._db.execute(sa.select(site_readers)).all() if redrawn else []
        due = {
            row.name: _Configured(row.configuration, row.configuration_digest)
            for row in staying
            if not redrawn.isdisjoint(row.shelves.split())
        }
        assert self._state.checkpoint
        serial, now, key = self._state.checkpoint.body.serial, int(time.time()), self._state.key
        for name, seat in self._joined.items():
            token = self._state.token(name)
            signed = sign(SiteConfiguration(name, seat.key, token, str(ONLY_RULE), seat.shelves, serial, now), key)
            due[name] = _Configured(signed.xml, signed.digest)
        boxes = self._box(due)
        if rows := [
            {"name": name, "has_box": bool(boxes[name]), **due[name]._asdict(), **seat._asdict()}
            for name, seat in self._joined.items()
        ]:
            self._db.execute(site_readers.insert(), rows)

    def _box(self, readers: Mapping[str, _Configured]) -> dict[str, bytes]:
        """Enters a new box for each in the directory."""
        for shelf in shelves_of(self._seats[name] for name in readers) - self._keys.keys():
            self._keys[shelf] = self._stored(shelf).key

        def seal(name: str) -> bytes:
            seat = self._seats[name]
            box = Box(readers[name].configuration, [self._keys[shelf] for shelf in seat.shelves.split()])
            return seal_box(box, None if name == directory.ANONYMOUS_NAME else seat.key)

        boxes = dict(zip(readers, each_in_parallel(seal, list(readers), _BOXES_PER_TASK), strict=True))
        for name, sealed in boxes.items():
            value = directory.statement_value(readers[name].configuration_digest)
            self._entries[directory.subject_key(self._state.token(name))] = MapEntry(value, sealed)
        return boxes

    def _stored(self, name: str) -> _StoredShelf:
        return unpack(self._db.execute(_SHELF, {"shelf": name}).scalar_one(), _StoredShelf)
