"""Source documents and their history.

A document's versions form one line. The *published* version is the one that its edition was signed from, and any after
it are the operator's draft. A subject's write goes in straight after the published version, so that its number tells
nothing of a draft, and the draft's versions move up by one.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from hashlib import sha256
from typing import Any

import sqlalchemy as sa
import zstandard

from ...common import limits
from ...common.errors import InputError, NoSuchDocumentError
from ...common.pages.packing import pack, unpack
from ...common.proof.statements import moment
from ...common.protocol.names import check_name
from ...common.store.database import Row
from ...common.xml.reading import Doctype, parse_own, serialize
from ..policy.access import Document
from ..policy.selection import Selections
from . import journal
from .differences import Splice, apply_splices, difference, difference_of_splices, restore
from .lineage import UNCHANGED, UNRELATED, Lineage
from .schema import documents, editions, versions

_DESCRIPTION = [column for column in documents.c if column.name != "source"]
# SQLAlchemy takes longer to put a statement together than a small document takes to add.
_VERSION = sa.select(documents.c.version).where(documents.c.id == sa.bindparam("name"))
_NEW_DOCUMENT, _NEW_VERSION = documents.insert(), versions.insert()


@dataclass(frozen=True)
class DocumentStatus:
    id: str
    version: int
    published_version: int | None
    size: int


@dataclass(frozen=True)
class LogEntry:
    """One version. `changes` is None for an `add`, and `author` is None for the operator."""

    version: int
    time: datetime
    author: str | None
    changes: list[dict[str, str]] | None
    request: bytes | None
    """The body of the subject's request, or the operator's XUpdate."""
    signature: str | None
    """The subject's signed `Request` statement, which holds the SHA-256 of that body."""


@dataclass(frozen=True)
class StoredVersion:
    document: Document
    version: int
    size: int
    numbering: bytes


