"""Changes a Merkle map, making new pages only along the paths to the keys that changed."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ...common.pages.amendments import written_out
from ...common.pages.page import (
    EMPTY_MAP,
    FORK_BITS,
    NO_PAGE,
    AmendedLeaf,
    MapFork,
    MapLeaf,
    Page,
    Ref,
    fork_levels,
)
from ...common.pages.tries import subtrie_digest
from ...common.proof.orders import INDEX_KEY
from ..store.pages import Pages, pack_body

LEAF_ENTRIES = 128


class MapEntry(NamedTuple):
    value: str
    payload: Any


class PackedLeaf(NamedTuple):
    body: bytes
    links: tuple[int, ...]
    digest: bytes


# Part of a map, worked out and not yet given page ids: nothing, a leaf, or the children of a fork.
Sketch = PackedLeaf | list["Sketch"] | None
Merge = Callable[[str, Any, MapEntry | None], MapEntry | None]
# Given a leaf's id, the leaf, and the keys that change under it. None leaves the leaf to be written afresh.
Amend = Callable[[int, MapLeaf, Sequence[str]], AmendedLeaf | None]


class MapEditor:
    """With `linked`, each payload starts with the id of a page that it keeps alive, or NO_PAGE. So does an index's.

    With `leaf_postings`, the payloads are lists, and keys share a leaf only if they have no more than that together.
    """

    def __init__(
        self,
        store: Pages,
        linked: bool = False,
        leaf_entries: int = LEAF_ENTRIES,
        leaf_postings: int | None = None,
        amend: Amend | None = None,
    ) -> None:
        self._leaf_postings, self._amend = leaf_postings, amend
        self._store, self._linked, self._leaf_entries = store, linked, leaf_entries

    def apply(
        self, root: Ref, changes: Mapping[str, MapEntry | None], merge: Merge = lambda _key, _old, new: new
    ) -> Ref:
        """None removes a key. Where a key is already there, `merge` is given its payload and says what to put."""
        return self._apply(root, 0, sorted(changes), changes, merge)

    def sketch(self, entries: Sequence[str], payloads: Sequence[Any], level: int = 0) -> Sketch:
        """For sorted entries whose keys share their first `level` bits. It does not use the store."""
        if not entries:
            return None
        is_heavy = self._leaf_postings and len(entries) > 1 and sum(map(len, payloads)) > self._leaf_postings
        if len(entries) > self._leaf_entries or is_heavy:
            return [self.sketch(entries[part], payloads[part], level + FORK_BITS) for part in _shares(entries, level)]
        linking = payloads if self._linked else payloads[:1] if entries[0].startswith(INDEX_KEY) else ()
        links = tuple(page for page, *_ in linking if page != NO_PAGE) if linking else ()
        body = pack_body(MapLeaf(links, level, tuple(entries), tuple(payloads)))
        return PackedLeaf(body, links, subtrie_digest(entries, level))

    def plant(self, sketch: Sketch) -> Ref:
        """Stores it."""
        if isinstance(sketch, PackedLeaf):
            return Ref(self._store.add_packed(sketch.body, sketch.links, b"", None), sketch.digest)
        return self._fork(list(map(self.plant, sketch))) if sketch else EMPTY_MAP

    def _apply(
        self, ref: Ref, level: int, keys: Sequence[str], changes: Mapping[str, MapEntry | None], merge: Merge
    ) -> Ref:
        if not keys:
            return ref
        if ref.id != NO_PAGE:
            (page,) = self._store.read([ref.id])
            if not isinstance(page.body, MapLeaf):
                self._store.retire(ref.id)
                children = [Ref(child, page.child_digest(i)) for i, child in enumerate(page.body.children)]
                shares = zip(children, _shares(keys, level), strict=True)
                return self._fork(
                    [self._apply(child, level + FORK_BITS, keys[part], changes, merge) for child, part in shares]
                )
            if self._amend and (amended := self._amend(ref.id, page.body, keys)):
                if ref.id not in amended.children:
                    self._store.retire(ref.id)
                return Ref(self._store.add(amended), subtrie_digest(amended.entries, level))
            held = self._take_apart(ref.id, page.body)
            changes = held | {
                key: merge(key, held[key].payload, changes[key]) if key in held else changes[key] for key in keys
            }
            keys = sorted(changes)
        entries, payloads = [], []
        for key in keys:
            if entry := changes[key]:
                entries.append(f"{key}:{entry.value}")
                payloads.append(entry.payload)
        return self.plant(self.sketch(entries, payloads, level))

    def _take_apart(self, leaf_id: int, leaf: MapLeaf) -> dict[str, MapEntry]:
        """Retires the leaf, with its base if it has one, and gives what it held."""
        for page_id in (leaf_id, *leaf.children) if isinstance(leaf, AmendedLeaf) else (leaf_id,):
            self._store.retire(page_id)
        payloads = written_out(self._store.read, leaf).payloads
        split = zip((entry.partition(":") for entry in leaf.entries), payloads, strict=True)
        return {key: MapEntry(value, payload) for (key, _, value), payload in split}

    def _fork(self, children: list[Ref]) -> Ref:
        if all(child.id == NO_PAGE for child in children):
            return EMPTY_MAP
        page = Page(MapFork(tuple(child.id for child in children)), b"".join(child.digest for child in children))
        return Ref(self._store.add(*page), fork_levels(page.child_digests)[-1][0])


def _shares(keys: Sequence[str], level: int) -> list[slice]:
    """Divides sorted keys among a fork's children."""
    prefix = keys[0][: level // FORK_BITS]
    starts = [bisect_left(keys, f"{prefix}{digit:x}") for digit in range(1 << FORK_BITS)]
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], len(keys)], strict=True)]
