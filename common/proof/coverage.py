"""Decides whether a reply to some anchors must hold all that a plan calls for.

Whoever checks a saved reply cannot trust the anchors in it, and holds them against a plan of its own. The test is
sufficient, not necessary: it may refuse anchors that would do, and never passes any that would not. Anchors are only
ever compared whole, so one that is malformed, or of a kind not named here, covers nothing but its equal.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

from .anchors import Anchor, AnyAnchor, CountOf, Step, options_of


def covers(anchors: Collection[AnyAnchor], plan: Iterable[AnyAnchor]) -> bool:
    """A choice among the saved anchors covers only its equal, since the saver may have picked any of its options."""
    return all(needed in anchors or any(_is_covered(each, anchors) for each in _of_nodes(needed)) for needed in plan)


def _of_nodes(anchor: AnyAnchor) -> Iterable[AnyAnchor]:
    """A count alone will not do. The whole view may come in its place, without the hidden matches that it includes."""
    return (option for option in options_of(anchor) if not isinstance(option, CountOf))


def _is_covered(needed: AnyAnchor, anchors: Collection[AnyAnchor]) -> bool:
    if needed in anchors or not isinstance(needed, Anchor):
        return needed in anchors
    # A subtree holds only what the view shows. A test of an attribute also finds those that can only be searched.
    if needed.test and needed.test.on == "attribute":
        if not any(Anchor(needed.steps, needed.test, take) in anchors for take in ("subtree", "name", "search")):
            return False
        if needed.take == "search":
            return True
    if needed.take == "name" and replace(needed, take="subtree") in anchors:
        return True
    return any(_encloses(anchor, needed) for anchor in anchors if isinstance(anchor, Anchor))


def _encloses(outer: Anchor, inner: Anchor) -> bool:
    """Whether `outer` takes whole subtrees, with no test, in which every element that `inner` leads to lies."""
    is_above = len(outer.steps) <= len(inner.steps) and all(map(_is_as_wide, outer.steps, inner.steps))
    return is_above and outer == Anchor(outer.steps)


def _is_as_wide(wide: Step, narrow: Step) -> bool:
    return any(wide == Step(name, deep) for name in (narrow.name, None) for deep in (narrow.descendant, True))
