"""XPath's nodes on an lxml tree, which has objects only for elements, comments and processing instructions."""

from collections.abc import Iterator
from typing import Any, TypeGuard

from lxml import etree

from ...common.xpath.binding import XML_NAMESPACE

# An element, comment or instruction; `(element, "text")`; `(node, "tail")`; `(element, "@{ns}local")`;
# or None for the document node.
Node = etree._Element | tuple[etree._Element, str] | None


def as_node(found: Any) -> Node:
    """One item of an XPath result. A namespace node has no counterpart, and must be left out first."""
    if isinstance(found, etree._ElementUnicodeResult):
        holder = found.getparent()
        assert holder is not None
        return (holder, "@" + found.attrname if found.attrname else "tail" if found.is_tail else "text")
    return found if isinstance(found, etree._Element) else None


def as_nodes(result: Any) -> list[Node]:
    """An XPath node-set, without its namespace nodes."""
    return [each if type(each) is etree._Element else as_node(each) for each in result if type(each) is not tuple]


def is_element(node: Node) -> TypeGuard[etree._Element]:
    return type(node) is etree._Element


def is_attribute(node: Node) -> TypeGuard[tuple[etree._Element, str]]:
    return isinstance(node, tuple) and node[1][0] == "@"


def is_text(node: Node) -> TypeGuard[tuple[etree._Element, str]]:
    return isinstance(node, tuple) and node[1][0] != "@"


def holder_of(node: tuple[etree._Element, str]) -> etree._Element:
    """The object on which lxml keeps an attribute or a text."""
    holder, _ = node
    return holder


def attribute_name(attribute: tuple[etree._Element, str]) -> str:
    """Expanded."""
    _, slot = attribute
    return slot.removeprefix("@")


def parent_of(node: Node) -> etree._Element | None:
    if isinstance(node, tuple):
        return node[0].getparent() if node[1] == "tail" else node[0]
    return None if node is None else node.getparent()


def ancestors_of(node: Node) -> Iterator[etree._Element]:
    """The elements above a node, nearest first."""
    while (node := parent_of(node)) is not None:
        yield node


def attributes_of(element: etree._Element) -> list[Node]:
    return [(element, "@" + name) for name in element.keys()]  # noqa: SIM118 (an element iterates over its children)


def content_of(element: etree._Element) -> list[Node]:
    """What XPath's `node()` selects."""
    content: list[Node] = [(element, "text")] if element.text else []
    for child in element:
        content.append(child)
        if child.tail:
            content.append((child, "tail"))
    return content


def children_of(node: Node, tree: etree._ElementTree) -> list[Node]:
    """Attributes, then content."""
    if node is None:
        root = tree.getroot()
        return [*reversed(list(root.itersiblings(preceding=True))), root, *root.itersiblings()]
    return attributes_of(node) + content_of(node) if is_element(node) else []


def subtree_of(node: Node, tree: etree._ElementTree) -> Iterator[Node]:
    """A node and all beneath it, in document order."""
    pending = [node]
    while pending:
        yield (current := pending.pop())
        pending += reversed(children_of(current, tree))


def value_of(node: Node) -> str:
    """XPath's string value, of any node but the document."""
    if isinstance(node, tuple):
        holder, slot = node
        return (holder.text if slot == "text" else holder.tail if slot == "tail" else holder.get(slot[1:])) or ""
    assert node is not None
    if is_element(node) and len(node):
        return etree.tostring(node, method="text", encoding="unicode", with_tail=False)
    return node.text or ""


def written_name(element: etree._Element) -> str:
    local = str(element.tag).rpartition("}")[2]
    return f"{element.prefix}:{local}" if element.prefix else local


def written_attribute_name(element: etree._Element, name: str) -> str:
    if name[0] != "{":
        return name
    namespace, _, local = name[1:].rpartition("}")
    if namespace == XML_NAMESPACE:
        return f"xml:{local}"
    prefixes = [prefix for prefix, uri in element.nsmap.items() if prefix and uri == namespace]
    if len(prefixes) == 1:
        return f"{prefixes[0]}:{local}"
    # Only XPath can tell which of several prefixes an attribute was written with.
    return str(element.xpath("name(@*[local-name() = $local][namespace-uri() = $uri])", local=local, uri=namespace))


class Paths:
    """Paths that tell people where nodes are, such as `/a/b[2]/@c`. Names are spelt as in the document."""

    def __init__(self, tree: etree._ElementTree) -> None:
        self._tree = tree
        self._places: dict[tuple[etree._Element | None, Any], dict[Node, int]] = {}

    def of(self, node: Node) -> str:
        if node is None:
            return "/"
        return "".join("/" + self._step(each) for each in reversed([node, *ancestors_of(node)]))

    def _step(self, node: Node) -> str:
        if is_attribute(node):
            return "@" + written_attribute_name(node[0], attribute_name(node))
        place, alike = self._place(node)
        test = written_name(node) if is_element(node) else _KIND_TESTS[sibling_kind(node)]
        return test if alike == 1 else f"{test}[{place}]"

    def _place(self, node: Node) -> tuple[int, int]:
        """Its place among the siblings of its kind, from 1, and how many those are."""
        parent, kind = parent_of(node), sibling_kind(node)
        if (parent, kind) not in self._places:
            alike: list[Node]
            if parent is None or kind is None:
                alike = [child for child in children_of(parent, self._tree) if sibling_kind(child) == kind]
            else:
                alike = list(parent.iterchildren(kind))
            self._places[parent, kind] = {sibling: place for place, sibling in enumerate(alike, 1)}
        places = self._places[parent, kind]
        return places[node], len(places)


_KIND_TESTS: dict[Any, str] = {None: "text()", etree.Comment: "comment()", etree.PI: "processing-instruction()"}


def sibling_kind(node: Node) -> Any:
    """What siblings are counted by: lxml's tag, None for text, and for an attribute its name."""
    if isinstance(node, tuple):
        return None if is_text(node) else node[1]
    return None if node is None else node.tag
