"""Checks the proof of all that an index holds in a span of keys.

The proof is the index's trie, opened as far as the span reaches. A key's own bits say where in the trie it lies, so
the invariant needs no neighbours: a subtrie may be left out only if no key that starts with its bits is in the span.
Every bucket that is read is hashed whole.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from ...common.errors import IncompleteError, TamperedError
from ...common.proof.digests import bucket_digest, fork_digest
from ...common.proof.orders import LONGEST_KEY, Span, in_bits
from ...common.xml import wire


def check_range(proof: Element, span: Span, root: bytes) -> dict[str, int]:
    """The count under each key in the span. `proof` lists the trie's parts, each fork before its two halves."""
    parts: Iterator[Element] = iter(proof)
    buckets: list[str] = []
    bits = in_bits(span)

    def digest(start: str) -> bytes:
        part = next(parts, None)
        if part is None or len(start) > 4 * LONGEST_KEY:
            raise TamperedError("the proof of a range is malformed")
        if part.tag == "f":
            return fork_digest(digest(start + "0"), digest(start + "1"))
        if part.tag == "b":
            buckets.append(part.text or "")
            return bucket_digest(buckets[-1])
        wire.expect(part, "h")
        if bits.reaches(start):
            raise IncompleteError("the proof of a range withholds a part of the index that lies in the range")
        return wire.decode(part.text or "")

    if digest("") != root or next(parts, None) is not None:
        raise TamperedError("the proof of a range does not lead to the signed index")
    entries = (entry.split(":") for bucket in buckets for entry in bucket.split())
    return {key: int(count) for key, count in entries if span.reaches(key)}
