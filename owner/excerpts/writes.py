"""Decides a subject's write on an excerpt and stores it, or else leaves it to the whole document."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import filterfalse

import msgspec
import sqlalchemy as sa
from lxml import etree

from ...common import limits
from ...common.errors import InputError, RefusedError
from ...common.pages.head import WholeStructure, unpack_head
from ...common.pages.packing import pack, unpack
from ...common.proof.access import Viewer
from ...common.proof.marks import Sight
from ...common.proof.statements import Sign
from ...common.proof.users import user_key
from ...common.protocol.names import check_name
from ...common.store.database import Row
from ...common.store.engine import StoreError
from ...common.xml.reading import Doctype, serialize
from ..policy import locality
from ..policy.access import Document, access_for
from ..policy.model import Rule, Subscriber
from ..policy.numbered import on_reading
from ..policy.selection import Selections
from ..publishing import root_users
from ..publishing.root_users import RootUser, Turnover
from ..publishing.versions import compact_journals, sign_change
from ..signing.content import Layout
from ..signing.document import Memory, SourceVersion
from ..signing.growth import foreseen_bytes_of_trails
from ..signing.layouts import MemoryChange, fold_memory
from ..signing.notes import Notes, gather
from ..store import journal, members
from ..store.documents import Sources, compact_source, save_splices, source_at
from ..store.folder import NoKeyError
from ..store.pages import PageStore
from ..store.schema import documents, editions
from ..store.state import State
from ..updates.apply import apply_update
from ..updates.writes import Bound, Decided, Write, broken_expectations, log_entry
from . import NotLocalError
from .choosing import PieceChooser, trails_under
from .excerpt import Excerpt
from .pieces import BYTES, PROSE, Offsets, SourcePiece, cut_into_pieces
from .splicing import EditionState, open_traits, sign_excerpt
from .targets import Targets, targets_of

JOURNAL_ENTRIES = 500  # at most; then the text and the memory are stored whole again
PAUSE_WRITES = 8  # that go without pieces, after a version was cut into them for nothing
_HELD_BYTES = 200 * limits.MB  # of the sources whose pieces are kept, besides the last one used
# Targets are read before the limit of time is set. A refusal for time there would tell that a hidden document exists.
_REQUEST_BYTES = 128 * limits.KB
_MOST_HEIGHT = 1000  # far under the limit that `check_parts` sets, which is for the whole document to test

_STANDING = (
    sa.select(*editions.c["version", "sign_digest", "policy_serial", "index_names"], documents.c.size)
    .join(documents, (documents.c.id == editions.c.id) & (documents.c.version == editions.c.version))
    .where(editions.c.id == sa.bindparam("name"), ~documents.c.removed, documents.c.draft_base.is_(None))
)


@dataclass(frozen=True)
class _Held:
    """A published version with no draft after it. It is good for as long as the store shows the same `standing`."""

    standing: Row
    doctype: Doctype
    numbering: bytes
    top: SourcePiece
    edition: EditionState


@dataclass(frozen=True)
class DecidedOnExcerpt(Decided):
    held: _Held
    excerpt: Excerpt
    notes: Notes  # before the write
    traits: list[object]


class ExcerptWriter:
    """Keeps the pieces of the documents that were written last. For one thread at a time."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._held: dict[str, _Held] = {}
        self._pause: Counter[str] = Counter()

    def decide(self, state: State, write: Write, bounded: Bound) -> DecidedOnExcerpt | None:
        """Changes nothing in the store. None unless the write is allowed, and changes something."""
        try:
            return self._decide(state, write, bounded)
        except StoreError:
            raise
        except (NotLocalError, InputError, RefusedError):
            return None

    def store(self, state: State, decided: DecidedOnExcerpt, bounded: Bound) -> bool:
        """Stores and signs the new version. Otherwise it changes nothing, and the write is still to be decided."""
        name = decided.write.document
        try:
            with state.db.begin_nested():
                with bounded(decided.held.standing.size):
                    held = _store(state, decided)
                if held.standing.version % JOURNAL_ENTRIES == 0:
                    compact_source(state.db, name)
                    compact_journals(state.db, name)
        except (StoreError, NoKeyError):
            raise
        except (NotLocalError, InputError):
            return False
        self._held[name] = held
        del self._pause[name]
        self._sources.forget()  # its tree is large, and of a version that has passed
        return True

    def _decide(self, state: State, write: Write, bounded: Bound) -> DecidedOnExcerpt:
        assert write.requester
        check_name(write.document, "a document's id")
        standing, base = _standing(state, write.document), state.published_policy.base
        if standing.size < locality.LEAST_BYTES or write.if_version not in (None, standing.version):
            raise NotLocalError("the document is small, or is at another version")
        if len(write.request) > _REQUEST_BYTES:
            raise NotLocalError("the request is large")
        targets = targets_of(write.xupdate, write.requester.name)
        _require_local([rule for rule in base.rules if not rule.doctype and rule.targets(write.document)], frozenset())
        held = self._hold(state, write.document, standing)
        with bounded(standing.size):
            excerpt = _excerpt_for(state, write.document, write.requester, held, targets)
            document = Document(write.document, held.doctype, Selections(excerpt.tree))
            _check_enough(state, excerpt, document, write.requester, targets)
            notes = _notes(state, _in_force(state, document), document)
            traits = open_traits(excerpt, notes)
            outcome = apply_update(
                document,
                write.xupdate,
                base=base,
                requester=write.requester,
                partial=write.partial,
                numbering=held.numbering,
                levels=excerpt.levels,
            )
            written = outcome.document
            excerpt.check_frame(written.tree)
            _check_traits(excerpt, _notes(state, _in_force(state, written), written), traits)
            if not outcome.changed or (base.expectations and broken_expectations(state, written)):
                raise NotLocalError("it changes nothing, or an expectation fails")
        return DecidedOnExcerpt(write, standing.version, outcome, held, excerpt, notes, traits)

    def _hold(self, state: State, name: str, standing: Row) -> _Held:
        held = self._held.pop(name, None)
        if held is None or held.standing != standing:
            del held  # frees it before another is made
            if self._pause[name]:
                self._pause[name] -= 1
                raise NotLocalError("this document's writes have needed all of it")
            self._pause[name] = PAUSE_WRITES  # until a write is stored
            while sum(each.standing.size for each in self._held.values()) > _HELD_BYTES:
                del self._held[next(iter(self._held))]
            held = _cut(state, self._sources, name, standing)
        self._held[name] = held
        return held


