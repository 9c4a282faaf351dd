"""Reads the newest checkpoint's snapshot from the publisher's tables."""

import math
import time
from collections.abc import Iterator, Sequence

from ..common import limits
from ..common.errors import TransportError
from ..common.pages.page import Branch, Page, Record, decode_body
from ..common.replies.snapshot import ReadAhead, Snapshot, Spend, StoredDocument
from ..common.store.database import Database, in_batches
from .schema import documents, pages, state

_BYTES_PER_UNIT = 8192
_SMALL_BYTES = _BYTES_PER_UNIT  # a head or a page under this size may be read ahead
_CACHED_BYTES = 8 * limits.MB  # as they are stored
_CACHED_PAGE_BYTES = 32 * limits.KB
_LEAST_PAGE_BYTES = 512  # what a smaller page counts as


class Superseded(Exception):
    """A newer checkpoint has replaced what a reply was being built from."""


class _PageCache:
    """A page never changes, so those that lead to records are kept from one checkpoint to the next."""

    def __init__(self) -> None:
        self.pages: dict[int, Page] = {}
        self._size = 0

    def offer(self, page_id: int, page: Page, size: int) -> None:
        if size <= _CACHED_PAGE_BYTES and not isinstance(page.body, Record):
            if self._size >= _CACHED_BYTES:
                self.pages, self._size = {}, 0
            self.pages[page_id] = page
            self._size += max(size, _LEAST_PAGE_BYTES)


class Snapshots:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._newest: tuple[Snapshot | None, float] = None, -math.inf  # and when it was last known to be
        self._cached_pages = _PageCache()

    def newest(self, since: float = math.inf) -> Snapshot:
        """The one that is newest now, or else that was at some time after `since`, by `time.monotonic`.

        So requests that came while others were being answered share one look at the store, and yet none is answered
        from a checkpoint that had been replaced when it came.
        """
        snapshot, checked = self._newest
        if snapshot is None or checked <= since:
            checked = time.monotonic()
            snapshot = self._look(snapshot)
            self._newest = snapshot, checked
        return snapshot

    def _look(self, snapshot: Snapshot | None) -> Snapshot:
        # It goes by the checkpoint and not by its number, which comes again after a forged one has been dropped.
        if snapshot and self._database.quick(f"SELECT checkpoint FROM {state.name}") == [(snapshot.checkpoint,)]:
            return snapshot
        rows = self._database.quick(f"SELECT sequence, checkpoint_keys, checkpoint, directory_page FROM {state.name}")
        sequence, keys, checkpoint, directory_page = rows[0] if rows else (0, "", "", 0)
        if not sequence:
            raise TransportError("the owner has published nothing here yet")
        if snapshot and snapshot.keys != keys:
            self._cached_pages = _PageCache()  # a rotation may have shown them to be a thief's
        source = _Tables(self._database, sequence, self._cached_pages)
        return _StoredSnapshot(source, keys, checkpoint, directory_page)


class _StoredSnapshot(Snapshot):
    source: "_Tables"

    def read_ahead(self, document_ids: Sequence[str]) -> ReadAhead:
        """Three statements for all the documents, in place of three for each.

        The pages are those that any query reads, whoever asks: each document's top one, and its root element's.
        """
        stored = self.source.small_documents(document_ids)
        signed = {document_id: self._with_proof(document_id, each) for document_id, each in stored.items()}
        tops = self.source.small_pages([document.head.content_page for document in signed.values()])
        branches = (page.body for page in tops.values() if isinstance(page.body, Branch))
        roots = [child for top in branches for child, paths in zip(top.children, top.paths, strict=True) if paths]
        return ReadAhead(signed, tops | self.source.small_pages(roots))


class _Tables:
    def __init__(self, database: Database, sequence: int, cached_pages: _PageCache) -> None:
        self._database, self._sequence, self._cached = database, sequence, cached_pages

    def pages(self, ids: Sequence[int], spend: Spend = lambda _units: None) -> list[Page]:
        spend(len(ids))
        if len(ids) == 1 and (kept := self._cached.pages.get(ids[0])):  # as at most steps of a lookup
            return [kept]
        found = list(map(self._cached.pages.get, ids))
        read = {}
        for page_id, body, child_digests in self._rows([ids[at] for at, page in enumerate(found) if page is None]):
            spend(len(body) // _BYTES_PER_UNIT)
            page = read[page_id] = Page(decode_body(body), child_digests)
            self._cached.offer(page_id, page, len(body) + len(child_digests))
        try:
            return [page or read[page_id] for page_id, page in zip(ids, found, strict=True)]
        except KeyError:
            raise Superseded from None

    def small_pages(self, ids: Sequence[int]) -> dict[int, Page]:
        rows = self._rows(ids, f" AND length(body) < {_SMALL_BYTES}")
        return {page_id: Page(decode_body(body), child_digests) for page_id, body, child_digests in rows}

    def document(self, document_id: str) -> StoredDocument | None:
        ((sequence, *fields),) = self._database.quick(
            f"SELECT sequence, sign, sign_digest, policy, head FROM {state.name} LEFT JOIN {documents.name} ON id = ?",
            [document_id],
        )
        if sequence != self._sequence:
            raise Superseded
        return StoredDocument(*fields) if any(fields) else None

    def small_documents(self, ids: Sequence[str]) -> dict[str, StoredDocument]:
        rows = self._database.quick(
            f"SELECT id, sign, sign_digest, policy, head FROM {state.name}, {documents.name} "
            f"WHERE sequence = ? AND {_id_among(ids)} AND length(head) < {_SMALL_BYTES}",
            [self._sequence, *ids],
        )
        return {document_id: StoredDocument(*fields) for document_id, *fields in rows}

    def _rows(self, ids: Sequence[int], condition: str = "") -> Iterator[tuple[int, bytes, bytes]]:
        for batch in in_batches(ids):
            statement = f"SELECT id, body, child_digests FROM {pages.name} WHERE {_id_among(batch)}{condition}"
            yield from self._database.quick(statement, batch)


def _id_among(ids: Sequence[object]) -> str:
    return "id = ?" if len(ids) == 1 else f"id IN ({', '.join('?' * len(ids))})"
