"""Warns of near misses at once, in what the operator has just given. `policy check` and `publish` repeat them."""

import unicodedata
from collections.abc import Sequence

import sqlalchemy as sa

from ..core import Core
from ..inputs import warn
from ..policy import near_misses
from ..policy.access import Document
from ..policy.check import Readership
from ..policy.families import Members
from ..policy.findings import Finding, grouped
from ..policy.model import PolicyBase, Subscriber
from ..store import documents, schema, subjects
from ..store.state import State


def warn_of_subscribers(state: State, subscribers: Sequence[Subscriber]) -> None:
    base = state.numbered.base
    _tell(base, near_misses.as_findings(base, near_misses.in_subscribers(base, subscribers)))


def warn_of_document(state: State, document: Document) -> None:
    """To stay quick, it tries only the published values of variables, and only the id's other normal forms."""
    base, ids = state.numbered.base, schema.documents.c.id
    members = state.published_members if state.row.published_policy_serial is not None else Members()
    misses = list(near_misses.in_document(base, document, members))
    if not document.id.isascii():
        spellings = [unicodedata.normalize("NFC", document.id), unicodedata.normalize("NFD", document.id)]
        twins = state.db.scalars(sa.select(ids).where(ids.in_(spellings), ~schema.documents.c.removed))
        misses += near_misses.in_ids([*twins, document.id])
    _tell(base, near_misses.as_findings(base, misses))


def warn_of_policy(core: Core) -> None:
    with core.trees, core.reading() as state:
        base, enrolled = state.numbered.base, subjects.subscribers(state.db)
        warn_of_subscribers(state, [*enrolled, *subjects.invited(state.db).values()])
        if at_risk := list(filter(near_misses.is_at_risk, base.rules)):
            members = Readership(base, enrolled).members if any(rule.variables for rule in at_risk) else Members()
            opened = (core.sources.open(state.db, status.id).document for status in documents.listing(state.db))
            misses = (miss for document in opened for miss in near_misses.in_document(base, document, members))
            _tell(base, near_misses.as_findings(base, misses, most=1))


def _tell(base: PolicyBase, findings: list[Finding]) -> None:
    for line in grouped(base, findings, at_publish=True) if findings else ():
        warn(line)
