"""Keeps the pages of an edition or a map in a tree of blobs, and rewrites only the blobs that a change touches.

A blob holds the upper parts of some sibling pages' subtrees, and links to the blobs that hold the rest. A blob that
loses a page is written again without it, so nothing that has been replaced can be reached from the top.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sqlalchemy as sa
from msgspec import Raw

from ...common.pages.packing import Packed, pack, unpack
from ...common.pages.page import NO_PAGE, decode_body
from ...common.sites.blobs import CAPACITY, NO_HEADER, Blob, BlobLink, BlobPage, BlobRef, Secrecy, open_blob, seal_blob
from ...common.store.database import run_many
from ..store.pages import PageRow, Pages
from ..store.schema import site_blobs
from ..store.weight import Weight

ID_BITS = 52  # so that JavaScript's numbers hold an id exactly
_ROWS_PER_FLUSH = 500
# The most that MessagePack adds to a page, and takes for a link and for each id in it.
_PAGE_BYTES, _LINK_BYTES, _ID_BYTES = 13, 80, 9
_STORED = sa.select(site_blobs.c.data, site_blobs.c.ledgers).where(site_blobs.c.digest == sa.bindparam("wanted"))


class PlacedBlob(NamedTuple):
    """What the owner remembers of a blob, so as to find a page without opening any."""

    ref: BlobRef
    tops: list[int]  # the pages whose parent is in the blob above
    pages: list[int]
    below: list[bytes]  # the digests of the blobs that it links to


Tree = list[PlacedBlob]  # starts with the blob that has the header


def unpack_tree(stored: bytes | None) -> Tree:
    return unpack(stored, Tree) if stored else []


class BlobTable:
    """The site's blobs in the owner's store, as one build changes them."""

    def __init__(self, db: sa.Connection, sequence: int) -> None:
        self.db, self.sequence = db, sequence
        self._new: list[tuple[object, ...]] = []
        self._dropped: list[tuple[bytes]] = []

    def add(self, ref: BlobRef, data: bytes, ledgers: dict[int, bytes]) -> None:
        self._new.append((ref.digest, self.sequence, ref.size, data, pack(ledgers)))
        if len(self._new) >= _ROWS_PER_FLUSH:
            self.flush()

    def open(self, ref: BlobRef) -> tuple[Blob, dict[int, bytes]]:
        """A blob from before this build, and its pages' ledgers."""
        row = self.db.execute(_STORED, {"wanted": ref.digest}).one()
        return open_blob(ref, row.data), unpack(row.ledgers, dict[int, bytes])

    def drop(self, blobs: Sequence[PlacedBlob]) -> None:
        self._dropped += [(blob.ref.digest,) for blob in blobs]

    def flush(self) -> None:
        # Those that go, go first: a blob in the clear may be made again byte for byte.
        run_many(self.db, f"DELETE FROM {site_blobs.name} WHERE digest = ?", self._dropped)
        columns = "digest, born, size, data, ledgers"
        run_many(self.db, f"INSERT INTO {site_blobs.name} ({columns}) VALUES (?, ?, ?, ?, ?)", self._new)
        self._new, self._dropped = [], []


class _LoosePage(NamedTuple):
    page: BlobPage
    children: Sequence[int]
    ledger: bytes | None


@dataclass(slots=True)
class _Bundle:
    """What is to go in one blob, and about how many bytes that will take."""

    size: int = 0
    tops: list[int] = field(default_factory=list)
    pages: list[_LoosePage] = field(default_factory=list)
    links: list[PlacedBlob] = field(default_factory=list)

    def absorb(self, other: "_Bundle") -> None:
        self.size += other.size
        self.pages += other.pages
        self.links += other.links

    def link(self, blob: PlacedBlob) -> None:
        self.size += _LINK_BYTES + _ID_BYTES * len(blob.tops)
        self.links.append(blob)


