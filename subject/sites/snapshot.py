"""Opens a site's blobs as one subject, and offers their pages to whatever cuts replies."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import convert
from msgspec.structs import replace

from ...common import limits
from ...common.errors import TransportError
from ...common.pages import maps
from ...common.pages.page import MapFork, MapLeaf, Page
from ...common.pages.payloads import DirectoryPayload, ShelfPayload
from ...common.proof import directory
from ...common.proof.statements import Checkpoint, Signed, SiteCheckpoint, SiteConfiguration, SiteSign, load
from ...common.protocol.messages import CacheableLine
from ...common.replies.snapshot import SignedDocument, Snapshot, Spend, StoredDocument, SubjectHeader
from ...common.sites.blobs import NO_HEADER, BlobPage, BlobRef, open_blob, parse, unreadable
from ...common.sites.boxes import Lock, open_box, unlock
from ...common.sites.layout import DirectoryHeader, EditionHeader, ShelfHeader, ShelvedEdition

T = TypeVar("T")

# Gives each blob's checked bytes, and how many of them had to be fetched.
Fetch = Callable[[Sequence[BlobRef]], list[tuple[bytes, int]]]

# A query that has had to come back to one blob's links this often is taken to want the rest, and gets them at once.
_RETURNS_BEFORE_READING_AHEAD = 3
_MOST_AHEAD = 256
_EDITIONS_AHEAD = 64  # of the many documents that one request may name


class _Whereabouts(NamedTuple):
    blob: BlobRef
    siblings: Sequence[BlobRef]  # all that the blob above links to


class BlobPages:
    """A `PageSource` on a site. `cost` is the bytes fetched, under the names of a reply's parts."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._pages: dict[int, BlobPage] = {}
        self._headers: dict[BlobRef, bytes] = {}
        self._whereabouts: dict[int, _Whereabouts] = {}
        self._parts: dict[bytes, str] = {}  # for each blob that has been opened
        self._parts_above: dict[BlobRef, str] = {}
        self._returns: Counter[BlobRef] = Counter()
        self._on_shelves: set[int] = set()
        self.cost: Counter[str] = Counter()

    def open_tree(self, first: BlobRef, header: type[T], part: str) -> T:
        self.open_trees([first], part)
        return parse(self._headers[first], header)

    def open_trees(self, firsts: Sequence[BlobRef], part: str) -> None:
        refs = [ref for ref in firsts if ref not in self._headers]
        for ref, (data, fetched) in zip(refs, self._fetch(refs), strict=True):
            self._headers[ref] = self._take_in(ref, data, part)
            self.cost[part] += fetched

    def stored_pages(self, ids: Sequence[int]) -> list[Page]:
        try:
            if missing := [self._whereabouts[page_id] for page_id in ids if page_id not in self._pages]:
                self._open(missing)
            return [self._pages[page_id].decoded() for page_id in ids]
        except (KeyError, ValueError):
            raise unreadable() from None

    def pages(self, ids: Sequence[int], spend: Spend = lambda _units: None) -> list[Page]:
        """As a publisher holds them, with only the ids on a shelf."""
        pages = self.stored_pages(ids)
        return [
            _with_ids_alone(page) if each in self._on_shelves else page for each, page in zip(ids, pages, strict=True)
        ]

    def document(self, document_id: str) -> StoredDocument | None:
        """Which edition that is depends on the subject's shelves, so `SiteSnapshot` finds it."""
        return None

    def _open(self, missing: list[_Whereabouts]) -> None:
        refs, siblings = [each.blob for each in missing], missing[0].siblings
        self._returns[siblings[0]] += 1
        if self._returns[siblings[0]] > _RETURNS_BEFORE_READING_AHEAD and self._parts_above[refs[0]] == "content":
            refs += siblings[siblings.index(refs[0]) :][:_MOST_AHEAD]
        refs = [ref for ref in dict.fromkeys(refs) if ref.digest not in self._parts]
        for ref, (data, fetched) in zip(refs, self._fetch(refs), strict=True):
            self._take_in(ref, data, self._parts_above[ref])
            self.cost[self._parts[ref.digest]] += fetched

    def _take_in(self, ref: BlobRef, data: bytes, part: str) -> bytes:
        """Gives the blob's header."""
        blob = open_blob(ref, data)
        if part == "structure" and blob.header == NO_HEADER:
            part = "lookups" if isinstance(blob.pages[0].decoded().body, MapLeaf | MapFork) else "content"
        self._parts[ref.digest] = part
        self._pages.update((page.id, page) for page in blob.pages)
        if part == "sign":
            self._on_shelves.update(page.id for page in blob.pages)
        siblings = [link.blob for link in blob.links]
        for link in blob.links:
            self._parts_above[link.blob] = part
            self._whereabouts.update(dict.fromkeys(link.pages, _Whereabouts(link.blob, siblings)))
        return bytes(blob.header)


