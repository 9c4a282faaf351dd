"""Applies an XUpdate request to a stored document, as one step of the caller's transaction."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass

from lxml import etree

from ...common.errors import DeniedError
from ...common.pages.packing import pack
from ...common.protocol.messages import UpdateResult
from ..policy.access import Document, access_for
from ..policy.expectations import Panel, leaves_alone
from ..policy.model import Subscriber
from ..store.cohorts import published_roll
from ..store.documents import Sources, StoredVersion, no_such_document
from ..store.state import State
from .apply import AppliedUpdate, apply_update

# Limits what the requester's own XPath may cost, given the document's size.
Bound = Callable[[int], AbstractContextManager[object]]


@dataclass(frozen=True)
class Write:
    document: str
    xupdate: etree._ElementTree
    requester: Subscriber | None  # None is the operator
    partial: bool
    dry_run: bool
    if_version: int | None
    request: bytes  # for the log, with the requester's signature over it
    signature: str | None = None


@dataclass(frozen=True)
class Decided:
    """A write that is allowed on this version, and has been made in memory."""

    write: Write
    version: int
    outcome: AppliedUpdate

    @property
    def makes_a_version(self) -> bool:
        return bool(self.outcome.changed) and not self.write.dry_run

    @property
    def result(self) -> UpdateResult:
        write, outcome = self.write, self.outcome
        version = self.version + 1 if self.makes_a_version else self.version
        return UpdateResult(write.document, version, outcome.changed, outcome.skipped, write.dry_run)


def decide_write(state: State, sources: Sources, write: Write, bounded: Bound = nullcontext) -> Decided:
    """Changes nothing in the store. A subject writes to what is published, and the operator to its draft."""
    if write.requester:
        base, stored = state.published_policy.base, sources.open_published(state.db, write.document)
    else:
        base, stored = state.numbered.base, sources.open(state.db, write.document)
    # Before any other refusal, which would tell a hidden document from a missing one.
    if write.requester and not access_for(base, write.requester, stored.document).has_view:
        raise no_such_document(write.document)
    if write.if_version not in (None, stored.version):
        raise DeniedError(f"{write.document!r} is at version {stored.version}, not {write.if_version}; read it again")
    with bounded(stored.size):
        outcome = apply_update(
            stored.document,
            write.xupdate,
            base=base,
            requester=write.requester,
            partial=write.partial,
            numbering=stored.numbering,
            before_edit=sources.forget,
        )
        slots = outcome.lineage.values_set(change.operation for change in outcome.changes)
        if write.requester and base.expectations and not leaves_alone(base, slots):
            _check_expectations(state, sources, outcome.document)
    return Decided(write, stored.version, outcome)


def _check_expectations(state: State, sources: Sources, written: Document) -> None:
    """The message is the same whatever fails, so that a refusal tells the writer one bit and no more."""
    if after := broken_expectations(state, written):
        sources.forget()
        if after - broken_expectations(state, sources.open_published(state.db, written.id).document):
            raise DeniedError("the update is refused: it would break an expectation of the owner's policy")


def broken_expectations(state: State, document: Document) -> set[tuple[str, str]]:
    """Each one's Id, with each published reader for whom it fails."""
    base = state.published_policy.base
    panel = Panel(base, published_roll(state.db, base))
    return {(breach.expectation.id, name) for breach in panel.breaches(document) for name in breach.readers}


def store_write(state: State, sources: Sources, decided: Decided) -> StoredVersion:
    outcome, log = decided.outcome, log_entry(decided.write, decided.outcome)
    return sources.save_after(state.db, outcome.document, decided.version, outcome.numbering, **log)


def log_entry(write: Write, outcome: AppliedUpdate) -> dict[str, object]:
    return {
        "author": write.requester and write.requester.name,
        "changes": [asdict(change) for change in outcome.changes],
        "lineage": pack(outcome.lineage),
        "request": write.request,
        "signature": write.signature,
    }
