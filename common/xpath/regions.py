"""A region is a pattern that covers every node which part of a query may select, in any document.

The planner has no document, so it moves regions along a query's axes as an evaluator would move nodes. The invariant is
that a region may cover too much, but never too little: if a node lies in a region, then each node on an axis from it
lies in one of the regions that `along` gives.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from ..proof.anchors import Equals, Few, PathTest, Step

ANY_DESCENDANT = Step(None, descendant=True)


class Guard(NamedTuple):
    """The element reached by the first `depth` steps of a region passes `test`, or is among the `Few`.

    Nodes under any other element cannot affect the result, so the region leaves them out.
    """

    depth: int
    test: Equals | PathTest | Few


class Region(NamedTuple):
    """The elements that `steps` lead to (with none, the document node), or their attributes, or their leaves.

    Leaves are text, comment and processing instruction children.
    """

    steps: tuple[Step, ...] = ()
    kind: Literal["element", "attribute", "leaf"] = "element"
    attribute: str | None = None  # None is any
    guards: tuple[Guard, ...] = ()
    in_reply: bool = False  # the selected nodes are in the reply already, if only by name

    @property
    def is_element(self) -> bool:
        return self.kind == "element" and bool(self.steps)

    @property
    def has_basic_guard(self) -> bool:
        return any(isinstance(guard.test, Equals) for guard in self.guards)


DOCUMENT = Region()
ROOT = Region((Step(None),))
ANYWHERE = (
    DOCUMENT,
    Region(kind="leaf"),
    Region((ANY_DESCENDANT,)),
    Region((ANY_DESCENDANT,), "attribute"),
    Region((ANY_DESCENDANT,), "leaf"),
)


def along(axis: str, region: Region) -> Iterator[Region]:
    """Where an axis leads. Upward axes take for granted that the nodes they start from are in the reply."""
    if axis == "self" or axis.endswith("-or-self"):
        yield region
    match axis.removesuffix("-or-self"):
        case "child" if region.kind == "element":
            yield Region((*region.steps, Step(None)), guards=region.guards)
            yield Region(region.steps, "leaf", guards=region.guards)
        case "descendant" if region.kind == "element":
            yield Region((*region.steps, ANY_DESCENDANT), guards=region.guards)
            yield Region(region.steps, "leaf", guards=region.guards)
            yield Region((*region.steps, ANY_DESCENDANT), "leaf", guards=region.guards)
        case "attribute" if region.is_element:
            yield Region(region.steps, "attribute", guards=region.guards)
        case "parent":
            yield from _parents(region)
        case "ancestor":
            yield from _ancestors(region)
        case "following-sibling" | "preceding-sibling":
            for parent in _parents(region):
                yield from along("child", parent)
        case "following" | "preceding":
            yield from along("descendant", DOCUMENT)


def with_name(region: Region, axis: str, name: str | None) -> Region | None:
    """What is left of a region after a name test. No name is a wildcard."""
    if axis == "attribute":
        return region._replace(attribute=name)
    if not region.is_element:
        return None
    last = region.steps[-1]
    if name is None or name == last.name:
        return region
    return None if last.name else region._replace(steps=(*region.steps[:-1], Step(name, last.descendant)))


def _parents(region: Region) -> Iterator[Region]:
    if region.kind != "element":
        yield Region(region.steps, guards=region.guards, in_reply=True)
    elif region.steps:
        yield from _above_last_step(region.steps, region.guards)


def _ancestors(region: Region) -> Iterator[Region]:
    if region.kind != "element":
        yield from _parents(region)
    for depth in range(len(region.steps), 0, -1):
        yield from _above_last_step(region.steps[:depth], region.guards)


def _above_last_step(steps: tuple[Step, ...], guards: tuple[Guard, ...]) -> Iterator[Region]:
    """The node from which the last step was taken, and any that the step passed through."""
    above = steps[:-1]
    guards = tuple(guard for guard in guards if guard.depth <= len(above))
    yield Region(above, guards=guards, in_reply=True)
    if steps[-1].descendant:
        yield Region((*above, ANY_DESCENDANT), guards=guards, in_reply=True)
