"""Tests expectations on the documents in the store, as drafts or as published."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.store.database import rows_where
from ...common.store.engine import StoreError
from ...common.system.collector import collection_paused
from ..policy.access import Document
from ..policy.expectations import Breach, Panel, leaves_alone
from ..policy.model import PolicyBase
from ..store.changes import may_be_draft
from ..store.documents import Sources, values_set_between
from ..store.schema import documents, editions
from ..store.state import State
from .editions import DOCUMENT_FAULTS, Progress, merged_draft


class Trials:
    """Each version is tested once for a panel, however often that is asked. Removed documents are left out."""

    def __init__(self, state: State, sources: Sources, progress: Progress, *, with_drafts: bool) -> None:
        self._db, self._sources, self._progress = state.db, sources, progress
        columns = (*documents.c["id", "version", "removed", "draft_base"], editions.c.version.label("published"))
        query = sa.select(*columns).outerjoin(editions, editions.c.id == documents.c.id)
        rows = state.db.execute(query.where(may_be_draft(state))).all() if with_drafts else []
        # Without the drafts, subjects go on reading a document until the operator publishes its removal.
        self._removed = {row.id for row in rows if row.removed}
        self.drafts = {
            row.id
            for row in rows
            if not row.removed and row.version != row.published and (row.draft_base is None or self._merges(row.id))
        }
        self._to_merge = {row.id for row in rows if row.draft_base is not None}
        self._versions = {row.id: (row.published, row.version) for row in rows}
        self._known: dict[tuple[Panel, str, bool], list[Breach]] = {}

    @cached_property
    def published(self) -> set[str]:
        """This reads every id."""
        return set(self._db.scalars(sa.select(editions.c.id))) - self._removed

    def published_among(self, document_ids: Iterable[str]) -> set[str]:
        return {row.id for row in rows_where(self._db, editions.c.id, document_ids, editions.c.id)} - self._removed

    def run(self, wanted: Iterable[tuple[Panel, str, bool]]) -> list[Breach]:
        """Each is a panel, a document's id, and whether to take its draft. Those of one document are run together."""
        trials = sorted((each for each in wanted if each[0].concerns(each[1])), key=lambda each: each[1:])
        opened: tuple[str, bool, Document] | None = None

        def open_once(document_id: str, is_draft: bool) -> Document:
            nonlocal opened
            if opened is None or opened[:2] != (document_id, is_draft):
                opened = None  # frees it before another is parsed
                opened = document_id, is_draft, self._open(document_id, is_draft)
            return opened[2]

        for done, trial in enumerate(trials):
            if trial not in self._known:
                self._progress("Testing expectations", done, len(trials))
                panel, document_id, is_draft = trial
                self._known[trial] = breaches_of(panel, document_id, partial(open_once, document_id, is_draft))
        return [breach for trial in trials for breach in self._known[trial]]

    def is_as_published(self, document_id: str, base: PolicyBase) -> bool:
        """Whether the policy falls on a draft just as on the published version."""
        published, draft = self._versions[document_id]
        if published is None or document_id in self._to_merge:
            return False
        return leaves_alone(base, values_set_between(self._db, document_id, published, draft))

    def _open(self, document_id: str, is_draft: bool) -> Document:
        if not is_draft:
            return self._sources.open_published(self._db, document_id).document
        draft = self._sources.open(self._db, document_id)
        return (merged_draft(self._db, draft) if document_id in self._to_merge else None) or draft.document

    def _merges(self, document_id: str) -> bool:
        """A draft in conflict is held back anyway, so it is the published version that must pass."""
        try:
            merged_draft(self._db, self._sources.open(self._db, document_id))
        except StoreError:
            raise
        except DOCUMENT_FAULTS:
            return False
        return True


def breaches_of(panel: Panel, document_id: str, open_document: Callable[[], Document]) -> list[Breach]:
    try:
        with collection_paused():
            return panel.breaches(open_document())
    except StoreError:
        raise
    except DOCUMENT_FAULTS as fault:
        return panel.unable_to_test(document_id, str(fault) if isinstance(fault, InputError) else type(fault).__name__)
