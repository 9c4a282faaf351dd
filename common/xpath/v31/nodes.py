"""The nodes of an lxml tree as XPath 3.1 sees them, and the axes between them.

lxml has no objects for text, attributes or the document, so each node is wrapped, once. Two wrappers are therefore the
same node exactly if they are the same object, and `order` sorts the nodes of all trees into document order.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from typing import Any

from lxml import etree

from ..binding import XML_NAMESPACE
from .atomics import QName

REVERSE_AXES = frozenset({"parent", "ancestor", "ancestor-or-self", "preceding", "preceding-sibling"})

_ROOM = 2**32  # between two nodes' orders, for the attributes and namespaces that are wrapped on demand
_trees = count(step=_ROOM**2)


@dataclass(eq=False, slots=True)
class TreeNode:
    kind: str  # as in a kind test: element, text, document-node and so on
    name: str  # expanded, or empty
    source: Any  # what lxml has for it: a tree, an element, a comment, an instruction or a string
    parent: "TreeNode | None"
    order: int
    index: int | None = None  # among its parent's children
    children: Sequence["TreeNode"] = ()
    _attributes: list["TreeNode"] | None = None
    _namespaces: list["TreeNode"] | None = None

    @property
    def text(self) -> str:
        """The string value."""
        if self.kind in ("element", "document-node"):
            return "".join([node.source for node in _descendants(self) if node.kind == "text"])
        return self.source if isinstance(self.source, str) else self.source.text or ""

    @property
    def root(self) -> "TreeNode":
        return [*along("ancestor-or-self", self)][-1]

    @property
    def qname(self) -> QName | None:
        """With the prefix that the document gives it."""
        uri, _, local = self.name.removeprefix("{").rpartition("}")
        if uri and self.kind == "attribute" and self.parent:
            path = "name(@*[local-name() = $local][namespace-uri() = $uri])"
            return QName(uri, local, self.parent.source.xpath(path, local=local, uri=uri).rpartition(":")[0])
        return QName(uri, local, uri and (self.source.prefix or "")) if local else None

    @property
    def prefixes(self) -> dict[str, str]:
        """An element's namespaces in scope. The default namespace has the empty prefix."""
        return {"xml": XML_NAMESPACE} | {prefix or "": uri for prefix, uri in self.source.nsmap.items() if uri}

    @property
    def attributes(self) -> list["TreeNode"]:
        if self._attributes is None:
            self._attributes = self._owned("attribute", _ROOM // 2)
        return self._attributes

    @property
    def namespaces(self) -> list["TreeNode"]:
        if self._namespaces is None:
            self._namespaces = self._owned("namespace-node", 1)
        return self._namespaces

    def _owned(self, kind: str, offset: int) -> list["TreeNode"]:
        pairs = () if self.kind != "element" else self.source.items() if kind == "attribute" else self.prefixes.items()
        return [TreeNode(kind, name, text, self, n) for n, (name, text) in enumerate(pairs, self.order + offset)]


def wrap(source: etree._ElementTree | etree._Element, *, as_fragment: bool = False) -> TreeNode:
    """A document, or an element with no parent. With `as_fragment`, a document that has the element's content."""
    orders = count(next(_trees), _ROOM)
    if isinstance(source, etree._ElementTree) or as_fragment:
        top = TreeNode("document-node", "", source, None, next(orders))
    else:
        top = TreeNode("element", str(source.tag), source, None, next(orders))
    pending: list[tuple[TreeNode, Iterator[Any], list[TreeNode]]] = [(top, _content(source), [])]
    while pending:
        parent, content, children = pending[-1]
        for part in content:
            kind, name = _kind_and_name(part)
            children.append(TreeNode(kind, name, part, parent, next(orders), len(children)))
            if kind == "element":
                pending.append((children[-1], _content(part), []))
                break
        else:
            parent.children = children
            pending.pop()
    return top


def _content(source: etree._ElementTree | etree._Element) -> Iterator[Any]:
    if isinstance(source, etree._ElementTree):
        root = source.getroot()
        yield from (*reversed(list(root.itersiblings(preceding=True))), root, *root.itersiblings())
        return
    if text := source.text:
        yield text
    for child in source:
        yield child
        if text := child.tail:
            yield text


def _kind_and_name(part: Any) -> tuple[str, str]:
    match part:
        case str():
            return "text", ""
        case etree._Comment():
            return "comment", ""
        case etree._ProcessingInstruction():
            return "processing-instruction", part.target
    return "element", part.tag


def along(axis: str, node: TreeNode) -> Iterator[TreeNode]:
    """The nodes on an axis, nearest first."""
    if axis == "self" or axis.endswith("-or-self"):
        yield node
    match axis.removesuffix("-or-self"):
        case "child":
            yield from node.children
        case "attribute":
            yield from node.attributes
        case "namespace":
            yield from node.namespaces
        case "descendant":
            yield from _descendants(node)
        case "parent" if node.parent:
            yield node.parent
        case "ancestor":
            while node.parent:
                yield (node := node.parent)
        case "following-sibling" if node.parent and node.index is not None:
            yield from map(node.parent.children.__getitem__, range(node.index + 1, len(node.parent.children)))
        case "preceding-sibling" if node.parent and node.index is not None:
            yield from map(node.parent.children.__getitem__, reversed(range(node.index)))
        case "following":
            if node.parent and node.index is None:
                yield from _descendants(node.parent)
            for above in along("ancestor-or-self", node):
                for sibling in along("following-sibling", above):
                    yield from along("descendant-or-self", sibling)
        case "preceding":
            for above in along("ancestor-or-self", node):
                for sibling in along("preceding-sibling", above):
                    yield from reversed([sibling, *_descendants(sibling)])


def _descendants(top: TreeNode) -> Iterator[TreeNode]:
    pending = list(reversed(top.children))
    while pending:
        yield (node := pending.pop())
        pending += reversed(node.children)


def in_document_order(nodes: Iterable[TreeNode]) -> list[TreeNode]:
    """Without duplicates."""
    return sorted(dict.fromkeys(nodes), key=attrgetter("order"))
