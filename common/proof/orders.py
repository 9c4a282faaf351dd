"""An index holds a path node's values a second time, under keys that keep their order.

It is a map like a value tree, from keys to counts. Each value has a key by code point, and one that XPath 1.0 reads as
a number has a key by that number too. The invariant is that a greater value never has a lesser key. So the values in
a range have their keys in one *span*, which is a stretch of the trie, and no proof has to trust that a list is sorted.

An index is signed as one more entry in its path node's value tree, under a key that no value has.
"""

import math
import struct
from dataclasses import dataclass
from typing import NamedTuple

from ..xml.numbers import from_text
from ..xml.wire import encode
from .digests import commitment

INDEX_KEY = "0" * 32
BY_TEXT, BY_NUMBER = "0", "1"  # the first digit of a key
KEY_BYTES = 64  # texts that agree this far share a key
LONGEST_KEY = len(BY_TEXT) + 2 * KEY_BYTES + 2

_SIGN_BIT, _ALL_BITS = 1 << 63, (1 << 64) - 1


class Index(NamedTuple):
    """All that the owner commits to. It tells only of the path node's own nodes, which a reader may see."""

    root: bytes
    shared_depth: int  # of the deepest element that has two of the nodes beneath it, or 0. The root element's is 1
    non_numbers: int  # how many of the nodes have no key by number

    @property
    def entry(self) -> str:
        return commitment("index", encode(self.root), str(self.shared_depth), str(self.non_numbers))


@dataclass(frozen=True)
class Span:
    """The keys from `low` to `high`, and all that start with either. Both start with the same digit."""

    low: str
    high: str

    def reaches(self, start: str) -> bool:
        """Whether a key that starts like this may be inside. Of a whole key, whether it is."""
        low, high = self.low, self.high
        return start[: len(low)] >= low[: len(start)] and start[: len(high)] <= high[: len(start)]

    def holds(self, value: str) -> bool:
        key = text_key(value) if self.low.startswith(BY_TEXT) else number_key(from_text(value))
        return key is not None and self.reaches(key)


def text_key(text: str) -> str:
    """UTF-8 sorts as code points do. XML has no NUL, so with one at its end no key is the start of another."""
    return f"{BY_TEXT}{text.encode()[:KEY_BYTES].hex()}00"


def number_key(number: float) -> str | None:
    """A double's bits, turned so that they sort as the numbers do. None for NaN, which no comparison passes."""
    if math.isnan(number):
        return None
    bits = int.from_bytes(struct.pack(">d", number + 0.0))  # the sum makes -0 into 0
    return f"{BY_NUMBER}{bits ^ (_ALL_BITS if bits & _SIGN_BIT else _SIGN_BIT):016x}"


def in_bits(span: Span) -> Span:
    """The same span over binary digits, by which a trie forks."""
    low, high = ("".join(f"{int(digit, 16):04b}" for digit in key) for key in (span.low, span.high))
    return Span(low, high)