class TreeEditor(Pages):
    """Takes a signing's pages in place of the table of pages. Nothing is stored until `finish`."""

    def __init__(self, table: BlobTable, old: Tree, secrecy: Secrecy, made_apart: Sequence[PageRow] = ()) -> None:
        super().__init__("", id_bits=ID_BITS)
        self._table, self._old, self._secrecy = table, old, secrecy
        self._homes = {page_id: blob for blob in old for page_id in blob.pages}
        self._loose: dict[int, _LoosePage] = {}  # those that are new, and those of the blobs that have been opened
        self._spoilt = {blob.ref.digest for blob in old[:1]}  # the old blobs that cannot stand
        self._made: list[PlacedBlob] = []
        for row in made_apart:
            _, body, _, _ = row
            self._put(row, decode_body(body).children)

    def retire(self, page_id: int) -> None:
        if home := self._homes.get(page_id):
            self._spoilt.add(home.ref.digest)

    def weigh(self, ids: Sequence[int]) -> Weight:
        """Nobody writes to a view, so its weight is of no use."""
        return Weight()

    def finish(self, header: Packed, first_pages: Sequence[int]) -> Tree:
        """Stores the tree of all that can be reached from `first_pages`, and drops the rest of the old one."""
        packed = pack(header)
        first = _Bundle(len(packed))
        self._gather(first, first_pages)
        tree, known = [self._seal(first, Raw(packed))], {blob.ref.digest: blob for blob in (*self._old, *self._made)}
        for blob in tree:
            tree += [known[digest] for digest in blob.below]
        kept = {blob.ref.digest for blob in tree[1:]}
        self._table.drop([blob for blob in self._old if blob.ref.digest not in kept])
        return tree

    def _put(self, row: PageRow, children: Sequence[int]) -> None:
        page_id, body, child_digests, ledger = row
        self._loose[page_id] = _LoosePage(BlobPage(page_id, Raw(body), child_digests), children, ledger)

    def _rows(self, ids: Sequence[int]) -> Iterator[PageRow]:
        return ((page.id, bytes(page.body), page.child_digests, ledger) for page, _, ledger in map(self._page, ids))

    def _page(self, page_id: int) -> _LoosePage:
        if page_id not in self._loose:
            blob, ledgers = self._table.open(self._homes[page_id].ref)
            for page in blob.pages:
                self._loose[page.id] = _LoosePage(page, page.decoded().body.children, ledgers.get(page.id))
        return self._loose[page_id]

    def _gather(self, parent: _Bundle, children: Sequence[int]) -> None:
        """Puts the children's subtrees in their parent's bundle if they all fit, or else in blobs of their own."""
        bundles = []
        for page_id in children:
            if page_id == NO_PAGE:
                continue
            if home := self._standing_home(page_id, children):
                if page_id == home.tops[0]:
                    parent.link(home)
                continue
            loose = self._page(page_id)
            bundle = _Bundle(len(loose.page.body) + len(loose.page.child_digests) + _PAGE_BYTES, [page_id], [loose])
            if loose.children:
                self._gather(bundle, loose.children)
            bundles.append(bundle)
        # Beside siblings in blobs of their own, a subtree stays out too, or each change would swell the blob above.
        if not parent.links and parent.size + sum(bundle.size for bundle in bundles) <= CAPACITY:
            for bundle in bundles:
                parent.absorb(bundle)
        else:
            for run in _runs(bundles):
                parent.link(self._seal(run, NO_HEADER))

    def _standing_home(self, page_id: int, siblings: Sequence[int]) -> PlacedBlob | None:
        """The old blob that holds a page, if it has lost none and its tops still have one parent."""
        home = self._homes.get(page_id)
        if home is None or home.ref.digest in self._spoilt:
            return None
        if not set(home.tops).issubset(siblings):
            self._spoilt.add(home.ref.digest)
            return None
        return home

    def _seal(self, bundle: _Bundle, header: Raw) -> PlacedBlob:
        links = [BlobLink(blob.ref, blob.tops) for blob in bundle.links]
        ref, data = seal_blob(Blob(header, [loose.page for loose in bundle.pages], links), self._secrecy)
        self._table.add(ref, data, {loose.page.id: loose.ledger for loose in bundle.pages if loose.ledger})
        ids = [loose.page.id for loose in bundle.pages]
        self._made.append(placed := PlacedBlob(ref, bundle.tops, ids, [link.blob.digest for link in links]))
        return placed


def _runs(bundles: Sequence[_Bundle]) -> list[_Bundle]:
    """Joins neighbours for as long as they fit in one blob."""
    runs: list[_Bundle] = []
    for bundle in bundles:
        if runs and runs[-1].size + bundle.size <= CAPACITY:
            runs[-1].absorb(bundle)
            runs[-1].tops += bundle.tops
        else:
            runs.append(bundle)
    return runs
