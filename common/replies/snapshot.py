"""All that is published under one checkpoint, read a page at a time from wherever it is kept."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, Protocol

from ..errors import TransportError
from ..pages import maps
from ..pages.head import WholeStructure, unpack_head
from ..pages.items import MarksTable
from ..pages.page import Page
from ..pages.payloads import DirectoryPayload, SubjectPayload, directory_payload
from ..proof import directory
from ..proof.access import Viewer
from ..proof.demands import Demands
from ..proof.statements import Configuration, load
from ..proof.structure import PathNode
from ..protocol.messages import CacheableLine, ReadRequest
from .widening import visible_nodes

_SMALL_STRUCTURE_BYTES = 8192
_SMALL_SHARE = 0.25
_CACHED_SUBJECTS = 16384
_CACHED_DOCUMENTS = 256
_CACHED_STRUCTURES = 32

# Is told of work before it is done, in units of about one page, and may raise to stop it.
Spend = Callable[[int], None]


class StoredDocument(NamedTuple):
    sign: str  # the signed statement
    sign_digest: bytes
    policy: str
    head: bytes


class PageSource(Protocol):
    """Where one checkpoint's pages and documents are kept."""

    def pages(self, ids: Sequence[int], spend: Spend = ...) -> list[Page]: ...

    def document(self, document_id: str) -> StoredDocument | None: ...


@dataclass(frozen=True)
class SubjectHeader:
    line: CacheableLine  # the reply's `Trust`
    configuration: Configuration | None


class SignedDocument:
    """One document, ready to cut. `line` is the reply's `Document`."""

    def __init__(self, document_id: str, policy: str, line: bytes, head: bytes) -> None:
        self.id, self.policy, self.line, self.head = document_id, policy, CacheableLine(line), unpack_head(head)
        self.table = MarksTable(self.head.marks)

    @cached_property
    def structure(self) -> WholeStructure:
        return WholeStructure(self.head)

    @cached_property
    def visible_nodes(self) -> Callable[[Viewer], dict[PathNode, int]]:
        return lru_cache(_CACHED_STRUCTURES)(partial(visible_nodes, self.structure.top))

    def structure_line(self, viewer: Viewer, demands: Demands, request: ReadRequest) -> CacheableLine:
        """All that the subject may see, which serves its later queries too, unless this one needs far less."""
        if request.batch and not request.names:  # nothing of a batch is kept for later
            return CacheableLine(self.structure.xml(viewer, demands.opened).encode())
        whole, names = self._visible_structure(viewer)
        if len(whole) < _SMALL_STRUCTURE_BYTES or whole.digest in request.have or not names.issuperset(request.names):
            return whole
        touched = CacheableLine(self.structure.xml(viewer, demands.opened).encode())
        return touched if request.batch or len(touched) < len(whole) * _SMALL_SHARE else whole

    @cached_property
    def _visible_structure(self) -> Callable[[Viewer], tuple[CacheableLine, set[str]]]:
        return lru_cache(_CACHED_STRUCTURES)(partial(_line_and_names, self.structure))


def _line_and_names(structure: WholeStructure, viewer: Viewer) -> tuple[CacheableLine, set[str]]:
    xml = structure.xml(viewer)
    return CacheableLine(xml.encode()), set(re.findall(r'<Path n="([^"]*)"', xml))


class ReadAhead(NamedTuple):
    """Documents and pages that one batch is about to need. They take no place in a cache, which they would flush."""

    documents: Mapping[str, SignedDocument]
    pages: Mapping[int, Page]


NOTHING_AHEAD = ReadAhead({}, {})


class Snapshot:
    """`keys` and `checkpoint` are XML. What is read from `source` is kept, since it never changes."""

    def __init__(self, source: PageSource, keys: str, checkpoint: str, directory_page: int) -> None:
        self.source, self.keys, self.checkpoint = source, keys, checkpoint
        self._directory_page = directory_page
        self.subscription = lru_cache(_CACHED_SUBJECTS)(self._subscription)
        self.document = lru_cache(_CACHED_DOCUMENTS)(self._document)

    def entry(self, key: str) -> tuple[str, DirectoryPayload | None]:
        """The proof of what the directory holds under a key, and its payload."""
        proof, payload = maps.prove(self.source.pages, self._directory_page, key)
        return proof.xml, directory_payload(payload) if payload else None

    def read_ahead(self, document_ids: Sequence[str]) -> ReadAhead:
        """Whatever of these documents is cheaper to read all together. By default that is nothing."""
        return NOTHING_AHEAD

    def _subscription(self, subject_key: str) -> SubjectHeader:
        proof, payload = self.entry(subject_key)
        xml = payload.configuration if isinstance(payload, SubjectPayload) else ""
        line = CacheableLine(f"<Trust>{self.keys}{self.checkpoint}{proof}{xml}</Trust>".encode())
        return SubjectHeader(line, load(Configuration, xml).body if xml else None)

    def _document(self, document_id: str) -> SignedDocument | None:
        stored = self.source.document(document_id)
        return stored and self._with_proof(document_id, stored)

    def _with_proof(self, document_id: str, stored: StoredDocument) -> SignedDocument:
        proof, payload = self.entry(directory.sign_key(stored.sign_digest))
        if payload is None:
            raise TransportError("this publisher's copy of the document is out of date")
        line = f"<Document>{stored.sign}{proof}</Document>".encode()
        return SignedDocument(document_id, stored.policy, line, stored.head)