class Sources:
    """Keeps the last tree that it has used, with what the rules select in it, since the next step usually wants it."""

    def __init__(self) -> None:
        self._last: tuple[bytes, Selections] | None = None

    def open(self, db: sa.Connection, document_id: str) -> StoredVersion:
        """The newest version. Call `forget` before editing the tree."""
        return self._newest(db, _current(db, document_id, *_DESCRIPTION))

    def open_published(self, db: sa.Connection, document_id: str) -> StoredVersion:
        """As `open`, for the version that subjects have, whatever the operator has added or removed since."""
        columns = editions.c["version", "doctype_name", "doctype_system_id", "numbering"]
        edition = db.execute(
            sa.select(*columns).where(editions.c.id == check_name(document_id, "a document's id"))
        ).first()
        if edition is None:
            raise no_such_document(document_id)
        newest = _current(db, document_id, *_DESCRIPTION, or_removed=True)
        if newest.version == edition.version:
            return self._newest(db, newest)
        xml = source_at(db, document_id, edition.version)
        selections = self._parsed(sha256(xml).digest(), lambda: xml)
        return StoredVersion(
            Document(document_id, _doctype(edition), selections), edition.version, len(xml), edition.numbering or b""
        )

    def _newest(self, db: sa.Connection, row: Row) -> StoredVersion:
        selections = self._parsed(row.digest, lambda: _newest_source(db, row.id))
        return StoredVersion(Document(row.id, _doctype(row), selections), row.version, row.size, row.numbering)

    def _parsed(self, digest: bytes, read: Callable[[], bytes]) -> Selections:
        last = self._last
        if last is None or last[0] != digest:
            self._last = last = None  # frees it before another is parsed
            self._last = last = (digest, Selections(parse_own(read())))
        return last[1]

    def forget(self) -> None:
        self._last = None

    def save(
        self, db: sa.Connection, document: Document, *, keep: bool, numbering: bytes = b"", **log: Any
    ) -> StoredVersion:
        """Makes it the newest version. With `keep`, nobody else holds the tree."""
        return self._save(db, document, serialize(document.tree), keep, numbering, log)

    def _save(
        self, db: sa.Connection, document: Document, xml: bytes, keep: bool, numbering: bytes, log: dict[str, Any]
    ) -> StoredVersion:
        old = db.execute(_VERSION, {"name": document.id}).first()
        undo = difference(xml, _newest_source(db, document.id)) if old else None
        version, digest = old.version + 1 if old else 1, sha256(xml).digest()
        values = {
            "version": version,
            "size": len(xml),
            "digest": digest,
            "doctype_name": document.doctype.name,
            "doctype_system_id": document.doctype.system_id,
            "numbering": numbering,
            "source": zstandard.compress(xml, 1),
        }
        if old:
            db.execute(documents.update().where(documents.c.id == document.id), values)
            journal.SOURCE.clear(db, document.id)
        else:
            db.execute(_NEW_DOCUMENT, {"id": document.id, "removed": False, **values})
        _log_version(db, document.id, version, undo, log)
        if keep:
            self._last = (digest, document.selections)
        return StoredVersion(document, version, len(xml), numbering)

    def add(self, db: sa.Connection, document: Document, *, keep: bool) -> StoredVersion:
        """The operator's whole new text. It brings back a removed document, and settles any reported conflict."""
        stored = self.save(db, document, keep=keep)
        if stored.version > 1:
            base = sa.func.coalesce(documents.c.conflict_version, documents.c.draft_base)
            this = documents.c.id == document.id
            db.execute(documents.update().where(this).values(removed=False, draft_base=base, conflict_version=None))
        return stored

    def save_after(
        self, db: sa.Connection, document: Document, version: int, numbering: bytes, **log: Any
    ) -> StoredVersion:
        """Makes it the next after `version`, beneath any draft."""
        xml = serialize(document.tree)
        newest = _current(db, document.id, documents.c.version, or_removed=True)
        if len(xml) > limits.DOCUMENT_BYTES:
            raise InputError(f"the document would be over the limit of {limits.DOCUMENT_BYTES:,} bytes")
        if newest.version == version:
            return self._save(db, document, xml, True, numbering, log)
        before, draft = source_at(db, document.id, version), source_at(db, document.id, version + 1)
        own, number = versions.update().where(versions.c.document == document.id), versions.c.version
        db.execute(own.where(number > version).values(version=-number - 1))  # in two steps, so that no two clash
        db.execute(own.where(number < 0).values(version=-number))
        db.execute(own.where(number == version + 2).values(undo=difference(draft, xml)))
        _log_version(db, document.id, version + 1, difference(xml, before), log)
        moved = {"version": documents.c.version + 1, "draft_base": sa.func.coalesce(documents.c.draft_base, version)}
        db.execute(documents.update().where(documents.c.id == document.id).values(moved))
        self._last = (sha256(xml).digest(), document.selections)
        return StoredVersion(document, version + 1, len(xml), numbering)


def save_splices(db: sa.Connection, document_id: str, splices: Sequence[Splice], numbering: bytes, **log: Any) -> None:
    """Makes the next version out of the newest, without reading its text."""
    old, change = _current(db, document_id, *documents.c["version", "size", "digest"]), pack(splices)
    journal.SOURCE.append(db, document_id, old.version + 1, change)
    values = {
        "version": old.version + 1,
        "size": old.size + sum(len(splice.new) - len(splice.old) for splice in splices),
        "digest": sha256(old.digest + change).digest(),  # it need only tell one text from another
        "numbering": numbering,
    }
    db.execute(documents.update().where(documents.c.id == document_id).values(values))
    _log_version(db, document_id, old.version + 1, difference_of_splices(splices, old.size), log)


def compact_source(db: sa.Connection, document_id: str) -> None:
    journal.SOURCE.replace(db, document_id, zstandard.compress(_newest_source(db, document_id), 1))


def remove(db: sa.Connection, document_id: str) -> None:
    _current(db, document_id)
    db.execute(documents.update().where(documents.c.id == document_id).values(removed=True))


def listing(db: sa.Connection) -> list[DocumentStatus]:
    query = sa.select(documents.c.id, documents.c.version, editions.c.version, documents.c.size)
    rows = db.execute(query.outerjoin(editions, editions.c.id == documents.c.id).where(~documents.c.removed))
    return sorted((DocumentStatus(*row) for row in rows), key=lambda status: status.id)


