"""Cuts a document into units: large elements, and the records beneath them.

The cuts depend on how many nodes there are, never on their names or values, which the shape of a proof would betray.
"""

from collections.abc import Mapping, Sequence
from hashlib import sha256
from itertools import islice
from typing import NamedTuple

from lxml import etree

from ...common.pages.items import StartTag
from ...common.pages.packing import pack
from ...common.system.cores import each_in_parallel
from ...common.xml.attributes import attribute_items
from ..policy.nodes import children_of, written_attribute_name
from . import names
from .marking import Marker, Marking
from .names import Scope
from .notes import SELF, Holder, Note, Notes, UserNote, notes_by_slot

RECORD_NODES = 32  # an element with more elements, comments and instructions than this in its subtree is large
_UNITS_PER_TASK = 2000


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
    inheritance: bytes  # all that decides its children's marks and path nodes, but for their own notes


class LeafRecord(NamedTuple):
    """A text or an attribute of a large element."""

    value: str
    notes: tuple[Note, ...]
    fingerprint: bytes


class RecordUnit(NamedTuple):
    """A record: at the slot SELF a node with the text after it, or else the text or attribute in its slot."""

    parent: int
    address: Address
    holder: etree._Element
    # For each of its elements, comments and processing instructions in turn.
    notes: tuple[tuple[Note, ...] | None, ...] = ()
    user_notes: tuple[list[UserNote] | None, ...] = ()
    leaf: LeafRecord | None = None

    @property
    def last_address(self) -> Address:
        return self.address if self.leaf else Address(self.address.node + len(self.notes) - 1, _LAST_SLOT)


Unit = LargeUnit | RecordUnit


def xml_of(record: RecordUnit) -> bytes:
    return etree.tostring(record.holder, encoding="utf-8")


def record_fingerprint(record: RecordUnit, xml: bytes, parent: LargeUnit) -> bytes:
    return _fingerprint(parent.inheritance, pack((record.notes, record.user_notes)) + xml)


def fingerprints(units: Sequence[Unit]) -> list[bytes]:
    """Two units with one fingerprint, under parents with one fingerprint, give the same items."""

    def of(unit: Unit) -> bytes:
        if isinstance(unit, LargeUnit):
            return unit.fingerprint
        parent = units[unit.parent]
        assert isinstance(parent, LargeUnit)
        return unit.leaf.fingerprint if unit.leaf else record_fingerprint(unit, xml_of(unit), parent)

    return list(each_in_parallel(of, units, _UNITS_PER_TASK))


def outline(
    tree: etree._ElementTree, notes: Notes, marker: Marker, omitted: Mapping[Holder, int] | None = None
) -> list[Unit]:
    """In document order.

    For an excerpt, `omitted` has each large element that is not there whole, and how many child elements it lacks.
    """
    cutter = _Cutter(notes, marker, omitted or {})
    marking = marker.document(notes.rules.get(None, ()))
    top = LargeUnit(-1, b"", Address(-1, LARGE), None, marking, {}, None, cutter.inheritance(marking))
    cutter.add_large(top, [node for node in children_of(None, tree) if isinstance(node, etree._Element)], sole=True)
    return cutter.units


class _Cutter:
    def __init__(self, notes: Notes, marker: Marker, omitted: Mapping[Holder, int]) -> None:
        self._omitted = omitted
        self._notes, self._users, self._paths = notes.rules, notes.users, marker.paths
        self._settings = (marker.is_nearest, sorted(marker.base.searchable))
        self._count = 0  # of the nodes passed
        self.units: list[Unit] = []

    def inheritance(self, marking: Marking) -> bytes:
        return pack((self._settings, marking.inheritance))

    def add_large(self, unit: LargeUnit, children: list[etree._Element], sole: bool) -> None:
        index, inheritance = len(self.units), unit.inheritance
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
                notes, user_notes = tuple(map(self._notes.get, nodes)), tuple(map(self._users.get, nodes))
                self.units.append(RecordUnit(index, Address(self._count, SELF), child, notes, user_notes))
                self._count += len(nodes)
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
        address, self._count = Address(self._count, LARGE), self._count + 1
        return LargeUnit(parent_index, fingerprint, address, element, marking, scope, start, self.inheritance(marking))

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
                self.units.append(RecordUnit(parent, address, of.holder, leaf=LeafRecord(value, notes, fingerprint)))


def _fingerprint(inheritance: bytes, content: bytes) -> bytes:
    return sha256(inheritance + content).digest()
