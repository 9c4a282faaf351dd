"""Answers a survey's questions from a document's pages, and writes the proof of each answer."""

import math
from typing import Any

from ..pages import maps
from ..pages.head import WholeStructure
from ..pages.page import PageReader, Position
from ..pages.payloads import IndexPayload
from ..pages.ranges import open_range
from ..proof.demands import Demand
from ..proof.digests import value_key
from ..proof.orders import INDEX_KEY, Index, Span
from ..proof.structure import PathNode
from ..xml.wire import encode


class TooManyError(Exception):
    """A range holds more nodes than it was worth looking for."""


class PageEvidence:
    """`proofs` gathers the XML of each proof that an answer rests on. `most` bounds the nodes in one range."""

    def __init__(self, structure: WholeStructure, read: PageReader) -> None:
        self._structure, self._read = structure, read
        self._lookups: dict[tuple[PathNode, str], tuple[str, Any]] = {}
        self._ranges: dict[tuple[int, Span], tuple[str, dict[str, list[Position]]]] = {}
        self._index_pages: dict[bytes, int] = {}  # by its root, of the last index that was asked for
        self.proofs: dict[str, None] = {}
        self.most = math.inf

    def count(self, path: PathNode, value: str) -> int:
        return len(self._payload(path, value_key(value)) or ())

    def index(self, path: PathNode) -> Index | None:
        if (stored := self._payload(path, INDEX_KEY)) is None:
            return None
        page, root, shared_depth, non_numbers = IndexPayload(*stored)
        self._index_pages[root] = page
        self.proofs[f'<Index root="{encode(root)}" shared="{shared_depth}" nan="{non_numbers}"/>'] = None
        return Index(root, shared_depth, non_numbers)

    def within(self, index: Index, span: Span) -> dict[str, int]:
        return {key: len(positions) for key, positions in self._postings(index, span).items()}

    def positions(self, demand: Demand) -> list[Position]:
        """The units that hold the nodes which meet a demand. None are listed for one with no value."""
        path, value = demand
        if isinstance(value, Span) and (index := self.index(path)):
            return [position for positions in self._postings(index, value).values() for position in positions]
        return list(self._payload(path, value_key(value)) or ()) if isinstance(value, str) else []

    def _payload(self, path: PathNode, key: str) -> Any:
        if (path, key) not in self._lookups:
            proof, payload = maps.prove(self._read, self._structure.rows[path].values_page, key)
            xml = f'<Lookup s="{encode(self._structure.values_salt(path))}" key="{key}">{proof.xml}</Lookup>'
            self._lookups[path, key] = xml, payload
        xml, payload = self._lookups[path, key]
        self.proofs[xml] = None
        return payload

    def _postings(self, index: Index, span: Span) -> dict[str, list[Position]]:
        # Two path nodes with the same values have the same root, and yet their nodes are in different places.
        page = self._index_pages[index.root]
        if (page, span) not in self._ranges:
            parts, postings, nodes = [], {}, 0
            for part in open_range(self._read, page, span):
                parts.append(part.xml)
                if part.postings:
                    postings.update(part.postings)
                    if (nodes := nodes + sum(map(len, part.postings.values()))) > self.most:
                        raise TooManyError
            start = f'<Range root="{encode(index.root)}" low="{span.low}" high="{span.high}">'
            self._ranges[page, span] = f"{start}{''.join(parts)}</Range>", postings
        xml, postings = self._ranges[page, span]
        self.proofs[xml] = None
        return postings
