"""Finds in a predicate the tests, and the bounds on position, that a proof can use.

The invariant is that nothing is claimed but what must be so: an element that fails a predicate's tests fails the
predicate, in the view and in any reply. A predicate that is not recognised has no tests, and so narrows nothing.

XPath 3.1 adds one more duty. A predicate there may raise an error, which must not be lost with the elements that a test
leaves out. So a test is used only if nothing that is evaluated before it can raise one, and it carries the conditions
under which it raises none itself.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple
from typing import Literal as OneOf

from ..proof.anchors import CountOf, Equals, PathTest
from ..proof.anchors import Step as AnchorStep
from ..proof.orders import BY_NUMBER, BY_TEXT, KEY_BYTES, Span, number_key, text_key
from ..xml.numbers import from_text
from .expressions import attribute_equality, branches, expanded_name, string_equality
from .syntax import (
    ANY_DEPTH,
    SELF,
    Call,
    Expression,
    KindTest,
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

Steps = tuple[AnchorStep, ...]
# An element must pass all the tests of at least one alternative. With no alternatives, nothing is known.
Alternatives = list[tuple[PathTest, ...]]

AT_MOST_ONE = "at most one"  # stands round an operand of XPath 3.1 that raises an error if it has two nodes

_TEXT = Step("child", KindTest("text"))
_POSITION, _LAST = Call("position"), Call("last")
_MIRRORED = {"=": "=", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_MOST_ALTERNATIVES = 16  # that an `and` of `or`s may multiply out to
_MOST_POSITIONS = 1 << 31


class Bound(NamedTuple):
    """A predicate holds only among the first or last `number` of the nodes that it is tried on."""

    end: OneOf["first", "last"]
    number: int


class _Comparison(NamedTuple):
    test: PathTest
    exact: PathTest | None  # passed by just the elements of which the comparison holds


@dataclass(frozen=True)
class Conditions:
    namespaces: Mapping[str, str]
    variables: Mapping[str, Any]
    is_31: bool = False

    def alternatives(self, predicate: Expression) -> Alternatives:
        match predicate:
            case Operation("or", operands):
                each = list(map(self.alternatives, operands))
                return [tests for alternatives in each for tests in alternatives] if all(each) else []
            case Call("boolean", (inner,)):
                return self.alternatives(inner)
            case Operation("and"):
                return self._all_of(branches(predicate, ("and",)))
            case Path(Origin.CONTEXT, (*above, Step(axis, test, (_, *_) as nested))) if not self.may_raise(predicate):
                # `a[b = 'x']` cannot hold unless `a/b = 'x'` does.
                steps = self.steps([*above, Step(axis, test)])
                found = self.alternatives(Operation("and", nested)) if steps else []
                return [tuple(replace(t, steps=(*(steps or ()), *t.steps)) for t in tests) for tests in found]
        comparison = self._comparison(predicate)
        return [(comparison.test,)] if comparison else []

    def equality(self, predicate: Expression) -> Equals | None:
        """The test of a basic plan, for `@name = 'v'`, `name = 'v'` or `. = 'v'` written in just that way."""
        written = string_equality(predicate)
        if not written or any(step.axis not in ("self", "child", "attribute") for step in written[0].steps):
            return None
        comparison = self._comparison(predicate)
        return as_equality(comparison.test) if comparison else None

    def may_raise(self, predicate: Expression) -> bool:
        if not self.is_31:
            return False
        match predicate:
            case Operation("and" | "or", parts) | Call("not" | "boolean", parts):
                return any(map(self.may_raise, parts))
            case Operation(symbol, (Path() as path, Literal()) | (Literal(), Path() as path)) if symbol in _MIRRORED:
                return self.may_raise(path)
            case Path(Origin(), steps):
                return any(self.may_raise(inner) for step in steps for inner in step.predicates)
        comparison = self._comparison(predicate)
        return not comparison or comparison.test.single or comparison.test.numbers

    def bound(self, predicate: Expression) -> Bound | None:
        """Only for a predicate that reads nothing but positions, all from the same end."""
        if alone := self._place(predicate):
            return alone._replace(number=max(alone.number, 1))
        ends, numbers = set(), []
        for conjunct in branches(predicate, ("and",)):
            if not isinstance(conjunct, Operation) or conjunct.operator not in _MIRRORED:
                return None
            symbol, (left, right) = conjunct.operator, conjunct.operands
            if right == _POSITION:
                symbol, left, right = _MIRRORED[symbol], right, left
            if left != _POSITION or not (place := self._place(right)):
                return None
            ends.add(place.end)
            outward = symbol if place.end == "first" else _MIRRORED[symbol]
            if outward in ("<", "<=", "="):
                numbers.append(place.number - (outward == "<"))
        return Bound(ends.pop(), max(min(numbers), 1)) if numbers and len(ends) == 1 else None

    def count_of(self, path: Path, start: Steps) -> CountOf | None:
        """The anchor whose number is exactly that of the nodes on this path, if there is one."""
        *above, last = path.steps or (SELF,)
        test: PathTest | None = None
        if last.predicates:
            if (test := self._exact_test(Operation("and", last.predicates))) is None:
                return None
            above.append(Step(last.axis, last.test))
        elif attribute := self._attribute(last):
            test = PathTest(attribute=attribute)
            if not start and above == [ANY_DEPTH]:
                above.append(Step("child", NameTest(None, None)))
        else:
            above.append(last)
        steps = self.steps(above)
        return CountOf(start + steps, test) if steps is not None and start + steps else None

    def steps(self, written: Sequence[Step]) -> Steps | None:
        """The same steps as an anchor has them. None unless they select exactly the same elements."""
        steps, any_depth = [], False
        for step in written:
            if step == ANY_DEPTH:
                any_depth = True
            elif step != SELF:
                if step.predicates or step.axis not in ("child", "descendant") or not is_exact(step.test):
                    return None
                assert isinstance(step.test, NameTest)
                steps.append(AnchorStep(expanded_name(step.test, self.namespaces), any_depth or step.axis != "child"))
                any_depth = False
        return None if any_depth else tuple(steps)

    def _all_of(self, conjuncts: list[Expression]) -> Alternatives:
        joined: Alternatives = [()]
        for index, conjunct in enumerate(conjuncts):
            found = self.alternatives(conjunct)
            if found and len(found) * len(joined) <= max(_MOST_ALTERNATIVES, len(found), len(joined)):
                joined = [earlier + tests for earlier in joined for tests in found]
            if self.may_raise(conjunct) and not self._raises_alike(conjuncts[index : index + 2]):
                break
        return [_with_intersections(tests) for tests in joined] if joined != [()] else []

    def _raises_alike(self, pair: list[Expression]) -> bool:
        """Whether two conjuncts are the ends of one range, so that either's test rules out the errors of both."""
        tests = [comparison.test for comparison in map(self._comparison, pair) if comparison and comparison.test.span]
        return len(tests) == 2 and replace(tests[0], span=None) == replace(tests[1], span=None)

    def _exact_test(self, predicate: Expression) -> PathTest | None:
        comparisons = list(map(self._comparison, branches(predicate, ("and",))))
        match [comparison and comparison.exact for comparison in comparisons]:
            case [PathTest() as test]:
                return test
            case [PathTest() as one, PathTest() as other]:
                return _intersection(one, other)
        return None

    def _comparison(self, predicate: Expression) -> _Comparison | None:
        match predicate:
            case Path() if (test := self._tested(predicate, valued=False)) and test != PathTest():
                return _Comparison(test, test)
            case Call("starts-with", (path, Literal(start))) if start and (test := self._tested(path)):
                key = text_key(start)[:-2]
                any_node = replace(test, span=Span(key, key))
                only_node = replace(any_node, single=_may_be_several(path))  # 1.0 reads the first, and 3.1 fails
                exact = only_node if len(start.encode()) <= KEY_BYTES else None
                return _Comparison(only_node if self.is_31 else any_node, exact)
            case Operation(symbol, (left, right)) if symbol in _MIRRORED and symbol != "!=":
                return self._compared(left, symbol, right) or self._compared(right, _MIRRORED[symbol], left)
        return None

    def _compared(self, operand: Expression, symbol: str, constant: Expression) -> _Comparison | None:
        path = operand.arguments[0] if isinstance(operand, Call) and operand.name == AT_MOST_ONE else operand
        if (test := self._tested(path)) is None:
            return None
        by_value, text = path is not operand, constant.value if isinstance(constant, Literal) else None
        test = replace(test, single=by_value and _may_be_several(path))
        if text is not None and symbol == "=":
            test = replace(test, value=text)
            # A count includes hidden attributes that match, and only a search finds those: not `eq`, nor `@name/.`.
            is_search = attribute_equality(Operation("=", (operand, constant))) is not None
            counts_alike = is_search if test.attribute else not by_value
            # An empty element cannot be told from a bare one.
            return _Comparison(test, test if counts_alike else None) if text or test.attribute else None
        if text is not None and self.is_31:
            exact = len(text.encode()) < KEY_BYTES
            span = _span(text_key(text), symbol if exact else symbol[0] + "=", BY_TEXT)
        else:
            key = None if by_value else number_key(self._number(constant) if text is None else from_text(text))
            span, exact, test = _span(key, symbol, BY_NUMBER) if key else None, True, replace(test, numbers=self.is_31)
        test = replace(test, span=span)
        return _Comparison(test, test if exact else None) if span else None

    def _tested(self, path: Expression, valued: bool = True) -> PathTest | None:
        """Where a relative path leads. Where a test on text is used, an element's one text node is its string value."""
        if not isinstance(path, Path) or path.start is not Origin.CONTEXT:
            return None
        moves = [step for step in path.steps if step != SELF]
        attribute = self._attribute(moves[-1]) if moves else None
        steps = self.steps(moves[:-1] if attribute or (valued and moves[-1:] == [_TEXT]) else moves)
        return None if steps is None else PathTest(steps, attribute)

    def _attribute(self, step: Step) -> str | None:
        if step.axis == "attribute" and isinstance(step.test, NameTest) and not step.predicates:
            return expanded_name(step.test, self.namespaces)
        return None

    def _number(self, constant: Expression) -> float:
        """NaN for what is not a constant number."""
        match constant:
            case Number(text):
                return float(text)
            case Negation(operand):
                return -self._number(operand)
            case Call("number", (Variable(name),)) if isinstance(self.variables[name], float):
                return float(self.variables[name])
        return math.nan

    def _place(self, position: Expression) -> Bound | None:
        """A whole number, `last()` or `last() - n`, as a place that is counted from one end."""
        match position:
            case Call("last"):
                return Bound("last", 1)
            case Operation("-", (left, right)) if left == _LAST:
                back = self._place(right)
                return Bound("last", back.number + 1) if back and back.end == "first" else None
        number = self._number(position)
        return Bound("first", int(number)) if 0 <= number < _MOST_POSITIONS and number.is_integer() else None


