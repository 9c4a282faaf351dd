"""Keeps the indexes of a document's path nodes in step with its pages. `common/proof/orders.py` says what one is."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache

from ...common.pages.head import DOCUMENT_PATH
from ...common.pages.packing import unpack
from ...common.pages.page import EMPTY_MAP, NO_PAGE, Ref
from ...common.pages.payloads import IndexPayload
from ...common.proof.digests import hashed_name
from ...common.proof.marks import ATTRIBUTE, TEXT
from ...common.proof.orders import number_key, text_key
from ...common.xml.numbers import from_text
from ..store.pages import Pages
from .indexes import Column, Ledger, Totals, by_value
from .marking import PathIds
from .postings import Postings, PostingsChange, revise_map

_NO_INDEX = IndexPayload(*EMPTY_MAP, 0, 0)


def revise_indexes(
    store: Pages,
    old: Mapping[int, IndexPayload],
    names: Collection[str],
    paths: PathIds,
    unit_pages: Sequence[int],
    added: Totals,
    removed: Totals,
) -> dict[int, IndexPayload]:
    """The index of each path node that is to have one. `names` are expanded, with `@` before an attribute's."""
    indexes = {}
    if wanted := _indexed_paths(names, paths):
        ledgers = _ledgers_in_order(store, unit_pages)
        depths = _shared_depths(wanted, paths, ledgers)
        everything = Totals(ledgers if depths.keys() - old.keys() else ())
        came, went, held = added.columns, removed.columns, everything.columns
        for path, depth in depths.items():
            changes = (came.get(path, []), went.get(path, [])) if path in old else (held[path], [])
            indexes[path] = _revised(store, old.get(path, _NO_INDEX), *changes)._replace(shared_depth=depth)
    for path in old.keys() - indexes.keys():
        _retire(store, old[path].page)
    return indexes


def revise_indexes_in_part(
    store: Pages,
    old: Mapping[int, IndexPayload],
    names: Collection[str],
    paths: PathIds,
    unit_pages: Sequence[int],
    added: Totals,
    removed: Totals,
    open_depth: int,
) -> dict[int, IndexPayload] | None:
    """As `revise_indexes`, from the pages of an excerpt. None where those are not enough to tell a shared depth.

    A node of the excerpt and one outside it share no element that is deeper than `open_depth`. So a shared depth
    stands if it is at least that, and the excerpt still shows it.
    """
    indexes, came, went = dict(old), added.columns, removed.columns
    if changed := _indexed_paths(names, paths) & (came.keys() | went.keys()):
        depths = _shared_depths(changed, paths, _ledgers_in_order(store, unit_pages))
        for path in changed:
            if path not in old or not open_depth <= old[path].shared_depth == depths.get(path):
                return None
            indexes[path] = _revised(store, old[path], came.get(path, []), went.get(path, []))
    return indexes


def _ledgers_in_order(store: Pages, unit_pages: Sequence[int]) -> list[Ledger]:
    store.flush()
    return sorted((unpack(each, Ledger) for each in store.ledgers(unit_pages)), key=lambda each: each.position)


def _indexed_paths(names: Collection[str], paths: PathIds) -> set[int]:
    """An element that folds without its name has no index, which would give the name away."""
    attributes = {hashed_name(name[1:]) for name in names if name.startswith("@")}
    elements = {hashed_name(name) for name in names if not name.startswith("@")}
    return {
        path
        for path, key in (paths.keys.items() if names else ())
        if (key.kind == ATTRIBUTE and key.name in attributes)
        or (key.kind == TEXT and paths.keys[key.parent].name in elements)
    }


def _revised(store: Pages, old: IndexPayload, came: list[Column], went: list[Column]) -> IndexPayload:
    (added, more), (removed, fewer) = _by_key(came), _by_key(went)
    root = revise_map(store, Ref(old.page, old.root), PostingsChange(added, removed))
    return IndexPayload(*root, old.shared_depth, old.non_numbers + more - fewer)


def _by_key(columns: list[Column]) -> tuple[Postings, int]:
    """Also gives how many of the nodes are not numbers."""
    postings: Postings = {}
    non_numbers = 0
    for value, positions in by_value(columns).items():
        postings.setdefault(text_key(value), []).extend(positions)
        if key := number_key(from_text(value)):
            postings.setdefault(key, []).extend(positions)
        else:
            non_numbers += len(positions)
    return postings, non_numbers


def _shared_depths(wanted: set[int], paths: PathIds, ledgers: Iterable[Ledger]) -> dict[int, int]:
    """For each of these path nodes that occurs, the depth of the deepest element with two of its nodes beneath it."""
    ancestors = {path: list(_ancestors(path, paths))[::-1] for path in wanted}  # from the root down
    relevant = wanted.union(*ancestors.values())
    among = cache(lambda listed: [path for path in listed if path in relevant])
    depths: dict[int, int] = {}
    last_seen: dict[int, int] = {}
    for turn, path in enumerate(path for ledger in ledgers for path in among(ledger.paths)):  # in document order
        if path in depths:
            # An element that started before the last such node, and is still open, has both that one and this.
            while depths[path] < len(ancestors[path]) and last_seen[ancestors[path][depths[path]]] < last_seen[path]:
                depths[path] += 1
        elif path in wanted:
            depths[path] = 0
        last_seen[path] = turn
    return depths


def _ancestors(path: int, paths: PathIds) -> Iterator[int]:
    while (path := paths.keys[path].parent) != DOCUMENT_PATH:
        yield path


def _retire(store: Pages, root: int) -> None:
    level = [root]
    while level:
        below = [child for page in store.read(level) for child in page.body.children if child != NO_PAGE]
        for page_id in level:
            store.retire(page_id)
        level = below
