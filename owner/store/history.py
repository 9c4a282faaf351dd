"""Drops old versions, and erases removed documents."""

from hashlib import sha256

import sqlalchemy as sa
import zstandard

from ...common.errors import InputError
from ...common.protocol.names import check_name
from ...common.store.database import Row
from . import journal
from .documents import compact_source, no_such_document
from .schema import documents, editions, examinations, pages, versions


def drop_versions(db: sa.Connection, document_id: str, before: int) -> int:
    """Their texts and their entries in the log go. Gives how many there were."""
    row = _state_of(db, document_id)
    needed = min(version for version in (row.version, row.published, row.draft_base) if version is not None)
    if before > needed:
        raise InputError(f"version {needed} of {document_id!r} is the newest or published, or a draft rests on it")
    compact_source(db, document_id)  # its journal has the old texts too
    # So do replaced pages, which are kept only to make the next uploads smaller.
    db.execute(pages.delete().where(pages.c.document == document_id, pages.c.died.is_not(None)))
    own = versions.c.document == document_id
    db.execute(versions.update().where(own, versions.c.version == before).values(undo=None))
    return db.execute(versions.delete().where(own, versions.c.version < before)).rowcount


def erase(db: sa.Connection, document_id: str) -> None:
    """Only the id and the last version's number stay, so that no number is used twice."""
    row = _state_of(db, document_id)
    if not row.removed or row.published is not None:
        raise InputError(f"{document_id!r} is still in use; `remove` it and `publish` before erasing it")
    db.execute(versions.delete().where(versions.c.document == document_id))
    db.execute(examinations.delete().where(examinations.c.id == document_id))
    journal.SOURCE.clear(db, document_id)
    empty = {"source": zstandard.compress(b""), "digest": sha256().digest(), "size": 0, "numbering": b""}
    no_doctype = {"doctype_name": None, "doctype_system_id": None}
    db.execute(documents.update().where(documents.c.id == document_id).values(empty | no_doctype))


def _state_of(db: sa.Connection, document_id: str) -> Row:
    columns = *documents.c["version", "removed", "draft_base"], editions.c.version.label("published")
    joined = sa.select(*columns).outerjoin(editions, editions.c.id == documents.c.id)
    row = db.execute(joined.where(documents.c.id == check_name(document_id, "a document's id"))).first()
    if row is None:
        raise no_such_document(document_id)
    return row
