"""Takes away from libxml2 the parts of XPath 1.0 in which it departs from the standard.

libxml2 writes a number with an exponent and at most 15 digits, reads `1e3` and `-` as numbers, rounds a fraction
wrongly as it reads it, and finds no IDs in a view. Most conversions are implicit, but in a bound query every type is
known. So `conforming` can spell each one out as a call to one of `Extensions`, and libxml2 is left to convert none.
"""

import math
import operator
from collections.abc import Callable
from functools import cached_property
from typing import Any

from lxml import etree

from ..xml import numbers
from .expressions import BOOLEAN, CONTEXT, NODES, NUMBER, STRING, rewrite, type_of
from .ids import IdIndex
from .syntax import (
    COMPARISONS,
    Call,
    Expression,
    Filter,
    Literal,
    NameTest,
    Negation,
    Number,
    Operation,
    Origin,
    Path,
    Step,
    Variable,
)

_ARITHMETIC = frozenset({"+", "-", "*", "div", "mod"})
_TAKE_STRINGS = frozenset(
    "string concat starts-with contains substring-before substring-after string-length normalize-space translate "
    "lang".split()
)
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_EXACT_DIGITS = 15  # libxml2 reads a whole number of this length exactly
_CONTEXT_STRING = Call("string")


def conforming(expression: Expression) -> Expression:
    """The same query, for libxml2 to evaluate with `Extensions`. It must have been through `bind`."""
    return rewrite(expression, _spelt_out)


class Extensions:
    """The functions that `conforming` calls, for one tree and one thread.

    lxml cannot hand a function every kind of node. So `open()` starts a list, `gather(value)` adds to the newest
    list, and the function that they are the arguments of takes that list off again.
    """

    def __init__(self, tree: etree._ElementTree) -> None:
        self._tree = tree
        self._lists: list[list[Any]] = []

    def table(self) -> dict[tuple[str | None, str], Callable[..., Any]]:
        """In the form that lxml takes. No query can name these, since `bind` refuses unknown functions."""
        return {
            (None, "to-text"): lambda _, number: numbers.to_text(number),
            (None, "from-text"): lambda _, text: numbers.from_text(text),
            (None, "open"): lambda _: self._lists.append([]) or False,  # type: ignore[func-returns-value]
            (None, "gather"): lambda _, value: self._lists[-1].append(value) or False,  # type: ignore[func-returns-value]
            (None, "total"): self._total,
            (None, "any-pair"): self._any_pair,
            (None, "with-ids"): lambda *_: self._ids.elements(self._lists.pop()),
        }

    @cached_property
    def _ids(self) -> IdIndex:
        return IdIndex(self._tree.iter("*"))

    def _take_numbers(self) -> list[float]:
        return [numbers.from_text(value) if isinstance(value, str) else value for value in self._lists.pop()]

    def _total(self, *_: Any) -> float:
        total = 0.0
        for number in self._take_numbers():  # Python's own `sum` rounds differently from one version to the next
            total += number
        return total

    def _any_pair(self, _: Any, comparison: str, *__: Any) -> bool:
        rights, lefts = self._take_numbers(), self._take_numbers()
        if comparison in ("=", "!="):  # one side is a single number
            return any((left == right) == (comparison == "=") for left in lefts for right in rights)
        lefts, rights = ([number for number in side if not math.isnan(number)] for side in (lefts, rights))
        best_left, best_right = (min, max) if comparison[0] == "<" else (max, min)
        return bool(lefts and rights and _COMPARE[comparison](best_left(lefts), best_right(rights)))


def _spelt_out(part: Expression) -> Expression:
    """Each call to an extension is wrapped so that `type_of` still knows its type."""
    match part:
        case Number(text):
            return _exact(text)
        case Negation(operand):
            return Negation(_as_number(operand))
        case Operation(symbol, operands) if symbol in _ARITHMETIC:
            return Operation(symbol, tuple(map(_as_number, operands)))
        case Operation(symbol, (left, right)) if symbol in COMPARISONS:
            return _comparison(symbol, left, right)
        case Call("number" | "floor" | "ceiling" | "round" as name, arguments):
            return Call(name, (_as_number(arguments[0] if arguments else CONTEXT),))
        case Call("substring", (text, *bounds)):
            return Call("substring", (_as_string(text), *map(_as_number, bounds)))
        case Call(name, arguments) if name in _TAKE_STRINGS:
            return Call(name, tuple(map(_as_string, arguments)))
        case Call("sum", (nodes,)):
            return Call("number", (Call("total", _gathered(nodes)),))
        case Call("id", (ids,)):
            ids = ids if type_of(ids) == NODES else Call("string", (_as_string(ids),))
            return Filter(Call("with-ids", _gathered(ids)), (Call("true"),))
    return part


def _exact(literal: str) -> Expression:
    """A division of two whole numbers is rounded rightly, and costs no call."""
    whole, _, fraction = literal.partition(".")
    if (digits := whole + fraction).isdigit() and len(digits) <= _EXACT_DIGITS:
        return Operation("div", (Number(digits), Number("1" + "0" * len(fraction)))) if fraction else Number(digits)
    if math.isinf(value := float(literal)):
        return Operation("div", (Number("1"), Number("0")))
    return _as_number(Literal(numbers.to_text(value)))


def _as_string(value: Expression) -> Expression:
    return Call("string", (Call("to-text", (value,)),)) if type_of(value) == NUMBER else value


def _as_number(value: Expression) -> Expression:
    if type_of(value) in (NODES, STRING):
        return Call("number", (Call("from-text", (Call("string", (value,)),)),))
    return value


def _comparison(symbol: str, left: Expression, right: Expression) -> Expression:
    """Section 3.4: which operands of a comparison become numbers depends on the types of both."""
    types = {type_of(left), type_of(right)}
    if types == {NODES, BOOLEAN} or (symbol in ("=", "!=") and (BOOLEAN in types or NUMBER not in types)):
        return Operation(symbol, (left, right))
    if symbol != "!=":  # then no node at all, which converts to NaN, gives false either way
        left, right = (Call("string", (side,)) if _is_one_node_at_most(side) else side for side in (left, right))
    if NODES not in (type_of(left), type_of(right)):
        return Operation(symbol, (_as_number(left), _as_number(right)))
    if _is_constant(right):  # the commonest case, in one call for each node
        return Call("boolean", (Filter(left, (_comparison(symbol, _CONTEXT_STRING, right),)),))
    return Call("boolean", (Call("any-pair", (Literal(symbol), *_gathered(left), *_gathered(right))),))


def _is_one_node_at_most(value: Expression) -> bool:
    match value:
        case Path(Origin.CONTEXT, (Step("attribute", NameTest(_, str())) | Step("self"),)):
            return True
    return False


def _is_constant(value: Expression) -> bool:
    match value:
        case Number() | Literal() | Call("number", (Variable(),)):
            return True
        case Operation("div", operands):
            return all(map(_is_constant, operands))
    return False


def _gathered(value: Expression) -> tuple[Expression, Expression]:
    """Two arguments that leave a new list, of the string value of each node or of a single value."""
    if type_of(value) == NODES:
        return Call("open"), Filter(value, (Call("gather", (_CONTEXT_STRING,)),))
    return Call("open"), Call("gather", (value,))
