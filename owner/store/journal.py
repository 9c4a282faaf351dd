"""Keeps a long value as its last whole state and the changes since, so that a small change is a small write.

A document's text is kept so, and its edition's memory and root users. While one has a journal its column is empty,
and the whole state is the first entry: SQLite would otherwise copy it whenever another column of its row changed.
"""

from dataclasses import dataclass

import sqlalchemy as sa

from .schema import documents, editions, journals

_WHOLE = 0  # in place of a version


@dataclass(frozen=True, eq=False)
class Journal:
    column: sa.Column[bytes]

    def read(self, db: sa.Connection, document_id: str) -> list[bytes]:
        """The whole state, and then each change in order."""
        if whole := db.scalar(sa.select(self.column).where(self._row(document_id))):
            return [whole]
        return list(db.scalars(sa.select(journals.c.entry).where(self._own(document_id)).order_by(journals.c.version)))

    def append(self, db: sa.Connection, document_id: str, version: int, change: bytes) -> None:
        if db.scalar(sa.select(journals.c.version).where(self._own(document_id)).limit(1)) is None:
            (whole,) = self.read(db, document_id)
            self._insert(db, document_id, _WHOLE, whole)
            self._set(db, document_id, b"")
        self._insert(db, document_id, version, change)

    def replace(self, db: sa.Connection, document_id: str, whole: bytes) -> None:
        self._set(db, document_id, whole)
        self.clear(db, document_id)

    def clear(self, db: sa.Connection, document_id: str) -> None:
        """For whoever has filled the column, or deleted its row."""
        db.execute(journals.delete().where(self._own(document_id)))

    def _insert(self, db: sa.Connection, document_id: str, version: int, entry: bytes) -> None:
        db.execute(
            journals.insert(), {"document": document_id, "kind": self.column.name, "version": version, "entry": entry}
        )

    def _set(self, db: sa.Connection, document_id: str, value: bytes) -> None:
        db.execute(sa.update(self.column.table).where(self._row(document_id)).values({self.column: value}))

    def _row(self, document_id: str) -> sa.ColumnElement[bool]:
        return self.column.table.c.id == document_id

    def _own(self, document_id: str) -> sa.ColumnElement[bool]:
        return (journals.c.document == document_id) & (journals.c.kind == self.column.name)


SOURCE, MEMORY = Journal(documents.c.source), Journal(editions.c.memory)
ROOT_USERS = Journal(editions.c.root_users)
