"""Functions on numbers (section 4), and the constructors of all atomic types (section 18)."""

import hashlib
import math
from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_DOWN, ROUND_HALF_EVEN, ROUND_HALF_UP, Decimal
from functools import partial
from typing import Any

from ..atomics import BASE_TYPES, LIST_TYPES, cast, text_of, type_name
from ..errors import XPathError
from ..items import Focus, FunctionItem, Items, MapItem
from ..sequence_types import ANYTHING
from ..terms import cast_to_items
from .registry import function, sequence_type

_MOST_PLACES = 1100  # no double has a digit further from the point


def _construct(xs: str, focus: Focus, value: Any) -> Items:
    return cast_to_items(value, xs, focus)


for _xs in {*BASE_TYPES, *LIST_TYPES, "numeric"} - {"NOTATION"}:
    _returns = f"{LIST_TYPES[_xs]}*" if _xs in LIST_TYPES else f"{_xs}?"
    function(f"xs:{_xs}(anyAtomicType?) {_returns}", focus=True)(partial(_construct, _xs))


@function("number(anyAtomicType?=.) double")
def _number(value: Any) -> Any:
    try:
        return math.nan if value is None else cast(value, "double")
    except XPathError:
        return math.nan


@function("abs(numeric?) numeric?")
def _abs(number: Any) -> Any:
    return cast(abs(number), "float") if type_name(number) == "float" else abs(number)


def _rounded(mode: str, number: Any, places: int = 0) -> Any:
    """Rounds the number's exact value, and gives a number of the same type."""
    if isinstance(number, float) and not math.isfinite(number):
        return number
    exact = Decimal(number).quantize(Decimal(1).scaleb(-max(-_MOST_PLACES, min(places, _MOST_PLACES))), mode)
    if isinstance(number, float):
        return cast(float(exact), type_name(number))
    return int(exact) if isinstance(number, int) else exact + 0


@function("round(numeric?; integer=) numeric?")
def round_half_up(number: Any, places: int = 0) -> Any:
    return _rounded(ROUND_HALF_DOWN if number < 0 else ROUND_HALF_UP, number, places)


function("floor(numeric?) numeric?")(partial(_rounded, ROUND_FLOOR))
function("ceiling(numeric?) numeric?")(partial(_rounded, ROUND_CEILING))
function("round-half-to-even(numeric?; integer=) numeric?")(partial(_rounded, ROUND_HALF_EVEN))


def _as_in_ieee(operation: Callable[[float], float], number: float) -> float:
    """Python raises where IEEE 754 gives an infinity or NaN."""
    try:
        return operation(number)
    except OverflowError:
        return math.inf
    except ValueError:
        return -math.inf if number == 0 else math.nan


for _name in "exp log log10 sqrt sin cos tan asin acos atan".split():
    function(f"math:{_name}(double?) double?")(partial(_as_in_ieee, getattr(math, _name)))
function("math:exp10(double?) double?")(partial(_as_in_ieee, partial(math.pow, 10)))
function("math:atan2(double; double) double")(math.atan2)
function("math:pi() double")(lambda: math.pi)


@function("math:pow(double?; numeric) double?")
def _pow(base: float, exponent: Any) -> float:
    exponent = cast(exponent, "double")
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        if base < 0 and not exponent.is_integer():
            return math.nan
        return math.copysign(math.inf, base) if exponent % 2 == 1 else math.inf


@function("random-number-generator(anyAtomicType?=) map(*)", focus=True)
def _random_number_generator(focus: Focus, seed: Any = None) -> MapItem:
    return _generator(text_of(focus.evaluation.started if seed is None else seed).encode())


def _generator(seed: bytes) -> MapItem:
    state = hashlib.sha256(seed).digest()

    def permute(arguments: list[Items]) -> Items:
        order = sorted(range(len(arguments[0])), key=lambda index: hashlib.sha256(b"%b%d" % (state, index)).digest())
        return [arguments[0][index] for index in order]

    entries = {
        "number": int.from_bytes(state[:6]) / 2**48,
        "next": FunctionItem(None, (), sequence_type("map(string, item())"), lambda _: [_generator(state)]),
        "permute": FunctionItem(None, (ANYTHING,), ANYTHING, permute),
    }
    return MapItem.of((key, [value]) for key, value in entries.items())
