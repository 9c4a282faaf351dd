"""Reads small documents a *lot* at a time, so that the same work can be done on each with every core.

For a small document the statements that fetch it cost more than the work does.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple, TypeVar

import sqlalchemy as sa
import zstandard

from ...common import limits
from ...common.store.database import in_batches
from ...common.system.collector import collection_paused
from ...common.system.cores import in_parallel
from ...common.xml.reading import Doctype, parse_own
from ..policy.access import Document
from ..policy.selection import Selections
from .documents import StoredVersion
from .schema import documents, pages

T = TypeVar("T")

_SMALL_BYTES = limits.MB
_OVERHEAD_BYTES = 4 * limits.KB  # the work on any document, however small, is about that on this much text
_LOT_BYTES = 8 * limits.MB
_TASK_BYTES = 64 * limits.KB
_PAGE_BYTES_PER_BYTE = 32  # the most that the stored pages of a document in a lot may weigh, against its text


class SmallDocument(NamedTuple):
    """The newest version, not yet parsed. The fields are columns of the table of documents."""

    id: str
    version: int
    size: int
    doctype_name: str | None
    doctype_system_id: str | None
    numbering: bytes
    source: bytes

    def open(self) -> StoredVersion:
        selections = Selections(parse_own(zstandard.decompress(self.source)))
        document = Document(self.id, Doctype(self.doctype_name, self.doctype_system_id), selections)
        return StoredVersion(document, self.version, self.size, self.numbering)


_SMALL = sa.select(*documents.c[SmallDocument._fields]).where(
    documents.c.id.in_(sa.bindparam("ids", expanding=True)), ~documents.c.removed, documents.c.size <= _SMALL_BYTES
)

_PAGE_BYTES = (
    sa.select(pages.c.document, sa.func.sum(sa.func.length(pages.c.body)))
    .where(pages.c.document.in_(sa.bindparam("ids", expanding=True)))
    .group_by(pages.c.document)
)


def lots(db: sa.Connection, ids: Sequence[str]) -> Iterator[list[SmallDocument]]:
    """Leaves out a document that is large, removed or in a journal. So too a lone one, whose tree may be in memory."""
    rows = (row for batch in in_batches(ids) for row in db.execute(_SMALL, {"ids": batch}).all())
    return _runs((SmallDocument(*row) for row in rows if row.source) if len(ids) > 1 else (), _LOT_BYTES)


def with_few_pages(db: sa.Connection, lot: Sequence[SmallDocument]) -> list[SmallDocument]:
    """Those whose pages can all be in memory at once. A small version may follow one of any size."""
    batches = in_batches([document.id for document in lot])
    stored = {name: size for batch in batches for name, size in db.execute(_PAGE_BYTES, {"ids": batch})}
    return [each for each in lot if stored.get(each.id, 0) <= _PAGE_BYTES_PER_BYTE * (each.size + _OVERHEAD_BYTES)]


def on_each(lot: Sequence[SmallDocument], work: Callable[[StoredVersion], T]) -> Generator[tuple[str, T], None, None]:
    """Gives ids and results. `work` is as `in_parallel` takes it, and must not use the store.

    A document on which it fails is left out, for the caller to take alone and report.
    """

    def on_some(some: list[SmallDocument]) -> list[tuple[str, T]]:
        results = []
        with collection_paused():
            for document in some:
                with suppress(Exception):
                    results.append((document.id, work(document.open())))
        return results

    with closing(in_parallel(on_some, list(_runs(lot, _TASK_BYTES)))) as tasks:
        for results in tasks:
            yield from results


def _runs(small: Iterable[SmallDocument], enough_bytes: int) -> Iterator[list[SmallDocument]]:
    run, size = [], 0
    for document in small:
        run.append(document)
        size += document.size + _OVERHEAD_BYTES
        if size >= enough_bytes:
            yield run
            run, size = [], 0
    if run:
        yield run
