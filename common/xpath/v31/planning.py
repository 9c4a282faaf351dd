"""Plans XPath 3.1, by writing a query as a *skeleton* in the syntax of XPath 1.0 for the planner to follow.

A skeleton is never evaluated. The invariant is that it reads all that the query reads, in the same ways or in ways that
need more. Paths, predicates and comparisons carry over. Three calls, which no query can name, stand for the rest. What
has no skeleton, such as a function that may look outside its arguments, makes the query take the whole view.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from ...xml.escape import is_xml_text
from ..conditions import AT_MOST_ONE, Conditions
from ..expressions import CONTEXT, DOCUMENT, NODES, attribute_equality, type_of
from ..planner import Plan, Planner, Regions
from ..regions import DOCUMENT as DOCUMENT_REGION
from ..regions import ROOT, Region
from ..syntax import Call, Expression, Filter, KindTest, Literal, NameTest, Number, Operation, Origin, Path, Step
from . import terms
from .atomics import QName
from .library.registry import BUILTINS, FUNCTIONS_NAMESPACE
from .operators import GENERAL_COMPARISONS
from .sequence_types import NodeType

_ITEMS = "items"  # gives any of its arguments' items, having counted them
_VALUES = "values"  # the same, having read their values too
_EACH = "each"  # its second argument, with each item of its first as the focus, or bound to the name that is its third
_BOUND = "bound"  # the items of the variable that it names

_SYMBOLS = {keyword: symbol for symbol, keyword in GENERAL_COMPARISONS.items()}
_AS_IN_XPATH_1 = frozenset("position last true false count not boolean name local-name namespace-uri".split())
# These take nodes, and read nothing outside them.
_READ_ARGUMENTS = frozenset(
    "string data node-name head tail reverse subsequence remove insert-before unordered zero-or-one one-or-more "
    "exactly-one deep-equal".split()
)
_NOT_ATOMIC = re.compile(r"node|element|item|function|map|array")


class _NoSkeletonError(Exception):
    pass


def plan_31(top: terms.Term, from_document: bool) -> tuple[Plan, list[tuple[terms.Term, Expression]]] | None:
    """Also gives each call of `count()` whose number may come from the plan, with its skeleton."""
    writer = _SkeletonWriter()
    try:
        skeleton = writer.skeleton(top)
        planner = _Planner31(
            Conditions(writer.namespaces, {}, is_31=True), True, DOCUMENT_REGION if from_document else ROOT
        )
        return planner.plan(skeleton), writer.counts
    except (_NoSkeletonError, RecursionError):
        return None


class _Planner31(Planner):
    def __init__(self, conditions: Conditions, narrow: bool, start: Region) -> None:
        super().__init__(conditions, narrow, start)
        self._variables: dict[str, Regions] = {}

    def select(self, expression: Expression, context: Regions) -> Regions:
        match expression:
            case Call(name, parts) if name in (_ITEMS, _VALUES):
                regions = self.bounded(region for part in parts for region in self.select(part, context))
                (self.need_values if name == _VALUES else self.need_nodes)(regions)
                return regions
            case Call(name, (Literal(variable),)) if name == _BOUND:
                return self._variables[variable]
            case Call(name, (source, body)) if name == _EACH:
                return self.select(body, self._present(source, context))
            case Call(name, (source, body, Literal(variable))) if name == _EACH:
                outer = self._variables
                self._variables = outer | {variable: self._present(source, context)}
                regions, self._variables = self.select(body, context), outer
                return regions
        return super().select(expression, context)

    def _present(self, source: Expression, context: Regions) -> Regions:
        self.need_nodes(regions := self.select(source, context))
        return tuple([region._replace(in_reply=True) for region in regions])


class _SkeletonWriter:
    def __init__(self) -> None:
        self.namespaces: dict[str, str] = {}  # each serves as its own prefix
        self.counts: list[tuple[terms.Term, Expression]] = []
        self._at_top = True

    def skeleton(self, term: Any) -> Expression:
        match term:
            case terms.Constant([value]):
                return _constant(value)
            case terms.Constant():
                return Call(_ITEMS)
            case terms.ContextItem():
                return CONTEXT
            case terms.DocumentRoot():
                return DOCUMENT
            case terms.LocalVariable(name):
                return Call(_BOUND, (Literal(name),))
            case terms.AxisStep(axis, test, predicates):
                return Path(Origin.CONTEXT, (Step(axis, self._node_test(axis, test), self._inner(*predicates)),))
            case terms.Filtered(source, predicate):
                return _filtered(self.skeleton(source), *self._inner(predicate))
            case terms.Binder(keyword, name, source, body):
                inside = self.skeleton(body)
                inside = inside if keyword in ("for", "let") else Call("boolean", (inside,))
                return Call(_ITEMS, (Call(_EACH, (self.skeleton(source), inside, Literal(name))),))
            case terms.Conditional(condition, then, otherwise):
                return Call(_ITEMS, (Call("boolean", self._each(condition)), *self._each(then, otherwise)))
            case terms.Concatenation(parts):
                return Call(_ITEMS, self._each(*parts))
            case terms.Infix(symbol, left, right):
                return self._infix(symbol, left, right)
            case terms.Unary("-", terms.Constant([int() | float() | Decimal() as number])) if number is not True:
                return _constant(-number) if number else Call(_ITEMS)
            case terms.Unary(_, operand) | terms.TypeCheck(_, operand) | terms.Cast(_, operand):
                return Call(_VALUES, self._each(operand))
            case terms.MapConstructor(pairs):
                return Call(_VALUES, self._each(*(part for pair in pairs for part in pair)))
            case terms.ArrayConstructor(members):
                return Call(_VALUES, self._each(*members))
            case terms.KeyLookup(source, keys):
                return Call(_VALUES, self._each(source, *([keys] if keys else [])))
            case terms.Application(terms.NamedFunction(name=name), arguments) if None not in arguments:
                call = self._call(name, self._each(*arguments))
                if self._at_top and isinstance(call, Call) and call.name == "count":
                    self.counts.append((term, call))
                return call
        raise _NoSkeletonError

    def _each(self, *parts: Any) -> tuple[Expression, ...]:
        return tuple([self.skeleton(part) for part in parts])

    def _inner(self, *parts: Any) -> tuple[Expression, ...]:
        """Of terms that have a focus of their own."""
        with self._away_from_top():
            return self._each(*parts)

    @contextmanager
    def _away_from_top(self) -> Iterator[None]:
        was, self._at_top = self._at_top, False
        yield
        self._at_top = was

    def _infix(self, symbol: str, left_term: Any, right_term: Any) -> Expression:
        if symbol in ("/", "!"):
            left, (right,) = self.skeleton(left_term), self._inner(right_term)
            if symbol == "!" or not isinstance(right, Path) or right.start is not Origin.CONTEXT:
                return Call(_ITEMS, (Call(_EACH, (left, right)),))
            return Path(left.start, left.steps + right.steps) if isinstance(left, Path) else Path(left, right.steps)
        operands = self._each(left_term, right_term)
        if symbol in GENERAL_COMPARISONS:
            comparison = Operation(symbol, operands)
            if (_is_search(left_term) or _is_search(right_term)) != bool(attribute_equality(comparison)):
                raise _NoSkeletonError
            return comparison
        if symbol in _SYMBOLS:
            return Operation(
                _SYMBOLS[symbol], tuple(Call(AT_MOST_ONE, (o,)) if type_of(o) == NODES else o for o in operands)
            )
        if symbol in ("and", "or", "-"):
            return Operation(symbol, operands)
        if symbol in ("|", "union") and all(type_of(operand) == NODES for operand in operands):
            return Operation("|", operands)
        return Call(_VALUES, operands)

    def _call(self, name: QName, arguments: tuple[Expression, ...]) -> Expression:
        match name.local if name.uri == FUNCTIONS_NAMESPACE else "", arguments:
            case local, _ if local in _AS_IN_XPATH_1:
                return Call(local, arguments)
            case "exists" | "empty" as local, (items,):
                # Only of nodes do these mean what `boolean()` and `not()` do: `exists(false())` is true.
                operand = items if type_of(items) == NODES else Call(_ITEMS, arguments)
                return Call("boolean" if local == "exists" else "not", (operand,))
            case "starts-with", (_, _):
                return Call("starts-with", arguments)
            case "head", (source,):
                return _filtered(source, Number("1"))
            case "subsequence", (source, Number(start), Number(length)) if (start + length).isdigit():
                return _filtered(source, Operation("<", (Call("position"), Number(str(int(start) + int(length))))))
        builtin = BUILTINS[name]
        types = [builtin.returns, *(parameter.written for parameter in builtin.parameters)]
        if _NOT_ATOMIC.search(" ".join(types)) and (
            name.uri != FUNCTIONS_NAMESPACE or name.local not in _READ_ARGUMENTS
        ):
            raise _NoSkeletonError
        reads_focus = any(parameter.default for parameter in builtin.parameters[len(arguments) :])
        values = Call(_VALUES, arguments + (CONTEXT,) * reads_focus)
        return Call("boolean", (values,)) if builtin.returns == "boolean" else values

    def _node_test(self, axis: str, test: NodeType) -> NameTest | KindTest:
        if test.kind in (None, "text", "comment", "processing-instruction"):
            return KindTest(test.kind or "node")
        if test.kind != ("attribute" if axis == "attribute" else "element"):
            raise _NoSkeletonError
        if test.uri is None or test.local is None:
            return NameTest(None if test.uri is test.local else "*", None)
        self.namespaces[test.uri] = test.uri
        return NameTest(test.uri or None, test.local)


def _constant(value: Any) -> Expression:
    match value:
        case bool():
            return Call("true" if value else "false")
        case str() if is_xml_text(value):
            return Literal(value)
        case int() if abs(value) < 1 << 53:
            return Number(str(value))
        case float() | Decimal() if not float(value).is_integer() or float(value) == value:
            return Number(repr(float(value)))
    raise _NoSkeletonError


def _filtered(source: Expression, predicate: Expression) -> Expression:
    """Unless it is sure to give nodes, it may give a number, and as a predicate count positions."""
    filtered = Filter(source, (predicate,))
    return filtered if type_of(source) == NODES else Call(_ITEMS, (filtered,))


def _is_search(path: Any) -> bool:
    while isinstance(path, terms.Infix) and path.symbol == "/":
        path = path.right
    return isinstance(path, terms.AxisStep) and path.search is not None
