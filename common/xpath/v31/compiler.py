"""Compiles XPath 3.1, and hands its results over as Python values.

A basic plan is the whole view, and a search for each `@name = 'value'`, so the result is complete whatever the query
does. `planning.py` makes a narrow one where it can. The query reads nothing but the view and, if it asks for the time,
the subject's clock.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from decimal import Context, Decimal, localcontext
from typing import Any

from lxml import etree

from ...errors import InputError, ProofpressError
from ...proof.anchors import WHOLE_VIEW, Anchor, AnyAnchor, CountOf, Equals
from ..binding import Value
from ..evaluation import Found
from ..needs import within_limits
from ..regions import ANY_DESCENDANT
from ..results import DecimalResult
from ..syntax import check_text
from . import terms
from .atomics import shortest, text_of, type_name
from .grammar import Grammar
from .items import ArrayItem, Evaluation, Focus, FunctionItem, Items, MapItem
from .library import PREFIXES
from .nodes import TreeNode, wrap
from .planning import plan_31

# Sums and products of decimals are exact up to this many digits, which is enough to write out any double.
_DECIMALS = Context(prec=2000)


@dataclass(frozen=True)
class Query31:
    top: terms.Term
    namespaces: dict[str, str]
    from_document: bool
    anchors: tuple[AnyAnchor, ...]
    names: tuple[tuple[str, str], ...]  # each with the axis that it stands on
    counts: dict[int, CountOf]  # by the `id` of a call of `count()` in `top`

    def evaluate(self, view: etree._ElementTree, found: Found, counted: Mapping[CountOf, int]) -> Any:
        """A list, unless the expression is of a kind that gives one value and that value is not a node."""
        with _as_input_error("the XPath could not be evaluated"), localcontext(_DECIMALS):
            start = wrap(view)
            if not self.from_document:
                start = next(child for child in start.children if child.kind == "element")
            evaluation = Evaluation(self.namespaces, {search: frozenset(each) for search, each in found.items()})
            numbers = {call: counted[count] for call, count in self.counts.items() if count in counted}
            items = (_with_numbers(self.top, numbers) if numbers else self.top).evaluate(Focus(evaluation, {}, start))
            values = [_python_value(item) for item in items]
        single = len(items) == 1 and not isinstance(items[0], TreeNode) and not _gives_sequence(self.top)
        return values[0] if single else values


def compile_31(
    xpath: str,
    namespaces: dict[str, str],
    variables: Mapping[str, Value],
    default: str | None,
    from_document: bool,
    narrow: bool,
) -> Query31:
    check_text(xpath)
    namespaces = {**PREFIXES, **namespaces, "": default or ""}
    with _as_input_error("bad XPath"):
        grammar = Grammar(xpath, namespaces, variables)
        top = grammar.whole()
    searches = [Anchor((ANY_DESCENDANT,), Equals("attribute", *pair), "search") for _, pair in sorted(grammar.searches)]
    anchors, counts = within_limits([WHOLE_VIEW], searches), {}
    if narrow and (planned := plan_31(top, from_document)) and WHOLE_VIEW not in planned[0].anchors:
        plan, calls = planned
        anchors, counts = plan.anchors, {id(term): plan.counts[call] for term, call in calls if call in plan.counts}
    return Query31(top, namespaces, from_document, anchors, tuple(grammar.mentions), counts)


def _with_numbers(part: Any, numbers: Mapping[int, int]) -> Any:
    """A term, or a field of one, with a constant for each call of `count()` whose number is given."""
    if id(part) in numbers:
        return terms.Constant([numbers[id(part)]])
    if type(part) is tuple:
        return tuple([_with_numbers(each, numbers) for each in part])
    if is_dataclass(part) and not isinstance(part, type) and type(part).__module__ == terms.__name__:
        return replace(part, **{each.name: _with_numbers(getattr(part, each.name), numbers) for each in fields(part)})
    return part


@contextmanager
def _as_input_error(what: str) -> Iterator[None]:
    try:
        yield
    except ProofpressError:
        raise
    except RecursionError:
        raise InputError(f"{what}: it is nested too deep") from None
    except Exception as error:  # besides XPathError: lxml's and elementpath's, and Python's own limits on numbers
        raise InputError(f"{what}: {str(error) or type(error).__name__}") from None


def _gives_sequence(term: terms.Term) -> bool:
    match term:
        case terms.Binder("let"):
            return _gives_sequence(term.body)
        case terms.Application(terms.NamedFunction(_, returns)):
            return returns.occurrence in ("*", "+")
        case terms.Binder("for") | terms.Infix("/" | "!" | "to") | terms.Concatenation() | terms.Filtered():
            return True
    return False


def _python_value(item: Any) -> Any:
    match item:
        case TreeNode("namespace-node"):
            return item.name or None, item.source
        case TreeNode("document-node") if not isinstance(item.source, etree._ElementTree):
            return [_python_value(child) for child in item.children]  # lxml cannot hold a fragment as one tree
        case TreeNode():
            return item.source
        case MapItem():
            entries = {_python_value(key): _python_member(value) for key, value in item.entries.values()}
            if len(entries) < len(item.entries):
                raise InputError("the XPath gives a map with two keys that a result cannot tell apart")
            return entries
        case ArrayItem():
            return [_python_member(member) for member in item.members]
        case FunctionItem():
            raise InputError("the XPath gives a function, which cannot be a result")
        case bool():
            return item
        case int():
            return int(item)
        case Decimal():
            return DecimalResult(item)
        case float():
            return float(shortest(item) if type_name(item) == "float" and math.isfinite(item) else item)
    return text_of(item)


def _python_member(items: Items) -> Any:
    return _python_value(items[0]) if len(items) == 1 else [_python_value(item) for item in items]
