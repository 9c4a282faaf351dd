"""The items of a reply's content, as step 6 hands them on. Nothing here checks anything."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

import msgspec

from ...common.proof.marks import Marks

STUB, SEALED, END_TAG = "MhPath", "x", ""


class ReplyItem(msgspec.Struct, array_like=True, gc=False):
    """A node, a run or a stub. An element's children follow it, and then `END`. Groups are left out."""

    kind: str
    marks: int = -1  # their number in the reply
    # In UTF-8: the XML of a run or a leaf, an attribute's value, or nothing for an element. None where it is withheld.
    text: bytes | None = None
    name: str = ""  # qualified; '' where it is withheld
    namespace: str = ""
    declarations: str = ""
    default_namespace: str | None = None
    label: bytes = b""  # kept where a trail names it or a search may test it
    salt: bytes = b""  # of the label of a searchable attribute that is withheld


END = ReplyItem(END_TAG)

_pack, _unpack = msgspec.msgpack.encode, msgspec.msgpack.Decoder(list[ReplyItem]).decode


class PackedItems:
    """A list of items that takes less memory than their XML did. As objects, they would take twenty times as much."""

    def __init__(self) -> None:
        self._batches: list[tuple[bytes | None, bytes]] = []
        self._loose: list[ReplyItem] = []
        self.add = self._loose.append

    def pack(self) -> None:
        """To be called after each chunk of XML. Only the first item can then have a long text, which is not copied."""
        if self._loose:
            first_text, self._loose[0].text = self._loose[0].text, None
            self._batches.append((first_text, zlib.compress(_pack(self._loose), 1)))
            self._loose.clear()

    def marks(self) -> set[int]:
        """The numbers of the marks that the items bear."""
        return set(map(attrgetter("marks"), self))

    def __iter__(self) -> Iterator[ReplyItem]:
        return chain(chain.from_iterable(map(_unpacked, self._batches)), self._loose)


def _unpacked(batch: tuple[bytes | None, bytes]) -> list[ReplyItem]:
    first_text, packed = batch
    items = _unpack(zlib.decompress(packed))
    items[0].text = first_text
    return items


@dataclass(frozen=True)
class Content:
    """Authentic content, in document order."""

    items: PackedItems
    marks: dict[int, Marks]  # by number, but for those of which the reply gives only the digest
