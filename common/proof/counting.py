"""Answers `count()` from the counts that the owner has signed, with none of the nodes.

The invariant is that a number is given only where it is exactly the count in this subject's view. Anywhere else the
anchor cannot be used, and the plan's other option fetches the nodes.
"""

from .anchors import CountOf
from .passing import require_single, witnesses
from .survey import CannotTellError, Survey
from .users import Trail


def count_of(anchor: CountOf, survey: Survey, trail: Trail) -> int:
    if trail != Trail():
        raise CannotTellError("user")  # $USER rules add nodes that no count includes
    if anchor.test is None:
        starts = survey.elements(survey.top, anchor.steps[:-1], exact=True)
        return sum(survey.step(starts, anchor.steps[-1]).values())
    total = 0
    for tested in survey.elements(survey.top, anchor.steps, exact=True):
        found = witnesses(tested, anchor.test, survey, exact=True)
        count = sum(map(survey.count, found))
        if count > 1:  # it is witnesses that are counted, and two under one element must count once
            require_single(tested, anchor.test, found, survey)
        total += count
    return total
