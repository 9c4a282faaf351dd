"""Gathers what a document's rules select, as notes on its elements, comments and processing instructions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lxml import etree

from ...common.proof.marks import BARE
from ..policy.model import POSITION, READ, PolicyBase, Rule
from ..policy.nodes import Node, ancestors_of, children_of, is_element, parent_of
from ..policy.numbered import NumberedBase
from ..policy.selection import Selections

# What a note is about: the node itself, something beneath it, or else "text", "tail" or "@name", as in a Node.
SELF, BENEATH = "", "^"
# A note of no rule, which only keeps a node out of any run.
PIN = 0
CASCADE, NODE_ONLY = -1, 0

Holder = etree._Element | None  # None is the document node


class Note(NamedTuple):
    slot: str
    rule: int
    levels: int = NODE_ONLY
    masks: bool = False  # grants `position`


class UserNote(NamedTuple):
    """A $USER rule reaches a node for one user."""

    slot: str
    rule: int
    user: str
    trail_start: str  # its flags and rank, as `common.proof.users` has them


@dataclass(frozen=True)
class Notes:
    rules: dict[Holder, tuple[Note, ...]]
    users: dict[Holder, list[UserNote]]
    # The users for whom each $USER rule reaches the root element, by rule and rank.
    root_users: dict[tuple[int, int], set[str]]


def gather(numbered: NumberedBase, rules: Sequence[Rule], selections: Selections) -> Notes:
    gatherer = _Gatherer(numbered.base, selections.tree)
    for rule in rules:
        if rule.per_user:
            gatherer.note_users(rule, numbered.number(rule), selections.by_user(rule))
        else:
            gatherer.note_rule(rule, numbered.number(rule), selections.of(rule))
    return Notes(
        {holder: tuple(notes) for holder, notes in gatherer.notes.items()}, gatherer.users, gatherer.root_users
    )


class _Gatherer:
    def __init__(self, base: PolicyBase, tree: etree._ElementTree) -> None:
        self._base, self._tree = base, tree
        self.notes: defaultdict[Holder, list[Note]] = defaultdict(list)
        self.users: defaultdict[Holder, list[UserNote]] = defaultdict(list)
        self.root_users: defaultdict[tuple[int, int], set[str]] = defaultdict(set)

    def note_rule(self, rule: Rule, number: int, nodes: Sequence[Node]) -> None:
        own = Note(SELF, number, _levels(rule), rule.grant and POSITION in rule.privileges)
        self._note(nodes, own, Note(BENEATH, number if self._names_ancestors(rule) else PIN))

    def note_users(self, rule: Rule, number: int, pairs: Sequence[tuple[str, Node]]) -> None:
        """Only a plain cascading read is left for the subject to carry down. Any other reach is listed node by node."""
        masks, bare = POSITION in rule.privileges, self._names_ancestors(rule)
        nearest = self._base.conflicts == "nearest"
        carried = rule.prop == "cascade" and not masks
        flags, root, pinned = "b" * bare + "c" * carried, self._tree.getroot(), []
        for user, selected in pairs:
            rank = 1 + len(list(ancestors_of(selected))) if nearest and selected is not None else 0
            reached = [selected] if carried else list(_reached(selected, _levels(rule), self._tree))
            for node in reached:
                holder, slot = node if isinstance(node, tuple) else (node, SELF)
                self.users[holder].append(UserNote(slot, number, user, f"{flags if node is selected else ''}:{rank}"))
            pinned += reached
            if root in reached or (selected is None and carried):
                self.root_users[number, rank].add(user)
            if bare and parent_of(selected) is not None:
                self.root_users[number, BARE].add(user)
        self._note(list(dict.fromkeys(pinned)), Note(SELF, PIN, masks=masks), Note(BENEATH, PIN))

    def _note(self, nodes: Sequence[Node], own: Note, above: Note) -> None:
        notes, done = self.notes, set()
        in_slot: dict[str, Note] = {}
        for node in nodes:
            if isinstance(node, tuple):
                holder, slot = node
                notes[holder].append(in_slot.get(slot) or in_slot.setdefault(slot, own._replace(slot=slot)))
            else:
                notes[node].append(own)
            parent = parent_of(node)
            while parent is not None and parent not in done:
                done.add(parent)
                notes[parent].append(above)
                parent = parent.getparent()

    def _names_ancestors(self, rule: Rule) -> bool:
        return rule.grant and READ in rule.privileges and self._base.ancestors == "named"


def _levels(rule: Rule) -> int:
    return rule.prop if isinstance(rule.prop, int) else CASCADE if rule.prop == "cascade" else NODE_ONLY


def _reached(selected: Node, levels: int, tree: etree._ElementTree) -> Iterator[Node]:
    pending = [(selected, levels + (selected is None and levels > 0))]  # the document node is no element level
    while pending:
        node, left = pending.pop()
        if node is not None:
            yield node
        if left != NODE_ONLY:
            below = [child for child in children_of(node, tree) if left != 1 or not is_element(child)]
            pending += [(child, left if left == CASCADE else left - 1) for child in below]


def notes_by_slot(notes: tuple[Note, ...] | None) -> dict[str, tuple[Note, ...]]:
    by_slot: dict[str, tuple[Note, ...]] = {}
    for note in notes or ():
        by_slot[note.slot] = (*by_slot.get(note.slot, ()), note)
    return by_slot
