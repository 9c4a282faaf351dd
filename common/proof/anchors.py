"""Anchors name the parts of a view on which a query's result depends. A publisher is sent these, and never XPath.

The anchors of one query are its *plan*. The planner promises that the query gives the same result on any reply that
holds what they take as it does on the whole view. The verifier checks that a reply does hold it.

Names are expanded, as `{namespace}local`, and match as the view shows them.

`Anchor` is the *basic* kind, which every release answers. The other kinds *narrow* a plan. Each has a `take` that the
first release refuses, so that no publisher can mistake it for a basic anchor.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from .orders import Span


@dataclass(frozen=True)
class Step:
    """Selects child elements, or with `descendant` elements at any depth beneath. No name means any."""

    name: str | None = None
    descendant: bool = False


@dataclass(frozen=True)
class Equals:
    """Holds of an element when its attribute, a child element or itself (`name` empty) has this string value."""

    on: Literal["attribute", "child", "self"]
    name: str
    value: str


@dataclass(frozen=True)
class Anchor:
    """The elements that `steps` lead to from the document node and that pass `test`. No steps: the whole view.

    `take` says what a reply must hold of each, under its ancestors' names:

    - `subtree`: all of it that the view has.
    - `name`: the element alone, and whatever passes the test.
    - `attribute`: its attribute named `attribute`, or with None all of them. There is no test.
    - `search`: as `name`, for an attribute test, but only where the attribute is searchable and not readable.
    """

    steps: tuple[Step, ...] = ()
    test: Equals | None = None
    take: Literal["subtree", "name", "attribute", "search"] = "subtree"
    attribute: str | None = None


WHOLE_VIEW = Anchor()


@dataclass(frozen=True)
class PathTest:
    """Holds of an element when `steps` lead from it to an element, or on to its `attribute`, that passes.

    The node passes if its string value is `value`, or has its key in `span`. With neither, any node passes.

    The last two fields are conditions on the use of the test. Where one is not proved, every element is taken.
    """

    steps: tuple[Step, ...] = ()
    attribute: str | None = None
    value: str | None = None
    span: Span | None = None
    single: bool = False  # the steps lead to one node at most from each element
    numbers: bool = False  # XPath 1.0 reads each node that they lead to as a number


@dataclass(frozen=True)
class Passing:
    """The subtree of each element that `steps` lead to and that passes `test`."""

    steps: tuple[Step, ...]
    test: PathTest
    take: Literal["passing"] = "passing"


@dataclass(frozen=True)
class CountOf:
    """No nodes, but the number of elements that `steps` lead to and that pass `test`."""

    steps: tuple[Step, ...]
    test: PathTest | None = None
    take: Literal["count"] = "count"


@dataclass(frozen=True)
class Few:
    """The first or last `count` elements that `steps` lead to: in the document, or with `siblings` in each parent."""

    steps: tuple[Step, ...]
    count: int
    take: Literal["first", "last"]
    siblings: bool = False
    whole: bool = True  # their subtrees, or else their names alone


Option = Anchor | Passing | CountOf | Few


@dataclass(frozen=True)
class Choice:
    """Any one of these will do. The publisher picks one, and says which."""

    options: tuple[Option, ...]
    take: Literal["choice"] = "choice"


AnyAnchor = Option | Choice


def options_of(anchor: AnyAnchor) -> tuple[Option, ...]:
    return anchor.options if isinstance(anchor, Choice) else (anchor,)


def is_basic(plan: Iterable[AnyAnchor]) -> bool:
    return all(isinstance(anchor, Anchor) for anchor in plan)


def searches_in(plan: Iterable[AnyAnchor]) -> tuple[Anchor, ...]:
    """A `search` for each basic anchor, or option, that tests an attribute."""
    basic = (option for anchor in plan for option in options_of(anchor) if isinstance(option, Anchor))
    tests = ((anchor.steps, anchor.test) for anchor in basic if anchor.test and anchor.test.on == "attribute")
    return tuple(Anchor(steps, test, "search") for steps, test in dict.fromkeys(tests))
