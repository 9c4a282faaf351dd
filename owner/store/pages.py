"""The owner's pages: those of one document, or of the directory, as one signing changes them."""

import secrets
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from ...common.pages.packing import pack
from ...common.pages.page import Page, PageBody, decode_body
from ...common.store.database import rows_by_id, run_many
from .schema import pages
from .weight import Weight, check_start_tags

_ROWS_PER_FLUSH = 2000


class PageStore:
    def __init__(self, db: sa.Connection, document_id: str, sequence: int) -> None:
        self._db, self._document_id, self._sequence = db, document_id, sequence
        # Ids start at random, so that an owner restored from a backup never gives an old id a new meaning.
        self._last_id = secrets.randbits(62)
        self._new: list[tuple[object, ...]] = []
        self._retired: list[tuple[int, int]] = []
        self.added, self.retired = Weight(), Weight()  # whole only after a `flush`

    def follow_earlier_signings(self) -> None:
        """Pages of one birth are sent in the order of their ids, and each must come after those that it refers to."""
        same_birth = (pages.c.document == self._document_id) & (pages.c.born == self._sequence)
        self._last_id = self._db.scalar(sa.select(sa.func.max(pages.c.id)).where(same_birth)) or self._last_id

    def add(self, body: PageBody, child_digests: bytes = b"", ledger: bytes | None = None) -> int:
        self._last_id += 1
        packed = pack(body)
        check_start_tags(body, len(packed))
        self.added.add(body, len(packed), len(ledger or b""))
        self._new.append((self._last_id, self._document_id, self._sequence, packed, child_digests, ledger))
        if len(self._new) >= _ROWS_PER_FLUSH:
            self.flush()
        return self._last_id

    def retire(self, page_id: int) -> None:
        self._retired.append((self._sequence, page_id))

    def flush(self) -> None:
        columns = "id, document, born, body, child_digests, ledger"
        run_many(self._db, f"INSERT INTO {pages.name} ({columns}) VALUES (?, ?, ?, ?, ?, ?)", self._new)
        self._weigh([page_id for _, page_id in self._retired], self.retired)
        run_many(self._db, f"UPDATE {pages.name} SET died = ? WHERE id = ?", self._retired)
        self._new, self._retired = [], []

    def read(self, ids: Sequence[int]) -> list[Page]:
        """Pages from before this signing."""
        rows = rows_by_id(self._db, pages, ids, pages.c.body, pages.c.child_digests)
        return [Page(decode_body(row.body), row.child_digests) for row in rows]

    def weigh_all(self) -> Weight:
        """Reads every page that is in use."""
        live = sa.select(pages.c.id).where(pages.c.document == self._document_id, pages.c.died.is_(None))
        self._weigh(list(self._db.scalars(live)), weight := Weight())
        return weight

    def _weigh(self, ids: Sequence[int], weight: Weight) -> None:
        for row in rows_by_id(self._db, pages, ids, pages.c.body, pages.c.ledger):
            weight.add(decode_body(row.body), len(row.body), len(row.ledger or b""))

    def ledgers(self, ids: Sequence[int]) -> Iterator[bytes]:
        return (row.ledger for row in rows_by_id(self._db, pages, ids, pages.c.ledger) if row.ledger)
