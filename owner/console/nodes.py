"""A source document's nodes as rows of a tree, and how each fares with a subject."""

from collections.abc import Sequence

from lxml import etree

from ...common.errors import InputError
from ...common.proof.marks import Sight
from ..policy.access import Access
from ..policy.explain import outcome
from ..policy.model import XML_SPACE
from ..policy.nodes import (
    Node,
    ancestors_of,
    attribute_name,
    children_of,
    holder_of,
    is_attribute,
    is_element,
    is_text,
    parent_of,
    value_of,
    written_attribute_name,
    written_name,
)
from .forms import Json, whole_number

_VALUE_CHARACTERS = 300
_GLIMPSES = 3


class Outline:
    """The tree without the white space between elements. An address, such as `0.3.1`, gives places from the top.

    With `differing`, it shows only the nodes on which those subjects differ, and the way to them.
    """

    def __init__(self, tree: etree._ElementTree, differing: Sequence[Access] = ()) -> None:
        self._tree, self._differing = tree, differing
        self._differs: dict[Node, bool] = {}
        self._places: dict[Node, dict[Node, int]] = {}

    def children(self, node: Node) -> list[Node]:
        return list(self._places_in(node))

    def shown_in(self, node: Node) -> list[Node]:
        return list(filter(self.shows, self.children(node)))

    def shows(self, node: Node) -> bool:
        if not self._differing:
            return True
        if node not in self._differs:
            outcomes = {outcome(access, node) for access in self._differing}
            is_plain = outcomes == {"hidden"} or all(access.reads_all_of(node) for access in self._differing)
            beneath = () if is_plain else filter(has_row, children_of(node, self._tree))
            self._differs[node] = len(outcomes) > 1 or any(map(self.shows, beneath))
        return self._differs[node]

    def at(self, address: str) -> Node:
        node: Node = None
        for place in map(whole_number, address.split(".") if address else ()):
            children = self.children(node)
            if place >= len(children):
                raise InputError("the document has no such node")
            node = children[place]
        return node

    def row(self, node: Node, accesses: list[Access]) -> Json:
        """An element comes with a glimpse of its first attributes and text, by which to tell it while it is folded."""
        children = self.shown_in(node)
        line: list[Node] = [node, *ancestors_of(node)]
        leaves = [child for child in self.children(node)[:_GLIMPSES] if isinstance(child, tuple)]
        return {
            **_label(node),
            "address": ".".join(str(self._places_in(parent_of(each))[each]) for each in reversed(line)),
            "children": len(children),
            "branches": any(map(is_element, children)),
            "outcomes": [outcome(access, node) for access in accesses],
            "partly": [_withholds_beneath(access, node) for access in accesses],
            "glimpse": [
                {**_label(leaf), "outcomes": [outcome(access, leaf) for access in accesses]} for leaf in leaves
            ],
        }

    def _places_in(self, node: Node) -> dict[Node, int]:
        if node not in self._places:
            shown = filter(has_row, children_of(node, self._tree))
            self._places[node] = {child: place for place, child in enumerate(shown)}
        return self._places[node]


def has_row(node: Node) -> bool:
    return node is not None and not (is_text(node) and not value_of(node).strip(XML_SPACE))


def _label(node: Node) -> Json:
    if is_element(node):
        return {"kind": "element", "name": written_name(node), "value": ""}
    if is_attribute(node):
        kind, name = "attribute", written_attribute_name(holder_of(node), attribute_name(node))
    elif isinstance(node, etree._ProcessingInstruction):
        kind, name = "instruction", node.target
    else:
        kind, name = "text" if is_text(node) else "comment", ""
    value = value_of(node).strip(XML_SPACE)
    return {"kind": kind, "name": name, "value": value[:_VALUE_CHARACTERS] + "…" * (len(value) > _VALUE_CHARACTERS)}


def _withholds_beneath(access: Access, node: Node) -> bool:
    """Whether a node shows, and some row beneath it is hidden or restricted. It stops at the first."""
    pending = [node] if access.sight(node) else []
    while pending:
        current = pending.pop()
        if not has_row(current) or access.reads_all_of(current):
            continue
        if current is not node and access.own_sight(current) != Sight.READ:
            return True
        pending += children_of(current, access.tree)
    return False
