"""Turns one small part of a document into the item that a record page holds, and a ledger of what is in it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lxml import etree

from ...common.pages.items import (
    AttributeItem,
    CommentItem,
    ElementItem,
    GroupItem,
    InstructionItem,
    Item,
    RunItem,
    StartTag,
    TextItem,
)
from ...common.xml.attributes import attribute_items
from ...common.xml.escape import escape_text, escape_value
from ..policy.nodes import written_attribute_name, written_name
from . import names
from .marking import LeafMarking, Marker, Marking
from .names import Scope
from .notes import SELF, Holder, Notes, UserNote, notes_by_slot
from .outline import LargeUnit, LeafRecord, RecordUnit

ITEMS_PER_GROUP = 16
_SIMPLE_BYTES = 4096

_LeafKind = type[TextItem | CommentItem | InstructionItem]


# Leads from a record's item down to another: the place of each item on the way among those of its parent.
Route = tuple[int, ...]


class BuiltRecords(NamedTuple):
    """Records of one shape. The last three fields have an entry for each."""

    paths: tuple[int, ...]  # the path node of each node
    routes: Sequence[Route]  # to the item that each user note is on
    items: Sequence[Item]
    values: Sequence[Sequence[str | None]]  # what each node adds to a value tree, or None
    user_notes: Sequence[Sequence[UserNote]]


def build_record(node: etree._Element, xml: bytes, parent: LargeUnit, notes: Notes, marker: Marker) -> BuiltRecords:
    """For a node with the text after it. `xml` is their text."""
    builder = _RecordBuilder(notes, marker, len(xml) < _SIMPLE_BYTES and b"xmlns" not in xml and b"<xml:" not in xml)
    builder.add_nodes(builder.items, [node], parent.marking, parent.scope)
    return builder.finish()


def build_leaf(unit: RecordUnit, leaf: LeafRecord, parent: LargeUnit, notes: Notes, marker: Marker) -> BuiltRecords:
    builder, slot = _RecordBuilder(notes, marker, False), unit.address.slot
    if slot.startswith("@"):
        builder.add_attribute(builder.items, unit.holder, slot[1:], leaf.value, parent.marking)
    else:
        marking = parent.marking.leaf(leaf.notes)
        builder.add_leaf(builder.items, TextItem, escape_text(leaf.value), marking, unit.holder, slot)
    return builder.finish()


class _RecordBuilder:
    """With `simple`, the record has no namespaces and no element with very many attributes."""

    def __init__(self, notes: Notes, marker: Marker, simple: bool) -> None:
        self._notes, self._users, self._marker, self._simple = notes.rules, notes.users, marker, simple
        self._attributes_of = etree._Element.items if simple else attribute_items
        self.items: list[Item] = []
        self.paths: list[int] = []
        self.values: list[str | None] = []
        self._user_notes: dict[int, list[UserNote]] = {}  # by the `id` of an item

    def finish(self) -> BuiltRecords:
        top = self.items[0] if len(self.items) == 1 else self._group(self.items)
        routes, user_notes = [], []
        pending: list[tuple[Item, Route]] = [(top, ())]
        while self._user_notes:
            item, route = pending.pop()
            for note in self._user_notes.pop(id(item), ()):
                routes.append(route)
                user_notes.append(note)
            if self._user_notes and (type(item) is ElementItem or type(item) is GroupItem):
                pending += [(child, (*route, place)) for place, child in enumerate(item.items)]
        return BuiltRecords(tuple(self.paths), routes, [top], [self.values], [user_notes])

    def add_nodes(self, items: list[Item], nodes: Iterable[etree._Element], parent: Marking, scope: Scope) -> None:
        """Elements, comments and processing instructions, each with the text after it."""
        for node in nodes:
            tag, notes = node.tag, self._notes.get(node)
            if isinstance(tag, str):
                marking = parent.child(tag, notes, False, parent.breaks_runs and bool(node.prefix))
                if marking.uniform:
                    _add_run(items, marking.marks, self._serialize(node, tag, marking, scope))
                else:
                    items.append(self._element(node, tag, marking, scope))
                after = marking.tail
            else:
                by_slot, kind = (
                    notes_by_slot(notes),
                    CommentItem if isinstance(node, etree._Comment) else InstructionItem,
                )
                self.add_leaf(items, kind, _markup(node), parent.leaf(by_slot.get(SELF, ())), node, SELF)
                after = parent.leaf(by_slot.get("tail", ()))
            if tail := node.tail:
                self.add_leaf(items, TextItem, escape_text(tail), after, node, "tail")

    def add_leaf(
        self, items: list[Item], kind: _LeafKind, xml: str, leaf: LeafMarking, holder: Holder, slot: str
    ) -> None:
        if leaf.alone:
            items.append(kind(leaf.marks, xml))
            self._attach_user_notes(items[-1], holder, slot)
        else:
            _add_run(items, leaf.marks, xml)

    def add_attribute(
        self, items: list[Item], element: etree._Element, name: str, value: str, marking: Marking
    ) -> None:
        (marks, alone, searchable), path = marking.attribute(name)
        qualified, namespace = name, ""
        if name[0] == "{":
            qualified, namespace = written_attribute_name(element, name), names.namespace_of(name)
        items.append(AttributeItem(marks, qualified, namespace, value, searchable))
        self.paths.append(path)
        self.values.append(value)
        if alone:
            self._attach_user_notes(items[-1], element, "@" + name)

    def _element(self, element: etree._Element, tag: str, marking: Marking, outer: Scope) -> Item:
        scope = outer if self._simple else element.nsmap
        self.paths.append(marking.path)
        self.values.append(tag if marking.nameless else None)
        items: list[Item] = []
        for name, value in self._attributes_of(element):
            self.add_attribute(items, element, name, value, marking)
        if text := element.text:
            self.add_leaf(items, TextItem, escape_text(text), marking.text, element, "text")
        if len(element):
            self.add_nodes(items, element[:], marking, scope)
        else:
            self.paths.append(marking.text_path())
            self.values.append(text or "")
        while len(items) > ITEMS_PER_GROUP:
            items = [self._group(items[i : i + ITEMS_PER_GROUP]) for i in range(0, len(items), ITEMS_PER_GROUP)]
        start = StartTag(tag, "", None, "") if self._simple else names.start_tag(element, scope, outer)
        item = ElementItem(marking.marks, *start, items)
        self._attach_user_notes(item, element, SELF)
        return item

    def _serialize(self, element: etree._Element, tag: str, marking: Marking, scope: Scope) -> str:
        """An element whose whole subtree bears its marks. Most of a document passes through here."""
        paths, values = self.paths, self.values
        paths.append(marking.path)
        values.append(None)
        start = tag
        if not self._simple:
            outer, scope, tag = scope, element.nsmap, written_name(element)
            start = tag + names.all_declarations(scope, outer)
        for name, value in self._attributes_of(element):
            _, path = marking.attribute(name)
            paths.append(path)
            values.append(value)
            start += f' {written_attribute_name(element, name)}="{escape_value(value)}"'
        text = element.text
        if not len(element):
            paths.append(marking.text_path())
            values.append(text or "")
            return f"<{start}>{escape_text(text)}</{tag}>" if text else f"<{start}/>"
        parts, children = [f"<{start}>", escape_text(text) if text else ""], marking.children
        for child in element[:]:
            child_tag = child.tag
            if isinstance(child_tag, str):
                parts.append(
                    self._serialize(child, child_tag, children.get(child_tag) or marking.child(child_tag, None), scope)
                )
            else:
                parts.append(_markup(child))
            if tail := child.tail:
                parts.append(escape_text(tail))
        parts.append(f"</{tag}>")
        return "".join(parts)

    def _attach_user_notes(self, item: Item, holder: Holder, slot: str) -> None:
        if holder in self._users and (user_notes := [note for note in self._users[holder] if note.slot == slot]):
            self._user_notes[id(item)] = user_notes

    def _group(self, items: Sequence[Item]) -> Item:
        return GroupItem(self._marker.union([item.marks for item in items]), items)


def _add_run(items: list[Item], marks: int, xml: str) -> None:
    if items and type(last := items[-1]) is RunItem and last.marks == marks:
        items[-1] = RunItem(marks, last.xml + xml)
    else:
        items.append(RunItem(marks, xml))


def _markup(node: etree._Element) -> str:
    if isinstance(node, etree._ProcessingInstruction):
        return f"<?{node.target} {node.text}?>" if node.text else f"<?{node.target}?>"
    return f"<!--{node.text or ''}-->"
