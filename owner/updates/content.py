"""Content on its way into a document: plain values that belong to no tree, and are known to be writable as XML."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

from lxml import etree

from ...common import limits
from ...common.errors import InputError
from ...common.xml.reading import parse_own
from ...common.xpath.binding import XML_NAMESPACE
from ..policy.model import XML_SPACE
from ..policy.nodes import (
    Node,
    attribute_name,
    children_of,
    holder_of,
    is_attribute,
    is_element,
    value_of,
    written_attribute_name,
)

Scope = Mapping[str | None, str]  # namespaces by prefix; None is the default

_DECLARATION = "a namespace declaration cannot be written as a name"


class Name(NamedTuple):
    prefix: str | None
    namespace: str
    local: str

    @property
    def expanded(self) -> str:
        return f"{{{self.namespace}}}{self.local}" if self.namespace else self.local


@dataclass(frozen=True)
class Element:
    name: Name
    declarations: Scope
    content: list["Item"]


@dataclass(frozen=True)
class Attribute:
    name: Name
    value: str


@dataclass(frozen=True)
class Comment:
    value: str


@dataclass(frozen=True)
class Instruction:
    target: str
    value: str


Item = Element | Attribute | Comment | Instruction | str


def resolve_name(written: str, scope: Scope, *, attribute: bool, namespace: str | None = None) -> Name:
    """A name as a request writes it. An attribute takes no default namespace."""
    prefix, colon, local = written.strip(XML_SPACE).rpartition(":")
    _check_lengths(prefix, local, namespace)
    if not _is_ncname(local) or (colon and not _is_ncname(prefix)):
        raise InputError(f"{written!r} is not an XML name")
    if prefix == "xmlns":
        raise InputError(_DECLARATION)
    if namespace is None:
        known = {**scope, "xml": XML_NAMESPACE}
        if prefix and prefix not in known:
            raise InputError(f"the prefix of {written!r} is not bound to a namespace")
        namespace = "" if attribute and not prefix else known.get(prefix or None, "")
    elif namespace == XML_NAMESPACE:
        prefix = "xml"
    elif namespace:
        try:
            parse_own(f"<a xmlns:{prefix or 'a'}={quoteattr(namespace)}/>".encode())
        except InputError:
            raise InputError(f"{namespace!r} cannot be the namespace of {written!r}") from None
    if attribute and local == "xmlns" and not namespace:
        raise InputError(_DECLARATION)
    return Name(prefix if prefix and namespace else None, namespace, local)


def _check_lengths(*names: str | None) -> None:
    """lxml makes names of any length, but libxml2 does not read them all back."""
    for name in names:
        if name and len(name) > limits.UPDATE_NAME_CHARACTERS:
            raise InputError(
                f"a name or namespace is longer than the limit of {limits.UPDATE_NAME_CHARACTERS:,} characters"
            )


def _is_ncname(text: str) -> bool:
    try:
        return etree.QName(text).localname == text
    except ValueError:
        return False


def comment_text(text: str) -> str:
    if "--" in text or text.endswith("-"):
        raise InputError("a comment cannot hold '--' or end with '-'")
    return _with_newlines(text)


def instruction_text(text: str) -> str:
    if "?>" in text:
        raise InputError("a processing instruction cannot hold '?>'")
    return _with_newlines(text).lstrip(XML_SPACE)


def instruction_target(name: str) -> str:
    if not _is_ncname(name) or name.lower() == "xml":
        raise InputError(f"{name!r} cannot name a processing instruction")
    return name


def _with_newlines(text: str) -> str:
    """Comments and instructions have no escapes, so a parser would change a carriage return in them."""
    return text.replace("\r\n", "\n").replace("\r", "\n")


def name_of(element: etree._Element) -> Name:
    name = etree.QName(element)
    return Name(element.prefix, name.namespace or "", name.localname)


def declared_on(element: etree._Element) -> dict[str | None, str]:
    parent = element.getparent()
    outer = {} if parent is None else parent.nsmap
    return {prefix: uri for prefix, uri in element.nsmap.items() if outer.get(prefix, "") != uri}


def declarations_for(element: etree._Element, content: list[Item]) -> dict[str | None, str]:
    """What an element declares, and the prefixes from around it that its values seem to use, as in `xsi:type`."""
    values = [item if isinstance(item, str) else item.value for item in content if isinstance(item, str | Attribute)]
    used: Scope = {p: uri for p, uri in element.nsmap.items() if p and any(f"{p}:" in value for value in values)}
    return {**used, **declared_on(element)}


def copy_of(node: Node, tree: etree._ElementTree) -> list[Item]:
    """A node with all beneath it. The document node gives its children."""
    if node is None or is_element(node):
        content = [item for child in children_of(node, tree) for item in copy_of(child, tree)]
        return content if node is None else [Element(name_of(node), declarations_for(node, content), content)]
    if is_attribute(node):
        prefix = written_attribute_name(holder_of(node), attribute_name(node)).rpartition(":")[0]
        name = etree.QName(attribute_name(node))
        return [Attribute(Name(prefix or None, name.namespace or "", name.localname), value_of(node))]
    if isinstance(node, etree._ProcessingInstruction):
        return [Instruction(node.target, value_of(node))]
    return [Comment(value_of(node)) if isinstance(node, etree._Comment) else value_of(node)]


def without_idle_defaults(item: Item) -> Item:
    """Without the default namespaces that prefixed elements declare. Unprefixed ones still get their own."""
    if not isinstance(item, Element):
        return item
    declarations: Scope = {prefix: uri for prefix, uri in item.declarations.items() if prefix}
    return replace(item, declarations=declarations, content=[without_idle_defaults(each) for each in item.content])


class Size(NamedTuple):
    nodes: int
    characters: int
    height: int


def size_of(content: list[Item]) -> Size:
    nodes = characters = height = 0
    level = content
    while level:
        elements = [item for item in level if isinstance(item, Element)]
        nodes += len(level)
        characters += sum(map(_characters, level))
        height += bool(elements)
        level = [item for element in elements for item in element.content]
    return Size(nodes, characters, height)


def _characters(item: Item) -> int:
    """Raises InputError for a name that is too long."""
    names: tuple[str | None, ...]
    match item:
        case Element(name, declarations):
            names, value = (*name, *declarations, *declarations.values()), ""
        case Attribute(name, value):
            names = name
        case Instruction(target, value):
            names = (target,)
        case _:
            return len(item if isinstance(item, str) else item.value)
    _check_lengths(*names)
    return len(value) + sum(map(len, filter(None, names)))


class Budget:
    """A short request can double a document again and again, so what it makes is counted as it goes."""

    def __init__(self) -> None:
        self._nodes, self._characters = limits.UPDATE_ADDED_NODES, limits.UPDATE_ADDED_CHARACTERS

    def spend(self, content: list[Item], times: int = 1) -> None:
        size = size_of(content)
        self._nodes -= size.nodes * times
        self._characters -= size.characters * times
        if self._nodes < 0 or self._characters < 0:
            raise InputError(
                f"the request makes more than the limit of {limits.UPDATE_ADDED_NODES:,} nodes "
                f"or {limits.UPDATE_ADDED_CHARACTERS:,} characters"
            )
