"""The owner's pages: those of one document, or of the directory, as one signing changes them."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from ...common.pages.packing import pack
from ...common.pages.page import Page, PageBody, decode_body
from ...common.store.database import in_batches, rows_where, run_many
from .schema import pages
from .weight import PagesWeight, Weight, check_start_tags

_ROWS_PER_FLUSH = 2000

# A page's id, body, children's digests and ledger. Signing makes millions, and a plain tuple costs least.
PageRow = tuple[int, bytes, bytes, bytes | None]
_COLUMNS = pages.c["id", "body", "child_digests", "ledger"]
_BY_IDS = sa.select(*_COLUMNS).where(pages.c.id.in_(sa.bindparam("ids", expanding=True)))
_INSERT = f"INSERT INTO {pages.name} (document, born, id, body, child_digests, ledger) VALUES (?, ?, ?, ?, ?, ?)"


class PageChanges(NamedTuple):
    document: str
    new: list[PageRow]
    retired: list[int]


def pack_body(body: PageBody) -> bytes:
    packed = pack(body)
    check_start_tags(body, len(packed))
    return packed


def write_changes(db: sa.Connection, sequence: int, changes: Sequence[PageChanges]) -> None:
    run_many(db, _INSERT, [(each.document, sequence, *row) for each in changes for row in each.new])
    retired = [(sequence, page_id) for each in changes for page_id in each.retired]
    run_many(db, f"UPDATE {pages.name} SET died = ? WHERE id = ?", retired)


def pages_in_use(db: sa.Connection, document_ids: Iterable[str]) -> dict[str, list[PageRow]]:
    found: dict[str, list[PageRow]] = {}
    for row in rows_where(db, pages.c.document, document_ids, pages.c.document, pages.c.died, *_COLUMNS):
        if row.died is None:
            found.setdefault(row.document, []).append((row.id, row.body, row.child_digests, row.ledger))
    return found


class Pages:
    """Where a signing finds the last version's pages and puts its own. These are in memory, and so are its changes."""

    def __init__(self, document_id: str, old: Iterable[PageRow] = (), id_bits: int = 62) -> None:
        # Ids start at random, so that an owner restored from a backup never gives an old id a new meaning.
        self._start_id = self._last_id = secrets.randbits(id_bits)
        self._held = {row[0]: row for row in old}
        self._retired: list[int] = []
        self.changes = PageChanges(document_id, [], [])  # those that are still to be written

    def add(self, body: PageBody, child_digests: bytes = b"", ledger: bytes | None = None) -> int:
        return self.add_packed(pack_body(body), body.children, child_digests, ledger)

    def add_packed(self, body: bytes, children: Sequence[int], child_digests: bytes, ledger: bytes | None) -> int:
        self._last_id += 1
        self._put((self._last_id, body, child_digests, ledger), children)
        return self._last_id

    def retire(self, page_id: int) -> None:
        self._retired.append(page_id)
        self.changes.retired.append(page_id)

    def flush(self) -> None:
        """A page that has been added can be read only after this."""

    def read(self, ids: Sequence[int]) -> list[Page]:
        return [Page(decode_body(body), child_digests) for _, body, child_digests, _ in self._rows(ids)]

    def ledgers(self, ids: Sequence[int]) -> Iterator[bytes]:
        return (ledger for *_, ledger in self._rows(ids) if ledger)

    def weigh(self, ids: Sequence[int]) -> Weight:
        weight = Weight()
        for _, body, _, ledger in self._rows(ids):
            weight.add(decode_body(body), len(body), len(ledger or b""))
        return weight

    def weigh_changes(self) -> tuple[Weight, Weight]:
        """Of the pages that this signing has added, and of those that it has retired."""
        return self.weigh(range(self._start_id + 1, self._last_id + 1)), self.weigh(self._retired)

    def weigh_all(self) -> PagesWeight:
        """Reads every page that is in use, before the signing changes any."""
        return PagesWeight(0, 0).after(self.weigh(self._in_use()), Weight())

    def _in_use(self) -> Sequence[int]:
        return list(self._held)

    def _put(self, row: PageRow, children: Sequence[int]) -> None:
        self._held[self._last_id] = row
        self.changes.new.append(row)

    def _rows(self, ids: Sequence[int]) -> Iterable[PageRow]:
        return map(self._held.__getitem__, ids)


class PageStore(Pages):
    """Pages that are read from the store as they are needed, and written as they come."""

    def __init__(self, db: sa.Connection, document_id: str, sequence: int) -> None:
        super().__init__(document_id)
        self._db, self._sequence = db, sequence

    def follow_earlier_signings(self) -> None:
        """Pages of one birth are sent in the order of their ids, and each must come after those that it refers to."""
        same_birth = (pages.c.document == self.changes.document) & (pages.c.born == self._sequence)
        if highest := self._db.scalar(sa.select(sa.func.max(pages.c.id)).where(same_birth)):
            self._start_id = self._last_id = highest

    def flush(self) -> None:
        write_changes(self._db, self._sequence, [self.changes])
        self.changes = self.changes._replace(new=[], retired=[])

    def _in_use(self) -> Sequence[int]:
        in_use = sa.select(pages.c.id).where(pages.c.document == self.changes.document, pages.c.died.is_(None))
        return self._db.scalars(in_use).all()

    def _put(self, row: PageRow, children: Sequence[int]) -> None:
        self.changes.new.append(row)
        if len(self.changes.new) >= _ROWS_PER_FLUSH:
            self.flush()

    def _rows(self, ids: Sequence[int]) -> Iterator[PageRow]:
        for batch in in_batches(ids):
            found: dict[int, PageRow] = {row.id: tuple(row) for row in self._db.execute(_BY_IDS, {"ids": list(batch)})}
            yield from (found[page_id] for page_id in batch if page_id in found)
