"""Brings the site in the owner's store up to the newest checkpoint. It reads only what is published, never a draft.

What a site cannot hold is listed on its shelf and not carried. So no limit keeps an old view or an old reader there.
"""

from collections import defaultdict
from collections.abc import Container
from typing import NamedTuple

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.pages.packing import pack, unpack
from ...common.proof.directory import ANONYMOUS_NAME
from ...common.proof.statements import SiteCheckpoint, sign
from ...common.sites.layout import site_file
from ...common.store.engine import StoreError
from ...common.system.collector import collection_paused
from ..publishing.holding import SEARCHABLE
from ..store import schema, subjects
from ..store.documents import Sources
from ..store.schema import checkpoints, documents, editions, site, site_documents, site_editions
from ..store.state import State
from .audiences import Seating, shelves_of
from .directory import SiteDirectory, StoredMap, stored_seats
from .editions import SiteEditions
from .trees import BlobTable
from .views import Blame, ViewLister, room_for_views


def is_built(state: State) -> bool:
    return bool(state.db.scalar(sa.select(site.c.sequence)) == state.row.sequence)


def build(state: State, sources: Sources, *, whole: bool = False) -> None:
    """With `whole`, raises InputError instead of leaving anything out: roll back."""
    assert state.checkpoint
    db, blobs = state.db, BlobTable(state.db, state.row.sequence)
    with collection_paused():
        before, seating = stored_seats(db), _seat_published(state)
        directory, shelved = SiteDirectory(state, blobs, before, seating), SiteEditions(state, blobs)
        for shelf in directory.gone_shelves:
            for document_id in db.scalars(sa.select(site_editions.c.document).filter_by(shelf=shelf)).all():
                shelved.withdraw(shelf, document_id)
        known = {seat.audience for seat in before.values()}
        _Documents(state, sources, seating, shelved, whole).revise(directory.new_shelves, known)
        old = db.scalar(sa.select(site.c.directory))
        drawn = directory.draw_up(unpack(old, StoredMap) if old else StoredMap(), shelved.changes)
        blobs.flush()
    last, sequence = state.checkpoint.body, state.row.sequence
    body = SiteCheckpoint(sequence, last.serial, last.issued, last.expires, drawn.root.digest, drawn.tree[0].ref.digest)
    signed = sign(body, state.key)
    db.execute(site.delete())
    db.execute(site.insert().values(sequence=sequence, file=site_file(state.keychain, signed), directory=pack(drawn)))
    db.execute(checkpoints.update().where(checkpoints.c.sequence == sequence).values(site_digest=signed.digest))


def shortfall(state: State) -> str | None:
    """Why the site, as it was last built, does not carry all that is published."""
    if state.published_policy.base.searchable:
        return SEARCHABLE
    refusal: str | None = state.db.scalar(sa.select(sa.func.min(site_documents.c.refusal)))
    return refusal


def warnings(db: sa.Connection) -> list[str]:
    readers = schema.site_readers.c
    return [
        f"{name!r} cannot read a site, since its key is not a sound Ed25519 key; subscribe it with a new one"
        for name in db.scalars(sa.select(readers.name).where(~readers.has_box).order_by(readers.name))
    ]


def distrust_keys(db: sa.Connection) -> None:
    """For a store that was restored from a backup, and so does not know who has been given the shelves' keys since.

    The next build, whenever it comes, takes every reader to have a new key, and so draws new ones for every shelf.
    """
    db.execute(schema.site_readers.update().values(key=b""))


def discard(db: sa.Connection) -> None:
    """For an owner that no longer has a site."""
    for table in (site, site_documents, site_editions, schema.site_shelves, schema.site_readers, schema.site_blobs):
        db.execute(table.delete())


def _seat_published(state: State) -> Seating:
    readers, by_rules = schema.published_subjects.c, defaultdict(list)
    for rules, name, key in state.db.execute(sa.select(readers.rules, readers.name, readers.key)):
        by_rules[rules, name == ANONYMOUS_NAME].append((name, key))
    seating = Seating(state.published_policy.base, state.shelf)
    for alike in by_rules.values():
        seating.add(subjects.published_subscriber(state.db, alike[0][0]), alike)
    return seating


