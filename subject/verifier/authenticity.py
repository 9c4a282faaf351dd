"""Step 6 hashes a reply's content, as it is parsed, up to the root that the Sign holds.

Every field of a `ReplyItem` goes into that hash. So whatever comes out of here is the owner's, and stands where the
owner put it. This step says nothing of what is missing: a stub hashes just as the item that it stands for.

Until the root has been compared, all of it may be false. So an item that has ended is kept only in packed form.
"""

import re
from collections.abc import Container, Iterator
from functools import lru_cache
from itertools import count

import msgspec

from ...common import limits
from ...common.errors import TamperedError
from ...common.proof import digests
from ...common.proof.marks import ATTRIBUTE, COMMENT, ELEMENT, GROUP, INSTRUCTION, RUN, TEXT, Marks
from ...common.proof.statements import Sign
from ...common.xml import wire
from ...common.xml.escape import expanded_name
from ...common.xml.parts import Part, attribute
from .items import END, SEALED, STUB, Content, PackedItems, ReplyItem

_KINDS = {GROUP, ELEMENT, RUN, ATTRIBUTE, TEXT, COMMENT, INSTRUCTION, STUB, SEALED}
_STUB_WORD = re.compile(rb"(?:\A| )([^ ]{0,80})")
_NUMBER = re.compile(r"0|[1-9][0-9]{0,8}")
_BYTES_PER_MARKS = 64  # of a true reply, at least: an entry that it lists, and an item that uses it


def authenticate(marks: Part, content: Part, sign: Sign, on_trails: Container[str]) -> Content:
    """`on_trails` has the identities that the subject's trails name."""
    table = _MarksTable(marks)
    hasher = _Hasher(table, on_trails)
    parts = iter(content)
    top = next(parts, None)
    if top is None or top.tag != GROUP:
        raise TamperedError("the content is not one group")
    root = hasher.digest_of(top)
    if next(parts, None):
        raise TamperedError("the content is not one group")
    if root != sign.content:
        raise TamperedError(f"the content of {sign.document!r} is not what the owner signed as version {sign.version}")
    return Content(hasher.items, table.texts({item.marks for item in hasher.items}))


class _MarksEntry(msgspec.Struct, gc=False):
    number: int
    digest: bytes
    searchable: bool


class _MarksTable:
    """Holds only digests at first. Once the content is authentic, so are the marks that its items use."""

    def __init__(self, part: Part) -> None:
        self._part, self._digests, self._searchable = part, bytearray(), bytearray()
        most = limits.REPLY_FREE_MARKS + len(part.message) // _BYTES_PER_MARKS

        def add(attributes: dict[str, str], text: bytes) -> None:
            if len(self._searchable) == most:
                raise TamperedError("the reply lists more marks than the limit for its size")
            given = attributes.get("h")
            self._digests += digests.of_text(digests.open_marks(), text) if given is None else wire.decode(given)
            self._searchable.append(given is None and text.endswith(b"?"))

        part.each_leaf("m", add)

    def entry(self, written: str) -> _MarksEntry:
        if not _NUMBER.fullmatch(written) or (number := int(written)) >= len(self._searchable):
            raise TamperedError(f"the content refers to marks {written[:24]!r}, which the reply does not list")
        return _MarksEntry(number, bytes(self._digests[32 * number : 32 * number + 32]), bool(self._searchable[number]))

    def texts(self, used: Container[int]) -> dict[int, Marks]:
        """By number, the marks that are used and are given in full."""
        texts: dict[int, Marks] = {}
        numbers = count()

        def add(attributes: dict[str, str], text: bytes) -> None:
            if (number := next(numbers)) in used and "h" not in attributes:
                texts[number] = Marks(text.decode())

        self._part.each_leaf("m", add)
        return texts


class _OpenItem(msgspec.Struct, gc=False):
    """An item whose end tag has not come. Only a group or an element has `pairs`, and only a leaf `attributes`."""

    kind: str
    marks: _MarksEntry
    inherited: _MarksEntry  # by children that name no marks
    seeded: Iterator[bytes] | None  # the salts of the record that it is in, if those come from a seed
    pairs: digests.OpenHash | None = None  # its hash so far, which takes each child's pair
    label: bytes = b""
    salts: bytes = b""  # both, if they come from a seed
    attributes: dict[str, str] = {}


