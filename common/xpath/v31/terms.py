"""The expressions of XPath 3.1, each with its meaning. `grammar.py` builds them.

`evaluate` is a pure function of a focus: it changes neither the focus nor any sequence, so one operand can never
affect another, and a compiled query can be shared between threads.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

from .atomics import LIST_TYPES, QName, cast, collapsed, primitive, text_of, type_name
from .errors import XPathError
from .items import (
    ArrayItem,
    Focus,
    FunctionItem,
    Items,
    MapItem,
    atomized,
    described,
    is_number,
    joined,
    optional_atomic,
    truth,
)
from .nodes import REVERSE_AXES, TreeNode, along, in_document_order
from .operators import GENERAL_COMPARISONS, calculate, compare, compare_generally, untyped_as
from .sequence_types import AtomicType, NodeType, SequenceType, call, of_arity

_LONGEST_RANGE = 50_000_000
_RANGE_END = SequenceType(AtomicType("integer"), "?", "xs:integer?")
_NODES = SequenceType(NodeType(), "*", "nodes")
_NODE = SequenceType(NodeType(), "?", "one node")


class Term(Protocol):
    def evaluate(self, focus: Focus) -> Items: ...


@dataclass(frozen=True)
class Constant:
    items: Items

    def evaluate(self, focus: Focus) -> Items:
        return self.items


@dataclass(frozen=True)
class LocalVariable:
    name: str

    def evaluate(self, focus: Focus) -> Items:
        return focus.variables[self.name]


class ContextItem:
    def evaluate(self, focus: Focus) -> Items:
        return [focus.item]


class DocumentRoot:
    def evaluate(self, focus: Focus) -> Items:
        if (root := focus.node.root).kind != "document-node":
            raise XPathError("XPDY0050", "a path starts with '/' in a tree that is not a document")
        return [root]


@dataclass(frozen=True)
class Concatenation:
    parts: tuple[Term, ...]

    def evaluate(self, focus: Focus) -> Items:
        return joined([part.evaluate(focus) for part in self.parts])


@dataclass(frozen=True)
class Binder:
    """`for`, `let`, `some` or `every`, of one variable. Several are nested, so each sees those before it."""

    keyword: str
    name: str
    source: Term
    body: Term

    def evaluate(self, focus: Focus) -> Items:
        items = self.source.evaluate(focus)
        if self.keyword == "let":
            return self.body.evaluate(focus.binding(self.name, items))
        results = (self.body.evaluate(focus.binding(self.name, [item])) for item in items)
        if self.keyword == "for":
            return joined(results)
        return [(any if self.keyword == "some" else all)(map(truth, results))]


@dataclass(frozen=True)
class Conditional:
    condition: Term
    then: Term
    otherwise: Term

    def evaluate(self, focus: Focus) -> Items:
        return (self.then if truth(self.condition.evaluate(focus)) else self.otherwise).evaluate(focus)


@dataclass(frozen=True)
class Infix:
    symbol: str
    left: Term
    right: Term

    def evaluate(self, focus: Focus) -> Items:
        left = self.left.evaluate(focus)
        match self.symbol:
            case "and":
                return [truth(left) and truth(self.right.evaluate(focus))]
            case "or":
                return [truth(left) or truth(self.right.evaluate(focus))]
            case "!":
                return joined([self.right.evaluate(each) for each in focus.at_each(left)])
            case "/":
                return self._path(_NODES.converted(left, "'/'"), focus)
        right = self.right.evaluate(focus)
        if relation := GENERAL_COMPARISONS.get(self.symbol):
            lefts, rights, namespaces = atomized(left), atomized(right), focus.evaluation.namespaces
            return [any(compare_generally(relation, one, other, namespaces) for one in lefts for other in rights)]
        return _combine(self.symbol, left, right)

    def _path(self, starts: Items, focus: Focus) -> Items:
        results = joined([self.right.evaluate(each) for each in focus.at_each(starts)])
        nodes = sum(isinstance(result, TreeNode) for result in results)
        if 0 < nodes < len(results):
            raise XPathError("XPTY0018", "the last step of a path gives both nodes and other values")
        return in_document_order(results) if nodes else results


def _combine(symbol: str, left: Items, right: Items) -> Items:
    user = repr(symbol)
    match symbol:
        case "union" | "|" | "intersect" | "except":
            operation = {"intersect": operator.and_, "except": operator.sub}.get(symbol, operator.or_)
            return in_document_order(operation(set(_NODES.converted(left, user)), set(_NODES.converted(right, user))))
        case "is" | "<<" | ">>":
            relation = {"is": operator.eq, "<<": operator.lt, ">>": operator.gt}[symbol]
            lefts, rights = _NODE.converted(left, user), _NODE.converted(right, user)
            return [relation(one.order, other.order) for one in lefts for other in rights]
        case "to":
            ends = _RANGE_END.converted(left, user) + _RANGE_END.converted(right, user)
            if len(ends) == 2 and ends[1] - ends[0] >= _LONGEST_RANGE:
                raise XPathError("XPDY0130", f"a range may hold {_LONGEST_RANGE:,} numbers at most")
            return list(range(ends[0], ends[1] + 1)) if len(ends) == 2 else []
    one, other = optional_atomic(left, user), optional_atomic(right, user)
    if symbol == "||":
        return ["".join(text_of(value) for value in (one, other) if value is not None)]
    if one is None or other is None:
        return []
    return [compare(symbol, one, other) if symbol in GENERAL_COMPARISONS.values() else calculate(symbol, one, other)]


@dataclass(frozen=True)
class Unary:
    symbol: str
    operand: Term

    def evaluate(self, focus: Focus) -> Items:
        if (value := optional_atomic(self.operand.evaluate(focus), "a sign")) is None:
            return []
        if not is_number(value := untyped_as(value, "double")):
            raise XPathError("XPTY0004", f"a sign needs a number, and is given {described([value])}")
        return [calculate("*", value, -1 if self.symbol == "-" else 1)]


@dataclass(frozen=True)
class TypeCheck:
    keyword: str  # instance or treat
    operand: Term
    wanted: SequenceType

    def evaluate(self, focus: Focus) -> Items:
        fits = self.wanted.matches(items := self.operand.evaluate(focus))
        if self.keyword == "treat" and not fits:
            raise XPathError("XPDY0050", f"{described(items)} cannot be treated as {self.wanted.text}")
        return items if self.keyword == "treat" else [fits]


@dataclass(frozen=True)
class Cast:
    keyword: str  # cast or castable
    operand: Term
    xs: str
    may_be_empty: bool

    def evaluate(self, focus: Focus) -> Items:
        values = atomized(self.operand.evaluate(focus))
        try:
            if len(values) > 1 or not (values or self.may_be_empty):
                raise XPathError("XPTY0004", f"{described(values)} cannot be cast to xs:{self.xs}")
            results = cast_to_items(values[0], self.xs, focus) if values else []
        except XPathError:
            if self.keyword == "cast":
                raise
            return [False]
        return results if self.keyword == "cast" else [True]


def cast_to_items(value: Any, xs: str, focus: Focus) -> Items:
    if xs not in LIST_TYPES:
        return [cast(value, xs, focus.evaluation.namespaces)]
    if primitive(value) not in ("string", "untypedAtomic"):
        raise XPathError("XPTY0004", f"an xs:{type_name(value)} cannot be cast to xs:{xs}")
    return [cast(word, LIST_TYPES[xs]) for word in collapsed(value).split(" ")]


@dataclass
class AxisStep:
    axis: str
    test: NodeType
    predicates: tuple[Term, ...] = ()
    search: tuple[str, str] | None = None  # the grammar sets this on the `@name` of `@name = 'value'`

    def evaluate(self, focus: Focus) -> Items:
        start = focus.node
        nodes = _filtered(filter(self.test.matches, along(self.axis, start)), self.predicates, focus)
        if self.search and start.kind == "element" and start.source in focus.evaluation.found.get(self.search, ()):
            nodes.append(TreeNode("attribute", *self.search, start, start.order))  # seen only by the comparison
        return nodes[::-1] if self.axis in REVERSE_AXES else nodes


@dataclass(frozen=True)
class Filtered:
    source: Term
    predicate: Term

    def evaluate(self, focus: Focus) -> Items:
        return _filtered(self.source.evaluate(focus), (self.predicate,), focus)


def _filtered(items: Iterable[Any], predicates: tuple[Term, ...], focus: Focus) -> Items:
    for predicate in predicates:
        match predicate:
            case Constant([int(position)]) if is_number(position) and 0 < position < _LONGEST_RANGE:
                items = islice(items, position - 1, position)  # so that `following::a[1]` stops at the first
            case _:
                items = [each.current for each in focus.at_each(list(items)) if _holds(predicate, each)]
    return list(items)


def _holds(predicate: Term, focus: Focus) -> bool:
    value = predicate.evaluate(focus)
    return bool(value[0] == focus.position) if len(value) == 1 and is_number(value[0]) else truth(value)


@dataclass(frozen=True)
class NamedFunction:
    """A built-in function as a value. It keeps the focus, which `name#0` and its like read when they are called."""

    at: Callable[[Focus], FunctionItem]
    returns: SequenceType
    name: QName

    def evaluate(self, focus: Focus) -> Items:
        return [self.at(focus)]


@dataclass(frozen=True)
class InlineFunction:
    parameters: dict[str, SequenceType]
    returns: SequenceType
    body: Term

    def evaluate(self, focus: Focus) -> Items:
        def body(arguments: list[Items]) -> Items:
            variables = {**focus.variables, **dict(zip(self.parameters, arguments, strict=True))}
            result = self.body.evaluate(Focus(focus.evaluation, variables))
            return self.returns.converted(result, "the function's result")

        return [FunctionItem(None, tuple(self.parameters.values()), self.returns, body)]


@dataclass(frozen=True)
class Application:
    """A call. If any argument is `?`, which is None here, it gives a function of those arguments."""

    function: Term
    arguments: tuple[Term | None, ...]

    def evaluate(self, focus: Focus) -> Items:
        if len(functions := self.function.evaluate(focus)) != 1:
            raise XPathError("XPTY0004", f"{described(functions)} is not a function")
        function = of_arity(functions[0], len(self.arguments))
        given = [argument.evaluate(focus) if argument else None for argument in self.arguments]

        def body(rest: list[Items]) -> Items:
            others = iter(rest)
            return call(function, *[next(others) if argument is None else argument for argument in given])

        missing = tuple(kind for kind, argument in zip(function.parameters, given, strict=True) if argument is None)
        return [FunctionItem(None, missing, function.returns, body)] if missing else body([])


@dataclass(frozen=True)
class MapConstructor:
    pairs: tuple[tuple[Term, Term], ...]

    def evaluate(self, focus: Focus) -> Items:
        return [MapItem.of(self._entries(focus))]

    def _entries(self, focus: Focus) -> Iterator[tuple[Any, Items]]:
        for key, value in self.pairs:
            if (atomic := optional_atomic(key.evaluate(focus), "a map's key")) is None:
                raise XPathError("XPTY0004", "a map's key cannot be an empty sequence")
            yield atomic, value.evaluate(focus)


@dataclass(frozen=True)
class ArrayConstructor:
    members: tuple[Term, ...]
    curly: bool  # then each item is a member of its own

    def evaluate(self, focus: Focus) -> Items:
        members = [member.evaluate(focus) for member in self.members]
        return [ArrayItem([[item] for item in joined(members)] if self.curly else members)]


@dataclass(frozen=True)
class KeyLookup:
    source: Term
    keys: Term | None  # None is `*`

    def evaluate(self, focus: Focus) -> Items:
        results: list[Items] = []
        for item in self.source.evaluate(focus):
            if not isinstance(item, MapItem | ArrayItem):
                raise XPathError("XPTY0004", f"'?' needs a map or an array, and is given {described([item])}")
            if self.keys:
                results += [call(item, [key]) for key in atomized(self.keys.evaluate(focus))]
            else:
                results += item.members if isinstance(item, ArrayItem) else [v for _, v in item.entries.values()]
        return joined(results)