def _standing(state: State, name: str) -> Row:
    row, published = state.db.execute(_STANDING, {"name": name}).first(), state.row
    if row is None or (row.policy_serial, row.index_names) != (
        published.published_policy_serial,
        published.published_index_names,
    ):
        raise NotLocalError("the document has a draft, or is due to be signed again")
    return row


def _cut(state: State, sources: Sources, name: str, standing: Row) -> _Held:
    """The one step that reads the whole document."""
    stored = sources.open_published(state.db, name)
    document, memory = stored.document, unpack(fold_memory(journal.MEMORY.read(state.db, name)), Memory)
    weight = memory.weight or PageStore(state.db, name, 0).weigh_all()
    rules, offsets = _in_force(state, document), Offsets(document.tree, source_at(state.db, name))
    top = cut_into_pieces(Layout(memory.units, memory.branches), offsets, rules, document.selections)
    head = unpack_head(state.db.execute(sa.select(editions.c.head).where(editions.c.id == name)).scalar_one())
    trail_bytes = foreseen_bytes_of_trails(_notes(state, [rule for rule in rules if rule.per_user], document))
    edition = EditionState(head, msgspec.structs.replace(memory, units=[], branches=[], weight=weight), trail_bytes)
    return _Held(standing, document.doctype, stored.numbering, top, edition)


def _excerpt_for(state: State, name: str, writer: Subscriber, held: _Held, targets: Targets) -> Excerpt:
    policy = state.published_policy
    rules = on_reading(policy.base.rules_for(writer))
    viewer = Viewer(policy.policy(rules), map(policy.number, rules))
    chooser = PieceChooser(held.top, held.edition.head, PageStore(state.db, name, 0).read, viewer)
    for rule in viewer.user_rules:
        chooser.add_trails(user_key(state.token(writer.name), name, rule))
    for place in targets.places:
        chooser.add_place(place)
    return Excerpt(held.top, chooser.finish())


