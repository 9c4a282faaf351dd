"""String values and axes for elementpath's nodes, in place of its own, which are wrong on mixed content."""

from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import Any

from elementpath.datatypes import UntypedAtomic
from elementpath.xpath_nodes import (
    AttributeNode,
    DocumentNode,
    ElementNode,
    EtreeDocumentNode,
    EtreeElementNode,
    NamespaceNode,
    TextNode,
)


def _string_value(node: Any) -> str:
    return "".join([below.value for below in node.iter_descendants() if isinstance(below, TextNode)])


_STRING_VALUES = {
    "__slots__": (),
    "string_value": property(_string_value),
    "compat_string_value": property(_string_value),
    "iter_typed_values": property(lambda node: iter([UntypedAtomic(_string_value(node))])),
}
_MENDED: dict[type, type] = {
    kind: type(kind.__name__, (kind,), dict(_STRING_VALUES)) for kind in (EtreeElementNode, EtreeDocumentNode)
}


def mend(top: Any) -> None:
    """Gives a tree's nodes their right string values. Other users of elementpath in the process are not affected."""
    for node in top.iter_descendants():
        node.__class__ = _MENDED.get(type(node), type(node))


def along(axis: str, node: Any) -> Iterator[Any]:
    """The nodes on an axis, in document order."""
    has_children = isinstance(node, ElementNode | DocumentNode)
    match axis:
        case "self":
            yield node
        case "child" if has_children:
            yield from node.children
        case "attribute" if isinstance(node, ElementNode):
            yield from node.attributes
        case "namespace" if isinstance(node, ElementNode):
            yield from (declared for declared in node.namespace_nodes if declared.value)
        case "descendant" if has_children:
            yield from node.iter_descendants(with_self=False)
        case "descendant-or-self":
            yield from node.iter_descendants() if has_children else (node,)
        case "parent" if node.parent is not None:
            yield node.parent
        case "ancestor":
            yield from _lineage(node)[:-1]
        case "ancestor-or-self":
            yield from _lineage(node)
        case "preceding-sibling" if _is_child(node):
            yield from takewhile(lambda sibling: sibling is not node, node.parent.children)
        case "following-sibling" if _is_child(node):
            yield from (sibling for sibling in node.parent.children if sibling.position > node.position)
        case "preceding":
            yield from _subtrees(_lineage(node), "preceding-sibling")
        case "following":
            if node.parent is not None and not _is_child(node):
                yield from along("descendant", node.parent)
            yield from _subtrees(reversed(_lineage(node)), "following-sibling")


def in_document_order(nodes: Iterable[Any]) -> list[Any]:
    """Without duplicates. Nodes of different trees stay together."""
    trees: dict[int, int] = {}

    def order(node: Any) -> tuple[int, int]:
        tree = getattr(node if node.parent is None else node.parent, "tree", None)
        return trees.setdefault(id(tree), len(trees)), node.position

    return sorted({id(node): node for node in nodes}.values(), key=order)


def _is_child(node: Any) -> bool:
    return node.parent is not None and not isinstance(node, AttributeNode | NamespaceNode)


def _lineage(node: Any) -> list[Any]:
    """From the top of the tree down to the node."""
    lineage = [node]
    while lineage[-1].parent is not None:
        lineage.append(lineage[-1].parent)
    return lineage[::-1]


def _subtrees(nodes: Iterable[Any], sibling_axis: str) -> Iterator[Any]:
    for node in nodes:
        for sibling in along(sibling_axis, node):
            yield from along("descendant-or-self", sibling)
