"""All that is published under one checkpoint, read a page at a time from wherever it is kept."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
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
from ..protocol.messages import ReadRequest, line_digest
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
    line: bytes  # the reply's `Trust`
    configuration: Configuration | None


class SignedDocument:
    """One document, ready to cut. `line` is the reply's `Document`."""

    def __init__(self, document_id: str, policy: str, line: bytes, head: bytes) -> None:
        self.id, self.policy, self.line, self.head = document_id, policy, line, unpack_head(head)
        self.table = MarksTable(self.head.marks)
        self._visible = lru_cache(_CACHED_STRUCTURES)(self._visible_structure)
        self.visible_nodes = lru_cache(_CACHED_STRUCTURES)(lambda viewer: visible_nodes(self.structure.top, viewer))

    @cached_property
    def structure(self) -> WholeStructure:
        return WholeStructure(self.head)

    def structure_line(self, viewer: Viewer, demands: Demands, request: ReadRequest) -> bytes:
        """All that the subject may see, which serves its later queries too, unless this one needs far less."""
        if request.batch and not request.names:  # nothing of a batch is kept for later
            return self.structure.xml(viewer, demands.opened).encode()
        whole, digest, names = self._visible(viewer)
        if len(whole) < _SMALL_STRUCTURE_BYTES or digest in request.have or not names.issuperset(request.names):
            return whole
        touched = self.structure.xml(viewer, demands.opened).encode()
        return touched if request.batch or len(touched) < len(whole) * _SMALL_SHARE else whole

    def _visible_structure(self, viewer: Viewer) -> tuple[bytes, str, set[str]]:
        xml = self.structure.xml(viewer)
        return xml.encode(), line_digest(xml.encode()), set(re.findall(r'<Path n="([^"]*)"', xml))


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

    def _subscription(self, subject_key: str) -> SubjectHeader:
        proof, payload = self.entry(subject_key)
        xml = payload.configuration if isinstance(payload, SubjectPayload) else ""
        line = f"<Trust>{self.keys}{self.checkpoint}{proof}{xml}</Trust>".encode()
        return SubjectHeader(line, load(Configuration, xml).body if xml else None)

    def _document(self, document_id: str) -> SignedDocument | None:
        if (stored := self.source.document(document_id)) is None:
            return None
        proof, payload = self.entry(directory.sign_key(stored.sign_digest))
        if payload is None:
            raise TransportError("this publisher's copy of the document is out of date")
        line = f"<Document>{stored.sign}{proof}</Document>".encode()
        return SignedDocument(document_id, stored.policy, line, stored.head)
