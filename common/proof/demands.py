"""Evaluates anchors on the secure structure, to find what a reply must hold.

The result is a set of *demands*. Each is a path node, with a value or without, whose nodes the owner has counted.
Every node of the view that an anchor takes either meets a demand, or lies in a subtree that a demand's lift asks for.
So a reply that holds as many nodes as are counted for each demand, with those subtrees, holds all that is taken.
Nodes that $USER rules add are not counted here; `judge.py` sees to them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from ..errors import IncompleteError
from .access import Viewer
from .anchors import WHOLE_VIEW, Anchor, AnyAnchor, Equals
from .digests import hashed_name
from .lifts import NODE_ALONE, NOT_WANTED, OWN_SUBTREE, Lift, subtree_above
from .marks import ATTRIBUTE, ELEMENT, RESTRICTED, TEXT, Marks, Sight
from .orders import Span
from .structure import PathNode, is_shown


class Demand(NamedTuple):
    """The nodes of a path node: all of them, those that have this value, or those whose keys are in this span."""

    path: PathNode
    value: str | Span | None = None


class _Progress(NamedTuple):
    anchor: Anchor
    steps_taken: int


_Lifted = tuple[Demand, Lift]
_AnchorFields = tuple[Any, ...]  # as plain tuples, which are quicker to make, hash and compare


@dataclass
class Demands:
    lifts: dict[Demand, Lift] = field(default_factory=dict)
    live: set[PathNode] = field(default_factory=set)  # with a demand on them or beneath them
    live_runs: set[tuple[PathNode | None, Marks]] = field(default_factory=set)  # a parent, and marks that may hold one
    opened: set[tuple[PathNode, str]] = field(default_factory=set)  # a parent, and a kind of child, that were looked at
    # Only narrowing anchors add to the rest.
    spans: dict[PathNode, set[Span]] = field(default_factory=dict)  # of the demands that have one
    whole_if_shown: set[PathNode] = field(default_factory=set)
    whole_if_on_trail: set[PathNode] = field(default_factory=set)

    def add(self, demand: Demand, lift: Lift) -> None:
        self.lifts[demand] = max(lift, self.lifts.get(demand, NOT_WANTED))
        if isinstance(demand.value, Span):
            self.spans.setdefault(demand.path, set()).add(demand.value)
        self.keep_live(demand.path)

    def keep_live(self, path: PathNode) -> None:
        """Has the judge follow the structure as far as this path node."""
        above: PathNode | None = path
        while above and above not in self.live:
            self.live.add(above)
            if above.kind != ATTRIBUTE:
                self.live_runs.add((above.parent, above.marks))
            above = above.parent

    @property
    def lookups(self) -> list[tuple[PathNode, str]]:
        """The demands whose counts stand in value trees, in the order in which a reply proves them."""
        return [(path, value) for path, value in self.lifts if isinstance(value, str)]


def needs_structure(anchors: Sequence[AnyAnchor]) -> bool:
    return any(anchor != WHOLE_VIEW for anchor in anchors)


def resolve(anchors: Sequence[Anchor], structure: PathNode, viewer: Viewer) -> Demands:
    """Raises IncompleteError on coming to a part of the structure that has been left out."""
    # Lookups that differ only in their values take the same way through the structure, so it is found once.
    # No XML holds a NUL, so the stand-ins equal no name, and neither of the two values that are special.
    values = dict.fromkeys(anchor.test.value for anchor in anchors if anchor.test)
    stand_ins = {value: f"\0{index}" for index, value in enumerate(values) if value not in ("", RESTRICTED)}
    general = tuple([_fields_of(anchor, stand_ins) for anchor in anchors])
    found = _resolve(general, structure, viewer)
    real: dict[object, str] = {stand_in: value for value, stand_in in stand_ins.items()}
    lifts = {Demand(path, real.get(value, value)): lift for (path, value), lift in found.lifts.items()}
    return Demands(lifts, found.live, found.live_runs, found.opened)


def _fields_of(anchor: Anchor, values: dict[str, str]) -> _AnchorFields:
    test = anchor.test
    return (
        anchor.steps,
        test and (test.on, test.name, values.get(test.value, test.value)),
        anchor.take,
        anchor.attribute,
    )


@lru_cache(maxsize=32)
def _resolve(general: tuple[_AnchorFields, ...], structure: PathNode, viewer: Viewer) -> Demands:
    anchors = [Anchor(steps, test and Equals(*test), take, attribute) for steps, test, take, attribute in general]
    demands = Demands()
    descent = Descent(viewer, demands.opened)

    def visit(parent: PathNode, states: list[_Progress], covered: bool) -> None:
        """`covered`: the subtrees here are wanted whole, so that only what is hidden in them needs counting."""
        for path in descent.children(parent, ELEMENT):
            onward: list[_Progress] = []
            found: list[_Lifted] = []
            for anchor, taken in states:
                step = anchor.steps[taken]
                if step.descendant:
                    onward.append(_Progress(anchor, taken))
                if _may_be_named(path, step.name, viewer):
                    if taken + 1 < len(anchor.steps):
                        onward.append(_Progress(anchor, taken + 1))
                        continue
                    found.extend(_searched(path, anchor, descent))
                    if not covered and anchor.take != "search":
                        found.extend(_matched(path, anchor, descent))
            for demand, lift in found:
                demands.add(demand, lift)
            if onward:
                distinct = list(dict.fromkeys(onward)) if len(onward) > 1 else onward  # an anchor is slow to hash
                visit(path, distinct, covered or (Demand(path), OWN_SUBTREE) in found)

    visit(structure, [_Progress(anchor, 0) for anchor in anchors if anchor.steps], WHOLE_VIEW in anchors)
    return demands


@dataclass(frozen=True)
class Descent:
    """The only way down the structure."""

    viewer: Viewer
    opened: set[tuple[PathNode, str]]

    def children(self, parent: PathNode, kind: str) -> list[PathNode]:
        if kind in parent.withheld:
            raise IncompleteError(
                f"the secure structure withholds path nodes, marked {parent.withheld[kind]!r}, "
                "that this subject may see and the query touches"
            )
        self.opened.add((parent, kind))
        return [
            path for path in parent.children.values() if path.kind == kind and is_shown(self.viewer, kind, path.marks)
        ]

    def attributes(self, element: PathNode, name: str | None) -> list[PathNode]:
        return [path for path in self.children(element, ATTRIBUTE) if name is None or path.name == hashed_name(name)]


def _may_be_named(element: PathNode, name: str | None, viewer: Viewer) -> bool:
    if name is None:
        return True
    if viewer.sight(element.marks) == Sight.RESTRICTED:
        return name == RESTRICTED
    return element.name in ("", hashed_name(name))


def _searched(element: PathNode, anchor: Anchor, descent: Descent) -> Iterator[_Lifted]:
    """Attributes that the subject may test but not read. These are demanded however wide the other anchors are."""
    if anchor.test and anchor.test.on == "attribute":
        for path in descent.attributes(element, anchor.test.name):
            if path.marks.searchable and descent.viewer.sight(path.marks) != Sight.READ:
                yield Demand(path, anchor.test.value), subtree_above(1) if anchor.take == "subtree" else NODE_ALONE


def _matched(element: PathNode, anchor: Anchor, descent: Descent) -> list[_Lifted]:
    """What an anchor demands at a path node that its last step may match."""
    whole = anchor.take == "subtree"
    if anchor.take == "attribute":
        shown = descent.attributes(element, anchor.attribute)
        return [(Demand(path), NODE_ALONE) for path in shown if descent.viewer.sight(path.marks)]
    if anchor.test is None:
        by_name = not element.name and descent.viewer.sight(element.marks) == Sight.READ
        return [(Demand(element, anchor.steps[-1].name if by_name else None), OWN_SUBTREE if whole else NODE_ALONE)]
    tested = _tested(element, anchor.test, descent)
    if tested is None:
        return [(Demand(element), OWN_SUBTREE)]
    levels = 2 if anchor.test.on == "child" else 1  # from the attribute or text that is counted up to the element
    return [(demand, subtree_above(levels) if whole else NODE_ALONE) for demand in tested]


def _tested(element: PathNode, test: Equals, descent: Descent) -> list[Demand] | None:
    """Where the nodes that pass a test are counted. None if the structure cannot tell."""
    tested: list[Demand] = []
    if test.on == "attribute":
        for path in descent.attributes(element, test.name):
            if descent.viewer.sight(path.marks) == Sight.READ:
                tested.append(Demand(path, test.value))
            elif descent.viewer.sight(path.marks) == Sight.RESTRICTED and test.value == RESTRICTED:
                tested.append(Demand(path))
        return tested
    holders = [element]
    if test.on == "child":
        holders = [
            path for path in descent.children(element, ELEMENT) if _may_be_named(path, test.name, descent.viewer)
        ]
    for holder in holders:
        texts = descent.children(holder, TEXT)
        # Unless every one is a leaf with readable text, some string value is one that no value tree holds.
        if not test.value or sum(text.count for text in texts) != holder.count:
            return None
        tested.extend(Demand(text, test.value) for text in texts)
    return tested