def _check_enough(state: State, excerpt: Excerpt, document: Document, writer: Subscriber, targets: Targets) -> None:
    """The excerpt must be enough for every rule, expectation and selection."""
    base, open_names = state.published_policy.base, excerpt.open_names
    if excerpt.tree.getroot() not in excerpt.open:
        raise NotLocalError("the root is there whole, so the write could change the marks by which it is shelved")
    rules = base.rules_on(document.id, document.doctype, document.tree)
    selectors = [each.selector for each in base.expectations_on(document.id, document.doctype, document.tree)]
    _require_local([*rules, *selectors], open_names)
    if selectors and any(rule.lists_users for rule in rules):
        raise NotLocalError("expectations rest on every reader's trails, and the excerpt has only the writer's")
    # A selection runs on the view. Were hidden names to count, it could test a guess at one.
    access = access_for(base, writer, document)
    read_names = frozenset(
        etree.QName(each).localname for each in excerpt.open if each is not None and access.sight(each) == Sight.READ
    )
    if not all(locality.is_local(select, read_names) for select in targets.selects):
        raise NotLocalError("a selection is not local")
    if targets.inserts and any(gap.tally[PROSE] for gap in excerpt.gaps):
        raise NotLocalError("whether text may be added depends on all the text beside it")


def _require_local(rules: list[Rule], open_names: frozenset[str]) -> None:
    for rule in rules:
        if not locality.is_local(rule.path, open_names):
            raise NotLocalError(f"{rule} is not local")


def _check_traits(excerpt: Excerpt, notes: Notes, before: list[object]) -> None:
    if open_traits(excerpt, notes) != before:
        raise NotLocalError("the write changes an open element")


def _in_force(state: State, document: Document) -> list[Rule]:
    rules = state.published_policy.base.rules_on(document.id, document.doctype, document.tree)
    return state.published_members.on(rules, document.selections)


def _notes(state: State, rules: list[Rule], document: Document) -> Notes:
    return gather(state.published_policy, on_reading(rules), document.selections)


def _store(state: State, decided: DecidedOnExcerpt) -> _Held:
    db, held, excerpt, outcome = state.db, decided.held, decided.excerpt, decided.outcome
    document, policy, version = outcome.document, state.published_policy, decided.version + 1
    if _standing(state, document.id) != held.standing:
        raise NotLocalError("the document has changed since the write was decided")
    rules = _in_force(state, document)
    notes = _notes(state, rules, document)
    _check_traits(excerpt, notes, decided.traits)  # a member may have come since

    source = SourceVersion(document.id, version, document.selections, rules, True, state.published_indexed)
    store = PageStore(db, document.id, state.row.sequence + 1)
    store.follow_earlier_signings()
    edition, outside = sign_excerpt(excerpt, source, notes, outcome.lineage, held.edition, policy, store, state.token)
    memory, offsets = edition.memory, Offsets(document.tree, serialize(document.tree))
    top = cut_into_pieces(Layout(memory.units, memory.branches), offsets, rules, document.selections, outside)
    if top.height > _MOST_HEIGHT or top.tally[BYTES] > limits.DOCUMENT_BYTES:
        raise NotLocalError("the document is near a limit")

    log = log_entry(decided.write, replace(outcome, lineage=excerpt.whole_lineage(outcome.lineage, offsets)))
    save_splices(db, document.id, excerpt.splices(offsets), outcome.numbering, **log)
    journal.MEMORY.append(db, document.id, version, pack(MemoryChange(memory, len(offsets.nodes))))
    structure = WholeStructure(edition.head).digest
    statement = Sign(document.id, version, str(policy.policy(rules)), top.link.digest, structure, memory.users_root)
    written = policy.base.rules_on(document.id, document.doctype, document.tree)
    sign_change(state, statement, edition.head, outcome.numbering, members.compared_codes(written, document.selections))
    root_users.record(db, document.id, version, _turnover(state, store, edition, document.id, decided.notes, notes))
    return _Held(_standing(state, document.id), held.doctype, outcome.numbering, top, edition)


def _turnover(
    state: State, store: PageStore, edition: EditionState, name: str, before: Notes, after: Notes
) -> Turnover:
    """Only the root's bare name can come or go for a user, and a trail outside the excerpt may still give it."""
    old, new = (
        {RootUser(rule, rank, user) for (rule, rank), users in notes.root_users.items() for user in users}
        for notes in (before, after)
    )

    def still_names_root(user: RootUser) -> bool:
        postings = trails_under(store.read, edition.head, user_key(state.token(user.name), name, user.rule))
        # After its flags and rank, such a trail has the root and something beneath it.
        return any(trail.startswith("b") and trail.count(":") > 2 for trail, _ in postings)

    return Turnover(sorted(new - old), sorted(filterfalse(still_names_root, old - new)))
