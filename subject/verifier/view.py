"""Step 8 writes checked content as XML, which is the pruned view on which the query is evaluated.

Each item is written in the form in which it came. Step 7 has made sure that this is the form that the subject is due.
"""

from collections.abc import Sequence
from typing import NamedTuple

from lxml import etree

from ...common.proof import digests
from ...common.proof.judge import default_namespace_inside
from ...common.proof.marks import ATTRIBUTE, COMMENT, ELEMENT, INSTRUCTION, RESTRICTED, TEXT
from ...common.xml.escape import escape_value
from ...common.xml.parsing import parse_plain
from .items import END_TAG, Content, ReplyItem

Search = tuple[str, str]  # an attribute's expanded name, and a value

_MASKS = {TEXT: RESTRICTED, COMMENT: f"<!--{RESTRICTED}-->", INSTRUCTION: f"<?{RESTRICTED}?>"}


class PrunedView(NamedTuple):
    tree: etree._ElementTree
    found: dict[Search, list[etree._Element]]  # the elements whose unreadable attribute passes each search


class WrittenView(NamedTuple):
    xml: bytes
    searches_passed: set[int]  # each is marked on its elements, as an attribute


def parse_view(written: WrittenView, searches: Sequence[Search], root: bytes) -> PrunedView:
    tree, found = parse_plain(written.xml, "the signed content"), {}
    for index in written.searches_passed:
        found[searches[index]] = elements = tree.xpath(f"/descendant::*[@{_marker(root, index)}]")
        for element in elements:
            del element.attrib[_marker(root, index)]
    return PrunedView(tree, found)


def search_passed(item: ReplyItem, searches: Sequence[Search]) -> int | None:
    """Which of the plan's searches an unreadable attribute passes."""
    for index, (name, value) in enumerate(searches if item.salt else ()):
        if digests.label_digest(item.salt, name, value) == item.label:
            return index
    return None


def write_view(content: Content, searches: Sequence[Search], root: bytes, around: str = "") -> WrittenView:
    """`root` is any digest that covers the content. `around` is the default namespace where the XML will stand."""
    xml: list[bytes | bytearray] = []
    passed: set[int] = set()
    # Of the element that is open: its start tag so far, its name and its default namespace. Then those above it.
    start_tag, name, default = bytearray(), "", ""
    above: list[tuple[bytearray, str, str]] = []
    for item in content.items:
        kind, text = item.kind, item.text
        if kind == ATTRIBUTE:
            if item.name:
                start_tag += f' {item.name}="{RESTRICTED if text is None else escape_value(text.decode())}"'.encode()
            if item.salt and (index := search_passed(item, searches)) is not None:
                passed.add(index)
                start_tag += f' {_marker(root, index)}=""'.encode()
        elif text:
            xml.append(text)
        elif kind == ELEMENT:
            outer, in_scope = default, default if above else around
            above.append((start_tag, name, outer))
            name = item.name or RESTRICTED
            default = default_namespace_inside(item.name, item.namespace, item.default_namespace, outer)
            declared = f' xmlns="{escape_value(default)}"' if default != in_scope else ""
            xml.append(start_tag := bytearray(f"<{name}{declared}{item.declarations}".encode()))
        elif kind == END_TAG:
            start_tag += b">"
            xml.append(f"</{name}>".encode())
            start_tag, name, default = above.pop()
        elif kind in _MASKS:
            xml.append(_MASKS[kind].encode())
    return WrittenView(b"".join(xml), passed)


def _marker(root: bytes, search: int) -> str:
    """A name that the content cannot hold, since it is made of the content's own digest."""
    return f"x{root.hex()}-{search}"
