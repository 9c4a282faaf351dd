"""Documents, subjects, publishers and the time to expiry."""

import time
from dataclasses import replace

import sqlalchemy as sa

from ...common.proof.keychain import fingerprint
from ..core import Core
from ..policy.expectations import failures
from ..publishing import holding, publishers
from ..publishing.editions import is_outdated, no_progress
from ..publishing.public import public_ids
from ..publishing.review import Review
from ..store import documents, schema, subjects
from .forms import Form, Json

_ROWS = 25


def summary(core: Core, _form: Form) -> Json:
    with core.reading() as state:
        checkpoint = state.checkpoint.body if state.checkpoint else None
        sources, editions, members = schema.documents.c, schema.editions.c, schema.subjects.c
        joined = schema.documents.outerjoin(schema.editions, editions.id == sources.id)

        def count(table: sa.FromClause, *conditions: sa.ColumnElement[bool]) -> int:
            return state.db.scalar(sa.select(sa.func.count()).select_from(table).where(*conditions)) or 0

        known = publishers.listing(state.db)
        return {
            "key": fingerprint(state.keychain.current),
            "checkpoint": state.row.sequence,
            "expires": checkpoint and checkpoint.expires,
            "lifetime": checkpoint and checkpoint.expires - checkpoint.issued,
            "now": time.time(),
            "documents": count(schema.documents, ~sources.removed),
            "unpublished": count(joined, ~sources.removed, is_outdated(state.row.policy_serial))
            + count(joined, sources.removed, editions.id.is_not(None)),
            "subjects": count(schema.subjects, ~members.revoked),
            "rules": len(state.numbered.base.rules),
            "has_public_grants": state.numbered.base.has_public_grants,
            "public": len(public_ids(state)),
            "publishers": len(known),
            "behind": sum(bool(each.error) or each.checkpoint < state.row.sequence for each in known),
        }


def list_expectations(core: Core, _form: Form) -> Json:
    """How each expectation fares on the drafts, and what a `publish` would hold back."""
    with core.trees, core.reading() as state:
        expectations, decision = state.numbered.base.expectations, holding.decide(state, core.sources, no_progress)
        findings = Review(state, core.sources, no_progress).findings if expectations else []
        sources = schema.documents.c
        in_conflict = sa.select(sources.id).where(sources.conflict_version.is_not(None), ~sources.removed)
        conflicts = dict.fromkeys(state.db.scalars(in_conflict), "its draft conflicts with what a subject has written")
    failing = {failure.expectation: failure.message for failure in failures(decision.breaches)}
    return {
        "expectations": [
            {
                "id": each.id,
                "line": each.line,
                "path": each.selector.path,
                "target": each.selector.target,
                "hidden": each.is_hidden,
                "names": [each.selector.to] if each.selector.to else sorted(each.names),
                "failure": failing.get(each.id, "").partition(" fails: ")[2],
                "warnings": [finding.message for finding in findings if finding.rule == each.id],
            }
            for each in expectations
        ],
        "held_back": replace(decision, documents=conflicts | decision.documents).summary(),
    }


def list_documents(core: Core, form: Form) -> Json:
    with core.reading() as state:
        found, public = [each for each in documents.listing(state.db) if form.matches(each.id)], set(public_ids(state))
    return form.page(found, _ROWS, lambda each: {**vars(each), "public": each.id in public})


def list_subjects(core: Core, form: Form) -> Json:
    with core.reading() as state:
        found = [each for each in subjects.listing(state) if form.matches(each.name, *each.roles)]
    return form.page([each for each in found if not (each.revoked and form.text("current"))], _ROWS, vars)


def list_publishers(core: Core, form: Form) -> Json:
    with core.reading() as state:
        return form.page([each for each in publishers.listing(state.db) if form.matches(each.url)], _ROWS, vars)
