"""Anchors name the parts of a view on which a query's result depends. A publisher is sent these, and never XPath.

The anchors of one query are its *plan*. The planner promises that the query gives the same result on any reply that
holds what they take as it does on the whole view. The verifier checks that a reply does hold it.

Names are expanded, as `{namespace}local`, and match as the view shows them.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Step:
    """Selects child elements, or with `descendant` elements at any depth beneath. No name means any."""

    name: str | None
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
