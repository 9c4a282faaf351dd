"""What a publisher serves under one checkpoint, read from its store a page at a time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from ..common.errors import TransportError
from ..common.messages import ReadRequest, line_digest
from ..common.pages import maps
from ..common.pages.head import WholeStructure, unpack_head
from ..common.pages.items import MarksTable
from ..common.pages.page import Page, Record, decode_body
from ..common.proof import directory
from ..common.proof.access import Viewer
from ..common.proof.demands import Demands
from ..common.proof.statements import Configuration, load
from ..common.store.database import Database, in_batches
from . import schema

_BYTES_PER_UNIT = 8192
_SMALL_STRUCTURE_BYTES = 8192
_SMALL_SHARE = 0.25
_CACHED_PAGES = 8192
_CACHED_PAGE_BYTES = 4096
_CACHED_SUBJECTS = 16384
_CACHED_DOCUMENTS = 256
_CACHED_STRUCTURES = 32


class Superseded(Exception):
    """A newer checkpoint has replaced what a reply was being built from."""


class Pages:
    """A page never changes, so those that lead to records are kept in memory."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._cached: dict[int, Page] = {}

    def read(self, ids: Sequence[int], spend: Callable[[int], None] = lambda _units: None) -> list[Page]:
        spend(len(ids))
        found = {page_id: page for page_id in ids if (page := self._cached.get(page_id))}
        for missing in in_batches([page_id for page_id in ids if page_id not in found]):
            statement = (
                f"SELECT id, body, child_digests FROM {schema.pages.name} WHERE id IN ({', '.join('?' * len(missing))})"
            )
            for page_id, body, child_digests in self._database.quick(statement, missing):
                spend(len(body) // _BYTES_PER_UNIT)
                page = found[page_id] = Page(decode_body(body), child_digests)
                if len(body) <= _CACHED_PAGE_BYTES and not isinstance(page.body, Record):
                    if len(self._cached) >= _CACHED_PAGES:
                        self._cached = {}
                    self._cached[page_id] = page
        try:
            return [found[page_id] for page_id in ids]
        except KeyError:
            raise Superseded from None


@dataclass(frozen=True)
class Subscription:
    line: bytes  # the reply's `Trust`
    configuration: Configuration | None


class Document:
    def __init__(self, document_id: str, policy: str, line: bytes, head: bytes) -> None:
        self.id, self.policy, self.line, self.head = document_id, policy, line, unpack_head(head)
        self.table = MarksTable(self.head.marks)
        self._visible = lru_cache(_CACHED_STRUCTURES)(self._visible_structure)

    @cached_property
    def structure(self) -> WholeStructure:
        return WholeStructure(self.head)

    def structure_line(self, viewer: Viewer, demands: Demands, request: ReadRequest) -> bytes:
        """All that the subject may see, which serves its later queries too, unless this one needs far less."""
        whole, digest, names = self._visible(viewer)
        if len(whole) < _SMALL_STRUCTURE_BYTES or digest in request.have or not names.issuperset(request.names):
            return whole
        touched = self.structure.xml(viewer, demands.opened).encode()
        return touched if len(touched) < len(whole) * _SMALL_SHARE else whole

    def _visible_structure(self, viewer: Viewer) -> tuple[bytes, str, set[str]]:
        xml = self.structure.xml(viewer)
        return xml.encode(), line_digest(xml.encode()), set(re.findall(r'<Path n="([^"]*)"', xml))


class Publication:
    def __init__(
        self, database: Database, pages: Pages, sequence: int, keys: str, checkpoint: str, directory_page: int
    ) -> None:
        self._database, self._directory_page = database, directory_page
        self.pages, self.sequence, self.keys, self.checkpoint = pages, sequence, keys, checkpoint
        self.subscription = lru_cache(_CACHED_SUBJECTS)(self._subscription)
        self.document = lru_cache(_CACHED_DOCUMENTS)(self._document)

    def entry(self, key: str) -> tuple[str, Any]:
        """The proof of an entry in the directory, and its payload or None."""
        proof, payload = maps.prove(self.pages.read, self._directory_page, key)
        return proof.xml, payload

    def _subscription(self, subject_key: str) -> Subscription:
        proof, payload = self.entry(subject_key)
        xml = payload[2] if payload and payload[1] == directory.SUBJECT else ""
        line = f"<Trust>{self.keys}{self.checkpoint}{proof}{xml}</Trust>".encode()
        return Subscription(line, load(Configuration, xml).body if xml else None)

    def _document(self, document_id: str) -> Document | None:
        ((sequence, xml, digest, policy, head),) = self._database.quick(
            "SELECT sequence, sign, sign_digest, policy, head "
            f"FROM {schema.state.name} LEFT JOIN {schema.documents.name} ON id = ?",
            [document_id],
        )
        if sequence != self.sequence:
            raise Superseded
        if xml is None:
            return None
        proof, payload = self.entry(directory.sign_key(digest))
        if payload is None:
            raise TransportError("this publisher's copy of the document is out of date")
        return Document(document_id, policy, f"<Document>{xml}{proof}</Document>".encode(), head)