class _Hasher:
    def __init__(self, table: _MarksTable, on_trails: Container[str]) -> None:
        self._marks, self._on_trails = lru_cache(maxsize=1024)(table.entry), on_trails
        self.items = PackedItems()
        self._keep, self._digest = self.items.add, b""

    def digest_of(self, top: Part) -> bytes:
        outside = _OpenItem(GROUP, self._marks("0"), self._marks("0"), None, digests.open_group(b""))
        top.walk(outside, self._opened, self._closed, after_chunk=self.items.pack)
        return self._digest

    def _opened(self, kind: str, attributes: dict[str, str], parent: _OpenItem) -> _OpenItem:
        if parent.pairs is None or kind not in _KINDS:
            misplaced = kind if parent.pairs else parent.kind
            raise TamperedError(f"the content has {misplaced[:80]!r} where it cannot stand")
        inherited, seeded, salts = parent.inherited, parent.seeded, b""
        marks = self._marks(attributes["m"]) if "m" in attributes else inherited
        if kind != STUB and kind != SEALED:
            if "seed" in attributes:
                seeded = digests.salts(_salt(kind, attributes, "seed"))
            if seeded:
                salts = next(seeded)
        if kind == GROUP:
            pairs = digests.open_group(salts[:16] or _salt(kind, attributes, "s"))
            return _OpenItem(kind, marks, inherited, seeded, pairs)
        if kind != ELEMENT:
            return _OpenItem(kind, marks, inherited, seeded, None, b"", salts, attributes)

        item = ReplyItem(kind, marks.number, declarations=attributes.get("p", ""))
        if "h" in attributes:
            label = wire.decode(attributes["h"])
        else:
            item.text, item.name = b"", attribute(kind, attributes, "n")
            item.namespace, item.default_namespace = attributes.get("u", ""), attributes.get("d")
            salt = salts[:16] or _salt(kind, attributes, "s")
            label = digests.element_label(salt, item.name, item.namespace, item.default_namespace)
        self._keep_node(item, label)
        pairs = digests.open_body(salts[16:] or _salt(kind, attributes, "b"), kind, item.declarations)
        return _OpenItem(kind, marks, marks, seeded, pairs, label)

    def _closed(self, opened: _OpenItem, text: bytes, parent: _OpenItem) -> None:
        kind, marks = opened.kind, opened.marks
        assert parent.pairs
        if kind == RUN and text:
            self._keep(ReplyItem(kind, marks.number, text))
            digest = digests.of_text(digests.open_run(opened.salts[:16] or _salt(kind, opened.attributes, "s")), text)
        elif opened.pairs:
            self._digest = digest = opened.pairs.digest()  # the last to close is the top group
            if kind == ELEMENT:
                self._keep(END)
                digest = digests.node_digest(opened.label, digest)
        elif kind == STUB:
            self._stubs(text, parent.pairs)
            return
        elif kind == SEALED:
            label, body = (wire.decode(attribute(kind, opened.attributes, name)) for name in ("h", "body"))
            self._keep_node(ReplyItem(kind, marks.number), label)
            digest = digests.node_digest(label, body)
        else:
            digest = self._leaf(opened, text)
        parent.pairs.update(marks.digest + digest)

    def _leaf(self, opened: _OpenItem, text: bytes) -> bytes:
        """An attribute, a text, a comment or an instruction. With `h`, its label is withheld."""
        kind, attributes, salts = opened.kind, opened.attributes, opened.salts
        withheld, searchable = "h" in attributes, kind == ATTRIBUTE and opened.marks.searchable
        if kind == RUN or not (text or withheld or kind == ATTRIBUTE):
            raise TamperedError(f"the content has an empty {kind!r}, which no owner signs")
        salt = b"" if withheld and not searchable else salts[:16] or _salt(kind, attributes, "s")
        item, shown, before_text = ReplyItem(kind, opened.marks.number, None if withheld else text), "", ""
        if withheld and searchable and "k" in attributes:
            shown = wire.encode(wire.decode(attributes["k"]))
        elif kind == ATTRIBUTE:
            item.name, item.namespace = name, namespace = attribute(kind, attributes, "n"), attributes.get("u", "")
            shown, before_text = digests.attribute_name_digest(name, namespace), expanded_name(name, namespace) + "\0"
        if searchable:
            shown += wire.encode(salt)  # a test with any other salt would fail, and so hide a match
        if withheld:
            item.label, item.salt = wire.decode(attributes["h"]), salt
        label = item.label or digests.of_text(digests.open_label(salt, before_text), text)
        self._keep_node(item, label)
        return digests.node_digest(label, digests.body_digest(salts[16:] or _salt(kind, attributes, "b"), kind, shown))

    def _stubs(self, text: bytes, pairs: digests.OpenHash) -> None:
        for so_far, word in enumerate(_STUB_WORD.finditer(text), 1):
            number, _, digest = word[1].decode("latin-1").partition(":")
            marks = self._marks(number)
            self._keep(ReplyItem(STUB, marks.number))
            pairs.update(marks.digest + wire.decode(digest))
            if not so_far % 1024:
                self.items.pack()

    def _keep_node(self, item: ReplyItem, label: bytes) -> None:
        if self._on_trails and digests.identity(label) in self._on_trails:
            item.label = label
        self._keep(item)


def _salt(kind: str, attributes: dict[str, str], name: str) -> bytes:
    return wire.decode(attribute(kind, attributes, name), digests.SALT_BYTES)
