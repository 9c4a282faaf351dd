"""Evaluates a path as its author probably meant it, with values that are nearly equal taken as equal."""

import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache

from lxml import etree

from ....common.xml import numbers
from ....common.xpath.expressions import NODES, STRING, rewrite, type_of, walk
from ....common.xpath.syntax import COMPARISONS, Call, Expression, Literal, Negation, Number, Operation, parse
from ..likeness import appearance, rough_forms
from ..nodes import Node
from ..paths import USER, Namespaces
from ..probes import probe_of, question, run
from ..variables import FALSE, name_of

# A variable's values, under each of their `forms`.
NearValues = Mapping[str, set[str]]

_PLAIN_NUMBER = re.compile(r"[ \t\r\n]*-?(?:[0-9]{1,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40})[ \t\r\n]*")
_DRESSED_NUMBER = re.compile(
    r"[^\w.-]{0,3}(?P<number>-?[0-9][0-9,' ]{0,40}(?:\.[0-9]{1,40})?(?:[eE][-+]?[0-9]{1,3})?)\D{0,5}"
)
_COMPARE = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MIRRORED = str.maketrans("<>", "><")
_SEARCH: dict[str, Callable[[str, str], bool]] = {"contains": str.__contains__, "starts-with": str.startswith}


@dataclass(frozen=True)
class Slip:
    """A string that an XPath met, and the one that it was nearly equal to."""

    found: str
    wanted: str
    variable: str | None = None


@dataclass(frozen=True)
class LooseSelection:
    """How a selection would change, and the slips that change it."""

    gained: list[Node]
    lost: list[Node]
    slips: list[Slip]


@dataclass(frozen=True)
class _Test:
    operator: str
    wanted: Expression  # a literal, a number or a variable


def forms(text: str) -> frozenset[str]:
    """Values share one of these if they are near, or spell the same number."""
    return frozenset({str(Decimal(text.strip()).normalize())}) if _PLAIN_NUMBER.fullmatch(text) else rough_forms(text)


def near_values(values: Iterable[str]) -> NearValues:
    index: dict[str, set[str]] = {}
    for value in values:
        for form in forms(value):
            index.setdefault(form, set()).add(value)
    return index


def select_loosely(
    xpath: str, namespaces: Namespaces, tree: etree._ElementTree, variables: Mapping[str, NearValues]
) -> LooseSelection | None:
    """None where nothing is nearly equal. A variable is taken to have all its holders' values."""
    probe, tests = _loose_probe(xpath)
    slips: dict[Slip, None] = {}

    @lru_cache(maxsize=4096)
    def verdicts(number: int, text: str) -> tuple[bool, bool]:
        exact, loose, slip = _judge(tests[number], text, variables)
        if slip:
            slips[slip] = None
        return exact, loose

    loosely = run(probe, namespaces, tree, lambda number, text: verdicts(number, text)[1]) if tests else None
    if loosely is None or not slips:
        return None
    exactly = run(probe, namespaces, tree, lambda number, text: verdicts(number, text)[0]) or []
    return LooseSelection(_without(loosely, exactly), _without(exactly, loosely), list(slips))


@lru_cache(maxsize=1024)
def has_exceptions(xpath: str) -> bool:
    """Whether a value or a name that fails to match might make the XPath select more."""
    return any(
        (isinstance(part, Call) and part.name in ("not", "count", "false"))
        or (isinstance(part, Operation) and part.operator == "!=")
        for part in walk(parse(xpath))
    )


def _without(nodes: list[Node], others: list[Node]) -> list[Node]:
    left_out = set(others)
    return [node for node in nodes if node not in left_out]


@lru_cache(maxsize=1024)
def _loose_probe(xpath: str) -> tuple[tuple[str, ...], list[_Test]]:
    tests: list[_Test] = []

    def ask(symbol: str, operand: Expression, wanted: Expression) -> Expression:
        tests.append(_Test(symbol, wanted))
        return question(len(tests) - 1, operand)

    def change(part: Expression) -> Expression:
        match part:
            case Call(name, (text, Literal(value))) if name in _SEARCH and appearance(value):
                return ask(name, Call("string", (text,)), Literal(value))
            case Operation(symbol, (left, right)) if symbol in COMPARISONS:
                for each, operand, wanted in ((symbol, left, right), (symbol.translate(_MIRRORED), right, left)):
                    if isinstance(wanted, Negation) and isinstance(wanted.operand, Number):
                        wanted = Number(f"-{wanted.operand.text}")
                    if isinstance(wanted, Number) and isinstance(operand, Call) and operand.name == "number":
                        operand = Call("string", operand.arguments)
                    if type_of(operand) in (NODES, STRING) and _can_be_missed(each, wanted):
                        return ask(each, operand, wanted)
                return FALSE if name_of(left) or name_of(right) else part
        return Literal("") if part == USER else part

    return probe_of(rewrite(parse(xpath), change)), tests


def _can_be_missed(symbol: str, wanted: Expression) -> bool:
    as_text = isinstance(wanted, Literal) or name_of(wanted)
    return symbol in ("=", "!=") if as_text else isinstance(wanted, Number)


def _judge(test: _Test, text: str, variables: Mapping[str, NearValues]) -> tuple[bool, bool, Slip | None]:
    """Whether the test holds as written, whether it holds loosely, and what tells the two apart."""
    match test.wanted:
        case Number(number):
            wanted, compare = number, _COMPARE[test.operator]
            exact = loose = compare(numbers.from_text(text), float(number))
            if dressed := _DRESSED_NUMBER.fullmatch(appearance(text)):  # such as "$91,000" or "1e3"
                loose = compare(float(re.sub("[,' ]", "", dressed["number"])), float(number))
        case Literal(wanted) if search := _SEARCH.get(test.operator):
            exact = search(text, wanted)
            loose = exact or any(search(form, part) for form in rough_forms(text) for part in rough_forms(wanted))
        case Literal(wanted):
            equal = test.operator == "="
            exact, loose = (text == wanted) == equal, forms(text).isdisjoint(forms(wanted)) != equal
        case variable:
            name = name_of(variable) or ""
            near = {value for form in forms(text) for value in variables[name].get(form, ())}
            return text in near, bool(near), Slip(text, min(near - {text}), name) if near - {text} else None
    return exact, loose, Slip(text, wanted) if exact != loose else None
