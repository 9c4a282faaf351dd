"""Turns what a query needs of each region into anchors, and tidies them into a plan.

A need is met by everything in its region, and equally by all that passes any one of the region's guards. Those are the
options of a `Choice`. Tidying drops an anchor only where another takes all that it does, whichever options are picked.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from .. import limits
from ..errors import InputError
from ..proof.anchors import (
    WHOLE_VIEW,
    Anchor,
    AnyAnchor,
    Choice,
    CountOf,
    Equals,
    Few,
    Option,
    Passing,
    PathTest,
    Step,
    options_of,
    searches_in,
)
from .regions import ANY_DESCENDANT, Guard, Region


def options_for(region: Region, *, whole: bool) -> list[Option]:
    bare = region.kind == "element" and not whole
    options = [_guarded(region, guard, bare) for guard in region.guards]
    if region.has_basic_guard:
        return options
    # A narrowing anchor may take more than the region has, or prove to be of no use on this document.
    if region.kind == "attribute":
        return [*options, Anchor(region.steps, take="attribute", attribute=region.attribute)]
    return [*options, Anchor(region.steps, take="name" if bare else "subtree")]  # a leaf takes its parent's subtree


def any_of(options: Iterable[Option]) -> AnyAnchor:
    first, *others = dict.fromkeys(options)
    return Choice((first, *others)) if others else first


def without_redundant(anchors: Collection[AnyAnchor]) -> list[AnyAnchor]:
    if WHOLE_VIEW in anchors or len(anchors) > 4 * limits.ANCHORS_PER_REQUEST:
        return [WHOLE_VIEW]
    kept = list(anchors)
    for anchor in anchors:
        if any(other is not anchor and _implies(other, anchor) for other in kept):
            kept.remove(anchor)
    return kept


def within_limits(anchors: list[AnyAnchor], searches: Collection[AnyAnchor]) -> tuple[AnyAnchor, ...]:
    """Joins anchors and searches, and widens first the one and then the other until a request can carry them."""

    def attempts() -> Iterator[tuple[list[AnyAnchor], Iterable[AnyAnchor]]]:
        yield anchors, searches
        yield [WHOLE_VIEW], searches_in(searches)
        yield [WHOLE_VIEW], (replace(search, steps=(ANY_DESCENDANT,)) for search in searches_in(searches))

    for taken, sought in attempts():
        made = set(searches_in(anchor for anchor in taken if isinstance(anchor, Anchor)))
        joined = (*taken, *dict.fromkeys(search for search in sought if search not in made))
        options = [option for anchor in joined for option in options_of(anchor)]
        if len(options) <= limits.ANCHORS_PER_REQUEST and max(map(_length, options)) <= limits.STEPS_PER_ANCHOR:
            return joined
    raise InputError(
        f"the XPath compares attributes with more than {limits.ANCHORS_PER_REQUEST - 1} different values; "
        "split it into several queries"
    )


def _length(option: Option) -> int:
    return len(option.steps) + (len(option.test.steps) if isinstance(option, Passing | CountOf) and option.test else 0)


def _guarded(region: Region, guard: Guard, bare: bool) -> Option:
    """An anchor ends at its guard, so all but the guarded element and a tested attribute takes the subtree."""
    depth, test = guard
    at_guard = depth == len(region.steps)
    if isinstance(test, Few):
        return replace(test, whole=not (at_guard and bare))
    if isinstance(test, PathTest):
        return Passing(region.steps[:depth], test)
    tested = region.kind == "attribute" and test.name == region.attribute
    name_will_do = at_guard and test.on == "attribute" and (bare or tested)
    return Anchor(region.steps[:depth], test, "name" if name_will_do else "subtree")


def _implies(one: AnyAnchor, other: AnyAnchor) -> bool:
    return all(any(_includes(picked, option) for option in options_of(other)) for picked in options_of(one))


def _includes(wide: Option, narrow: Option) -> bool:
    if isinstance(wide, Few) and isinstance(narrow, Few):
        return wide in (narrow, replace(narrow, whole=True))
    if not (isinstance(wide, Anchor) and isinstance(narrow, Anchor)) or wide.take != "subtree":
        return wide == narrow
    if isinstance(wide.test, Equals):
        return wide.test == narrow.test and wide.steps == narrow.steps
    return len(wide.steps) <= len(narrow.steps) and all(map(_covers, wide.steps, narrow.steps))


def _covers(wide: Step, narrow: Step) -> bool:
    return wide.name in (None, narrow.name) and (wide.descendant or not narrow.descendant)
