"""Draws up the directory: every current Sign, each subject's configuration, and the shelves of the catalogue.

Documents whose roots bear the same marks share a shelf. A subject with $USER rules has one more of its own, for the
documents that only those rules show it.

It takes the editions and subjects that the database has noted as changed (`store/changes.py`), and compares each with
what it last listed. So nothing that withdraws a document or ends a subscription has to tell it, and none can forget to.
Only `root_users.record` must, since a journal is not compared.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache, lru_cache, partial
from hashlib import sha256

import sqlalchemy as sa

from ...common.pages.page import EMPTY_MAP, Ref
from ...common.pages.payloads import SignPayload, SubjectPayload
from ...common.proof import directory
from ...common.proof.access import Viewer
from ...common.proof.marks import Marks, Reach
from ...common.store.database import IDS_PER_STATEMENT, Row, rows_where, run_many
from ..signing.maps import MapEditor, MapEntry
from ..store import changes, mentions
from ..store import subjects as subscriptions
from ..store.cohorts import Cohorts
from ..store.pages import PageStore
from ..store.schema import DIRECTORY, editions, listed_editions, listed_subjects, pages, published_subjects
from ..store.schema import state as state_table
from ..store.state import State
from . import root_users, shelves
from .shelves import Placement

_SUBJECTS = published_subjects.c
_ROOTS = editions.c["id", "root_marks", "root_users"]
_REISSUE = (
    f"UPDATE {published_subjects.name} SET grants = ?, configuration = ?, configuration_digest = ? WHERE name = ?"
)


def draw_up(state: State, sequence: int, serial: int) -> Ref:
    root = Ref(state.row.directory_page, state.checkpoint.body.directory) if state.checkpoint else EMPTY_MAP
    if state.row.listed_policy is None:  # a store from schema 1 has no list of what its directory holds
        in_use = (pages.c.document == DIRECTORY) & pages.c.died.is_(None)
        state.db.execute(pages.update().where(in_use).values(died=sequence))
        root = EMPTY_MAP
    store = PageStore(state.db, DIRECTORY, sequence)
    root = MapEditor(store, linked=True).apply(root, _DirectoryRevision(state, store, serial).entries())
    store.flush()
    return root


class _DirectoryRevision:
    def __init__(self, state: State, store: PageStore, serial: int) -> None:
        self._state, self._db, self._store, self._serial = state, state.db, store, serial
        policy = state.published_policy.whole_policy(state.published_members)
        # A member that comes or goes leaves the meaning of every other rule as it was.
        self._policy = str(state.published_policy.policy(state.published_policy.base.rules))
        self._viewer = cache(lambda rules: Viewer(policy, map(int, rules.split())))
        self._root_users = lru_cache(1)(partial(root_users.read, state.db))
        self._entries: dict[str, MapEntry | None] = {}

    def entries(self) -> dict[str, MapEntry | None]:
        """Each key of the directory that is to change, with its new entry or None."""
        moved, withdrawn = self._list_signs()
        changed, leavers = self._list_subjects()
        before = shelves.shared_shelves(self._db)
        self._shelve(moved, withdrawn, changed, leavers, before)
        after = shelves.shared_shelves(self._db)
        came_or_went = [marks for _, marks in before.items() ^ after.items()]
        self._configure({row.name: row for row in (*changed, *self._seeing(came_or_went))}.values(), after)
        mentions.revise(self._state)
        self._db.execute(
            state_table.update().values(listed_policy=self._policy, listed_change=changes.latest(self._db))
        )
        return self._entries

    def _list_signs(self) -> tuple[list[Row], list[str]]:
        """Gives the editions that may belong on other shelves, and the ids of those that have gone."""
        db, listed = self._db, listed_editions.c
        noted = changes.since(self._state.row.listed_change, editions)
        is_gone = listed.id.in_(noted) & ~sa.exists().where(editions.c.id == listed.id)
        gone = db.execute(sa.select(listed.id, listed.sign_digest).where(is_gone)).all()
        signed = db.execute(
            sa.select(*_ROOTS, editions.c.sign_digest, listed.sign_digest.label("old_digest"), listed.shelving)
            .outerjoin(listed_editions, listed.id == editions.c.id)
            .where(editions.c.id.in_(noted), listed.sign_digest.is_distinct_from(editions.c.sign_digest))
        ).all()
        for digest in filter(None, [*(row.sign_digest for row in gone), *(row.old_digest for row in signed)]):
            self._entries[directory.sign_key(digest)] = None
        moved, rows = [], []
        for row in signed:
            value = directory.statement_value(row.sign_digest)
            self._entries[directory.sign_key(row.sign_digest)] = MapEntry(value, SignPayload())
            users = b"none" if row.root_users is None else row.root_users  # empty while they are in a journal
            shelving = sha256(f"{row.root_marks}\0".encode() + users).digest()
            rows.append((row.id, row.sign_digest, shelving))
            if shelving != row.shelving:
                moved.append(row)
        run_many(db, f"DELETE FROM {listed_editions.name} WHERE id = ?", [(row.id,) for row in (*gone, *signed)])
        run_many(db, f"INSERT INTO {listed_editions.name} (id, sign_digest, shelving) VALUES (?, ?, ?)", rows)
        return moved, [row.id for row in gone]

    def _list_subjects(self) -> tuple[Sequence[Row], Sequence[str]]:
        """Gives the subjects whose rules may mean something new, and the names of those that have gone."""
        db, listed = self._db, listed_subjects.c.name
        noted = changes.since(self._state.row.listed_change, published_subjects)
        is_gone = listed.in_(noted) & ~sa.exists().where(_SUBJECTS.name == listed).correlate(listed_subjects)
        leavers = db.scalars(listed_subjects.delete().where(is_gone).returning(listed)).all()
        for name in leavers:
            self._entries[directory.subject_key(self._state.token(name))] = None
        subjects = sa.select(published_subjects)
        if self._policy == self._state.row.listed_policy:
            has_new_rules = _SUBJECTS.grants.is_(None) | ~_SUBJECTS.grants.startswith(_SUBJECTS.rules + "|")
            subjects = subjects.where(_SUBJECTS.name.in_(noted), has_new_rules)
        changed = db.execute(subjects).all()
        names = [(row.name,) for row in changed]
        run_many(db, f"INSERT INTO {listed_subjects.name} (name) VALUES (?) ON CONFLICT DO NOTHING", names)
        return changed, leavers

    def _shelve(
        self,
        moved: list[Row],
        withdrawn: list[str],
        changed: Sequence[Row],
        leavers: Sequence[str],
        shared: dict[str, str],
    ) -> None:
        """Works out afresh the shelves of each moved edition, and what is on each changed subject's own."""
        names = {marks: self._state.shelf(f"marks {marks}") for marks in {row.root_marks for row in moved}}
        new = {Placement(names[row.root_marks], row.id) for row in moved}
        new.update(self._own_placements(moved, self._named_in(moved)))
        if holders := {row.name: row.rules for row in changed if self._viewer(row.rules).user_rules}:
            naming = mentions.editions_with(self._state, set(map(mentions.code_of, holders)))
            new.update(self._own_placements(rows_where(self._db, editions.c.id, naming, *_ROOTS), holders))
        opened = set(map(self._own_shelf, holders))
        closed = set(map(self._own_shelf, {*leavers, *(row.name for row in changed)} - holders.keys()))
        old = shelves.placements(self._db, [*withdrawn, *(row.id for row in moved)], opened | closed)
        shared = shared | {name: marks for marks, name in names.items()}
        self._entries.update(shelves.revise(self._db, self._store, old, new, shared, opened, closed))

    def _named_in(self, roots: Sequence[Row]) -> dict[str, str]:
        """The rules of at least those subjects whom these editions' $USER rules name."""
        lists = [entry.users for row in roots for entry in self._root_users(row.id, row.root_users)]
        columns = _SUBJECTS["name", "rules"]
        if sum(map(len, lists)) > IDS_PER_STATEMENT:  # a registry may name far more users than have subscribed
            rows = self._db.execute(sa.select(*columns)).all()
        else:
            rows = rows_where(self._db, _SUBJECTS.name, {name for users in lists for name in users}, *columns)
        return {row.name: row.rules for row in rows if self._viewer(row.rules).user_rules}

    def _own_placements(self, roots: Sequence[Row], rules_of: Mapping[str, str]) -> Iterator[Placement]:
        for row in roots if rules_of else ():
            marks, reaches = Marks(row.root_marks), defaultdict(list)
            for entry in self._root_users(row.id, row.root_users):
                for name in filter(rules_of.__contains__, entry.users):
                    reaches[name].append(Reach(entry.rule, entry.rank))
            for name, reaching in reaches.items():
                viewer = self._viewer(rules_of[name])
                if viewer.sight(marks, tuple(reaching)) and not viewer.sight(marks):
                    yield Placement(self._own_shelf(name), row.id)

    def _seeing(self, root_marks: Sequence[str]) -> list[Row]:
        """The subjects who have a view of a document with any of these marks."""
        if not root_marks:
            return []
        cohorts, marks = Cohorts(self._db, published_subjects), list(map(Marks, root_marks))
        firsts = [row.name for row in cohorts.firsts if any(map(self._viewer(row.rules).sight, marks))]
        names = (name for first in firsts for name in cohorts.names_with(first))
        return rows_where(self._db, _SUBJECTS.name, names, *_SUBJECTS)

    def _configure(self, subjects: Collection[Row], shared: Mapping[str, str]) -> None:
        """Signs a new configuration for each whose rules or shelves differ from those in its last."""
        marks_of = {name: Marks(marks) for name, marks in sorted(shared.items())}
        seen_by = cache(lambda rules: [name for name, marks in marks_of.items() if self._viewer(rules).sight(marks)])
        is_first, rows = self._state.row.listed_policy is None, []
        for row in subjects:
            names = seen_by(row.rules) + ([self._own_shelf(row.name)] if self._viewer(row.rules).user_rules else [])
            grants, xml, digest = f"{row.rules}|{' '.join(names)}", row.configuration, row.configuration_digest
            if grants != row.grants:
                signed = subscriptions.configure(self._state, row.name, row.key, row.rules, names, self._serial)
                xml, digest = signed.xml, signed.digest
                rows.append((grants, xml, digest, row.name))
            if grants != row.grants or is_first:
                entry = MapEntry(directory.statement_value(digest), SubjectPayload(configuration=xml))
                self._entries[directory.subject_key(self._state.token(row.name))] = entry
        run_many(self._db, _REISSUE, rows)

    def _own_shelf(self, subject: str) -> str:
        return self._state.shelf(f"user {subject}")
