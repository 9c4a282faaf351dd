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

_STUB_WORD = re.compile(rb"(?:\A| )([^ ]{0,80})")
_NUMBER = re.compile(r"0|[1-9][0-9]{0,8}")
_SMALL_TABLE_BYTES = 2 * limits.KB
_BYTES_PER_MARKS = 64  # of a true reply, at least: an entry that it lists, and an item that uses it


def authenticate(marks: Part, content: Part, sign: Sign, on_trails: Container[str]) -> Content:
    """`on_trails` has the identities that the subject's trails name."""
    table, texts = _small_table(xml) if (xml := marks.cut_out(_SMALL_TABLE_BYTES)) else (_MarksTable(marks), None)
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
    return Content(hasher.items, table.texts(hasher.items.marks()) if texts is None else texts)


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


@lru_cache(maxsize=16)  # most replies list the same few marks
def _small_table(xml: bytes) -> tuple[_MarksTable, dict[int, Marks]]:
    """With all its texts. Only those that an item uses are ever looked at."""
    table = _MarksTable(Part(xml))
    return table, table.texts(range(len(xml)))


class _Parent(msgspec.Struct, gc=False):
    """A group or an element whose end tag has not come."""

    marks: _MarksEntry
    inherited: _MarksEntry  # by children that name no marks
    seeded: Iterator[bytes] | None  # the salts of the record that it is in, if those come from a seed
    pairs: digests.OpenHash  # its hash so far, which takes each child's pair
    label: bytes = b""  # of an element