class _Basis(NamedTuple):
    """All that a document's editions depend on, but for who is seated."""

    sign_digest: bytes
    policy_serial: int
    indexed: list[str]


class _Documents:
    """Opens only those that have changed, and those of which a newcomer may have an edition of its own."""

    def __init__(self, state: State, sources: Sources, seating: Seating, shelved: SiteEditions, whole: bool) -> None:
        self._state, self._db, self._sources = state, state.db, sources
        self._seating, self._shelved, self._whole, self._blame = seating, shelved, whole, Blame()
        sizes = sa.select(sa.func.sum(documents.c.size)).where(documents.c.id.in_(sa.select(editions.c.id)))
        self._limit = room_for_views(int(self._db.scalar(sizes) or 0))
        self._room = self._limit - int(self._db.scalar(sa.select(sa.func.sum(site_editions.c.size))) or 0)

    def revise(self, new_shelves: set[str], known_audiences: set[str]) -> None:
        assert self._state.checkpoint
        serial, audiences = self._state.checkpoint.body.serial, self._seating.audiences
        all_shelves = shelves_of(self._seating.seats.values())
        newcomers = {name for name, seat in self._seating.seats.items() if seat.shelves.split()[0] in new_shelves}
        anywhere = audiences.keys() - known_audiences  # a new audience may have a view of any document
        users = site_documents.c.users if newcomers else sa.null().label("users")
        seen = {
            row.id: row
            for row in self._db.execute(sa.select(*site_documents.c["id", "basis", "serial", "refusal"], users))
        }
        published = self._db.execute(sa.select(editions.c.id, editions.c.sign_digest, editions.c.policy_serial)).all()
        for document_id in seen.keys() - {row.id for row in published}:
            for shelf, held in self._shelved.held(document_id, all_shelves).items():
                self._shelved.withdraw(shelf, document_id)
                self._room += held.size
            self._db.execute(site_documents.delete().where(site_documents.c.id == document_id))
        indexed = self._state.published_indexed
        for row in sorted(published):
            last, basis = seen.get(row.id), pack(_Basis(row.sign_digest, row.policy_serial, indexed))
            # What was left out is tried again at the operator's next `publish`, which may have made room.
            if last is None or last.basis != basis or (last.refusal and last.serial != serial):
                reindexed = last is not None and unpack(last.basis, _Basis).indexed != indexed
                values = {"basis": basis, "serial": serial, "refusal": None} | self._revise(
                    row.id, all_shelves, reindexed
                )
            elif newcomers and (anywhere or not newcomers.isdisjoint(unpack(last.users, list[str]))):
                values = self._revise(row.id, new_shelves, False)
            else:
                continue
            if last:
                self._db.execute(site_documents.update().where(site_documents.c.id == row.id), values)
            else:
                self._db.execute(site_documents.insert(), {"id": row.id, **values})

    def _revise(self, document_id: str, shelves: Container[str], reindexed: bool) -> dict[str, object]:
        """Gives what has changed in the document's row."""
        stored, refusal = self._sources.open_published(self._db, document_id), None
        lister, held = ViewLister(self._seating, stored.document, self._blame), self._shelved.held(document_id, shelves)
        self._room += sum(row.size for row in held.values())
        try:
            if self._seating.base.searchable:
                raise InputError(SEARCHABLE)
            found = lister.views(shelves, self._room)
            refusal = None if found.all_fit else self._blame.refusal(document_id, self._limit)
            if not (refusal and self._whole):
                self._shelved.revise(stored, held, found.views, reindexed)
        except StoreError:
            raise
        except (InputError, MemoryError, RecursionError, OverflowError) as fault:
            refusal = f"a view of {document_id!r} cannot be signed: {str(fault) or type(fault).__name__}"
            found = lister.views(shelves, -1)
            self._shelved.revise(stored, self._shelved.held(document_id, shelves), found.views, False)
        if refusal and self._whole:
            raise InputError(refusal)
        self._room -= found.size
        return {"users": pack(sorted(lister.users))} | ({"refusal": refusal} if refusal else {})
