"""Changes the maps whose payloads are lists of postings: value trees, indexes and the user map."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from ...common.pages.amendments import without
from ...common.pages.page import NO_PAGE, AmendedLeaf, MapLeaf, Ref
from ...common.pages.payloads import TrailPosting
from ...common.system.cores import each_in_parallel
from ..store.pages import Pages
from .maps import MapEditor, MapEntry, Sketch

_MOST_AMENDMENTS = 100  # postings by which a leaf may differ from its base
_NODES_WORTH_SHARING = 20_000  # among the cores
_TASKS = 64

Postings = dict[str, list[Any]]


class PostingsChange(NamedTuple):
    """An entry's value follows from its postings, and is their number unless there is a `value_of`."""

    added: Postings
    removed: Postings
    value_of: Callable[[str, list[Any]], str] | None = None
    others: Mapping[str, MapEntry | None] = {}  # entries that are put as they are
    leaf_postings: int | None = None  # how many may share a leaf
    may_amend: bool = False  # the leaf of a value with more than that

    def value(self, key: str, postings: list[Any]) -> str:
        return self.value_of(key, postings) if self.value_of else str(len(postings))


def revise_maps(store: Pages, maps: Sequence[tuple[Ref, Callable[[], PostingsChange]]], nodes: int) -> list[Ref]:
    """Each is a root, and what gives its change. A new map needs no old page, so any core can work it out."""
    editor, new = MapEditor(store), [change for root, change in maps if root.id == NO_PAGE]
    per_task = 1 + len(new) // _TASKS if nodes >= _NODES_WORTH_SHARING else len(maps)
    with closing(each_in_parallel(lambda change: _sketch(store, change()), new, per_task)) as sketches:
        made = iter([editor.plant(sketch) for sketch in sketches])
    return [next(made) if root.id == NO_PAGE else revise_map(store, root, change()) for root, change in maps]


def revise_map(store: Pages, root: Ref, change: PostingsChange) -> Ref:
    added, removed = change.added, change.removed
    entries: dict[str, MapEntry | None] = {
        key: MapEntry(change.value(key, postings), postings) for key, postings in added.items()
    }
    for key, postings in removed.items():
        if Counter(postings) == Counter(added.get(key)):
            del entries[key]
        else:
            entries.setdefault(key, None)
    entries.update(change.others)

    def merge(key: str, payload: Sequence[Any], new: MapEntry | None) -> MapEntry | None:
        if key in change.others:
            return new
        held = [TrailPosting(*posting) for posting in payload] if isinstance(payload[0], list) else payload
        postings = [*without(held, removed.get(key, ())), *added.get(key, ())]
        return MapEntry(change.value(key, postings), postings) if postings else None

    amend = partial(_amended, change) if change.may_amend else None
    return MapEditor(store, leaf_postings=change.leaf_postings, amend=amend).apply(root, entries, merge)


def _sketch(store: Pages, change: PostingsChange) -> Sketch:
    payloads: dict[str, Any] = {f"{key}:{change.value(key, each)}": each for key, each in change.added.items()}
    payloads.update((f"{key}:{entry.value}", entry.payload) for key, entry in change.others.items() if entry)
    entries = sorted(payloads)
    return MapEditor(store, leaf_postings=change.leaf_postings).sketch(entries, list(map(payloads.get, entries)))


def _amended(change: PostingsChange, leaf_id: int, leaf: MapLeaf, keys: Sequence[str]) -> AmendedLeaf | None:
    """Only for a value so common that it has a leaf to itself, and only while it differs little from its base."""
    key, _, held = leaf.entries[0].partition(":")
    if change.leaf_postings is None or len(leaf.entries) > 1 or list(keys) != [key] or key in change.others:
        return None
    came, went, base = Counter(change.added.get(key)), Counter(change.removed.get(key)), leaf_id
    count = int(held) + came.total() - went.total()
    if isinstance(leaf, AmendedLeaf):
        came, went, (base,) = came + Counter(leaf.added), went + Counter(leaf.removed), leaf.children
    added, removed = tuple((came - went).elements()), tuple((went - came).elements())
    if count <= change.leaf_postings or len(added) + len(removed) > _MOST_AMENDMENTS:
        return None
    return AmendedLeaf((base,), leaf.level, (f"{key}:{count}",), (), added, removed)
