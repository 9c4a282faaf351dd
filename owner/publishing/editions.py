"""Brings each document's edition, its published and signed form, up to date.

A draft that fails an expectation, or cannot be merged or signed, is *held back*, and holds up nothing else.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.pages.head import Head, unpack_head
from ...common.pages.packing import pack
from ...common.proof.statements import Sign, load, sign
from ...common.store.database import Row
from ...common.store.engine import StoreError
from ...common.system.collector import collection_paused
from ...common.xml.reading import parse_own
from ..policy.access import Document
from ..policy.compare import compare_policies
from ..policy.model import PolicyBase
from ..policy.selection import Selections
from ..signing.document import LastEdition, SourceVersion, make_edition
from ..signing.layouts import fold_memory
from ..store import journal, members, subjects
from ..store.changes import may_be_draft
from ..store.documents import Sources, StoredVersion, added_since, lineage_between, source_at
from ..store.lineage import UNRELATED
from ..store.pages import PageStore
from ..store.schema import documents, editions, pages
from ..store.schema import state as state_table
from ..store.state import State
from . import root_users
from .merging import merge

Progress = Callable[[str, int, int], None]
_Advance = Callable[[int, int], None]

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
    for done, document in enumerate(pending):

        def advance(part: int, parts: int, done: int = done) -> None:
            progress("Signing", 100 * done + 100 * part // parts, 100 * len(pending))

        advance(0, 1)
        if document.id in failing:
            signer.hold_back(document, failing[document.id], advance)
        else:
            signer.sign(document, advance)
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


def sign_version(
    state: State,
    stored: StoredVersion,
    sequence: int,
    advance: _Advance = lambda _part, _parts: None,
    by_subject: bool = False,
) -> bool:
    """Makes this version the published one. False if a new policy turns out to leave it as it was signed."""
    db, document, policy = state.db, stored.document, state.published_policy
    this = editions.c.id == document.id
    rules = policy.base.rules_on(document.id, document.doctype, document.tree)
    in_force = state.published_members.on(rules, document.selections)
    source = SourceVersion(
        document.id, stored.version, document.selections, in_force, by_subject, state.published_indexed
    )
    old, last = db.execute(sa.select(editions).where(this)).first(), None
    if old:
        memory = old.memory or fold_memory(journal.MEMORY.read(db, document.id))
        last = LastEdition(unpack_head(old.head), memory, lineage_between(db, document.id, old.version, stored.version))
    with collection_paused():
        edition = make_edition(source, policy, PageStore(db, document.id, sequence), last, state.token, advance)
    values: dict[str, object] = {
        "policy_serial": state.row.published_policy_serial,
        "index_names": state.row.published_index_names,
        "compared": members.compared_codes(rules, document.selections),
    }
    changed = old is None or load(Sign, old.sign).body != edition.sign
    if changed:
        if old and not old.memory:
            _clear_journals(db, document.id)
        values |= _signed(state, edition.sign, edition.head, sequence, old) | {
            "root_marks": edition.root_marks,
            "root_users": pack(edition.root_users) if edition.root_users else None,
            "memory": edition.memory,
            "doctype_name": document.doctype.name,
            "doctype_system_id": document.doctype.system_id,
            "numbering": stored.numbering,
        }
    if old:
        db.execute(editions.update().where(this), values)
    else:
        db.execute(editions.insert(), {"id": document.id, **values})
    return changed


def sign_change(state: State, statement: Sign, head: Head, numbering: bytes, compared: bytes) -> None:
    """Publishes a version that was made on an excerpt.

    The strings that the excerpt has `compared` join the rest. One that stays when it could go only costs a look.
    """
    db, this = state.db, editions.c.id == statement.document
    old = db.execute(sa.select(*editions.c["sequence", "head", "compared"]).where(this)).one()
    values = _signed(state, statement, head, state.row.sequence + 1, old)
    values |= {"numbering": numbering, "compared": members.with_codes(old.compared, compared)}
    db.execute(editions.update().where(this), values)


def compact_journals(db: sa.Connection, document_id: str) -> None:
    """Stores an edition's memory and root users whole, which also forgets what its earlier versions held."""
    root_users.compact(db, document_id)
    if db.scalar(sa.select(editions.c.memory == b"").where(editions.c.id == document_id)):
        journal.MEMORY.replace(db, document_id, fold_memory(journal.MEMORY.read(db, document_id)))


def _clear_journals(db: sa.Connection, document_id: str) -> None:
    journal.MEMORY.clear(db, document_id)
    journal.ROOT_USERS.clear(db, document_id)


def _signed(state: State, statement: Sign, head: Head, sequence: int, old: Row | None) -> dict[str, object]:
    signed = sign(statement, state.key)
    return {
        "version": statement.version,
        "sequence": sequence,
        "previous_sequence": old and old.sequence,
        "sign": signed.xml,
        "sign_digest": signed.digest,
        "head": pack(head),
        "previous_head": old and old.head,
    }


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

    def sign(self, document: _Outdated, advance: _Advance) -> None:
        fault = self._attempt(lambda: self._merged_draft(document), advance)
        if fault is None:
            return
        reason = str(fault) if isinstance(fault, InputError) else f"it is too large to sign ({type(fault).__name__})"
        if document.published_version and document.draft_base not in (None, document.published_version):
            self._set(document.id, conflict_version=document.published_version)
            reason += f"; compare the draft with version {document.published_version}, and `add` what is to stand"
        self.hold_back(document, reason, advance)

    def hold_back(self, document: _Outdated, reason: str, advance: _Advance) -> None:
        # Under a new policy the old edition cannot stand: it knows nothing of a new deny.
        is_stale = document.policy_serial not in (None, self._state.row.published_policy_serial)
        if is_stale and self._attempt(lambda: self._sources.open_published(self._db, document.id), advance):
            withdraw(self._db, document.id)
            reason += "; it is withdrawn until it can be signed under the new policy"
        self.signings.held_back[document.id] = reason

    def _attempt(self, open_version: Callable[[], StoredVersion], advance: _Advance) -> BaseException | None:
        """Signs a version, or else changes nothing and gives the fault."""
        try:
            with self._db.begin_nested():
                stored = open_version()
                if sign_version(self._state, stored, self._sequence, advance):
                    self.signings.signed.append(stored.document.id)
        except StoreError:
            raise
        except DOCUMENT_FAULTS as fault:
            return fault.with_traceback(None)
        return None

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


def withdraw(db: sa.Connection, document_id: str) -> None:
    """Unless the operator has removed the document, writes that its draft lacks are still to be merged."""
    published = db.scalar(editions.delete().where(editions.c.id == document_id).returning(editions.c.version))
    db.execute(pages.delete().where(pages.c.document == document_id))
    _clear_journals(db, document_id)
    this, base = documents.update().where(documents.c.id == document_id), documents.c.draft_base
    db.execute(this.where(documents.c.removed | (base == published)).values(draft_base=None, conflict_version=None))
    db.execute(this.where(base.is_not(None)).values(conflict_version=published))
