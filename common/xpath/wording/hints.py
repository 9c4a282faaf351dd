"""Says why a result may not be what its reader expected. A hint states only what the verified reply proves."""

import re
import shlex
from collections.abc import Callable, Iterator

from lxml import etree

from ...proof.marks import RESTRICTED
from ..binding import BoundQuery
from ..expressions import BOOLEAN, CONTEXT, expanded_name, type_of, walk
from ..query import Query
from ..syntax import SELF, Call, Expression, KindTest, Literal, NameTest, Operation, Path, Step

_DATES = r"[12]\d{3}[/-](0[1-9]|1[0-2])([/-][0-3]\d)?|[0-3]?\d[/.-][0-3]?\d[/.-][12]\d{3}"
_DATE_OR_TIME = re.compile(rf"\s*({_DATES}|[0-2]?\d:[0-5]\d)([TZ:.+ -][\dZ:.+ -]{{0,30}})?\s*", re.ASCII)
_ORDERINGS = ("<", "<=", ">", ">=")


def hint(query: Query, occurs: Callable[[str], bool], root_namespace: str | None) -> str | None:
    """Points to a name in the query that is nowhere in the view, or gives None.

    `occurs` must say yes of each expanded name that an element or attribute in the view may have. It is not asked
    about RESTRICTED, which the view shows in place of other names.
    """
    absent = [name for name in query.element_names if name != RESTRICTED and not occurs(name)]
    for name in absent:
        if root_namespace and not name.startswith("{") and occurs(f"{{{root_namespace}}}{name}"):
            uri = shlex.quote(root_namespace)  # the document's author chose it, and the reader may paste it
            return (
                f"in this document {name!r} is in a namespace, and the query gives it no prefix; "
                f"add --default-ns {uri}, or add --ns d={uri} and write d:{name}"
            )
    if absent:
        return f"no element named {absent[0]!r} occurs in your view"
    absent = [name for name in query.attribute_names if not occurs(name)]
    return f"no attribute named {absent[0]!r} occurs in your view" if absent else None


def date_hint(query: Query, tree: etree._ElementTree) -> str | None:
    """Points to a date or time that XPath 1.0 is asked to order, in the query itself or in the verified `tree`.

    It applies whatever the result is, since `not(@due < '2030-01-01')` selects everything.
    """
    if not query.bound or not ("<" in query.xpath or ">" in query.xpath):
        return None
    for symbol, operand in _ordered_operands(query.bound.expression):
        if _DATE_OR_TIME.fullmatch(value := _sample(operand, query.bound, tree)):
            return (
                f"in XPath 1.0, {symbol} compares numbers, so it is always false of a date or time such as "
                f"{value.strip()!r}; use --xpath 3.1, or compare the digits, as in "
                f"translate(@day, '-', '') {symbol} 20300101"
            )
    return None


def _ordered_operands(expression: Expression) -> Iterator[tuple[str, Expression]]:
    parts = list(walk(expression))
    # In `due[. < ../paid]`, the dot stands for the step.
    steps = (step for part in parts if isinstance(part, Path) for step in part.steps)
    contexts = {id(predicate): Path(CONTEXT.start, (step,)) for step in steps for predicate in step.predicates}
    for part in parts:
        if isinstance(part, Operation) and part.operator in _ORDERINGS and BOOLEAN not in map(type_of, part.operands):
            yield from ((part.operator, contexts.get(id(part), x) if x == CONTEXT else x) for x in part.operands)


def _sample(operand: Expression, query: BoundQuery, tree: etree._ElementTree) -> str:
    """A literal's value, or that of the first node in the tree with the name that a path ends in."""
    match operand:
        case Literal(value):
            return value
        case Call("string" | "normalize-space", (inner,)):
            return _sample(inner, query, tree)
        case Path(start, (*steps, last)) if last == SELF or last.test == KindTest("text"):
            return _sample(Path(start, tuple(steps)), query, tree)
        case Path(_, (*_, Step(axis, NameTest() as test))) if name := expanded_name(test, query.namespaces):
            if axis == "attribute":
                return next(filter(None, (element.get(name) for element in tree.iter("*"))), "")
            return next(filter(None, (element.text for element in tree.iter(name) if not len(element))), "")
    return ""
