"""Checks the proof of what a key holds in a Merkle map, or that it is absent.

A map is a binary trie on keys of 32 hexadecimal digits. A leaf is a bucket of `key:value` entries joined by spaces.
A proof is one bucket and the sibling digests from the root down. The key's own bits say on which side each sibling
goes, so only the one bucket in which the key belongs can lead to the root, and a key that is not in it is nowhere.
"""

from xml.etree.ElementTree import Element

from ..errors import TamperedError
from ..xml import wire
from .digests import bucket_digest, fork_digest

KEY_BITS = 128


def check_entry(element: Element, key: str) -> tuple[bytes, str | None]:
    """The root that a proof leads to, and the key's value in the map with that root."""
    siblings = wire.decode(wire.field(wire.expect(element, "Entry"), "MhPath"), None)
    depth, rest = divmod(len(siblings), 32)
    if rest or depth > KEY_BITS or len(element):
        raise TamperedError("the proof of a map's entry is malformed")
    bucket = element.text or ""
    digest, bits = bucket_digest(bucket), f"{int(key, 16):0{KEY_BITS}b}"
    for level in reversed(range(depth)):
        sibling = siblings[32 * level : 32 * level + 32]
        digest = fork_digest(sibling, digest) if bits[level] == "1" else fork_digest(digest, sibling)
    return digest, next((entry[33:] for entry in bucket.split(" ") if entry.startswith(key + ":")), None)


def look_up(element: Element, key: str, root: bytes, place: str) -> str | None:
    found_root, value = check_entry(element, key)
    if found_root != root:
        raise TamperedError(f"the proof for {place} does not lead to the signed root")
    return value


def bit(key: str, level: int) -> int:
    return int(key[level >> 2], 16) >> (3 - level % 4) & 1
