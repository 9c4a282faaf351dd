"""Keeps a document's counts, value trees and user map in step with its pages.

Each page has a ledger of what it adds to them. A new page's is entered, and a retired page's is taken out.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from ...common.pages.head import PathRow
from ...common.pages.packing import unpack
from ...common.pages.page import EMPTY_MAP, Position, Ref
from ...common.pages.payloads import IndexPayload, TrailPosting
from ...common.proof.digests import value_key
from ...common.proof.orders import INDEX_KEY, Index
from ...common.proof.users import user_key, user_value
from ..store.pages import Pages
from .maps import MapEntry
from .marking import PathIds
from .postings import Postings, PostingsChange, revise_maps

# A change to one value writes its whole leaf again, so a common value has a leaf to itself, which can be amended.
_LEAF_POSTINGS = 4096

Column = tuple[Sequence[str], Sequence[Position]]
# A $USER rule's number, a user, and a trail. A registry has one for each record, and a plain tuple costs least.
UserTrail = tuple[int, str, str]


class Ledger(NamedTuple):
    """`paths` has the path node of each node in a page, and `values` what each adds to a value tree, or None."""

    position: Position
    paths: tuple[int, ...]
    values: Sequence[str | None]
    trails: Sequence[UserTrail]


class Totals:
    """The sum of some ledgers. Those with the same paths make one table, which is then read a column at a time."""

    def __init__(self, ledgers: Iterable[Ledger] = ()) -> None:
        self.counts: Counter[int] = Counter()
        self.columns: dict[int, list[Column]] = {}  # for each path node that has a value tree
        self.trails: list[tuple[Sequence[UserTrail], Position]] = []
        tables: defaultdict[tuple[int, ...], list[Ledger]] = defaultdict(list)
        for ledger in ledgers:
            tables[ledger.paths].append(ledger)
            if ledger.trails:
                self.trails.append((ledger.trails, ledger.position))
        for paths, rows in tables.items():
            positions = [row.position for row in rows]
            for path, values in zip(paths, zip(*[row.values for row in rows], strict=True), strict=True):
                self.counts[path] = self.counts.get(path, 0) + len(rows)
                if values[0] is not None:
                    self.columns.setdefault(path, []).append((values, positions))

    def add(self, other: "Totals") -> None:
        self.counts.update(other.counts)
        self.trails += other.trails
        for path, columns in other.columns.items():
            self.columns.setdefault(path, []).extend(columns)


def retire_content(store: Pages, page_ids: Iterable[int]) -> Totals:
    """Gives what those pages had added."""
    retired = sorted(page_ids)
    removed = Totals(unpack(ledger, Ledger) for ledger in store.ledgers(retired))
    for page_id in retired:
        store.retire(page_id)
    return removed


class TotalsChange(NamedTuple):
    added: Totals
    removed: Totals
    indexes: Mapping[int, IndexPayload | None]  # those that have changed, with None for one that has gone
    may_amend: bool = False  # not in a site, whose readers know no amended leaf


def revise_totals(
    store: Pages,
    old: Iterable[PathRow],
    users: Ref,
    paths: PathIds,
    change: TotalsChange,
    document_id: str,
    token_of: Callable[[str], str],
) -> tuple[tuple[PathRow, ...], Ref]:
    """Gives the new rows of the head, and the new user map."""
    added, removed, indexes = change.added, change.removed, change.indexes
    counts = Counter({row.id: row.instances for row in old})
    counts.update(added.counts)
    counts.subtract(removed.counts)
    roots = {row.id: Ref(row.values_page, row.values_root) for row in old}
    changed = list(added.columns.keys() | removed.columns.keys() | indexes.keys())
    maps = [(users, partial(_users_change, change, document_id, token_of))]
    maps += [(roots.get(path, EMPTY_MAP), partial(_values_change, change, path)) for path in changed]
    users, *trees = revise_maps(store, maps, added.counts.total())
    roots.update(zip(changed, trees, strict=True))
    rows = tuple(
        PathRow(path, *paths.keys[path], count, *roots.get(path, EMPTY_MAP))
        for path, count in sorted(counts.items())
        if count
    )
    return rows, users


def by_value(columns: list[Column]) -> Postings:
    """The positions of the units that hold each value, once for each node."""
    postings = defaultdict(list)
    for values, positions in columns:
        for value, position in zip(values, positions, strict=True):
            postings[value].append(position)
    return postings


def _values_change(change: TotalsChange, path: int) -> PostingsChange:
    def by_key(totals: Totals) -> Postings:
        postings = by_value(columns) if (columns := totals.columns.get(path)) else {}
        return dict(zip(map(value_key, postings), postings.values(), strict=True))

    others = {INDEX_KEY: _index_entry(change.indexes[path])} if path in change.indexes else {}
    added, removed = by_key(change.added), by_key(change.removed)
    return PostingsChange(added, removed, others=others, leaf_postings=_LEAF_POSTINGS, may_amend=change.may_amend)


def _users_change(change: TotalsChange, document_id: str, token_of: Callable[[str], str]) -> PostingsChange:
    tokens: dict[str, str] = {}

    def by_key(totals: Totals) -> Postings:
        by_user = defaultdict(list)
        # A user is shown its trails. Any order but the document's might tell it which records are built alike.
        for trails, position in sorted(totals.trails, key=itemgetter(1)):
            for rule, user, trail in trails:
                by_user[rule, user].append(TrailPosting(trail, position))
        keyed = {}
        for (rule, user), postings in by_user.items():
            key = user_key(token := token_of(user), document_id, rule)
            tokens[key], keyed[key] = token, postings
        return keyed

    def value_of(key: str, postings: list[TrailPosting]) -> str:
        return user_value(tokens[key], [posting.trail for posting in postings])

    return PostingsChange(by_key(change.added), by_key(change.removed), value_of)


def _index_entry(index: IndexPayload | None) -> MapEntry | None:
    return index and MapEntry(Index(index.root, index.shared_depth, index.non_numbers).entry, index)
