"""Reads the newest checkpoint's snapshot from the publisher's tables."""

from collections.abc import Sequence

from ..common import limits
from ..common.errors import TransportError
from ..common.pages.page import Page, Record, decode_body
from ..common.replies.snapshot import Snapshot, Spend, StoredDocument
from ..common.store.database import Database, in_batches
from .schema import documents, pages, state

_BYTES_PER_UNIT = 8192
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
        self._newest: Snapshot | None = None
        self._cached_pages = _PageCache()

    def newest(self) -> Snapshot:
        # It goes by the checkpoint and not by its number, which comes again after a forged one has been dropped.
        snapshot = self._newest
        if snapshot and self._database.quick(f"SELECT checkpoint FROM {state.name}") == [(snapshot.checkpoint,)]:
            return snapshot
        rows = self._database.quick(f"SELECT sequence, checkpoint_keys, checkpoint, directory_page FROM {state.name}")
        sequence, keys, checkpoint, directory_page = rows[0] if rows else (0, "", "", 0)
        if not sequence:
            raise TransportError("the owner has published nothing here yet")
        if snapshot and snapshot.keys != keys:
            self._cached_pages = _PageCache()  # a rotation may have shown them to be a thief's
        source = _Tables(self._database, sequence, self._cached_pages)
        self._newest = snapshot = Snapshot(source, keys, checkpoint, directory_page)
        return snapshot


class _Tables:
    def __init__(self, database: Database, sequence: int, cached_pages: _PageCache) -> None:
        self._database, self._sequence, self._cached = database, sequence, cached_pages

    def pages(self, ids: Sequence[int], spend: Spend = lambda _units: None) -> list[Page]:
        spend(len(ids))
        cached = self._cached.pages
        found = {page_id: page for page_id in ids if (page := cached.get(page_id))}
        if len(found) == len(ids):
            return list(found.values())
        for missing in in_batches([page_id for page_id in ids if page_id not in found]):
            statement = (
                f"SELECT id, body, child_digests FROM {pages.name} WHERE id IN ({', '.join('?' * len(missing))})"
            )
            for page_id, body, child_digests in self._database.quick(statement, missing):
                spend(len(body) // _BYTES_PER_UNIT)
                page = found[page_id] = Page(decode_body(body), child_digests)
                self._cached.offer(page_id, page, len(body) + len(child_digests))
        try:
            return [found[page_id] for page_id in ids]
        except KeyError:
            raise Superseded from None

    def document(self, document_id: str) -> StoredDocument | None:
        ((sequence, *fields),) = self._database.quick(
            f"SELECT sequence, sign, sign_digest, policy, head FROM {state.name} LEFT JOIN {documents.name} ON id = ?",
            [document_id],
        )
        if sequence != self._sequence:
            raise Superseded
        return StoredDocument(*fields) if any(fields) else None
