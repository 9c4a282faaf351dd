"""Keeps a document's counts, value trees and user map in step with its pages.

Each page has a ledger of what it adds to them. A new page's is entered, and a retired page's is taken out.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ...common.pages.head import PathRow
from ...common.pages.page import EMPTY_MAP, Position, Ref
from ...common.pages.payloads import IndexPayload, TrailPosting
from ...common.proof.digests import value_key
from ...common.proof.orders import INDEX_KEY, Index
from ...common.proof.users import user_key, user_value
from ..store.pages import PageStore
from .maps import MapEditor, MapEntry
from .marking import PathIds

# A change to one value writes its whole leaf again, so a common value has a leaf to itself.
_LEAF_POSTINGS = 4096
_FEW_POSTINGS = 8

Postings = dict[str, list[Any]]
Column = tuple[Sequence[str], Sequence[Position]]


class UserTrail(NamedTuple):
    rule: int
    user: str
    trail: str


class Ledger(NamedTuple):
    """`paths` has the path node of each node in a page, and `values` what each adds to a value tree, or None."""

    position: Position
    paths: tuple[int, ...]
    values: Sequence[str | None]
    trails: Sequence[UserTrail]


class Totals:
    """The sum of some ledgers. Those with the same paths make one table, which is then read a column at a time."""

    def __init__(self) -> None:
        self._tables: defaultdict[tuple[int, ...], list[Ledger]] = defaultdict(list)
        self.trails: defaultdict[tuple[int, str], list[TrailPosting]] = defaultdict(list)

    def enter(self, ledger: Ledger) -> None:
        self._tables[ledger.paths].append(ledger)
        for rule, user, trail in ledger.trails:
            self.trails[rule, user].append(TrailPosting(trail, ledger.position))

    def counts(self) -> Counter[int]:
        counts: Counter[int] = Counter()
        for paths, ledgers in self._tables.items():
            for path in paths:
                counts[path] += len(ledgers)
        return counts

    def columns(self) -> dict[int, list[Column]]:
        """For each path node that has a value tree."""
        columns: defaultdict[int, list[Column]] = defaultdict(list)
        for paths, ledgers in self._tables.items():
            positions = [ledger.position for ledger in ledgers]
            for path, values in zip(paths, zip(*[ledger.values for ledger in ledgers], strict=True), strict=True):
                if values[0] is not None:
                    columns[path].append((values, positions))
        return columns


def revise_paths(
    store: PageStore,
    old: Iterable[PathRow],
    paths: PathIds,
    added: Totals,
    removed: Totals,
    indexes: Mapping[int, IndexPayload | None],
) -> tuple[PathRow, ...]:
    """`indexes` are those that have changed, with None for one that has gone."""
    counts = Counter({row.id: row.instances for row in old})
    roots = {row.id: Ref(row.values_page, row.values_root) for row in old}
    counts.update(added.counts())
    counts.subtract(removed.counts())
    came, went = added.columns(), removed.columns()
    for path in came.keys() | went.keys() | indexes.keys():
        changes = _postings(came.get(path, [])), _postings(went.get(path, []))
        entries = {INDEX_KEY: _index_entry(indexes[path])} if path in indexes else {}
        roots[path] = revise_map(store, roots.get(path, EMPTY_MAP), *changes, others=entries, most=_LEAF_POSTINGS)
    return tuple(
        PathRow(path, *paths.keys[path], count, *roots.get(path, EMPTY_MAP))
        for path, count in sorted(counts.items())
        if count
    )


def revise_users(
    store: PageStore, root: Ref, document_id: str, token_of: Callable[[str], str], added: Totals, removed: Totals
) -> Ref:
    tokens: dict[str, str] = {}

    def by_key(totals: Totals) -> Postings:
        keyed = {}
        for (rule, user), postings in totals.trails.items():
            key = user_key(token := token_of(user), document_id, rule)
            tokens[key], keyed[key] = token, postings
        return keyed

    return revise_map(
        store,
        root,
        by_key(added),
        by_key(removed),
        lambda key, postings: user_value(tokens[key], [posting.trail for posting in postings]),
    )


def by_value(columns: list[Column]) -> Postings:
    """The positions of the units that hold each value, once for each node."""
    postings = defaultdict(list)
    for values, positions in columns:
        for value, position in zip(values, positions, strict=True):
            postings[value].append(position)
    return postings


def _postings(columns: list[Column]) -> Postings:
    postings = by_value(columns)
    return dict(zip(map(value_key, postings), postings.values(), strict=True))


def _index_entry(index: IndexPayload | None) -> MapEntry | None:
    return index and MapEntry(Index(index.root, index.shared_depth, index.non_numbers).entry, index)


def revise_map(
    store: PageStore,
    root: Ref,
    added: Postings,
    removed: Postings,
    value_of: Callable[[str, list[Any]], str] = lambda _key, postings: str(len(postings)),
    others: Mapping[str, MapEntry | None] | None = None,
    most: int | None = None,
) -> Ref:
    """Changes a map whose payloads are lists of postings, and whose values follow from those, but for `others`.

    `most` is how many postings may share a leaf.
    """
    changes: dict[str, MapEntry | None] = {
        key: MapEntry(value_of(key, postings), postings) for key, postings in added.items()
    }
    for key, postings in removed.items():
        if Counter(postings) == Counter(added.get(key)):
            del changes[key]
        else:
            changes.setdefault(key, None)
    changes.update(others or {})

    def merge(key: str, payload: Sequence[Any], new: MapEntry | None) -> MapEntry | None:
        if others and key in others:
            return new
        held = [TrailPosting(*posting) for posting in payload] if isinstance(payload[0], list) else payload
        postings = [*_without(held, removed.get(key, ())), *added.get(key, ())]
        return MapEntry(value_of(key, postings), postings) if postings else None

    return MapEditor(store, leaf_postings=most).apply(root, changes, merge)


def _without(held: Sequence[Any], gone: Sequence[Any]) -> list[Any]:
    """A common value has a posting for each record. To search them a few times costs far less than to count them."""
    if len(gone) > _FEW_POSTINGS:
        return list((Counter(held) - Counter(gone)).elements())
    left = list(held)
    for posting in gone:
        left.remove(posting)
    return left
