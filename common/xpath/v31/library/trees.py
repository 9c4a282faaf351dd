"""Functions on nodes (sections 2, 13 and 14.5) and qualified names (section 10), and those that read or write XML."""

import html
import re
from collections.abc import Iterator
from typing import Any

from lxml import etree

from ...binding import XML_NAMESPACE
from ...ids import IdIndex
from ..atomics import QName, collapsed, split_qname, text_of, typed
from ..errors import XPathError
from ..items import Focus, Items, described, flattened, is_atomic
from ..nodes import TreeNode, along, in_document_order, wrap
from .registry import FUNCTIONS_NAMESPACE, function
from .strings import resolved

_NO_NAME = QName("", "")
_TEXT_DECLARATION = re.compile(
    r"""\A<\?xml(\s+version\s*=\s*["'][0-9.]+["'])?\s+encoding\s*=\s*["'][\w.-]+["']\s*\?>"""
)


def _name_of(node: TreeNode | None) -> QName:
    return (node and node.qname) or _NO_NAME


function("node-name(node()?=.) QName?")(lambda node: node.qname)
function("name(node()?=.) string")(lambda node: str(_name_of(node)))
function("local-name(node()?=.) string")(lambda node: node.name.rpartition("}")[2] if node else "")
function("namespace-uri(node()?=.) anyURI")(lambda node: typed("anyURI", _name_of(node).uri))
function("nilled(node()?=.) boolean?")(lambda node: False if node.kind == "element" else None)
function("document-uri(node()?=.) anyURI?")(lambda node: None)
function("root(node()?=.) node()?")(lambda node: node.root)
function("has-children(node()?=.) boolean")(lambda node: bool(node and node.children))

function("prefix-from-QName(QName?) NCName?")(lambda name: typed("NCName", name.prefix) if name.prefix else None)
function("local-name-from-QName(QName?) NCName?")(lambda name: typed("NCName", name.local))
function("namespace-uri-from-QName(QName?) anyURI?")(lambda name: typed("anyURI", name.uri))
function("in-scope-prefixes(element()) string*")(lambda element: list(element.prefixes))
function("resolve-QName(string?; element()) QName?")(lambda text, at: QName.parse(collapsed(text), at.prefixes))


@function("generate-id(node()?=.) string", focus=True)
def _generate_id(focus: Focus, node: TreeNode | None) -> str:
    """The same in every evaluation, though a node's `order` is not."""
    if node is None:
        return ""
    trees, root = focus.evaluation.tree_numbers, node.root
    return f"d{trees.setdefault(root, len(trees))}n{node.order - root.order:x}"


@function("QName(text; string) QName")
def _qname(uri: str, text: str) -> QName:
    prefix, local = split_qname(text)
    if prefix and not uri:
        raise XPathError("FOCA0002", f"the prefix {prefix!r} needs a namespace")
    return QName(str(uri), local, prefix)


@function("namespace-uri-for-prefix(text; element()) anyURI?")
def _namespace_uri_for_prefix(prefix: str, element: TreeNode) -> Any:
    return typed("anyURI", uri) if (uri := element.prefixes.get(prefix)) else None


def _inherited(node: TreeNode, local: str) -> Iterator[str]:
    """The values of an `xml:` attribute on a node and its ancestors, nearest first."""
    for above in along("ancestor-or-self", node):
        yield from (each.text for each in above.attributes if each.name == f"{{{XML_NAMESPACE}}}{local}")


@function("lang(text; node()=.) boolean")
def _lang(wanted: str, node: TreeNode) -> bool:
    language = next(_inherited(node, "lang"), None)
    return language is not None and f"{language}-".lower().startswith(f"{wanted}-".lower())


@function("base-uri(node()?=.) anyURI?")
def _base_uri(node: TreeNode) -> Any:
    """A view has no URI of its own, so only `xml:base` gives one."""
    base = ""
    for reference in reversed(list(_inherited(node, "base"))):
        base = resolved(reference, base)
    return typed("anyURI", base) if base and node.kind != "namespace-node" else None


@function("innermost(node()*) node()*")
def _innermost(nodes: list[TreeNode]) -> list[TreeNode]:
    return in_document_order(set(nodes) - {above for node in nodes for above in along("ancestor", node)})


