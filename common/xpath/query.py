"""A compiled query says which parts of a view it needs, and evaluates itself on them.

The subject asks a publisher for the query's anchors, and the verifier proves that the reply holds all that they take.
The invariant that turns this into a complete answer is kept here: `evaluate` gives the same result on every pruned
copy of the view that holds what `anchors` take as it gives on the whole view.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from lxml import etree

from ..errors import InputError
from ..proof.anchors import AnyAnchor, searches_in
from .binding import BoundQuery, Value, bind, checked_namespaces
from .conformance import conforming
from .evaluation import Found, evaluate
from .expressions import at_document, walk
from .planner import expanded_name, plan
from .syntax import NameTest, Path, parse

# XPath 1.0 gives a string, a float, a boolean or a list of nodes. XPath 3.1 adds integers, and lists and dicts of any.
Result = str | float | bool | list[Any] | dict[Any, Any]


@dataclass(frozen=True)
class Query:
    xpath: str
    anchors: tuple[AnyAnchor, ...]
    """Any pruned copy of the view that holds what these take gives the same result as the whole view."""
    element_names: tuple[str, ...]
    attribute_names: tuple[str, ...]
    _evaluate: Callable[[etree._ElementTree, Found], Result] = field(repr=False, compare=False)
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

    def evaluate(self, view: etree._ElementTree, found: Found | None = None) -> Result:
        """What lxml's `xpath()` gives, and the document node as `view` itself.

        `found` lists, for a pair in `searches`, the elements that have that attribute and value but do not show it.
        """
        return self._evaluate(view, found or {})


def compile_query(
    xpath: str,
    *,
    namespaces: Mapping[str, str] | None = None,
    variables: Mapping[str, Value] | None = None,
    default_namespace: str | None = None,
    version: str = "1.0",
    from_document: bool = False,
) -> Query:
    """Raises InputError for a query that is wrong whatever the document.

    Relative paths start at the root element, as in lxml, or with `from_document` at the document node.
    """
    prefixes = checked_namespaces(namespaces or {}, default_namespace)
    if version == "3.1":
        from .v31.compiler import compile_31  # slow to import

        compiled = compile_31(xpath, prefixes, variables or {}, default_namespace, from_document)
        return Query(xpath, compiled.anchors, *_by_kind(compiled.names), compiled.evaluate)
    if version != "1.0":
        raise InputError(f"the XPath version must be 1.0 or 3.1, not {version!r}")
    expression = parse(xpath)
    bound = bind(at_document(expression) if from_document else expression, prefixes, variables or {}, default_namespace)
    anchors = plan(bound.expression, bound.namespaces)
    corrected = replace(bound, expression=conforming(bound.expression))
    return Query(xpath, anchors, *_by_kind(_names(bound)), partial(evaluate, corrected), bound)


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