def is_exact(test: NameTest | KindTest) -> bool:
    """Whether an anchor's step can say the same. `prefix:*` is planned as `*`, which selects more."""
    return isinstance(test, NameTest) and (test.local is not None or test.prefix is None)


def as_equality(test: PathTest) -> Equals | None:
    """The same test as a basic anchor has it, if one can."""
    match test:
        case PathTest((), str(name), str(value), single=False):
            return Equals("attribute", name, value)
        case PathTest((AnchorStep(str(name), False),), None, str(value), single=False):
            return Equals("child", name, value)
        case PathTest((), None, str(value), single=False):
            return Equals("self", "", value)
    return None


def _may_be_several(path: Expression) -> bool:
    return not isinstance(path, Path) or any(step.axis not in ("self", "attribute") for step in path.steps)


def _span(key: str, symbol: str, order: str) -> Span | None:
    """No key is the start of another, so the keys beyond one are those from the next string of digits onward."""
    bound = int(key, 16) + {">": 1, "<": -1}.get(symbol, 0)
    key = f"{bound:0{len(key)}x}"
    return Span(order if "<" in symbol else key, order if ">" in symbol else key) if bound >= 0 else None


def _intersection(one: PathTest, other: PathTest) -> PathTest | None:
    """An element with the values 1 and 9 passes both `> 5` and `< 3`, so two ranges meet only on a single node."""
    if not (one.span and other.span) or one.span.low[0] != other.span.low[0]:
        return None
    if (one.steps, one.attribute) != (other.steps, other.attribute):
        return None
    span = Span(max(one.span.low, other.span.low), min(one.span.high, other.span.high, key=lambda high: high + "g"))
    return replace(one, span=span, single=one.single or other.single or bool(one.steps))


def _with_intersections(tests: tuple[PathTest, ...]) -> tuple[PathTest, ...]:
    """A test of presence alone is so seldom the rarest that it is kept only for want of another."""
    tests = tuple(test for test in tests if test.span or test.value is not None) or tests
    ranges = [test for test in tests if test.span][:_MOST_ALTERNATIVES]
    met = (both for one, other in combinations(ranges, 2) if (both := _intersection(one, other)))
    return tuple(dict.fromkeys((*met, *tests)))
