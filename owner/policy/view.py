"""A subject's view of a source document, and the correspondence between the two."""

from collections.abc import Iterable
from typing import Any

from lxml import etree

from ...common.proof.marks import RESTRICTED, Sight
from ...common.system.recursion import allow_deep_recursion
from ...common.xml.escape import escape_text, escape_value
from ...common.xml.reading import parse_own
from ...common.xpath.query import Query
from .access import Access
from .nodes import (
    Node,
    ancestors_of,
    attribute_name,
    attributes_of,
    children_of,
    holder_of,
    is_attribute,
    is_element,
    is_text,
    value_of,
    written_attribute_name,
    written_name,
)


def build_view(access: Access) -> "View | None":
    """None if the root element is hidden."""
    if not access.has_view:
        return None
    if access.reads_all_of(None):
        return View(access, access.tree, {})
    # Written out and parsed again, since lxml cannot take an element out of a default namespace in place.
    writer = ViewWriter(access)
    return View(access, parse_own(writer.text()), writer.withheld)


class View:
    """Good until the source changes. Where nothing is withheld, `tree` may be the source itself: do not edit it."""

    def __init__(self, access: Access, tree: etree._ElementTree, withheld: dict[Node, Sight]) -> None:
        self.access = access
        self.tree = tree
        self.withheld = withheld
        """Each source node that is restricted, or hidden under a parent that shows."""
        self._sources: dict[Node, list[Node]] = {None: [None]}
        self._shown_as: dict[Node, Node] = {None: None}
        self._paired: set[Node] = set()

    def evaluate(self, query: Query) -> Any:
        """The query's result as the subject would get it, with the matches of hidden searchable attributes."""
        searches = {search for search in query.searches if self.access.base.is_searchable(search[0])}
        found: dict[tuple[str, str], list[etree._Element]] = {}
        for node in self.withheld if searches else ():
            if is_attribute(node) and (search := (attribute_name(node), value_of(node))) in searches:
                found.setdefault(search, []).extend(filter(is_element, [self.shown_as(holder_of(node))]))
        return query.evaluate(self.tree, found)

    def sources(self, node: Node) -> list[Node]:
        """The source node that a node of the view shows. Joined text has several."""
        if self.tree is self.access.tree:
            return [node]
        for ancestor in [None, *reversed(list(ancestors_of(node)))]:
            self._pair_children(self._sources[ancestor][0])
        return self._sources[node]

    def shown_as(self, source: Node) -> Node:
        """The node of the view that shows a source node, which must not be hidden."""
        if self.tree is self.access.tree:
            return source
        for ancestor in [None, *reversed(list(ancestors_of(source)))]:
            self._pair_children(ancestor)
        return self._shown_as[source]

    def _pair_children(self, source: Node) -> None:
        if source in self._paired:
            return
        self._paired.add(source)
        in_view = iter(children_of(self._shown_as[source], self.tree))
        shown: Node = None
        for child in children_of(source, self.access.tree):
            if self.withheld.get(child) != Sight.HIDDEN:
                if not (is_text(child) and is_text(shown)):
                    shown = next(in_view)
                self._shown_as[child] = shown
                self._sources.setdefault(shown, []).append(child)


class ViewWriter:
    def __init__(self, access: Access) -> None:
        self._access = access
        self.pieces: list[str] = []
        self.withheld: dict[Node, Sight] = {}

    def text(self) -> bytes:
        allow_deep_recursion()
        self.write_children(None, {}, "")
        return "".join(self.pieces).encode()

    def decided(self, parent: Node) -> Iterable[tuple[Node, tuple[Sight, bool]]]:
        """Each child with its sight, and whether it is an element that may be copied whole."""
        children = children_of(parent, self._access.tree)
        return zip(children, self._access.decide_children(parent, children), strict=True)

    def write_children(self, parent: Node, scope: dict[str | None, str], default: str) -> None:
        """Also ends the parent's start tag. `scope` has the source's namespaces there, and `default` the view's."""
        in_start_tag = parent is not None
        for node, (sight, whole) in self.decided(parent):
            if sight != Sight.READ:
                self.withheld[node] = sight
            if sight == Sight.HIDDEN:
                continue
            if in_start_tag and not is_attribute(node):
                self.pieces.append(">")
                in_start_tag = False
            if not is_element(node):
                self.pieces.append(_leaf(node, sight == Sight.READ))
            elif whole and not scope:
                self.pieces.append(etree.tostring(node, encoding="unicode", with_tail=False))
            else:
                self._write_element(node, sight == Sight.READ, whole, scope, default)
        if in_start_tag:
            self.pieces.append(">")

    def _write_element(
        self, element: etree._Element, readable: bool, whole: bool, outer: dict[str | None, str], outer_default: str
    ) -> None:
        scope = element.nsmap
        name, default = (written_name(element), scope.get(None, "")) if readable else (RESTRICTED, "")
        if readable and element.prefix and default == outer.get(None, ""):
            default = outer_default  # an inherited one may be the namespace of a restricted ancestor
        self.pieces.append(f"<{name}")
        if default != outer_default:
            self.pieces.append(_attribute("xmlns", default))
        self.pieces += [_attribute(f"xmlns:{p}", uri) for p, uri in scope.items() if p and outer.get(p) != uri]

        if whole and default == scope.get(None, ""):
            # lxml would repeat every declaration in scope on the start tag, so only its content is used.
            self.pieces += [_leaf(attribute, True) for attribute in attributes_of(element)]
            text = etree.tostring(element, encoding="unicode", with_tail=False)
            self.pieces.append(">" + text[text.index(">") + 1 : text.rindex("<")])
        else:
            self.write_children(element, scope, default)
        self.pieces.append(f"</{name}>")


def _leaf(node: Node, readable: bool) -> str:
    value = value_of(node) if readable else RESTRICTED
    if is_attribute(node):
        return _attribute(written_attribute_name(holder_of(node), attribute_name(node)), value)
    if isinstance(node, etree._ProcessingInstruction):
        return etree.tostring(node, encoding="unicode", with_tail=False) if readable else f"<?{RESTRICTED}?>"
    return f"<!--{value}-->" if isinstance(node, etree._Comment) else escape_text(value)


def _attribute(name: str, value: str) -> str:
    return f' {name}="{escape_value(value)}"'