@function("outermost(node()*) node()*")
def _outermost(nodes: list[TreeNode]) -> list[TreeNode]:
    given = set(nodes)
    return in_document_order(node for node in nodes if given.isdisjoint(along("ancestor", node)))


@function("path(node()?=.) string?")
def _path(node: TreeNode) -> str:
    root, *below = reversed(list(along("ancestor-or-self", node)))
    start = "" if root.kind == "document-node" else f"Q{{{FUNCTIONS_NAMESPACE}}}root()"
    return "/".join([start, *map(_path_step, below)]) or "/"


def _path_step(node: TreeNode) -> str:
    if node.kind == "attribute":
        return f"@Q{node.name}" if node.name[0] == "{" else f"@{node.name}"
    if node.kind == "namespace-node":
        return "namespace::" + (node.name or f'*[Q{{{FUNCTIONS_NAMESPACE}}}local-name()=""]')
    position = 1 + sum((each.kind, each.name) == (node.kind, node.name) for each in along("preceding-sibling", node))
    name = _name_of(node)
    return f"Q{{{name.uri}}}{name.local}[{position}]" if node.kind == "element" else f"{node.kind}({name})[{position}]"


def _ids(focus: Focus, node: TreeNode) -> tuple[IdIndex, dict[Any, TreeNode]]:
    """The index of a node's document, and the node for each of its elements."""
    if (root := node.root).kind != "document-node":
        raise XPathError("FODC0001", "IDs can be sought only in a document")
    if root not in (indexes := focus.evaluation.id_indexes):
        elements = {each.source: each for each in along("descendant", root) if each.kind == "element"}
        indexes[root] = IdIndex(elements), elements
    return indexes[root]


@function("id(string*; node()=.) element()*", focus=True)
@function("element-with-id(string*; node()=.) element()*", focus=True)
def _id(focus: Focus, texts: list[str], node: TreeNode) -> list[TreeNode]:
    index, nodes = _ids(focus, node)
    return [nodes[element] for element in index.elements(texts)]


@function("idref(string*; node()=.) node()*", focus=True)
def _idref(focus: Focus, ids: list[str], node: TreeNode) -> None:
    _ids(focus, node)[0].check_no_references(ids)


@function("parse-xml(string?) document-node()?")
def _parse_xml(text: str) -> TreeNode:
    return wrap(_parsed(text).getroottree())


@function("parse-xml-fragment(string?) document-node()?")
def _parse_xml_fragment(text: str) -> TreeNode:
    content = _TEXT_DECLARATION.sub("", text)
    fragment = wrap(_parsed(f"<fragment>{content}</fragment>"), as_fragment=True)
    is_document = [child.kind for child in fragment.children if child.kind in ("element", "text")] == ["element"]
    return _parse_xml(content) if is_document else fragment


def _parsed(text: str) -> etree._Element:
    if "<!DOCTYPE" in text:
        raise XPathError("FODC0006", "parse-xml() does not take a DOCTYPE")
    parser = etree.XMLParser(encoding="utf-8", resolve_entities=False, collect_ids=False)
    try:
        return etree.fromstring(text.encode(), parser)
    except etree.XMLSyntaxError as error:
        raise XPathError("FODC0006", f"the text is not well-formed XML: {error}") from None


def serialized(items: Items, method: str = "xml", separator: str | None = None) -> str:
    """With no separator, a space stands between two atomic values and nothing elsewhere."""
    texts, items = [], flattened(items)
    for index, item in enumerate(items):
        if index:
            texts.append(" " * (is_atomic(item) and is_atomic(items[index - 1])) if separator is None else separator)
        texts.append(_written(item, method))
    return "".join(texts)


def _written(item: Any, method: str) -> str:
    match item:
        case TreeNode("document-node"):
            return "".join(_written(child, method) for child in item.children)
        case TreeNode("element" | "comment" | "processing-instruction") if method == "xml":
            return etree.tostring(item.source, encoding="unicode", with_tail=False)
        case TreeNode("comment" | "processing-instruction"):
            return ""
        case TreeNode("element" | "text"):
            text = item.text
        case _ if is_atomic(item):
            text = text_of(item)
        case _:
            what = "an attribute or a namespace" if isinstance(item, TreeNode) else described([item])
            raise XPathError("SENR0001", f"{what} cannot be serialized on its own as {method}")
    return html.escape(text, quote=False).replace("\r", "&#13;") if method == "xml" else str(text)
