"""The items of a reply's content, as step 6 hands them on. Nothing here checks anything."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

import msgspec
from msgspec.structs import replace

from ...common.proof.marks import ELEMENT, GROUP, Marks
from ...common.proof.shapes import SEPARATOR

STUB, SEALED, END_TAG, GROUP_END_TAG = "MhPath", "x", "", "/g"
GROUP_TAGS, END_TAGS = (GROUP, GROUP_END_TAG), (END_TAG, GROUP_END_TAG)

_SEPARATOR = SEPARATOR.encode()


class ReplyItem(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """A node, a run, a stub or a like. An element's children follow it, and then `END`."""

    kind: str
    marks: int = -1  # their number in the reply
    # In UTF-8: the XML of a run or a leaf, an attribute's value, a like's texts, or nothing for an element.
    # None where it is withheld.
    text: bytes | None = None
    shape: int = -1  # of a like
    name: str = ""  # qualified; '' where it is withheld
    namespace: str = ""
    declarations: str = ""
    default_namespace: str | None = None
    label: bytes = b""  # where it is withheld, or a trail names it
    salt: bytes = b""  # of the label of a searchable attribute that is withheld
    name_digest: str = ""  # of an attribute whose name is withheld too


END, GROUP_END = ReplyItem(END_TAG, text=b""), ReplyItem(GROUP_END_TAG, text=b"")


class Shape:
    """The items of a record that withholds nothing, groups included, with no texts and no labels."""

    def __init__(self, items: Sequence[ReplyItem]) -> None:
        self.items = items
        self.leaves = [at for at, item in enumerate(items) if item.kind not in (ELEMENT, GROUP, *END_TAGS)]

    def spelled_out(self, texts: Sequence[bytes]) -> Iterator[ReplyItem]:
        """What step 6 would have handed on, had a record with a text for each leaf come in full."""
        items = list(self.items)
        for at, text in zip(self.leaves, texts, strict=True):
            items[at] = replace(items[at], text=text)
        return (item for item in items if item.kind not in GROUP_TAGS)


def texts_of(like: ReplyItem) -> list[bytes]:
    return (like.text or b"").split(_SEPARATOR)


_pack, _unpack = msgspec.msgpack.encode, msgspec.msgpack.Decoder(list[ReplyItem]).decode


class _Batch(msgspec.Struct, gc=False):
    first_text: bytes | None
    packed: bytes
    is_compressed: bool

    def items(self) -> list[ReplyItem]:
        items = _unpack(zlib.decompress(self.packed) if self.is_compressed else self.packed)
        items[0].text = self.first_text
        return items


class PackedItems:
    """A list of items that takes about as much memory as their XML did. Objects could take twenty times as much."""

    def __init__(self) -> None:
        self._batches: list[_Batch] = []
        self._loose: list[ReplyItem] = []
        self._room = 0  # by how much the batches are smaller than the XML so far
        self.add = self._loose.append

    def pack(self, xml_bytes: int = 0) -> None:
        """To be called after each chunk of XML. Only the first item can then have a long text, which is not copied."""
        self._room += xml_bytes
        if self._loose:
            first_text, self._loose[0] = self._loose[0].text, replace(self._loose[0], text=None)
            self._room -= len(first_text or b"")
            packed = _pack(self._loose)
            if is_compressed := len(packed) > self._room:
                packed = zlib.compress(packed, 1)
            self._room -= len(packed)
            self._batches.append(_Batch(first_text, packed, is_compressed))
            self._loose.clear()

    def marks(self) -> set[int]:
        """The numbers of the marks that the items bear."""
        return set(map(attrgetter("marks"), self))

    def __iter__(self) -> Iterator[ReplyItem]:
        return chain(chain.from_iterable(map(_Batch.items, self._batches)), self._loose)


@dataclass(frozen=True)
class Content:
    """Authentic content, in document order. Groups are left out."""

    items: PackedItems
    marks: dict[int, Marks]  # by number, but for those of which the reply gives only the digest
    shapes: Sequence[Shape]  # by number
