"""Keeps an examination of each document's newest version, and makes again those that a change may have spoilt.

A document is examined again when it changes, when the subscription of a user whom it names does, or when the held
combinations of rules fall on it in another way (`combinations.py`). An update of values that no path reads costs
nothing. Nor does one more reader who fares there as another does, unless a warning could name it.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256

import sqlalchemy as sa

from ...common.pages.packing import pack, unpack
from ...common.store.database import Row, in_batches, rows_where, run_many
from ...common.store.engine import StoreError
from ...common.system.collector import collection_paused
from ..policy.check import Examination, Readership, examine
from ..policy.expectations import leaves_alone
from ..policy.likeness import appearance
from ..store import changes
from ..store.cohorts import Cohorts
from ..store.documents import Sources, values_set_between
from ..store.groups import Groups
from ..store.lots import lots, on_each
from ..store.members import NearMembers
from ..store.mentions import code_of
from ..store.schema import documents, editions, examinations, state, watched
from .combinations import Combinations
from .editions import DOCUMENT_FAULTS, Progress

_MANY = 50  # documents, for which it is worth reading every subscriber's name so as to use every core

# Otherwise the edition's codes are of another text or policy than is examined.
_IS_SIGNED = (editions.c.version == documents.c.version) & (
    editions.c.policy_serial == sa.select(state.c.policy_serial).scalar_subquery()
)
_CURRENT = (
    sa.select(*documents.c["id", "version"], editions.c.compared, _IS_SIGNED.label("is_signed"), examinations.c.found)
    .outerjoin(editions, editions.c.id == documents.c.id)
    .outerjoin(examinations, examinations.c.id == documents.c.id)
    .where(documents.c.id.in_(sa.bindparam("ids", expanding=True)), ~documents.c.removed)
)


@dataclass
class _Stored:
    examination: Examination
    terms: bytes  # see `_terms_of`
    version: int
    standing: bytes  # see `_standing_of`


class Examinations:
    """It only reads the store, and holds what it finds until `remember`.

    `kinds` is a digest of the policy, and of each set of its rules as written that someone holds.
    """

    def __init__(
        self, db: sa.Connection, sources: Sources, cohorts: Cohorts, readership: Readership, kinds: bytes
    ) -> None:
        self._db, self._sources, self._cohorts, self._readership, self._kinds = db, sources, cohorts, readership, kinds
        self.combinations = Combinations(rules for (rules,) in readership.held.rules)
        self.near_members = NearMembers(readership.base, readership.members)
        self._fresh: dict[str, _Stored] = {}
        self.gone: set[str] = set()

    def revise(self, document_ids: Collection[str], subjects: Iterable[str], progress: Progress) -> None:
        """For documents and subjects that may have changed."""
        watching = rows_where(self._db, watched.c.code, set(map(code_of, subjects)), watched.c.document)
        spoilt = {row.document for row in watching}
        ids = sorted(spoilt.union(document_ids))
        rows = {row.id: row for batch in in_batches(ids) for row in self._db.execute(_CURRENT, {"ids": batch})}
        self.gone |= set(ids) - rows.keys()
        due = [name for name in ids if name in rows and (name in spoilt or not self._carries_over(rows[name]))]
        if len(due) >= _MANY:
            self._cohorts.read_all()
            for lot in lots(self._db, due):
                progress("Checking", len(self._fresh), len(rows))
                for name, found in on_each(lot, lambda stored: examine(self._readership, stored.document)):
                    self._keep(rows[name], found)
        for name in due:
            if name not in self._fresh:
                progress("Checking", len(self._fresh), len(rows))
                self._keep(rows[name], self._examine(name))

    def telling(self) -> list[Examination]:
        """Those that say all that every one would, in order of id: the fresh, and the first with each outcome."""
        by_outcome = Groups(self._db, examinations.c.outcome, examinations.c.id)
        firsts = [each for outcome in by_outcome.firsts for each in self._first_of(by_outcome.names(outcome))]
        return sorted([*firsts, *(each.examination for each in self._fresh.values())], key=lambda each: each.document)

    def ids_like(self, document_ids: Collection[str]) -> set[str]:
        """The current ids that are or look like one of these."""
        looks = set(map(appearance, document_ids))
        stored = rows_where(self._db, examinations.c.appearance, looks, examinations.c.id)
        return {*document_ids, *(row.id for row in stored)} - self.gone

    def remember(self, db: sa.Connection, reviewed: int) -> None:
        """Nothing is kept of a document that has been removed since the change number `reviewed`."""
        later = documents.c.id.in_(changes.since(reviewed, documents))
        removed = set(db.scalars(sa.select(documents.c.id).where(later, documents.c.removed)))
        outdated = [(name,) for name in self.gone.union(self._fresh)]
        run_many(db, f"DELETE FROM {examinations.name} WHERE id = ?", outdated)
        _insert(db, {name: stored for name, stored in self._fresh.items() if name not in removed})

    def _first_of(self, alike: Iterable[str]) -> Iterator[Examination]:
        """Of stored examinations with one outcome. Only the first one's warnings are given, so only they matter."""
        for name in alike:
            if name in self._fresh or name in self.gone:
                continue
            row = self._db.execute(_CURRENT, {"ids": [name]}).one()
            stored = unpack(row.found, _Stored)
            if stored.standing == self._standing_of(stored.examination):
                yield stored.examination
                return
            self._keep(row, found := self._examine(name))
            if found.outcome == stored.examination.outcome:
                return

    def _carries_over(self, row: Row) -> bool:
        """Whether the stored examination is still good."""
        stored = unpack(row.found, _Stored) if row.found else None
        if stored is None or stored.terms != self._terms_of(row):
            return False
        if stored.version == row.version:
            return True
        if stored.standing != self._standing_of(stored.examination):
            return False
        if not leaves_alone(self._readership.base, values_set_between(self._db, row.id, stored.version, row.version)):
            return False
        self._fresh[row.id] = replace(stored, version=row.version)
        return True

    def _keep(self, row: Row, found: Examination) -> None:
        self._fresh[row.id] = _Stored(found, self._terms_of(row), row.version, self._standing_of(found))

    def _terms_of(self, row: Row) -> bytes:
        """A digest of all that a document is examined under, but for the names of its readers."""
        falling = self.combinations.digest_on((row.compared or b"") if row.is_signed else None)
        return digest_of([self._kinds, falling, self.near_members.of(row.compared)])

    def _standing_of(self, found: Examination) -> bytes:
        """A digest of all that decides whom its warnings name, but for the users that it watches.

        That is the first other holder of each set of rules, and the rules of those whom it did name.
        """
        if not found.warnings:
            return b""
        held, watched_users = self._readership.held, set(found.watched)
        firsts = [next((name for name in names if name not in watched_users), None) for names in held.names]
        return digest_of([self._held_rules, firsts, sorted(held.places_of(found.sampled).items())])

    @cached_property
    def _held_rules(self) -> bytes:
        return digest_of([[(rule.id, rule.values) for rule in rules] for (rules,) in self._readership.held.rules])

    def _examine(self, document_id: str) -> Examination:
        try:
            with collection_paused():
                return examine(self._readership, self._sources.open(self._db, document_id).document)
        except StoreError:
            raise
        except DOCUMENT_FAULTS as fault:
            message = f"{document_id} could not be examined for warnings: {str(fault) or type(fault).__name__}"
            return Examination(document_id, warnings=[("", "not-examined", message)])


def digest_of(value: object) -> bytes:
    return sha256(pack(value)).digest()


def _insert(db: sa.Connection, fresh: Mapping[str, _Stored]) -> None:
    rows = [(name, digest_of(each.examination.outcome), appearance(name), pack(each)) for name, each in fresh.items()]
    run_many(db, f"INSERT INTO {examinations.name} (id, outcome, appearance, found) VALUES (?, ?, ?, ?)", rows)
    codes = {(code_of(user), name) for name, each in fresh.items() for user in each.examination.watched}
    run_many(db, f"INSERT INTO {watched.name} (code, document) VALUES (?, ?)", sorted(codes))
