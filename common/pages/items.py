"""The items that a record is made of, and their digests. An item's `marks` is an index into a `MarksTable`."""

from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple

from ..proof import digests
from ..proof.digests import (
    attribute_name_digest,
    body_digest,
    element_label,
    group_digest,
    label_digest,
    node_digest,
    run_digest,
)
from ..proof.marks import ATTRIBUTE, COMMENT, ELEMENT, GROUP, INSTRUCTION, RUN, TEXT, Marks
from ..xml.escape import expanded_name
from ..xml.wire import encode
from .packing import Packed


class RunItem(Packed, tag=RUN):
    """Siblings whose subtrees all bear the same marks, as XML."""

    kind: ClassVar[str] = RUN
    marks: int
    xml: str


class LeafItem(Packed):
    """A text, comment or processing instruction that cannot go in a run, as XML."""

    kind: ClassVar[str]
    marks: int
    xml: str


class TextItem(LeafItem, tag=TEXT):
    kind: ClassVar[str] = TEXT


class CommentItem(LeafItem, tag=COMMENT):
    kind: ClassVar[str] = COMMENT


class InstructionItem(LeafItem, tag=INSTRUCTION):
    kind: ClassVar[str] = INSTRUCTION


class AttributeItem(Packed, tag=ATTRIBUTE):
    kind: ClassVar[str] = ATTRIBUTE
    marks: int
    name: str  # qualified
    namespace: str
    value: str
    searchable: bool


class StartTag(NamedTuple):
    name: str  # qualified
    namespace: str
    default_namespace: str | None  # given only where a prefixed element changes it
    declarations: str  # of prefixes, as they are written


class ElementItem(Packed, tag=ELEMENT):
    """Its fields between `marks` and `items` are those of a `StartTag`."""

    kind: ClassVar[str] = ELEMENT
    marks: int
    name: str
    namespace: str
    default_namespace: str | None
    declarations: str
    items: "Sequence[Item]"


class GroupItem(Packed, tag=GROUP):
    """Neighbouring items under one digest, so that one stub can stand for them all."""

    kind: ClassVar[str] = GROUP
    marks: int
    items: "Sequence[Item]"


Item = RunItem | TextItem | CommentItem | InstructionItem | AttributeItem | ElementItem | GroupItem


class MarksTable:
    """The distinct marks in a document. It only grows, so that pages stay good from version to version."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self.marks = [Marks(text) for text in texts]
        self.digests = [digests.marks_digest(marks) for marks in self.marks]
        self._indexes = {marks: index for index, marks in enumerate(self.marks)}

    def index(self, marks: Marks) -> int:
        if marks not in self._indexes:
            self._indexes[marks] = len(self.marks)
            self.marks.append(marks)
            self.digests.append(digests.marks_digest(marks))
        return self._indexes[marks]


class Hashes(NamedTuple):
    """The steps to one item's digest. A run or a group uses one of its salts, and has neither label nor body."""

    salts: bytes
    label: bytes
    body: bytes
    digest: bytes


# The fields of `Hashes`, under the `id` of each item. Signing makes millions, and a plain tuple costs least.
HashesByItem = dict[int, tuple[bytes, bytes, bytes, bytes]]


def record_digest(item: Item, seed: bytes, table: MarksTable, hashes: HashesByItem | None = None) -> bytes:
    """Also fills in `hashes`, if given."""
    return _pairs([item], digests.salts(seed), table.digests, {} if hashes is None else hashes)[32:]


def _pairs(items: Iterable[Item], salts: Iterator[bytes], marks: list[bytes], hashes: HashesByItem) -> bytes:
    pairs = b""
    for item in items:
        both = next(salts)
        salt, label, body = both[:16], b"", b""
        if type(item) is RunItem:
            digest = run_digest(salt, item.xml)
        elif type(item) is GroupItem:
            digest = group_digest(salt, _pairs(item.items, salts, marks, hashes))
        else:
            if type(item) is ElementItem:
                label = element_label(salt, item.name, item.namespace, item.default_namespace)
                body = body_digest(both[16:], ELEMENT, item.declarations, _pairs(item.items, salts, marks, hashes))
            elif type(item) is AttributeItem:
                name, namespace = item.name, item.namespace
                label = label_digest(salt, expanded_name(name, namespace) if namespace else name, item.value)
                shown = attribute_name_digest(name, namespace)
                body = body_digest(both[16:], ATTRIBUTE, shown + encode(salt) if item.searchable else shown)
            else:
                assert isinstance(item, LeafItem)
                label, body = label_digest(salt, item.xml), body_digest(both[16:], item.kind, "")
            digest = node_digest(label, body)
        hashes[id(item)] = both, label, body, digest
        pairs += marks[item.marks] + digest
    return pairs