class _Hasher:
    """Each item adds its pair to its parent's hash as it ends. A node that has `h` comes with its label withheld."""

    def __init__(self, table: _MarksTable, on_trails: Container[str]) -> None:
        self._marks, self._on_trails = lru_cache(maxsize=1024)(table.entry), on_trails
        self.items = PackedItems()
        self._keep, self._last_digest = self.items.add, b""

    def digest_of(self, top: Part) -> bytes:
        leaves = {RUN: self._run, ATTRIBUTE: self._attribute, STUB: self._stubs, SEALED: self._sealed}
        leaves |= dict.fromkeys((TEXT, COMMENT, INSTRUCTION), self._text)
        outside = _Parent(self._marks("0"), self._marks("0"), None, digests.open_group(b""))
        top.walk(outside, self._opened, self._closed, leaves=leaves, after_chunk=self.items.pack)
        return self._last_digest

    def _opened(self, kind: str, attributes: dict[str, str], parent: _Parent) -> _Parent:
        marks = self._marks(attributes["m"]) if "m" in attributes else parent.inherited
        seeded = _seeded(attributes) if "seed" in attributes else parent.seeded
        salts = next(seeded) if seeded else b""
        if kind == GROUP:
            return _Parent(marks, parent.inherited, seeded, digests.open_group(salts[:16] or _salt(attributes, "s")))
        if kind != ELEMENT:
            raise TamperedError(f"the content has {kind[:80]!r} where it cannot stand")
        declarations = attributes.get("p", "")
        if "h" in attributes:
            item, label = ReplyItem(kind, marks.number, declarations=declarations), wire.decode(attributes["h"])
        else:
            name, namespace, default = attribute(kind, attributes, "n"), attributes.get("u", ""), attributes.get("d")
            item = ReplyItem(kind, marks.number, b"", name, namespace, declarations, default)
            label = digests.element_label(salts[:16] or _salt(attributes, "s"), name, namespace, default)
        self._keep_node(item, label)
        body = digests.open_body(salts[16:] or _salt(attributes, "b"), kind, declarations)
        return _Parent(marks, marks, seeded, body, label)

    def _closed(self, item: _Parent, _text: bytes, parent: _Parent) -> None:
        self._last_digest = digest = item.pairs.digest()
        if item.label:
            self._keep(END)
            digest = digests.node_digest(item.label, digest)
        parent.pairs.update(item.marks.digest + digest)

    def _run(self, kind: str, attributes: dict[str, str], xml: bytes, parent: _Parent) -> None:
        marks, salts = self._marks_and_salts(attributes, parent)
        if not xml:
            raise TamperedError("the content has an empty run, which no owner signs")
        self._keep(ReplyItem(kind, marks.number, xml))
        run = digests.open_run(salts[:16] or _salt(attributes, "s"))
        run.update(xml)
        parent.pairs.update(marks.digest + run.digest())

    def _attribute(self, kind: str, attributes: dict[str, str], value: bytes, parent: _Parent) -> None:
        marks, salts = self._marks_and_salts(attributes, parent)
        withheld = "h" in attributes
        salt = b"" if withheld and not marks.searchable else salts[:16] or _salt(attributes, "s")
        if withheld and marks.searchable and "k" in attributes:
            name, namespace, shown = "", "", wire.encode(wire.decode(attributes["k"]))
        else:
            name, namespace = attribute(kind, attributes, "n"), attributes.get("u", "")
            shown = digests.attribute_name_digest(name, namespace)
        if marks.searchable:
            shown += wire.encode(salt)  # a test with any other salt would fail, and so hide a match
        if withheld:
            label = wire.decode(attributes["h"])
            item = ReplyItem(kind, marks.number, None, name, namespace, label=label, salt=salt)
        else:
            label = digests.of_text(digests.open_label(salt, expanded_name(name, namespace) + "\0"), value)
            item = ReplyItem(kind, marks.number, value, name, namespace)
        self._keep_node(item, label)
        body = digests.body_digest(salts[16:] or _salt(attributes, "b"), kind, shown)
        parent.pairs.update(marks.digest + digests.node_digest(label, body))

    def _text(self, kind: str, attributes: dict[str, str], xml: bytes, parent: _Parent) -> None:
        """A text, a comment or an instruction."""
        marks, salts = self._marks_and_salts(attributes, parent)
        if "h" in attributes:
            item, label = ReplyItem(kind, marks.number), wire.decode(attributes["h"])
        elif xml:
            item = ReplyItem(kind, marks.number, xml)
            label = digests.of_text(digests.open_label(salts[:16] or _salt(attributes, "s"), ""), xml)
        else:
            raise TamperedError("the content has an empty text, which no owner signs")
        self._keep_node(item, label)
        body = digests.body_digest(salts[16:] or _salt(attributes, "b"), kind, "")
        parent.pairs.update(marks.digest + digests.node_digest(label, body))

    def _sealed(self, kind: str, attributes: dict[str, str], _text: bytes, parent: _Parent) -> None:
        marks = self._marks(attributes["m"]) if "m" in attributes else parent.inherited
        label, body = (wire.decode(attribute(kind, attributes, name)) for name in ("h", "body"))
        self._keep_node(ReplyItem(kind, marks.number), label)
        parent.pairs.update(marks.digest + digests.node_digest(label, body))

    def _stubs(self, kind: str, _attributes: dict[str, str], words: bytes, parent: _Parent) -> None:
        for so_far, word in enumerate(_STUB_WORD.finditer(words), 1):
            number, _, digest = word[1].decode("latin-1").partition(":")
            marks = self._marks(number)
            self._keep(ReplyItem(kind, marks.number))
            parent.pairs.update(marks.digest + wire.decode(digest))
            if not so_far % 1024:
                self.items.pack()

    def _marks_and_salts(self, attributes: dict[str, str], parent: _Parent) -> tuple[_MarksEntry, bytes]:
        """Of a leaf. The salts are both that it takes from a seed, or none."""
        seeded = _seeded(attributes) if "seed" in attributes else parent.seeded
        return self._marks(attributes["m"]) if "m" in attributes else parent.inherited, next(seeded) if seeded else b""

    def _keep_node(self, item: ReplyItem, label: bytes) -> None:
        if self._on_trails and digests.identity(label) in self._on_trails:
            item.label = label
        self._keep(item)


def _seeded(attributes: dict[str, str]) -> Iterator[bytes]:
    return digests.salts(_salt(attributes, "seed"))


def _salt(attributes: dict[str, str], name: str) -> bytes:
    return wire.decode(attribute("an item", attributes, name), digests.SALT_BYTES)
