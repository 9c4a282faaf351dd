"""Reads Merkle maps from their pages."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

from .amendments import written_out
from .page import FORK_BITS, NO_PAGE, MapLeaf, PageReader, fork_levels
from .tries import MapProof, prove_in_trie


def prove(read: PageReader, root: int, key: str) -> tuple[MapProof, Any]:
    """The proof of what a key holds, and its payload or None."""
    siblings: list[bytes] = []
    page_id = root
    while page_id != NO_PAGE:
        (page,) = read([page_id])
        if isinstance(leaf := page.body, MapLeaf):
            inner = prove_in_trie(page.trie, key)
            index = bisect_left(leaf.entries, key)
            present = index < len(leaf.entries) and leaf.entries[index].startswith(key)
            payload = written_out(read, leaf).payloads[index] if present else None
            return MapProof(siblings + inner.siblings, inner.bucket), payload
        digit = int(key[len(siblings) // FORK_BITS], 16)
        levels = fork_levels(page.child_digests)
        siblings += [levels[height][digit >> height ^ 1] for height in reversed(range(FORK_BITS))]
        page_id = page.body.children[digit]
    return MapProof(siblings, ""), None


def entries(read: PageReader, root: int) -> Iterator[tuple[str, str, Any]]:
    """Each key, value and payload."""
    level = [root]
    while level := [page_id for page_id in level if page_id != NO_PAGE]:
        bodies = [page.body for page in read(level)]
        level = []
        for body in bodies:
            if isinstance(body, MapLeaf):
                for entry, payload in zip(body.entries, written_out(read, body).payloads, strict=True):
                    yield entry[:32], entry[33:], payload
            else:
                level += body.children
