"""The warnings of `policy check`, as `publish` gives them: from a stored examination of each document.

A document is examined again when it, the policy or the kinds of reader change. One more reader of a kind that is there
already costs nothing, unless a document was waiting for it by name. Nor does an update of values that no path reads.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256

import sqlalchemy as sa

from ...common.pages.packing import pack, unpack
from ...common.store.database import Row
from ...common.store.engine import StoreError
from ...common.system.collector import collection_paused
from ..policy.check import Examination, Readership, conclude, examine
from ..policy.expectations import leaves_alone
from ..policy.findings import KINDS, Finding, grouped
from ..store import subjects as subscriptions
from ..store.documents import Sources, values_set_between
from ..store.members import NearMembers
from ..store.schema import documents, editions, examinations, subjects
from ..store.state import State
from . import publishers
from .editions import DOCUMENT_FAULTS, Progress
from .publishers import PublisherStatus


def that_apply(findings: list[Finding], places: Sequence[PublisherStatus]) -> list[Finding]:
    """A site sends no marks, so an owner that has only sites is not warned of what marks give away."""
    sends_marks = not places or not all(place.is_site for place in places)
    return [finding for finding in findings if sends_marks or finding.kind != "hidden-test"]


@dataclass
class _Stored:
    examination: Examination
    rules_of_sampled: list[str]
    version: int
    sign_digest: bytes | None
    holdings: bytes  # a digest of every set of rules that someone held, members and all


class Review:
    """Finding the warnings only reads, so it can hold up no write. `remember` is for a transaction of its own."""

    def __init__(self, state: State, sources: Sources, progress: Progress, *, for_parcel: bool = False) -> None:
        self._db, self._sources = state.db, sources
        holders = sa.select(subjects.c.name, subjects.c.rules).where(~subjects.c.revoked)
        self._rules: dict[str, str] = {row.name: row.rules for row in state.db.execute(holders)}
        self._readership = Readership(state.numbered.base, subscriptions.subscribers(state.db), self._rules)
        # A kind of reader is a set of rules as they are written, whatever values its holders have for the variables.
        kinds = sorted({tuple(rule.id for rule in rules) for (rules,) in self._readership.held.rules})
        self._common_terms = sha256(pack([KINDS, state.row.policy_serial, kinds])).digest()
        self._holdings = sha256(pack(sorted(set(self._rules.values())))).digest()
        self._fresh: list[dict[str, object]] = []
        findings = conclude(self._readership, self._examinations(progress))
        if not for_parcel:  # which goes to a publisher that the owner does not know of
            findings = that_apply(findings, publishers.listing(state.db))
        self.findings = findings
        self.warnings = grouped(state.numbered.base, findings, at_publish=True)

    def remember(self, db: sa.Connection) -> None:
        if self._fresh:
            db.execute(examinations.delete().where(examinations.c.id == sa.bindparam("id")), self._fresh)
            db.execute(examinations.insert(), self._fresh)
        removed = sa.select(documents.c.id).where(documents.c.removed)
        db.execute(examinations.delete().where(examinations.c.id.in_(removed)))

    def _examinations(self, progress: Progress) -> Iterator[Examination]:
        query = (
            sa.select(*documents.c["id", "version"], *editions.c["sign_digest", "compared"])
            .add_columns(*examinations.c["terms", "found"])
            .outerjoin(editions, editions.c.id == documents.c.id)
            .outerjoin(examinations, examinations.c.id == documents.c.id)
            .where(~documents.c.removed)
        )
        rows = sorted(self._db.execute(query), key=lambda row: row.id)
        told: set[tuple[str, str]] = set()
        near = NearMembers(self._readership.base, self._readership.members)
        for done, row in enumerate(rows):
            terms = sha256(pack([self._common_terms, near.of(row.compared)])).digest()
            stored = kept = unpack(row.found, _Stored) if row.terms == terms else None
            if stored is None or not (self._fits_readers(stored, told) and self._fits_document(stored, row)):
                progress("Checking", done, len(rows))
                found = self._examine(row.id)
                stored = _Stored(found, self._rules_of(found.sampled), row.version, row.sign_digest, self._holdings)
            elif stored.version != row.version:
                stored = replace(stored, version=row.version, sign_digest=row.sign_digest)
            if stored is not kept:
                self._fresh.append({"id": row.id, "terms": terms, "found": pack(stored)})
            told |= {(rule, kind) for rule, kind, _ in stored.examination.warnings}
            yield stored.examination

    def _fits_document(self, stored: _Stored, row: Row) -> bool:
        """The Sign changes when a member of a family comes to touch the document, or ceases to."""
        if stored.version == row.version:
            return bool(stored.sign_digest == row.sign_digest)
        slots = values_set_between(self._db, row.id, stored.version, row.version)
        return stored.holdings == self._holdings and leaves_alone(self._readership.base, slots)

    def _fits_readers(self, stored: _Stored, told: set[tuple[str, str]]) -> bool:
        """A warning that names a reader who has since changed matters only if it is the one that will be given."""
        examination = stored.examination
        if any(map(self._readership.has_user_rules, examination.awaited)):
            return False
        is_all_told = all((rule, kind) in told for rule, kind, _ in examination.warnings)
        return is_all_told or stored.rules_of_sampled == self._rules_of(examination.sampled)

    def _rules_of(self, names: list[str]) -> list[str]:
        return [self._rules.get(name, "") for name in names]

    def _examine(self, document_id: str) -> Examination:
        try:
            with collection_paused():
                return examine(self._readership, self._sources.open(self._db, document_id).document)
        except StoreError:
            raise
        except DOCUMENT_FAULTS as fault:
            message = f"{document_id} could not be examined for warnings: {str(fault) or type(fault).__name__}"
            return Examination(document_id, warnings=[("", "not-examined", message)])
