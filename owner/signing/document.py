"""Makes the security-enhanced document, secure structure and user map of one version, as pages and a head."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from ...common.pages.head import Head, WholeStructure
from ...common.pages.items import MarksTable
from ...common.pages.packing import Packed, pack, unpack
from ...common.pages.page import EMPTY_MAP, Ref
from ...common.pages.payloads import IndexPayload
from ...common.proof.digests import SALT_BYTES
from ...common.proof.statements import Sign
from ..policy.model import Rule
from ..policy.numbered import NumberedBase, on_reading
from ..policy.selection import Selections
from ..store.lineage import Lineage
from ..store.pages import Pages
from ..store.weight import PagesWeight
from .content import ContentWriter, Layout, SignedBranch, SignedUnit
from .growth import Allowance, Costs, bytes_of_trails, check_parts, costs_of, foreseen_bytes_of_trails
from .indexes import TotalsChange, retire_content, revise_totals
from .marking import KnownPath, Marker, PathIds
from .notes import gather
from .ordering import revise_indexes
from .outline import outline


@dataclass(frozen=True)
class SourceVersion:
    """One version of a document, to be signed."""

    id: str
    version: int
    selections: Selections
    rules: Sequence[Rule]  # with members in place of families
    by_subject: bool = False  # a subject wrote it, so it is refused if it grows out of proportion
    indexed: Sequence[str] = ()  # expanded names, with `@` before an attribute's


class RootUsers(NamedTuple):
    """The users for whom a $USER rule reaches the root element, with this rank."""

    rule: int
    rank: int
    users: list[str]


@dataclass(frozen=True)
class Edition:
    """A version as it is published, and what the next signing and the catalogue need to know of it."""

    sign: Sign
    head: Head
    memory: bytes
    root_marks: str
    root_users: list[RootUsers]


@dataclass(frozen=True)
class LastEdition:
    """The edition whose pages are in the store. With no `lineage`, what is equal is taken to be the same."""

    head: Head
    memory: bytes
    lineage: Lineage | None


class Memory(Packed):
    """What one signing leaves for the next. Those that the first release made end at `users_root`."""

    paths: list[KnownPath]
    last_path_id: int
    units: list[SignedUnit]
    branches: list[SignedBranch]
    users_root: bytes
    weight: PagesWeight | None = None  # only a subject's write needs it, so it is kept from the first of those on
    baseline: Costs | None = None  # of the operator's last edition, unless this is it
    indexes: dict[int, IndexPayload] = msgspec.field(default_factory=dict)  # by the id of a path node


def make_edition(
    source: SourceVersion,
    numbered: NumberedBase,
    store: Pages,
    last: LastEdition | None,
    token_of: Callable[[str], str],
    advance: Callable[[int, int], None],
) -> Edition:
    """Raises InputError if a version `by_subject` grows too much. Pages may have been stored by then: roll back."""
    table, paths, old_layout, users = MarksTable(), PathIds(), Layout([], []), EMPTY_MAP
    old_weight, baseline, old_indexes = None, None, {}
    if last:
        memory = unpack(last.memory, Memory)
        table, paths = MarksTable(last.head.marks), PathIds(memory.paths, memory.last_path_id)
        old_layout = Layout(memory.units, memory.branches)
        users = Ref(last.head.users_page, memory.users_root)
        old_weight = memory.weight or (store.weigh_all() if source.by_subject else None)
        baseline, old_indexes = memory.baseline, memory.indexes

    tree = source.selections.tree
    notes = gather(numbered, on_reading(source.rules), source.selections)
    allowance, trail_bytes = Allowance(tree), foreseen_bytes_of_trails(notes) if source.by_subject else 0
    # Trails cost depth times matches, so they are checked before they are made.
    stored_bytes = old_weight.stored if old_weight else 0
    allowance.check_pages(trail_bytes, stored_bytes, baseline.pages if baseline else stored_bytes)
    marker = Marker(numbered.base, table, paths)
    writer = ContentWriter(store, marker, notes, old_layout)
    layout = writer.write(outline(tree, notes, marker), last.lineage if last else None, advance)
    top = layout.units[0].link

    removed = retire_content(store, old_layout.page_ids() - layout.page_ids())
    unit_pages = [unit.link.id for unit in layout.units]
    indexes = revise_indexes(store, old_indexes, source.indexed, paths, unit_pages, writer.added, removed)
    reindexed = {path: indexes.get(path) for path, _ in indexes.items() ^ old_indexes.items()}
    change = TotalsChange(writer.added, removed, reindexed)
    rows, users = revise_totals(store, last.head.paths if last else (), users, paths, change, source.id, token_of)
    store.flush()

    unchanged = last is not None and last.head.content_page == top.id and not reindexed
    seed = last.head.seed if last and unchanged else os.urandom(SALT_BYTES)
    head = Head(tuple(map(str, table.marks)), top.id, users.id, seed, rows)
    weight, new_baseline = None, None
    if last and old_weight:
        came, went = store.weigh_changes()
        weight = old_weight.after(came, went)
        if source.by_subject:
            old_trail_bytes = trail_bytes - bytes_of_trails(writer.added) + bytes_of_trails(removed)
            old_costs = costs_of(old_weight, last.head, old_trail_bytes)
            new_baseline = baseline or old_costs
            allowance.check(costs_of(weight, head, trail_bytes), old_costs, new_baseline)
            check_parts(came, went, layout, old_layout)

    policy = str(numbered.policy(source.rules))
    live_paths = [KnownPath(row.id, paths.keys[row.id], row.id in paths.sole) for row in rows]
    memory = Memory(
        live_paths, paths.last_id, layout.units, layout.branches, users.digest, weight, new_baseline, indexes
    )
    return Edition(
        Sign(source.id, source.version, policy, top.digest, WholeStructure(head).digest, users.digest),
        head,
        pack(memory),
        next(head.marks[row.marks] for row in rows if not row.parent),
        [RootUsers(rule, rank, sorted(names)) for (rule, rank), names in notes.root_users.items()],
    )
