"""Settles a plan's choices, and works out what the anchors that are left call for.

A publisher chooses only among options that the planner has found to be enough, or else the whole view with the plan's
searches, which is enough for any plan. So its choice can change what a reply costs, but never the answer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..errors import TamperedError
from .access import Viewer
from .anchors import WHOLE_VIEW, Anchor, AnyAnchor, Choice, CountOf, Equals, Few, Option, Passing, searches_in
from .counting import count_of
from .demands import Demand, Demands, Descent
from .ends import End, demand_few
from .passing import demand_passing
from .structure import PathNode
from .survey import Evidence, Obstacle, Survey
from .users import Trail

WHOLE = "whole"


@dataclass
class Narrowed:
    """What the narrowing anchors of a plan add to its basic ones."""

    demands: Demands  # of both
    counts: dict[Demand, int] = field(default_factory=dict)
    counted: dict[CountOf, int] = field(default_factory=dict)
    ends: list[End] = field(default_factory=list)
    obstacles: list[Obstacle] = field(default_factory=list)


def chosen(plan: Sequence[AnyAnchor], choices: str) -> tuple[Option, ...]:
    """`choices` is as a reply has it: WHOLE, or for each `Choice` the number of an option."""
    if choices == WHOLE:
        return WHOLE_VIEW, *searches_in(plan)
    numbers = choices.split()
    if len(numbers) != sum(isinstance(anchor, Choice) for anchor in plan):
        raise TamperedError("the reply does not pick one option for each choice that the query offers")
    picks = iter(numbers)
    options = (_option(anchor, next(picks)) if isinstance(anchor, Choice) else anchor for anchor in plan)
    return tuple(dict.fromkeys(options))


def _option(choice: Choice, number: str) -> Option:
    for index, option in enumerate(choice.options):
        if str(index) == number:
            return option
    raise TamperedError(f"the reply picks option {number[:24]!r}, which the query does not offer")


def basic_anchors(options: Sequence[Option]) -> list[Anchor]:
    return [option for option in options if isinstance(option, Anchor)]


def judged_anchors(options: Sequence[Option]) -> list[Anchor]:
    """For a judge, which must also know the name and value that a test on a path may find in a hidden attribute."""
    anchors = basic_anchors(options)
    for option in options:
        if isinstance(option, Passing):
            name, value = option.test.attribute, option.test.value
            equality = Equals("attribute", name, value) if name and value is not None else None
            anchors.append(Anchor(option.steps + option.test.steps, equality, "search", name))
    return anchors


def narrow(
    options: Sequence[Option], basic: Demands, structure: PathNode, viewer: Viewer, trail: Trail, evidence: Evidence
) -> Narrowed:
    """`basic` are the demands of the basic anchors. Raises CannotTellError for a count or a few that is not exact."""
    demands = Demands(dict(basic.lifts), set(basic.live), set(basic.live_runs), set(basic.opened))
    narrowed, survey = Narrowed(demands), Survey(structure, Descent(viewer, demands.opened), evidence)
    for option in options:
        if isinstance(option, Passing):
            narrowed.obstacles += demand_passing(option, survey, demands)
        elif isinstance(option, CountOf):
            narrowed.counted[option] = count_of(option, survey, trail)
        elif isinstance(option, Few):
            narrowed.ends.append(demand_few(option, survey, demands))
    narrowed.counts = {demand: survey.count(demand) for demand in demands.lifts if demand not in basic.lifts}
    return narrowed
