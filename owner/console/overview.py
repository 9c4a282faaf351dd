"""Documents, subjects, publishers and the time to expiry."""

import time

import sqlalchemy as sa

from ...common.proof.keychain import fingerprint
from ..core import Core
from ..publishing import publishers
from ..publishing.editions import is_outdated
from ..publishing.public import public_ids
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
