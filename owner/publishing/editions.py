"""Brings each document's edition, its published and signed form, up to date.

A draft that fails an expectation, or cannot be merged or signed, is *held back*, and holds up nothing else.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.pages.packing import pack
from ...common.store.engine import StoreError
from ...common.xml.reading import parse_own
from ..policy.access import Document
from ..policy.compare import compare_policies
from ..policy.model import PolicyBase
from ..policy.selection import Selections
from ..store import members, subjects
from ..store.changes import may_be_draft
from ..store.documents import Sources, StoredVersion, added_since, source_at
from ..store.lineage import UNRELATED
from ..store.lots import SmallDocument, lots
from ..store.schema import documents, editions, pages
from ..store.schema import state as state_table
from ..store.state import State
from .merging import merge
from .versions import Advance, clear_journals, make_editions, sign_version, store_editions

Progress = Callable[[str, int, int], None]
_STORED_AT_ONCE = 100

# The version that holds subjects' writes. A document that has been withdrawn with writes to merge has no edition.
_LAST_PUBLISHED = sa.func.coalesce(editions.c.version, documents.c.conflict_version)

# What one document can bring about. Any other failure is the store's, or the caller's, and ends the whole `publish`.
DOCUMENT_FAULTS = (InputError, sa.exc.DataError, MemoryError, RecursionError, OverflowError)


@dataclass
class Signings:
    signed: list[str] = field(default_factory=list)
    held_back: dict[str, str] = field(default_factory=dict)  # why, by the document's id


def no_progress(_label: str, _done: int, _total: int) -> None:
    pass


def is_outdated(policy_serial: int) -> sa.ColumnElement[bool]:
    """Of a document joined to its edition, if it has one."""
    index_names = sa.select(state_table.c.index_names).scalar_subquery()
    return sa.or_(
        editions.c.version.is_distinct_from(documents.c.version),
        editions.c.policy_serial != policy_serial,
        editions.c.index_names.is_distinct_from(index_names),
    )


def outdated(state: State) -> sa.Select[str]:
    """The ids of the documents that are still to be signed."""
    joined = sa.select(documents.c.id).outerjoin(editions, editions.c.id == documents.c.id)
    return joined.where(may_be_draft(state), ~documents.c.removed, is_outdated(state.row.published_policy_serial))


def withdraw_removed(state: State) -> None:
    joined = sa.select(documents.c.id).join(editions, documents.c.id == editions.c.id)
    for document_id in state.db.scalars(joined.where(may_be_draft(state), documents.c.removed)).all():
        withdraw(state.db, document_id)


def sign_drafts(
    state: State, sources: Sources, sequence: int, progress: Progress, failing: Mapping[str, str]
) -> Signings:
    """`failing` has the drafts that fail an expectation, each with the reason."""
    query = outdated(state).add_columns(documents.c.draft_base, _LAST_PUBLISHED, editions.c.policy_serial)
    pending = sorted((_Outdated(*row) for row in state.db.execute(query)), key=lambda document: document.id)
    signer = _DraftSigner(state, sources, sequence)
    plain = [document.id for document in pending if document.draft_base is None and document.id not in failing]
    finished: set[str] = set()
    for lot in lots(state.db, plain):
        signer.sign_lot(lot, finished, lambda: progress("Signing", 100 * len(finished), 100 * len(pending)))
    for done, document in enumerate([each for each in pending if each.id not in finished], len(finished)):

        def advance(part: int, parts: int, done: int = done) -> None:
            progress("Signing", 100 * done + 100 * part // parts, 100 * len(pending))

        advance(0, 1)
        if document.id in failing:
            signer.hold_back(document, failing[document.id], advance)
        else:
            signer.sign(document, advance)
    signer.signings.signed.sort()
    return signer.signings


def merged_draft(db: sa.Connection, draft: StoredVersion) -> Document | None:
    """The newest version with whatever subjects have written since it set out. None if there is nothing to add."""
    name = draft.document.id
    query = sa.select(documents.c.draft_base, _LAST_PUBLISHED).outerjoin(editions, editions.c.id == documents.c.id)
    base, published = db.execute(query.where(documents.c.id == name)).one()
    if base is None or published in (None, base):  # the latter once the operator has settled a conflict
        return None
    texts = (source_at(db, name, version) for version in (base, published, draft.version))
    tree = parse_own(merge(*texts, may_overlap=added_since(db, name, base + 1)))
    return replace(draft.document, selections=Selections(tree))


def shown_more(state: State, sources: Sources, before: PolicyBase, document_ids: Iterable[str]) -> list[str]:
    """Those of these published versions of which someone sees more than under the policy `before`, or may."""
    db, now = state.db, state.published_policy.base
    is_published = sa.select(editions.c.id).where(editions.c.id == sa.bindparam("name"))

    def shows_more(document_id: str) -> bool:
        readers = [each for each in subjects.published_readers(db).values() if not each.is_anonymous]
        try:
            document = sources.open_published(db, document_id).document
            return any(each.gained for each in compare_policies(before, now, [document], readers))
        except StoreError:
            raise
        except DOCUMENT_FAULTS:
            return True

    return [
        name for name in document_ids if before != now and db.scalar(is_published, {"name": name}) and shows_more(name)
    ]


def sign_stale(state: State, sequence: int) -> None:
    """Signs again the published versions that a new member may touch. One that cannot be signed fails them all."""
    sources = Sources()
    for document_id in state.db.scalars(
        sa.select(editions.c.id).where(editions.c.policy_serial == members.STALE)
    ).all():
        sign_version(state, sources.open_published(state.db, document_id), sequence)


@dataclass(frozen=True)
class _Outdated:
    id: str
    draft_base: int | None
    published_version: int | None
    policy_serial: int | None


class _DraftSigner:
    def __init__(self, state: State, sources: Sources, sequence: int) -> None:
        self._state, self._db, self._sources, self._sequence = state, state.db, sources, sequence
        self.signings = Signings()

    def sign_lot(self, lot: Sequence[SmallDocument], finished: set[str], tell: Callable[[], None]) -> None:
        """Adds to `finished` those that it has dealt with. A fault is left for `sign` to meet again, and to report."""
        with closing(make_editions(self._state, lot)) as made:
            while some := list(islice(made, _STORED_AT_ONCE)):
                with _caught(self._db) as faults:
                    self.signings.signed += store_editions(self._state, self._sequence, some)
                if not faults:
                    finished.update(each.statement.document for each in some)
                tell()

    def sign(self, document: _Outdated, advance: Advance) -> None:
        fault = self._attempt(lambda: self._merged_draft(document), advance)
        if fault is None:
            return
        reason = str(fault) if isinstance(fault, InputError) else f"it is too large to sign ({type(fault).__name__})"
        if document.published_version and document.draft_base not in (None, document.published_version):
            self._set(document.id, conflict_version=document.published_version)
            reason += f"; compare the draft with version {document.published_version}, and `add` what is to stand"
        self.hold_back(document, reason, advance)

    def hold_back(self, document: _Outdated, reason: str, advance: Advance) -> None:
        # Under a new policy the old edition cannot stand: it knows nothing of a new deny.
        is_stale = document.policy_serial not in (None, self._state.row.published_policy_serial)
        if is_stale and self._attempt(lambda: self._sources.open_published(self._db, document.id), advance):
            withdraw(self._db, document.id)
            reason += "; it is withdrawn until it can be signed under the new policy"
        self.signings.held_back[document.id] = reason

    def _attempt(self, open_version: Callable[[], StoredVersion], advance: Advance) -> BaseException | None:
        """Signs a version, or else changes nothing and gives the fault."""
        with _caught(self._db) as faults:
            stored = open_version()
            if sign_version(self._state, stored, self._sequence, advance):
                self.signings.signed.append(stored.document.id)
        return faults[0] if faults else None

    def _merged_draft(self, document: _Outdated) -> StoredVersion:
        draft = self._sources.open(self._db, document.id)
        if document.draft_base is None:
            return draft
        merged = merged_draft(self._db, draft)
        self._set(document.id, draft_base=None, conflict_version=None)
        if merged is None:
            return draft
        change = {"operation": "merge", "number": "", "path": "/"}
        # Every salt is renewed: were they kept by content, a writer could test its guesses at the draft.
        return self._sources.save(self._db, merged, keep=True, changes=[change], lineage=pack(UNRELATED))

    def _set(self, document_id: str, **values: int | None) -> None:
        self._db.execute(documents.update().where(documents.c.id == document_id).values(values))


@contextmanager
def _caught(db: sa.Connection) -> Iterator[list[BaseException]]:
    """If a document brings about a fault, undoes all that the block did, and puts the fault in the list."""
    faults: list[BaseException] = []
    try:
        with db.begin_nested():
            yield faults
    except StoreError:
        raise
    except DOCUMENT_FAULTS as fault:
        faults.append(fault.with_traceback(None))


def withdraw(db: sa.Connection, document_id: str) -> None:
    """Unless the operator has removed the document, writes that its draft lacks are still to be merged."""
    published = db.scalar(editions.delete().where(editions.c.id == document_id).returning(editions.c.version))
    db.execute(pages.delete().where(pages.c.document == document_id))
    clear_journals(db, document_id)
    this, base = documents.update().where(documents.c.id == document_id), documents.c.draft_base
    db.execute(this.where(documents.c.removed | (base == published)).values(draft_base=None, conflict_version=None))
    db.execute(this.where(base.is_not(None)).values(conflict_version=published))
