"""Step 8 writes checked content as XML, which is the pruned view on which the query is evaluated.

Each item is written in the form in which it came. Step 7 has made sure that this is the form that the subject is due.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lxml import etree

from ...common.proof import digests
from ...common.proof.judge import default_namespace_inside
from ...common.proof.marks import ATTRIBUTE, COMMENT, ELEMENT, INSTRUCTION, RESTRICTED, TEXT
from ...common.proof.shapes import LIKE
from ...common.xml.escape import escape_utf8_value, escape_value
from ...common.xml.parsing import parse_plain
from .items import END_TAG, Content, ReplyItem, Shape, texts_of

Search = tuple[str, str]  # an attribute's expanded name, and a value

_MASK = RESTRICTED.encode()
_MASKS = {TEXT: _MASK, COMMENT: b"<!--%b-->" % _MASK, INSTRUCTION: b"<?%b?>" % _MASK}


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
    writer = _ViewWriter(content.shapes, searches, root)
    _, xml = writer.xml_of(content.items, "", around)
    return WrittenView(xml, writer.searches_passed)


class _Template:
    """XML with blanks, each for one of a like's texts. A blank is made as that text's number between two NULs."""

    def __init__(self, xml: bytes) -> None:
        self._pieces = xml.split(b"\0")
        self._numbers = list(map(int, self._pieces[1::2]))

    def filled(self, texts: list[bytes]) -> bytes:
        pieces = self._pieces.copy()
        pieces[1::2] = [texts[number] for number in self._numbers]
        return b"".join(pieces)


class _ShapeTemplates(NamedTuple):
    attributes: _Template | None  # those at the top of the record, which belong in its parent's start tag
    xml: _Template
    values: list[int]  # the numbers of the texts that are attributes' values


class _ViewWriter:
    def __init__(self, shapes: Sequence[Shape], searches: Sequence[Search], root: bytes) -> None:
        self._shapes, self._searches, self._root = shapes, searches, root
        self._templates: dict[tuple[int, str, str], _ShapeTemplates] = {}
        self.searches_passed: set[int] = set()

    def xml_of(self, items: Iterable[ReplyItem], default: str, in_scope: str) -> tuple[bytes, bytes]:
        """Gives the attributes at the top, and all else.

        `default` is the document's default namespace around the items, and `in_scope` that of the XML around them.
        """
        xml: list[bytes | bytearray] = []
        start_tag, name = bytearray(), ""  # so far, of the element that is open
        above: list[tuple[bytearray, str, str, str]] = []
        for item in items:
            kind, text = item.kind, item.text
            if kind == LIKE:
                templates, texts = self._templates_for(item.shape, default, in_scope), texts_of(item)
                for number in templates.values:
                    texts[number] = escape_utf8_value(texts[number])
                start_tag += templates.attributes.filled(texts) if templates.attributes else b""
                xml.append(templates.xml.filled(texts))
            elif kind == ATTRIBUTE:
                if item.name:
                    start_tag += b' %b="%b"' % (item.name.encode(), _MASK if text is None else escape_utf8_value(text))
                if item.salt and (index := search_passed(item, self._searches)) is not None:
                    self.searches_passed.add(index)
                    start_tag += f' {_marker(self._root, index)}=""'.encode()
            elif kind == ELEMENT:
                above.append((start_tag, name, default, in_scope))
                name = item.name or RESTRICTED
                default = default_namespace_inside(item.name, item.namespace, item.default_namespace, default)
                declared, in_scope = f' xmlns="{escape_value(default)}"' if default != in_scope else "", default
                xml.append(start_tag := bytearray(f"<{name}{declared}{item.declarations}".encode()))
            elif kind == END_TAG:
                start_tag += b">"
                xml.append(f"</{name}>".encode())
                start_tag, name, default, in_scope = above.pop()
            elif text:
                xml.append(text)
            elif kind in _MASKS:
                xml.append(_MASKS[kind])
        return bytes(start_tag), b"".join(xml)

    def _templates_for(self, number: int, default: str, in_scope: str) -> _ShapeTemplates:
        """A shape is written once, as any items are, with a blank for each text."""
        if (templates := self._templates.get((number, default, in_scope))) is None:
            shape = self._shapes[number]
            blanks = [b"\0%d\0" % each for each in range(len(shape.leaves))]
            attributes, xml = self.xml_of(shape.spelled_out(blanks), default, in_scope)
            values = [each for each, at in enumerate(shape.leaves) if shape.items[at].kind == ATTRIBUTE]
            templates = _ShapeTemplates(_Template(attributes) if attributes else None, _Template(xml), values)
            self._templates[number, default, in_scope] = templates
        return templates


def _marker(root: bytes, search: int) -> str:
    """A name that the content cannot hold, since it is made of the content's own digest."""
    return f"x{root.hex()}-{search}"
