"""Turns one small part of a document into the item that a record page holds, and a ledger of what is in it."""

from collections.abc import Callable, Iterable, Sequence

from lxml import etree

from ...common.pages.items import Item, MarksTable, Steps
from ...common.proof.digests import identity
from ...common.proof.marks import ATTRIBUTE, COMMENT, ELEMENT, GROUP, INSTRUCTION, RUN, TEXT
from ...common.xml.attributes import attribute_items
from ...common.xml.escape import escape_text, escape_value
from ..policy.nodes import written_attribute_name, written_name
from . import names
from .marking import Leaf, Place
from .names import Scope
from .notes import SELF, Holder, Notes, UserNote, notes_by_slot

ITEMS_PER_GROUP = 16


class RecordBuilder:
    """`paths` lists the path node of each node met, and `values` what each adds to a value tree, or None.

    With `simple`, the record has no namespaces and no element with very many attributes.
    """

    def __init__(self, notes: Notes, table: MarksTable, simple: bool) -> None:
        self._notes, self._users, self._table, self._simple = notes.rules, notes.users, table, simple
        self._attributes_of = etree._Element.items if simple else attribute_items
        self.items: list[Item] = []
        self.paths: list[int] = []
        self.values: list[str | None] = []
        self._claimed: dict[int, list[UserNote]] = {}  # by the `id` of an item

    def finish(self) -> Item:
        return self.items[0] if len(self.items) == 1 else self._group(self.items)

    def add_nodes(self, items: list[Item], nodes: Iterable[etree._Element], parent: Place, scope: Scope) -> None:
        """Elements, comments and processing instructions, each with the text after it."""
        for node in nodes:
            tag, notes = node.tag, self._notes.get(node)
            if isinstance(tag, str):
                place = parent.child(tag, notes, False, parent.divides and bool(node.prefix))
                if place.uniform:
                    _add_run(items, place.marks, self._serialize(node, tag, place, scope))
                else:
                    items.append(self._element(node, tag, place, scope))
                after = place.tail
            else:
                by_slot, kind = notes_by_slot(notes), COMMENT if isinstance(node, etree._Comment) else INSTRUCTION
                self.add_leaf(items, kind, _markup(node), parent.leaf(by_slot.get(SELF, ())), node, SELF)
                after = parent.leaf(by_slot.get("tail", ()))
            if tail := node.tail:
                self.add_leaf(items, TEXT, escape_text(tail), after, node, "tail")

    def add_leaf(self, items: list[Item], kind: str, xml: str, leaf: Leaf, holder: Holder, slot: str) -> None:
        if leaf.alone:
            items.append((kind, leaf.marks, xml))
            self._claim(items[-1], holder, slot)
        else:
            _add_run(items, leaf.marks, xml)

    def add_attribute(self, items: list[Item], element: etree._Element, name: str, value: str, place: Place) -> None:
        (marks, alone, searchable), path = place.attribute(name)
        qualified, namespace = name, ""
        if name[0] == "{":
            qualified, namespace = written_attribute_name(element, name), names.namespace_of(name)
        items.append((ATTRIBUTE, marks, qualified, namespace, value, searchable))
        self.paths.append(path)
        self.values.append(value)
        if alone:
            self._claim(items[-1], element, "@" + name)

    def trails(self, item: Item, steps: Steps, to_parent: Callable[[], str]) -> list[tuple[int, str, str]]:
        """The rule, user and trail of each claim in the record."""
        trails: list[tuple[int, str, str]] = []
        left = len(self._claimed)
        pending = [(item, to_parent())] if left else []
        while left:
            item, above = pending.pop()
            if item[0] != GROUP:
                above = f"{above}:{identity(steps[id(item)][1])}"
            if claims := self._claimed.get(id(item)):
                left -= 1
                trails += [(rule, user, start + above) for _, rule, user, start in claims]
            if left and item[0] in (ELEMENT, GROUP):
                pending += [(child, above) for child in item[-1] if child[0] != RUN]
        return trails

    def _element(self, element: etree._Element, tag: str, place: Place, outer: Scope) -> Item:
        scope = outer if self._simple else element.nsmap
        self.paths.append(place.path)
        self.values.append(tag if place.nameless else None)
        items: list[Item] = []
        for name, value in self._attributes_of(element):
            self.add_attribute(items, element, name, value, place)
        if text := element.text:
            self.add_leaf(items, TEXT, escape_text(text), place.text, element, "text")
        if len(element):
            self.add_nodes(items, element[:], place, scope)
        else:
            self.paths.append(place.text_path())
            self.values.append(text or "")
        while len(items) > ITEMS_PER_GROUP:
            items = [self._group(items[i : i + ITEMS_PER_GROUP]) for i in range(0, len(items), ITEMS_PER_GROUP)]
        start = (tag, "", None, "") if self._simple else names.start_tag(element, scope, outer)
        item = (ELEMENT, place.marks, *start, items)
        self._claim(item, element, SELF)
        return item

    def _serialize(self, element: etree._Element, tag: str, place: Place, scope: Scope) -> str:
        """An element whose whole subtree bears its marks. Most of a document passes through here."""
        paths, values = self.paths, self.values
        paths.append(place.path)
        values.append(None)
        start = tag
        if not self._simple:
            outer, scope, tag = scope, element.nsmap, written_name(element)
            start = tag + names.all_declarations(scope, outer)
        for name, value in self._attributes_of(element):
            paths.append(place.attribute(name)[1])
            values.append(value)
            start += f' {written_attribute_name(element, name)}="{escape_value(value)}"'
        text = element.text
        if not len(element):
            paths.append(place.text_path())
            values.append(text or "")
            return f"<{start}>{escape_text(text)}</{tag}>" if text else f"<{start}/>"
        parts, children = [f"<{start}>", escape_text(text) if text else ""], place.children
        for child in element[:]:
            child_tag = child.tag
            if isinstance(child_tag, str):
                parts.append(
                    self._serialize(child, child_tag, children.get(child_tag) or place.child(child_tag, None), scope)
                )
            else:
                parts.append(_markup(child))
            if tail := child.tail:
                parts.append(escape_text(tail))
        parts.append(f"</{tag}>")
        return "".join(parts)

    def _claim(self, item: Item, holder: Holder, slot: str) -> None:
        if holder in self._users and (claims := [claim for claim in self._users[holder] if claim[0] == slot]):
            self._claimed[id(item)] = claims

    def _group(self, items: Sequence[Item]) -> Item:
        return GROUP, self._table.union([item[1] for item in items]), items


def _add_run(items: list[Item], marks: int, xml: str) -> None:
    if items and (last := items[-1])[1] == marks and last[0] == RUN:
        items[-1] = (RUN, marks, last[2] + xml)
    else:
        items.append((RUN, marks, xml))


def _markup(node: etree._Element) -> str:
    if isinstance(node, etree._ProcessingInstruction):
        return f"<?{node.target} {node.text}?>" if node.text else f"<?{node.target}?>"
    return f"<!--{node.text or ''}-->"
