"""A compiled query says which parts of a view it needs, and evaluates itself on them.

The subject asks a publisher for the query's anchors, and the verifier proves that the reply holds all that they take.
The invariant that turns this into a complete answer is kept here: `evaluate` gives the same result on every pruned
copy of the view that holds what `anchors` take as it gives on the whole view.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from lxml import etree

from ..errors import InputError
from ..proof.anchors import WHOLE_VIEW, AnyAnchor, CountOf, searches_in
from .binding import BoundQuery, Value, bind, checked_namespaces
from .conditions import Conditions
from .conformance import conforming
from .evaluation import Found, PreparedQuery
from .expressions import at_document, expanded_name, rewrite, walk
from .planner import Plan, Planner
from .syntax import Expression, NameTest, Number, Path, parse

# XPath 1.0 gives a string, a float, a boolean or a list of nodes. XPath 3.1 adds integers, and lists and dicts of any.
Result = str | float | bool | list[Any] | dict[Any, Any]

# Saved replies are checked against these, so a mode that has been released never changes the anchors that it gives.
Planning = Literal["narrow", "basic"]
PLANNINGS: tuple[Planning, ...] = ("narrow", "basic")

Counted = Mapping[CountOf, int]


@dataclass(frozen=True)
class Query:
    xpath: str
    anchors: tuple[AnyAnchor, ...]
    """Any pruned copy of the view that holds what these take gives the same result as the whole view."""
    element_names: tuple[str, ...]
    attribute_names: tuple[str, ...]
    _evaluate: Callable[[etree._ElementTree, Found, Counted], Result] = field(repr=False, compare=False)
    bound: BoundQuery | None = field(default=None, repr=False, compare=False)
    """The syntax tree of a query in XPath 1.0."""

    @property
    def names(self) -> tuple[str, ...]:
        """The expanded names that the query mentions."""
        return tuple(dict.fromkeys(self.element_names + self.attribute_names))

    @property
    def searches(self) -> tuple[tuple[str, str], ...]:
        """Each attribute's expanded name and value that the query would find even where the attribute is hidden."""
        tests = (search.test for search in searches_in(self.anchors))
        return tuple(dict.fromkeys((test.name, test.value) for test in tests if test))

    def evaluate(self, view: etree._ElementTree, found: Found | None = None, counted: Counted | None = None) -> Result:
        """What lxml's `xpath()` gives, and the document node as `view` itself.

        `found` lists, for a pair in `searches`, the elements that have that attribute and value but do not show it.
        `counted` has the number for each count that the reply gave in place of nodes.
        """
        return self._evaluate(view, found or {}, counted or {})


def compile_query(
    xpath: str,
    *,
    namespaces: Mapping[str, str] | None = None,
    variables: Mapping[str, Value] | None = None,
    default_namespace: str | None = None,
    version: str = "1.0",
    from_document: bool = False,
    planning: Planning = "basic",
) -> Query:
    """Raises InputError for a query that is wrong whatever the document.

    Relative paths start at the root element, as in lxml, or with `from_document` at the document node.
    """
    prefixes = checked_namespaces(namespaces or {}, default_namespace)
    if version == "3.1":
        from .v31.compiler import compile_31  # slow to import

        compiled = compile_31(xpath, prefixes, variables or {}, default_namespace, from_document, planning == "narrow")
        return Query(xpath, compiled.anchors, *_by_kind(compiled.names), compiled.evaluate)
    if version != "1.0":
        raise InputError(f"the XPath version must be 1.0 or 3.1, not {version!r}")
    expression = parse(xpath)
    bound = bind(at_document(expression) if from_document else expression, prefixes, variables or {}, default_namespace)
    plan, evaluation = _plan(bound, planning), PreparedQuery(replace(bound, expression=conforming(bound.expression)))

    def run(view: etree._ElementTree, found: Found, counted: Counted) -> Any:
        numbers = {call: counted[count] for call, count in plan.counts.items() if count in counted}
        return (PreparedQuery(_with_numbers(bound, numbers)) if numbers else evaluation).on(view, found)

    return Query(xpath, plan.anchors, *_by_kind(_names(bound)), run, bound)


def _plan(query: BoundQuery, planning: Planning) -> Plan:
    """A narrow plan has more anchors, and so may be past the limits where a basic one is not."""
    conditions = Conditions(query.namespaces, query.variables)
    if planning == "narrow" and WHOLE_VIEW not in (plan := Planner(conditions, True).plan(query.expression)).anchors:
        return plan
    return Planner(conditions, False).plan(query.expression)


def _with_numbers(query: BoundQuery, numbers: Mapping[Expression, int]) -> BoundQuery:
    def change(part: Expression) -> Expression:
        return Number(str(numbers[part])) if part in numbers else part

    return replace(query, expression=conforming(rewrite(query.expression, change, predicates=False)))


def _names(query: BoundQuery) -> Iterator[tuple[str, str]]:
    for part in walk(query.expression):
        for step in part.steps if isinstance(part, Path) else ():
            if isinstance(step.test, NameTest) and (name := expanded_name(step.test, query.namespaces)):
                yield step.axis, name


def _by_kind(mentions: Iterable[tuple[str, str]]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Sorts (axis, name) pairs into the distinct names of elements and of attributes."""
    elements: dict[str, None] = {}
    attributes: dict[str, None] = {}
    for axis, name in mentions:
        if axis != "namespace":
            (attributes if axis == "attribute" else elements)[name] = None
    return tuple(elements), tuple(attributes)
