"""Decides how XML reads: what is a label, a passage, a heading or a table.

`subject/browser/page/shape.js` has the same rules for the browser reader, and a test holds the two alike.
"""

import re
from itertools import islice
from typing import NamedTuple, TypeGuard

from lxml import etree

Node = etree._Element  # an element, a comment or an instruction
Passage = list[str | Node]  # text, with the small elements that stand in it
Part = Node | Passage

_HEADINGS = {"num", "heading", "title", "head", "caption"}
_PARAGRAPHS = {"p", "para", "paragraph", "content", "chapeau", "text", "i"}
_MAIN_ATTRIBUTES = ("displayName", "value")
_TECHNICAL_ELEMENTS = {"templateId", "typeId", "realmCode"}
_TECHNICAL_NAME = re.compile(
    "class|style|styleCode|styleType|schemaLocation|codeSystem.*|(class|type|determiner)Code|list(Agency)?ID"
)
_OID_OR_UUID = re.compile("[0-2]([.][0-9]+){4,}|(id|ID)?[0-9A-Fa-f]{8}(-?[0-9A-Fa-f]{4}){3}-?[0-9A-Fa-f]{12}")
_INLINE_ELEMENTS = 4
_HEADING_CHARACTERS = 100
_PREVIEW_CHARACTERS = 90
_PREVIEW_ELEMENTS = 60
_TABLE_ELEMENTS = 2000


class OutlineAttribute(NamedTuple):
    name: str
    value: str


def is_element(part: object) -> TypeGuard[Node]:
    return isinstance(part, etree._Element) and isinstance(part.tag, str)


def name_of(element: Node) -> str:
    return str(element.tag).rpartition("}")[2]


def label_of(name: str) -> str:
    """`birthTime` and `birth_time` read as "Birth time", and `UBLVersionID` as "UBL version ID"."""
    words = re.split("[ _-]+", re.sub("[a-z0-9](?=[A-Z])|[A-Z](?=[A-Z][a-z]{2})", r"\g<0> ", name))
    label = " ".join(word.lower() if re.fullmatch("[A-Z][a-z]+", word) else word for word in words).strip() or name
    return re.sub("^[a-z]", lambda first: first[0].upper(), label)


def squeezed(text: str | None) -> str:
    return re.sub("[ \t\r\n]+", " ", text or "").strip(" ")


def text_of(element: Node) -> str:
    return str(element.xpath("string()"))


def children_of(element: Node) -> Passage:
    """Its text and its elements, without comments and instructions."""
    children: Passage = [element.text or ""]
    for child in element:
        children += [child if is_element(child) else "", child.tail or ""]
    return [child for child in children if child != ""]


def size_of(element: Node) -> int:
    """How many elements are beneath one."""
    return int(element.xpath("count(descendant::*)")) if len(element) else 0


def attributes_of(element: Node) -> list[OutlineAttribute]:
    return [OutlineAttribute(name.rpartition("}")[2], value) for name, value in element.items()]


def main_attribute(element: Node) -> OutlineAttribute | None:
    """What stands for the value of an element that has no text."""
    return next((OutlineAttribute(name, value) for name in _MAIN_ATTRIBUTES if (value := element.get(name))), None)


def is_technical(attribute: OutlineAttribute) -> bool:
    """What is meant for programs shows only on request."""
    return bool(_TECHNICAL_NAME.fullmatch(attribute.name) or _OID_OR_UUID.fullmatch(attribute.value))


def is_all_technical(empty: Node) -> bool:
    attributes = attributes_of(empty)
    return name_of(empty) in _TECHNICAL_ELEMENTS or (bool(attributes) and all(map(is_technical, attributes)))


def has_words(element: Node) -> bool:
    return any(map(_is_words, children_of(element)))


def is_paragraph(element: Node) -> bool:
    return name_of(element) in _PARAGRAPHS


def parts_of(element: Node) -> list[Part]:
    if not has_words(element):
        return list(element.iterchildren("*"))
    parts: list[Part] = []
    for child in children_of(element):
        if not isinstance(child, str) and not _fits_in_passage(child):
            parts.append(child)
        elif parts and isinstance(last := parts[-1], list):
            last.append(child)
        elif not isinstance(child, str) or _is_words(child):
            parts.append([child])
    return parts


def headings_of(parts: list[Part]) -> list[Node]:
    """The first number and title among some parts, unless nothing else would be left."""
    headings = [part for part in parts[:8] if is_element(part) and _is_heading(part)][:2]
    return headings if len(headings) < len(parts) else []


def preview_of(element: Node) -> str:
    """A name and the first few values beneath an element, by which to know it while it is folded."""
    first = list(islice(element.iter("*"), _PREVIEW_ELEMENTS))
    name = next((each for each in first if name_of(each).lower() == "name"), None)
    in_name = [] if name is None else list(islice(name.iter("*"), _PREVIEW_ELEMENTS))
    words, values = [], []
    for each in (each for each in first if each not in in_name):
        if word := squeezed((each.text or "")[:1000]) or squeezed(each.get("displayName")):
            words.append(word)
        elif attributes := attributes_of(each):
            values.append(squeezed((main_attribute(each) or attributes[0]).value))
    pieces = [] if name is None else children_of(name)
    named = squeezed(" ".join(piece if isinstance(piece, str) else text_of(piece) for piece in pieces))
    preview = " · ".join(filter(None, [named, *dict.fromkeys(words if named or words else values)]))
    return preview[:_PREVIEW_CHARACTERS] + ("…" if len(preview) > _PREVIEW_CHARACTERS else "")


def table_rows(element: Node) -> list[Node]:
    """The rows of a table as HTML would write it, if it is small and holds nothing but cells."""
    if name_of(element) != "table" or size_of(element) > _TABLE_ELEMENTS:
        return []
    if not _holds_only(element, "thead", "tbody", "tfoot", "tr", "col", "colgroup"):
        return []
    rows = []
    for child in element.iterchildren("{*}thead", "{*}tbody", "{*}tfoot", "{*}tr"):
        if name_of(child) != "tr" and not _holds_only(child, "tr"):
            return []
        rows += [child] if name_of(child) == "tr" else list(child.iterchildren("*"))
    return rows if all(_holds_only(row, "td", "th") for row in rows) else []


def _holds_only(element: Node, *names: str) -> bool:
    return not has_words(element) and all(name_of(child) in names for child in element.iterchildren("*"))


def _is_words(child: str | Node) -> bool:
    return isinstance(child, str) and bool(child.strip(" \t\r\n"))


def _fits_in_passage(node: Node) -> bool:
    """An empty element with attributes would vanish in a passage."""
    return size_of(node) <= _INLINE_ELEMENTS and bool(node.text or len(node) or not node.attrib)


def _is_heading(element: Node) -> bool:
    if name_of(element) not in _HEADINGS or size_of(element) > _INLINE_ELEMENTS:
        return False
    return 0 < len(squeezed(text_of(element))) <= _HEADING_CHARACTERS
