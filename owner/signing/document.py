"""Makes the security-enhanced document, secure structure and user map of one version, as pages and a head."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...common.pages.head import Head, WholeStructure
from ...common.pages.items import MarksTable
from ...common.pages.page import EMPTY_MAP, Ref, pack, unpack
from ...common.proof.access import Policy, PublicRule
from ...common.proof.digests import SALT_BYTES
from ...common.proof.statements import Sign
from ..policy.model import POSITION, READ, VIEW_PRIVILEGES, PolicyBase, Rule
from ..policy.selection import Selections
from ..updates.lineage import Lineage
from .content import ContentWriter, Layout, restore_layout
from .growth import Allowance, Costs, bytes_of_trails, check_parts, costs_of, foreseen_bytes_of_trails
from .indexes import Ledger, Totals, revise_paths, revise_users
from .marking import Marker, Paths
from .notes import gather
from .outline import outline
from .pages import PageStore
from .weight import Weight


@dataclass(frozen=True)
class NumberedBase:
    """A policy base, and the number under which each rule's Id is published. An Id keeps its number for ever."""

    base: PolicyBase
    numbers: Mapping[str, int]

    def policy(self, rules: Sequence[Rule]) -> Policy:
        public = (
            PublicRule(
                self.numbers[rule.id], rule.grant, READ in rule.privileges, POSITION in rule.privileges, rule.per_user
            )
            for rule in on_reading(rules)
        )
        return Policy(self.base.conflicts, tuple(public))


@dataclass(frozen=True)
class Draft:
    """One version of a document, to be signed."""

    id: str
    version: int
    selections: Selections
    rules: Sequence[Rule]
    by_subject: bool = False  # a subject wrote it, so it is refused if it grows out of proportion


@dataclass(frozen=True)
class Edition:
    """A version as it is published, and what the next signing and the catalogue need to know of it."""

    sign: Sign
    head: Head
    memory: bytes
    root_marks: str
    root_users: list[tuple[int, int, list[str]]]  # a $USER rule, a rank, and the users for whom it so reaches the root
    matched: list[str]  # the Ids of the rules that select something


@dataclass(frozen=True)
class Last:
    """The edition whose pages are in the store. With no `lineage`, what is equal is taken to be the same."""

    head: Head
    memory: bytes
    lineage: Lineage | None


class _Memory(NamedTuple):
    """What one signing leaves for the next, as it is packed. Those made by the first release end at `users_root`."""

    paths: Sequence[Any]
    last_path_id: int
    units: Sequence[Any]
    branches: Sequence[Any]
    users_root: bytes
    weight: tuple[int, int] | None = None  # of all the pages: stored, and sent
    baseline: Sequence[int] | None = None  # the Costs of the operator's last edition, unless this is it


def on_reading(rules: Sequence[Rule]) -> list[Rule]:
    """Rules on writing alone are never published."""
    return [rule for rule in rules if rule.privileges & VIEW_PRIVILEGES]


def make_edition(
    draft: Draft,
    numbered: NumberedBase,
    store: PageStore,
    last: Last | None,
    token_of: Callable[[str], str],
    advance: Callable[[int, int], None],
) -> Edition:
    """Raises InputError if a draft `by_subject` grows too much. Pages may have been stored by then: roll back."""
    table, paths, old_layout, users = MarksTable(), Paths(), Layout([], []), EMPTY_MAP
    old_weight, baseline = Weight(), None
    if last:
        memory = _Memory(*unpack(last.memory))
        table, paths = MarksTable(last.head.marks), Paths(memory.paths, memory.last_path_id)
        old_layout = restore_layout(memory.units, memory.branches)
        users = Ref(last.head.users_page, memory.users_root)
        old_weight = Weight(*memory.weight) if memory.weight else store.weigh_all()
        baseline = Costs(*memory.baseline) if memory.baseline else None

    tree = draft.selections.tree
    notes = gather(numbered.base, on_reading(draft.rules), numbered.numbers, draft.selections)
    allowance, trail_bytes = Allowance(tree), foreseen_bytes_of_trails(notes) if draft.by_subject else 0
    # Trails cost depth times matches, so they are checked before they are made.
    allowance.check_pages(trail_bytes, old_weight.stored, baseline.pages if baseline else old_weight.stored)
    marker = Marker(numbered.base, table, paths)
    writer = ContentWriter(store, table, notes, old_layout)
    layout = writer.write(outline(tree, notes, marker), last.lineage if last else None, advance)
    content_page, content_root = layout.units[0].link[:2]

    retired, removed = sorted(old_layout.page_ids() - layout.page_ids()), Totals()
    for ledger in store.ledgers(retired):
        removed.enter(Ledger(*ledger))
    for page_id in retired:
        store.retire(page_id)
    rows = revise_paths(store, last.head.paths if last else (), paths, writer.added, removed)
    users = revise_users(store, users, draft.id, token_of, writer.added, removed)
    store.flush()

    unchanged = last is not None and last.head.content_page == content_page
    seed = last.head.seed if last and unchanged else os.urandom(SALT_BYTES)
    head = Head(tuple(table.texts), content_page, users.id, seed, rows)
    weight = Weight(
        old_weight.stored + store.added.stored - store.retired.stored,
        old_weight.sent + store.added.sent - store.retired.sent,
    )
    if draft.by_subject and last:
        old_trail_bytes = trail_bytes - bytes_of_trails(writer.added) + bytes_of_trails(removed)
        old_costs = costs_of(old_weight, last.head, old_trail_bytes)
        baseline = baseline or old_costs
        allowance.check(costs_of(weight, head, trail_bytes), old_costs, baseline)
        check_parts(store.added, store.retired, layout, old_layout)
    else:
        baseline = None

    policy = str(numbered.policy(draft.rules))
    live_paths = [(row.id, paths.keys[row.id], row.id in paths.sole) for row in rows]
    weights = weight.stored, weight.sent
    return Edition(
        Sign(draft.id, draft.version, policy, content_root, WholeStructure(head).digest, users.digest),
        head,
        pack(_Memory(live_paths, paths.last_id, layout.units, layout.branches, users.digest, weights, baseline)),
        next(table.texts[row.marks] for row in rows if not row.parent),
        [(rule, rank, sorted(names)) for (rule, rank), names in notes.root_users.items()],
        [rule.id for rule in draft.rules if _selects_something(rule, draft.selections)],
    )


def _selects_something(rule: Rule, selections: Selections) -> bool:
    if not rule.per_user:
        return bool(selections.of(rule))
    # A $USER rule on writing may take any form, so there is no listing what it could select.
    return not rule.lists_users or bool(selections.by_user(rule))
