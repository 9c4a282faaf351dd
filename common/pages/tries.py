"""Hashes a sorted list of a map's entries as a trie, and proves a key in it. `common.proof.maps` checks the proofs."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from ..proof.digests import bucket_digest, fork_digest
from ..proof.maps import bit
from ..xml import wire

BUCKET_ENTRIES = 16
EMPTY = bucket_digest("")


class MapProof(NamedTuple):
    siblings: list[bytes]
    bucket: str

    @property
    def xml(self) -> str:
        return f'<Entry MhPath="{wire.encode(b"".join(self.siblings))}">{self.bucket}</Entry>'


class Trie(NamedTuple):
    """Entries whose keys share `level` bits: in two halves, or if they are few in one bucket."""

    digest: bytes
    level: int
    halves: tuple["Trie", ...]
    bucket: Sequence[str]


def is_bucket(entries: Sequence[str]) -> bool:
    return len(entries) <= BUCKET_ENTRIES


def subtrie_digest(entries: Sequence[str], level: int) -> bytes:
    """The digest of sorted entries whose keys share their first `level` bits."""
    if is_bucket(entries):
        return bucket_digest(" ".join(entries))
    left, right = halves_of(entries, level)
    return fork_digest(subtrie_digest(left, level + 1), subtrie_digest(right, level + 1))


def trie_of(entries: Sequence[str], level: int) -> Trie:
    """As `subtrie_digest`, but it keeps the digests inside."""
    if is_bucket(entries):
        return Trie(bucket_digest(" ".join(entries)), level, (), entries)
    left, right = (trie_of(half, level + 1) for half in halves_of(entries, level))
    return Trie(fork_digest(left.digest, right.digest), level, (left, right), ())


def prove_in_trie(trie: Trie, key: str) -> MapProof:
    siblings = []
    while halves := trie.halves:
        side = bit(key, trie.level)
        siblings.append(halves[1 - side].digest)
        trie = halves[side]
    return MapProof(siblings, " ".join(trie.bucket))


def halves_of(entries: Sequence[str], level: int) -> tuple[Sequence[str], Sequence[str]]:
    digit, weight = level >> 2, 8 >> level % 4
    first = entries[0]
    middle = bisect_left(entries, f"{first[:digit]}{int(first[digit], 16) & -weight | weight:x}")
    return entries[:middle], entries[middle:]
