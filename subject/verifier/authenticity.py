"""Step 6 hashes a reply's content up to the root that the Sign holds.

Every field of a `ReplyItem` goes into that hash. So whatever comes out of here is the owner's, and stands where the
owner put it. This step says nothing of what is missing: a stub hashes just as the item that it stands for.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ...common.errors import TamperedError
from ...common.proof import digests
from ...common.proof.marks import ATTRIBUTE, COMMENT, ELEMENT, GROUP, INSTRUCTION, RUN, TEXT, Marks
from ...common.proof.statements import Sign
from ...common.xml import wire
from ...common.xml.escape import expanded_name

STUB, SEALED = "MhPath", "x"
_PARENTS, _LEAVES = {GROUP, ELEMENT}, {RUN, ATTRIBUTE, TEXT, COMMENT, INSTRUCTION, STUB, SEALED}


class ReplyItem(NamedTuple):
    """A node, run, group or stub of a reply's content."""

    kind: str
    marks: Marks | None  # None where the reply gives only their digest
    # The XML of a run or a leaf, an attribute's value, or '' for an element. None where it is withheld.
    text: str | None = None
    children: Sequence["ReplyItem"] = ()
    label: bytes = b""
    name: str = ""  # qualified; '' where it is withheld
    namespace: str = ""
    default_namespace: str | None = None
    declarations: str = ""
    salt: bytes = b""  # of a searchable attribute's label


def authenticate(marks: Element, content: Element, sign: Sign) -> ReplyItem:
    (top,) = wire.children(content, GROUP)
    items: list[ReplyItem] = []
    pair = _Hasher(marks).add(top, items, "0", None)
    if pair[32:] != sign.content:
        raise TamperedError(f"the content of {sign.document!r} is not what the owner signed as version {sign.version}")
    return items[0]


class _Hasher:
    def __init__(self, table: Element) -> None:
        self._marks: dict[str, tuple[Marks | None, bytes]] = {}
        for index, entry in enumerate(table):
            digest, text = wire.expect(entry, "m").get("h"), Marks(entry.text or "")
            self._marks[str(index)] = (
                (text, digests.marks_digest(text)) if digest is None else (None, wire.decode(digest))
            )

    def add(self, element: Element, items: list[ReplyItem], inherited: str, seeded: Iterator[bytes] | None) -> bytes:
        """Appends the items that an element stands for, and gives their pairs."""
        kind, index = element.tag, element.get("m", inherited)
        if kind not in _PARENTS and (kind not in _LEAVES or len(element)):
            raise TamperedError(f"the content has {kind[:80]!r} where it cannot stand")
        if kind == STUB:
            return b"".join([self._stub(word, items) for word in (element.text or "").split(" ")])
        marks, marks_digest = self._marks_at(index)
        if kind == SEALED:
            items.append(ReplyItem(kind, marks, label=(label := _digest(element, "h"))))
            return marks_digest + digests.node_digest(label, _digest(element, "body"))

        if "seed" in element.attrib:
            seeded = digests.salts(_salt(element, "seed"))
        salts = next(seeded) if seeded else None
        if kind == RUN:
            items.append(ReplyItem(kind, marks, xml := element.text or ""))
            return marks_digest + digests.run_digest(salts[:16] if salts else _salt(element, "s"), xml)

        children: list[ReplyItem] = []
        below = index if kind == ELEMENT else inherited
        pairs = b"".join([self.add(child, children, below, seeded) for child in element])
        if kind == GROUP:
            items.append(ReplyItem(kind, marks, None, children))
            return marks_digest + digests.group_digest(salts[:16] if salts else _salt(element, "s"), pairs)

        item, shown = _node(element, kind, marks, children, salts)
        items.append(item)
        body = digests.body_digest(salts[16:] if salts else _salt(element, "b"), kind, shown, pairs)
        return marks_digest + digests.node_digest(item.label, body)

    def _stub(self, word: str, items: list[ReplyItem]) -> bytes:
        index, _, digest = word.partition(":")
        marks, marks_digest = self._marks_at(index)
        items.append(ReplyItem(STUB, marks))
        return marks_digest + wire.decode(digest)

    def _marks_at(self, index: str) -> tuple[Marks | None, bytes]:
        if index not in self._marks:
            raise TamperedError(f"the content refers to marks {index[:24]!r}, which the reply does not list")
        return self._marks[index]


def _node(
    element: Element, kind: str, marks: Marks | None, children: list[ReplyItem], salts: bytes | None
) -> tuple[ReplyItem, str]:
    """An element, attribute or leaf, and what its body shows. With `h`, its label is withheld."""
    withheld = "h" in element.attrib
    searchable = kind == ATTRIBUTE and marks is not None and marks.searchable
    salt = b"" if withheld and not searchable else salts[:16] if salts else _salt(element, "s")
    name = namespace = declarations = shown = ""
    text, default = element.text or "", None
    fields: tuple[str, ...] = (text,)
    if kind == ELEMENT:
        shown = declarations = element.get("p", "")
        if not withheld:
            name, namespace = wire.field(element, "n"), element.get("u", "")
            text, default = "", element.get("d")
    elif kind == ATTRIBUTE:
        if withheld and searchable and "k" in element.attrib:
            shown = wire.encode(_digest(element, "k"))
        else:
            name, namespace = wire.field(element, "n"), element.get("u", "")
            shown = digests.attribute_name_digest(name, namespace)
        fields = (expanded_name(name, namespace), text)
        if searchable:
            shown += wire.encode(salt)  # a test with any other salt would fail, and so hide a match
    if withheld:
        label = _digest(element, "h")
    elif kind == ELEMENT:
        label = digests.element_label(salt, name, namespace, default)
    else:
        label = digests.label_digest(salt, *fields)
    item = ReplyItem(
        kind,
        marks,
        None if withheld else text,
        children,
        label,
        name,
        namespace,
        default,
        declarations,
        salt if searchable else b"",
    )
    return item, shown


def _salt(element: Element, name: str) -> bytes:
    return wire.decode(wire.field(element, name), digests.SALT_BYTES)


def _digest(element: Element, name: str) -> bytes:
    return wire.decode(wire.field(element, name))
