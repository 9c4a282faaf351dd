"""Draws up the directory: every current Sign, each subject's configuration, and the shelves of the catalogue.

Documents whose roots bear the same marks share a shelf. A subject with $USER rules has one more of its own.
"""

import os
from collections import defaultdict
from collections.abc import Sequence

import sqlalchemy as sa

from ...common.pages import maps
from ...common.pages.packing import unpack
from ...common.pages.page import EMPTY_MAP, Ref
from ...common.pages.payloads import ShelfPayload, SignPayload, SubjectPayload, directory_payload
from ...common.proof import directory
from ...common.proof.access import Viewer
from ...common.proof.digests import SALT_BYTES
from ...common.proof.marks import Marks, Reach
from ...common.store.database import Row
from ...common.xml.wire import decode, encode
from ..signing.document import RootUsers
from ..signing.maps import MapEditor, MapEntry
from ..store import subjects as subscriptions
from ..store.pages import PageStore
from ..store.schema import DIRECTORY, editions, published_subjects
from ..store.state import State

_REISSUE = published_subjects.update().where(published_subjects.c.name == sa.bindparam("subject"))


def draw_up(state: State, sequence: int, serial: int) -> Ref:
    store = PageStore(state.db, DIRECTORY, sequence)
    old_root = Ref(state.row.directory_page, state.checkpoint.body.directory) if state.checkpoint else EMPTY_MAP
    old = {
        key: MapEntry(value, directory_payload(payload))
        for key, value, payload in maps.entries(store.read, old_root.id)
    }
    documents = state.db.execute(
        sa.select(editions.c.id, editions.c.sign_digest, editions.c.root_marks, editions.c.root_users)
    ).all()
    members = state.db.execute(sa.select(published_subjects)).all()
    shelves, shelves_of = _shelve(state, documents, members)

    entries: dict[str, MapEntry] = {
        directory.sign_key(row.sign_digest): MapEntry(directory.statement_value(row.sign_digest), SignPayload())
        for row in documents
    }
    for name, ids in shelves.items():
        entries[directory.shelf_key(name)] = _shelf(store, set(ids), old.get(directory.shelf_key(name)))
    for key in old.keys() - entries.keys():
        if isinstance(old[key].payload, ShelfPayload):
            _shelf(store, set(), old[key])  # retires its pages
    for member in members:
        xml, digest = _configuration(state, member, shelves_of[member.name], serial)
        entries[directory.subject_key(state.token(member.name))] = MapEntry(
            directory.statement_value(digest), SubjectPayload(configuration=xml)
        )

    changes = {key: entries.get(key) for key in old.keys() | entries.keys() if old.get(key) != entries.get(key)}
    root = MapEditor(store, linked=True).apply(old_root, changes)
    store.flush()
    return root


def _shelve(
    state: State, documents: Sequence[Row], members: Sequence[Row]
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The ids on each shelf, and each subject's shelves."""
    policy = state.published_policy.whole_policy(state.published_members)
    by_marks = defaultdict(list)
    for row in documents:
        by_marks[Marks(row.root_marks)].append(row.id)
    names = {marks: state.shelf(f"marks {marks}") for marks in by_marks}
    shelves = {names[marks]: ids for marks, ids in by_marks.items()}
    viewers = {rules: Viewer(policy, map(int, rules.split())) for rules in {member.rules for member in members}}
    shared = {
        rules: sorted(names[marks] for marks in by_marks if viewer.sight(marks)) for rules, viewer in viewers.items()
    }

    with_own = {member.name: viewers[member.rules] for member in members if viewers[member.rules].user_rules}
    own: dict[str, list[str]] = {name: [] for name in with_own}
    for row in documents if with_own else ():
        reaches, marks = defaultdict(list), Marks(row.root_marks)
        for rule, rank, users in unpack(row.root_users, list[RootUsers]) if row.root_users else ():
            for name in with_own.keys() & users:
                reaches[name].append(Reach(rule, rank))
        for name, reaching in reaches.items():
            if with_own[name].sight(marks, tuple(reaching)) and not with_own[name].sight(marks):
                own[name].append(row.id)
    shelves_of = {member.name: shared[member.rules] for member in members}
    for name, ids in own.items():
        shelves[shelf := state.shelf(f"user {name}")] = ids
        shelves_of[name] = [*shelves_of[name], shelf]
    return shelves, shelves_of


def _shelf(store: PageStore, ids: set[str], old: MapEntry | None) -> MapEntry:
    listing, root, had = directory.listing_digest(sorted(ids)), EMPTY_MAP, set()
    if old:
        shelf: ShelfPayload = old.payload
        if listing == shelf.listing:
            return old
        root = Ref(shelf.page, decode(shelf.root))
        had = {document_id for _, _, document_id in maps.entries(store.read, shelf.page)}
    changes = {directory.shelved_key(name): MapEntry("", name) if name in ids else None for name in ids ^ had}
    root = MapEditor(store).apply(root, changes)
    # A new salt, or a subject that once had the shelf could test what has been put on it since.
    shelf = ShelfPayload(root.id, salt=encode(os.urandom(SALT_BYTES)), root=encode(root.digest), listing=listing)
    return MapEntry(directory.shelf_value(shelf.salt, shelf.root, shelf.listing), shelf)


def _configuration(state: State, member: Row, shelves: list[str], serial: int) -> tuple[str, bytes]:
    grants = f"{member.rules}|{' '.join(shelves)}"
    if member.grants == grants:
        return member.configuration, member.configuration_digest
    signed = subscriptions.configure(state, member.name, member.key, member.rules, shelves, serial)
    values = {
        "grants": grants,
        "configuration": signed.xml,
        "configuration_digest": signed.digest,
        "subject": member.name,
    }
    state.db.execute(_REISSUE, values)
    return signed.xml, signed.digest
