"""What one subject may do with each node of one document, decided on demand."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from lxml import etree

from ...common.proof.marks import BARE, Claim, Sight, prevailing
from ...common.xml.reading import Doctype
from .model import POSITION, READ, PolicyBase, Prop, Rule, Subscriber
from .nodes import Node, ancestors_of, children_of, is_element, parent_of
from .selection import Selections


@dataclass(frozen=True)
class Document:
    """One state of a source document, as the policy needs it."""

    id: str
    doctype: Doctype
    selections: Selections

    @property
    def tree(self) -> etree._ElementTree:
        return self.selections.tree


def rules_held(base: PolicyBase, subscriber: Subscriber, document: Document) -> tuple[Rule, ...]:
    """The rules that apply both to the subscriber and to the document."""
    on_document = {rule.id for rule in base.rules_on(document.id, document.doctype, document.tree)}
    return tuple(rule for rule in base.rules_for(subscriber) if rule.id in on_document)


def access_for(base: PolicyBase, subscriber: Subscriber, document: Document) -> "Access":
    return Access(base, rules_held(base, subscriber, document), document.selections, subscriber.name)


class Access:
    """`rules` are the subject's, in file order; a claim's `order` is a place among them.

    `ceiling` keeps some nodes hidden or restricted whatever the rules say.
    """

    def __init__(
        self,
        base: PolicyBase,
        rules: tuple[Rule, ...],
        selections: Selections,
        user: str,
        ceiling: Mapping[Node, Sight] | None = None,
    ) -> None:
        self.base, self.rules, self.selections, self.user = base, rules, selections, user
        self.tree = selections.tree
        self._ceiling = ceiling or {}
        self._above_ceiling = {ancestor for node in self._ceiling for ancestor in ancestors_of(node)}
        self._coverages: dict[str, _Coverage] = {}
        self._viewing = (READ, POSITION) if any(POSITION in rule.privileges for rule in rules) else (READ,)
        self._cut_off_by: dict[etree._Element | None, etree._Element | None] = {None: None}

    def claims(self, node: Node, privilege: str) -> tuple[Claim, ...]:
        """One claim for each way in which a rule reaches the node: from what it selected, or as a bare name."""
        return self._coverage(privilege).decide(node).claims

    def deciding(self, node: Node, privilege: str) -> Claim | None:
        return self._coverage(privilege).decide(node).deciding

    def holds(self, node: Node, privilege: str) -> bool:
        return self._coverage(privilege).decide(node).granted

    def own_sight(self, node: Node) -> Sight:
        """How the node shows, provided that its parent is in the view."""
        if self.holds(node, READ):
            sight = Sight.READ
        else:
            sight = Sight.RESTRICTED if POSITION in self._viewing and self.holds(node, POSITION) else Sight.HIDDEN
        return min(sight, self._ceiling.get(node, sight)) if self._ceiling else sight

    def sight(self, node: Node) -> Sight:
        if node is None:
            return Sight.READ if self.has_view else Sight.HIDDEN
        return self.own_sight(node) if self.hidden_ancestor(node) is None else Sight.HIDDEN

    def hidden_ancestor(self, node: Node) -> etree._Element | None:
        """The outermost hidden element above a node. A hidden root also cuts off what stands beside it."""
        parent = parent_of(node)
        if parent is None:
            return None if self.has_view or node is self.tree.getroot() else self.tree.getroot()
        for element in _unknown_line(parent, self._cut_off_by):
            outer = self._cut_off_by[element.getparent()]
            self._cut_off_by[element] = element if outer is None and not self.own_sight(element) else outer
        return self._cut_off_by[parent]

    @cached_property
    def has_view(self) -> bool:
        return self.own_sight(self.tree.getroot()) != Sight.HIDDEN

    def reads_all_of(self, node: Node) -> bool:
        """True if it is plain, without a walk, that a node and all beneath it are readable where its parent shows."""
        if node is None:
            return all(map(self.reads_all_of, children_of(None, self.tree)))
        capped = node in self._ceiling or node in self._above_ceiling
        return not capped and self._coverage(READ).grants_all_of(node)

    def children_in_reach(self, node: Node) -> list[Node]:
        """The children that may show, in no particular order. They are few where no grant comes down from above."""
        return children_of(node, self.tree) if self.may_grant_beneath(node) else list(self.singled_out(node))

    def may_grant_beneath(self, node: Node) -> bool:
        """Whether a grant comes down from this node or from above it."""
        return any(self._coverage(privilege).may_grant_beneath(node) for privilege in self._viewing)

    def decide_children(self, parent: Node, children: list[Node]) -> list[tuple[Sight, bool]]:
        """`own_sight`, and for an element `reads_all_of`. Children that no rule singles out fare alike."""
        singled_out = self.singled_out(parent)
        known: dict[Node | bool, tuple[Sight, bool]] = {}
        if self._coverage(READ).decide(parent).cascades:
            known = {True: (Sight.READ, True), False: (Sight.READ, False)}
        decided = []
        for child in children:
            key = child if self._ceiling or child in singled_out else is_element(child)
            if key not in known:
                known[key] = self.decide_child(child)
            decided.append(known[key])
        return decided

    def decide_child(self, child: Node) -> tuple[Sight, bool]:
        sight = self.own_sight(child)
        return sight, sight == Sight.READ and is_element(child) and self.reads_all_of(child)

    def singled_out(self, node: Node) -> dict[Node, None]:
        """The children that a rule on reading selects, or beneath which it selects something."""
        return dict.fromkeys(child for each in self._viewing for child in self._coverage(each).leading(node))

    def _coverage(self, privilege: str) -> "_Coverage":
        if privilege not in self._coverages:
            self._coverages[privilege] = _Coverage(self, privilege)
        return self._coverages[privilege]


class _Selected(NamedTuple):
    depth: int
    starts: tuple[tuple[int, int], ...]  # (place, depth) of each rule's nearest selected node, here or above


class _Decision(NamedTuple):
    claims: tuple[Claim, ...]
    deciding: Claim | None
    granted: bool
    cascades: bool  # a grant reaches the whole subtree, and no deny comes down from here


class _Coverage:
    """How a subject's rules for one privilege fall on the tree."""

    def __init__(self, access: Access, privilege: str) -> None:
        self._rules, self._conflicts = access.rules, access.base.conflicts
        self._names_ancestors = privilege == READ and access.base.ancestors == "named"
        rules = [(place, rule) for place, rule in enumerate(access.rules) if privilege in rule.privileges]
        self._indexes = [
            access.selections.index(some, user)
            for user in (None, access.user)
            if (some := tuple(pair for pair in rules if pair[1].per_user == (user is not None)))
        ]
        self._selected_at: dict[etree._Element | None, _Selected] = {None: self._step(_Selected(-1, ()), None)}
        self._decisions: dict[tuple[_Selected, bool, tuple[int, ...]], _Decision] = {}

    def decide(self, node: Node) -> _Decision:
        element = is_element(node)
        key = (self._selected(node), element, self._selecting_beneath(node) if element else ())
        if key not in self._decisions:
            self._decisions[key] = self._decision(*key)
        return self._decisions[key]

    def grants_all_of(self, node: Node) -> bool:
        return self.decide(node).cascades and all(self._rules[place].grant for place in self._selecting_beneath(node))

    def may_grant_beneath(self, node: Node) -> bool:
        rules = (self._rules[place] for place, _ in self._selected(node).starts)
        return any(rule.grant and rule.prop != "node" for rule in rules)

    def leading(self, node: Node) -> Iterable[Node]:
        return (child for index in self._indexes for child in index.leading.get(node, ()))

    def _selecting_beneath(self, node: Node) -> tuple[int, ...]:
        return tuple([place for index in self._indexes for place in index.above.get(node, ())])

    def _selected(self, node: Node) -> _Selected:
        if node is None:
            return self._selected_at[None]
        parent = parent_of(node)
        if parent not in self._selected_at:
            for element in _unknown_line(parent, self._selected_at):
                self._selected_at[element] = self._step(self._selected_at[element.getparent()], element)
        return self._step(self._selected_at[parent], node)

    def _step(self, outer: _Selected, node: Node) -> _Selected:
        depth, starts = outer.depth + 1, outer.starts
        for index in self._indexes:
            if places := index.selecting.get(node):
                starts = tuple((dict(starts) | dict.fromkeys(places, depth)).items())
        return _Selected(depth, starts)

    def _decision(self, selected: _Selected, element: bool, beneath: tuple[int, ...]) -> _Decision:
        claims = [
            Claim(place, start, self._rules[place].grant)
            for place, start in selected.starts
            if _reaches(self._rules[place].prop, start, selected.depth, element)
        ]
        cascades = all(claim.grant for claim in claims) and any(
            self._rules[claim.order].prop == "cascade" for claim in claims
        )
        if self._names_ancestors:
            claims += [Claim(place, BARE, True) for place in beneath if self._rules[place].grant]
        claims.sort()
        deciding = prevailing(self._conflicts, claims)
        return _Decision(tuple(claims), deciding, deciding is not None and deciding.grant, cascades)


def _reaches(prop: Prop, start: int, depth: int, element: bool) -> bool:
    """Whether a rule that selected a node at depth `start` reaches the one at `depth` on a line down from it."""
    if prop == "cascade" or depth == start:
        return True
    # The document node is no element level, and a leaf goes with its element's level.
    return prop != "node" and depth - max(start, 1) + element <= prop


def _unknown_line(
    element: etree._Element | None, known: Mapping[etree._Element | None, object]
) -> list[etree._Element]:
    """The element and those above it that are not yet in `known`, outermost first."""
    line = []
    while element is not None and element not in known:
        line.append(element)
        element = element.getparent()
    return line[::-1]
