"""Cuts a document into units: large elements, and the records beneath them.

The cuts depend on how many nodes there are, never on their names or values, which the shape of a proof would betray.
"""

from collections.abc import Mapping
from hashlib import sha256
from itertools import islice
from typing import NamedTuple

from lxml import etree

from ...common.pages.items import StartTag
from ...common.pages.packing import pack
from ...common.xml.attributes import attribute_items
from ..policy.nodes import children_of, written_attribute_name
from . import names
from .marking import Marker, Marking
from .names import Scope
from .notes import SELF, Holder, Note, Notes, notes_by_slot

RECORD_NODES = 32  # an element with more elements, comments and instructions than this in its subtree is large
_SIMPLE_BYTES = 4096


class Address(NamedTuple):
    """Where a unit is in the source, as a `Lineage` counts."""

    node: int
    slot: str


LARGE, _LAST_SLOT = "<", "~"


class LargeUnit(NamedTuple):
    """A large element, or the document node."""

    parent: int
    fingerprint: bytes
    address: Address
    holder: Holder
    marking: Marking
    scope: Scope
    start_tag: StartTag | None


class RecordUnit(NamedTuple):
    """A record: at the slot SELF a node with the text after it, or else the text or attribute in its slot."""

    parent: int
    fingerprint: bytes
    address: Address
    last_address: Address
    holder: etree._Element
    simple: bool = False
    value: str = ""
    notes: tuple[Note, ...] = ()


Unit = LargeUnit | RecordUnit


def outline(
    tree: etree._ElementTree, notes: Notes, marker: Marker, omitted: Mapping[Holder, int] | None = None
) -> list[Unit]:
    """In document order. Two units with one fingerprint, under parents with one fingerprint, give the same items.

    For an excerpt, `omitted` has each large element that is not there whole, and how many child elements it lacks.
    """
    cutter = _Cutter(notes, marker, omitted or {})
    top = LargeUnit(-1, b"", Address(-1, LARGE), None, marker.document(notes.rules.get(None, ())), {}, None)
    cutter.add_large(top, [node for node in children_of(None, tree) if isinstance(node, etree._Element)], sole=True)
    return cutter.units


class _Cutter:
    def __init__(self, notes: Notes, marker: Marker, omitted: Mapping[Holder, int]) -> None:
        self._omitted = omitted
        self._notes, self._users, self._paths = notes.rules, notes.users, marker.paths
        self._settings = (marker.base.conflicts == "nearest", sorted(marker.base.searchable))
        self._count = 0  # of the nodes passed
        self.units: list[Unit] = []

    def add_large(self, unit: LargeUnit, children: list[etree._Element], sole: bool) -> None:
        index, inheritance = len(self.units), pack((self._settings, unit.marking.inheritance))
        self.units.append(unit)
        if (element := unit.holder) is not None:
            leaves = [
                ("@" + name, value, written_attribute_name(element, name)) for name, value in attribute_items(element)
            ]
            self._add_leaves(index, inheritance, unit, [*leaves, ("text", element.text, "")])
        # Not "the only one of its name", or a writer could add a sibling to test a guess at a hidden name.
        sole = sole and sum(isinstance(child.tag, str) for child in children) + self._omitted.get(element, 0) == 1
        for child in children:
            nodes = list(islice(child.iter(), RECORD_NODES + 1))
            if len(nodes) <= RECORD_NODES and child not in self._omitted:
                self._add_record(index, inheritance, nodes)
                continue
            large = self._large(index, unit, child, sole)
            self.add_large(large, list(child), large.marking.path in self._paths.sole)
            self._add_leaves(index, inheritance, large, [("tail", child.tail, "")])

    def _large(self, parent_index: int, parent: LargeUnit, element: etree._Element, sole: bool) -> LargeUnit:
        inherits_withheld_namespace = parent.marking.breaks_runs and bool(element.prefix)
        marking, scope = (
            parent.marking.child(str(element.tag), self._notes.get(element), sole, inherits_withheld_namespace),
            element.nsmap,
        )
        start = names.start_tag(element, scope, parent.scope)
        fingerprint = _fingerprint(b"", pack((start, list(scope.items()), marking.path)))
        self._count += 1
        return LargeUnit(parent_index, fingerprint, Address(self._count - 1, LARGE), element, marking, scope, start)

    def _add_record(self, parent: int, inheritance: bytes, nodes: list[etree._Element]) -> None:
        xml = etree.tostring(nodes[0], encoding="utf-8")
        marked = pack((list(map(self._notes.get, nodes)), list(map(self._users.get, nodes))))
        simple = len(xml) < _SIMPLE_BYTES and b"xmlns" not in xml and b"<xml:" not in xml
        first, self._count = self._count, self._count + len(nodes)
        fingerprint = _fingerprint(inheritance, marked + xml)
        self.units.append(
            RecordUnit(
                parent, fingerprint, Address(first, SELF), Address(self._count - 1, _LAST_SLOT), nodes[0], simple
            )
        )

    def _add_leaves(
        self, parent: int, inheritance: bytes, of: LargeUnit, leaves: list[tuple[str, str | None, str]]
    ) -> None:
        """A large element's attributes and texts: each slot, its value if it has one, and the name as written."""
        assert of.holder is not None
        by_slot = notes_by_slot(self._notes.get(of.holder))
        for slot, value, name in leaves:
            if value is not None and (value or name):
                notes, address = by_slot.get(slot, ()), Address(of.address.node, slot)
                user_notes = [note for note in self._users.get(of.holder, ()) if note.slot == slot]
                attribute_marking = (
                    of.marking.attribute(slot[1:]) if name else None
                )  # also depends on its element's notes
                fingerprint = _fingerprint(inheritance, pack((name, value, notes, user_notes, attribute_marking)))
                self.units.append(RecordUnit(parent, fingerprint, address, address, of.holder, False, value, notes))


def _fingerprint(inheritance: bytes, content: bytes) -> bytes:
    return sha256(inheritance + content).digest()
