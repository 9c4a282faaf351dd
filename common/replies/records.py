"""Takes records apart into shapes and texts. What depends on the shape alone is then worked out once for each shape."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from ..pages.items import AttributeItem, ElementItem, GroupItem, Item, LeafItem, MarksTable, RunItem
from ..pages.page import Record
from ..proof.access import Viewer
from ..proof.marks import Sight
from ..proof.shapes import weight_of


@dataclass(eq=False)
class RecordShape:
    model: Item  # the first record that had it
    is_readable: bool  # all through, by the subject's static sight
    weight: int
    may_be_given: bool  # in a reply: it is a group or an element, and has a leaf
    records: int = 0  # how many have been found to have it


class SeededRecord(msgspec.Struct, gc=False):
    """A record that is wanted and readable all through, and so goes out under its seed."""

    seed: bytes
    shape: RecordShape
    texts: str  # of its leaves, joined by NUL. Its items would take several times the memory
    is_on_trail: bool = False  # if so it is never a like, whose nodes have no identities


class RecordShapes:
    """For one subject and one document."""

    def __init__(self, table: MarksTable, viewer: Viewer) -> None:
        self._table, self._viewer = table, viewer
        self._known: dict[tuple[object, ...], RecordShape] = {}

    def seeded(self, record: Record) -> SeededRecord | None:
        """None unless the subject may read all of it."""
        fields: list[object] = []
        texts: list[str] = []
        _take_apart((record.item,), fields, texts)
        if (shape := self._known.get(key := tuple(fields))) is None:
            shape = self._known[key] = self._shape_of(record.item, bool(texts))
        shape.records += 1
        return SeededRecord(record.seed, shape, "\0".join(texts)) if shape.is_readable else None

    def _shape_of(self, top: Item, has_leaves: bool) -> RecordShape:
        items, is_readable, weight = [top], True, 0
        for item in items:
            if type(item) is not GroupItem and self._viewer.sight(self._table.marks[item.marks]) != Sight.READ:
                is_readable = False
            if type(item) is ElementItem:
                weight += weight_of(item.name, item.namespace, item.default_namespace, item.declarations)
            else:
                weight += weight_of(item.name, item.namespace) if type(item) is AttributeItem else weight_of()
            if type(item) is GroupItem or type(item) is ElementItem:
                items += item.items
        return RecordShape(top, is_readable, weight, has_leaves and len(items) > 1)


def _take_apart(items: Sequence[Item], fields: list[object], texts: list[str]) -> None:
    """Two records get the same `fields` only if they have the same shape. A run, the commonest, has just its marks."""
    for item in items:
        if type(item) is RunItem:
            fields.append(item.marks)
            texts.append(item.xml)
        elif type(item) is AttributeItem:
            fields += "a", item.marks, item.name, item.namespace
            texts.append(item.value)
        elif type(item) is ElementItem:
            fields += "e", item.marks, item.name, item.namespace, item.default_namespace, item.declarations
            _take_apart(item.items, fields, texts)
            fields.append(None)
        elif type(item) is GroupItem:
            fields += "g", item.marks
            _take_apart(item.items, fields, texts)
            fields.append(None)
        else:
            assert isinstance(item, LeafItem)
            fields += item.kind, item.marks
            texts.append(item.xml)
