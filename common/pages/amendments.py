"""Reads the leaf of a value that many records have, which a write changes without storing its postings again."""

from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse
from typing import Any

from .packing import pack
from .page import AmendedLeaf, MapLeaf, PageReader

# How a packed `AmendedLeaf` starts, and no other page does: with its number of fields, and its tag.
AMENDED_START = pack(AmendedLeaf((), 0, (), (), (), ()))[:2]


def written_out(read: PageReader, leaf: MapLeaf) -> MapLeaf:
    """The leaf with its payloads in it. It has the same digest, and keeps the same pages alive."""
    if not isinstance(leaf, AmendedLeaf):
        return leaf
    (base,) = read(leaf.children)
    assert isinstance(base.body, MapLeaf)
    (postings,) = base.body.payloads
    return MapLeaf(leaf.children, leaf.level, leaf.entries, ([*without(postings, leaf.removed), *leaf.added],))


def without(held: Sequence[Any], gone: Sequence[Any]) -> list[Any]:
    """All that are gone must be held. A posting that is held twice and goes once is still there."""
    if not gone:
        return list(held)
    going = Counter(gone)
    left = list(filterfalse(going.__contains__, held))
    if len(left) + len(gone) < len(held):  # rare, and it takes a second pass
        left += (Counter(filter(going.__contains__, held)) - going).elements()
    return left