def _with_ids_alone(page: Page) -> Page:
    if not isinstance(page.body, MapLeaf):
        return page
    return page._replace(body=replace(page.body, payloads=tuple(document for document, _ in page.body.payloads)))


class SiteSnapshot(Snapshot):
    """All that one subject can open under one checkpoint. The anonymous reader has no `key`.

    `upcoming` are the documents that will be asked for in turn, so that their editions can be fetched together.
    """

    def __init__(
        self,
        blobs: BlobPages,
        keys: str,
        checkpoint: Signed[Checkpoint],
        key: Ed25519PrivateKey | None,
        upcoming: Sequence[str],
    ) -> None:
        assert isinstance(checkpoint.body, SiteCheckpoint)
        top = BlobRef(checkpoint.body.top, b"", limits.SITE_FILE_BYTES)
        self._first_page = blobs.open_tree(top, DirectoryHeader, "checkpoint").page
        super().__init__(blobs, keys, checkpoint.xml, self._first_page)
        self._blobs, self._key, self._upcoming = blobs, key, upcoming
        self._shelved: dict[str, tuple[str, ShelvedEdition | None]] = {}
        self._shelves: dict[str, tuple[str, ShelfPayload]] = {}  # the subject's, in order, by their keys

    def entry(self, key: str) -> tuple[str, DirectoryPayload | None]:
        return self._shelves[key]

    def _subscription(self, subject_key: str) -> SubjectHeader:
        proof, sealed = maps.prove(self._blobs.stored_pages, self._first_page, subject_key)
        start = f"<Trust>{self.keys}{self.checkpoint}{proof.xml}"
        if sealed is None:
            return SubjectHeader(CacheableLine(f"{start}</Trust>".encode()), None)
        box = open_box(sealed, self._key)
        configuration = load(SiteConfiguration, box.configuration).body
        for name, shelf_key in zip(configuration.shelves.split(), box.keys, strict=True):
            proof, lock = maps.prove(self._blobs.stored_pages, self._first_page, directory.shelf_key(name))
            shelf = self._blobs.open_tree(unlock(Lock(*lock), shelf_key), ShelfHeader, "sign")
            payload = ShelfPayload(shelf.page, salt=shelf.salt, root=shelf.root, listing=shelf.listing)
            self._shelves[directory.shelf_key(name)] = proof.xml, payload
        return SubjectHeader(CacheableLine(f"{start}{box.configuration}</Trust>".encode()), configuration)

    def _document(self, document_id: str) -> SignedDocument | None:
        if document_id not in self._shelved:
            following = self._upcoming[self._upcoming.index(document_id) :] if document_id in self._upcoming else ()
            found = {each: self._look_up(each) for each in (document_id, *following[:_EDITIONS_AHEAD])}
            self._blobs.open_trees([each.blob for _, each in found.values() if each and each.blob], "structure")
            self._shelved |= found
        shelves, shelved = self._shelved[document_id]
        if shelved is None:
            return None
        if shelved.blob is None:
            raise TransportError(f"this site does not carry {document_id!r}; ask a publisher, or tell the owner")
        edition = self._blobs.open_tree(shelved.blob, EditionHeader, "structure")
        line = f"<Document>{edition.sign}{shelves}</Document>".encode()
        return SignedDocument(document_id, load(SiteSign, edition.sign).body.policy, line, bytes(edition.head))

    def _look_up(self, document_id: str) -> tuple[str, ShelvedEdition | None]:
        """The proof of what each shelf holds under the id, and what the first of them to have it holds."""
        shelves, found = "", None
        for in_directory, shelf in self._shelves.values():
            on_shelf, payload = maps.prove(self._blobs.stored_pages, shelf.page, directory.shelved_key(document_id))
            start = f'<Shelf s="{shelf.salt}" root="{shelf.root}" listing="{shelf.listing}">'
            shelves, found = f"{shelves}{start}{in_directory}{on_shelf.xml}</Shelf>", found or payload
        return shelves, convert(found, ShelvedEdition) if found else None
