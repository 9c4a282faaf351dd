"""Changes the maps whose payloads are lists of postings: value trees, indexes and the user map."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from fractions import Fraction
from operator import indexOf
from typing import Any, NamedTuple

from ...common.pages.page import NO_PAGE, Ref
from ...common.pages.payloads import TrailPosting
from ...common.system.cores import each_in_parallel
from ..store.pages import Pages
from .maps import MapEditor, MapEntry, Sketch

_FEW_POSTINGS = 8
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
        postings = [*_without(held, removed.get(key, ())), *added.get(key, ())]
        return MapEntry(change.value(key, postings), postings) if postings else None

    return MapEditor(store, leaf_postings=change.leaf_postings).apply(root, entries, merge)


def _sketch(store: Pages, change: PostingsChange) -> Sketch:
    payloads: dict[str, Any] = {f"{key}:{change.value(key, each)}": each for key, each in change.added.items()}
    payloads.update((f"{key}:{entry.value}", entry.payload) for key, entry in change.others.items() if entry)
    entries = sorted(payloads)
    return MapEditor(store, leaf_postings=change.leaf_postings).sketch(entries, list(map(payloads.get, entries)))


def _without(held: Sequence[Any], gone: Sequence[Any]) -> list[Any]:
    """A common value has a posting for each record. To search them a few times costs far less than to count them."""
    if len(gone) > _FEW_POSTINGS:
        return list((Counter(held) - Counter(gone)).elements())
    left = list(held)
    for posting in gone:
        if isinstance(posting, Fraction):  # it is slow to compare, and came with a write, so it is near the end
            del left[-1 - indexOf(reversed(left), posting)]
        else:
            left.remove(posting)
    return left