def source_at(db: sa.Connection, document_id: str, version: int | None = None) -> bytes:
    """Past versions can be had of a removed document too."""
    row = _current(db, document_id, documents.c.version, or_removed=version is not None)
    xml = _newest_source(db, document_id)
    if version is not None:
        oldest = db.scalar(sa.select(sa.func.min(versions.c.version)).where(versions.c.document == document_id))
        if oldest is None:
            raise InputError(f"{document_id!r} has been erased")
        if not oldest <= version <= row.version:
            raise InputError(f"{document_id!r} has versions {oldest} to {row.version}, and no version {version}")
        later = sa.select(versions.c.undo).where(versions.c.document == document_id, versions.c.version > version)
        for undo in db.scalars(later.order_by(versions.c.version.desc())):
            xml = restore(xml, undo)
    return xml


def lineage_between(db: sa.Connection, document_id: str, old: int, new: int) -> Lineage | None:
    """None where the operator has added a whole new text, whose nodes cannot be traced to the old one's."""
    if old == new:
        return UNCHANGED
    between = (versions.c.document == document_id) & (versions.c.version > old) & (versions.c.version <= new)
    stored = db.scalars(sa.select(versions.c.lineage).where(between).order_by(versions.c.version))
    steps = [unpack(step, Lineage) if step else None for step in stored]
    if UNRELATED in steps:
        return UNRELATED
    return None if None in steps else reduce(Lineage.then, filter(None, steps), UNCHANGED)


def values_set_between(db: sa.Connection, document_id: str, old: int, new: int) -> set[str] | None:
    """See `Lineage.values_set`. None too if some of the history between has been dropped."""
    between = (versions.c.document == document_id) & (versions.c.version > old) & (versions.c.version <= new)
    logs = db.scalars(sa.select(versions.c.changes).where(between)).all()
    lineage = lineage_between(db, document_id, old, new) if len(logs) == new - old else None
    return lineage and lineage.values_set(change["operation"] for log in logs for change in log or ())


def added_since(db: sa.Connection, document_id: str, version: int) -> bool:
    """Whether the operator has added a whole new text at or after the time when this version was made."""
    own = versions.c.document == document_id
    made = db.scalar(sa.select(versions.c.time).where(own, versions.c.version == version))
    later = own & (versions.c.version > version) & (versions.c.time >= made) & versions.c.lineage.is_(None)
    return db.scalar(sa.select(versions.c.version).where(later).limit(1)) is not None


def log(db: sa.Connection, document_id: str) -> list[LogEntry]:
    _current(db, document_id, or_removed=True)
    columns = (column for column in versions.c if column.name not in ("undo", "lineage"))
    rows = db.execute(sa.select(*columns).where(versions.c.document == document_id).order_by(versions.c.version))
    return [
        LogEntry(row.version, moment(row.time), row.author, row.changes, row.request, row.signature) for row in rows
    ]


def no_such_document(document_id: str) -> NoSuchDocumentError:
    return NoSuchDocumentError(f"there is no document {document_id!r}")


def _current(db: sa.Connection, document_id: str, *columns: sa.Column[Any], or_removed: bool = False) -> Row:
    query = sa.select(documents.c.removed.label("gone"), *columns).where(
        documents.c.id == check_name(document_id, "a document's id")
    )
    row = db.execute(query).first()
    if row is None or (row.gone and not or_removed):
        raise no_such_document(document_id)
    return row


def _newest_source(db: sa.Connection, document_id: str) -> bytes:
    whole, *changes = journal.SOURCE.read(db, document_id)
    if not changes:
        return zstandard.decompress(whole)
    text = bytearray(zstandard.decompress(whole))
    for change in changes:
        apply_splices(text, unpack(change, list[Splice]))
    return bytes(text)


def _doctype(row: Row) -> Doctype:
    return Doctype(row.doctype_name, row.doctype_system_id)


def _log_version(db: sa.Connection, document_id: str, version: int, undo: bytes | None, log: dict[str, Any]) -> None:
    entry = {"document": document_id, "version": version, "time": int(time.time()), "undo": undo}
    db.execute(_NEW_VERSION, entry | log)
