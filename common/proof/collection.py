"""Turns a plan for many documents together into the plan for one of them.

A query across documents is evaluated on this tree, whose two *wrappers* take the query's default namespace:

    <collection><document id="a.xml">…its view…</document>…</collection>

The wrappers are always there in full, so an anchor needs of a document only what lies beneath them. The invariant is
that if each document's reply holds what its own plan takes, the tree holds what the collection's plan takes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from .. import limits
from ..xml.escape import expanded_name
from .anchors import WHOLE_VIEW, Anchor, AnyAnchor, Choice, Option, Passing, Step, options_of, searches_in

COLLECTION, DOCUMENT, ID = "collection", "document", "id"

_ROOT_ALONE = Anchor((Step(None),), take="name")


class MemberPlans:
    """`namespace` is the wrappers'. Documents have one plan, but for any whose id the query tests."""

    def __init__(self, plan: Sequence[AnyAnchor], namespace: str) -> None:
        self._plan, self._wrappers = plan, [expanded_name(name, namespace) for name in (COLLECTION, DOCUMENT)]
        tests = (search.test for search in searches_in(plan))
        self._tested_ids = {test.value for test in tests if test and test.name == ID}
        self._usual = self._plan_for(None)

    def of(self, document_id: str) -> tuple[AnyAnchor, ...]:
        return self._plan_for(document_id) if document_id in self._tested_ids else self._usual

    def _plan_for(self, document_id: str | None) -> tuple[AnyAnchor, ...]:
        plan = tuple(dict.fromkeys(each for anchor in self._plan for each in self._inside(anchor, document_id)))
        if WHOLE_VIEW in plan or sum(len(options_of(anchor)) for anchor in plan) > limits.ANCHORS_PER_REQUEST:
            return WHOLE_VIEW, *searches_in(plan)
        return plan or (_ROOT_ALONE,)

    def _inside(self, anchor: AnyAnchor, document_id: str | None) -> Sequence[AnyAnchor]:
        """A count, or the first few, would be of all the documents at once. So such an option is never offered."""
        basic: list[list[Option]] = []
        offered: list[Option] = []
        for option in options_of(anchor):
            if isinstance(option, Anchor | Passing):
                left = list(dict.fromkeys(self._beneath_wrappers(option, document_id)))
                basic += [left] * isinstance(option, Anchor)
                offered += left if len(left) == 1 and left != [WHOLE_VIEW] else []
        if len(offered) > 1 and basic and all(len(left) == 1 and left[0] in offered for left in basic):
            return [Choice(tuple(offered))]
        # Any one option will do. The others' tests of attributes must still find those that can only be searched.
        return [*basic[-1], *searches_in(each for left in basic[:-1] for each in left)] if basic else [WHOLE_VIEW]

    def _beneath_wrappers(self, option: Anchor | Passing, document_id: str | None) -> Iterator[Option]:
        """What is left of the option after each way in which its steps can pass the two wrappers."""
        ways = [option.steps]
        for wrapper in self._wrappers:
            matched = [steps[1:] for steps in ways if steps and steps[0].name in (None, wrapper)]
            if () in matched and _needs_what_is_inside(option, document_id):
                yield WHOLE_VIEW
            ways = [steps for steps in ways if steps and steps[0].descendant] + matched
        yield from (replace(option, steps=steps) for steps in ways if steps)
        if not option.steps:
            yield WHOLE_VIEW


def _needs_what_is_inside(option: Anchor | Passing, document_id: str | None) -> bool:
    """Of a wrapper at which the option ends."""
    if isinstance(option, Passing) or (option.test and option.test.on != "attribute"):
        return True
    return option.take == "subtree" and (not option.test or (option.test.name, option.test.value) == (ID, document_id))
