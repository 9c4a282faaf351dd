"""Arithmetic and comparison of atomic values (sections 3.5 and 3.7 of XPath 3.1).

Both operands are brought to one type before Python's operator sees them, and a pair of types for which the standard
has no operator is an error. So Python's own ideas, such as `True == 1`, never decide an answer.
"""

import math
import operator
from collections.abc import Callable, Hashable, Mapping
from decimal import Context, Decimal
from typing import Any

from .atomics import NUMERIC, TEXTUAL, cast, is_nan, primitive, shortest, single, type_name
from .errors import XPathError
from .times import Duration, Moment, day_time

Collation = Callable[[str], str]  # maps strings that it holds equal to one string, which also gives their order

GENERAL_COMPARISONS = {"=": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_ORDERED = frozenset("boolean dateTime date time hexBinary base64Binary yearMonthDuration dayTimeDuration".split())
_QUOTIENT_DIGITS = 28
_EXACT = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def untyped_as(value: Any, xs: str) -> Any:
    return cast(value, xs) if type_name(value) == "untypedAtomic" else value


def promoted(values: list[Any]) -> list[Any]:
    """Numbers, as doubles if any is one, or else as floats if any is one."""
    widest = max(map(primitive, values), key=NUMERIC.index)
    return values if widest == "decimal" else [cast(value, widest) for value in values]


def family(value: Any) -> str:
    """Two values can be compared for equality exactly if they are of one family."""
    xs = primitive(value)
    return "numeric" if xs in NUMERIC else "string" if xs in TEXTUAL else xs


def compare(relation: str, left: Any, right: Any, collation: Collation = str) -> bool:
    """A value comparison: `eq`, `ne`, `lt`, `le`, `gt` or `ge`."""
    kind = family(left)
    if kind != family(right):
        raise _no_operator(relation, left, right)
    ordered = kind in ("numeric", "string") or (type_name(left) == type_name(right) and type_name(left) in _ORDERED)
    if not ordered and relation not in ("eq", "ne"):
        raise _no_operator(relation, left, right)
    if kind == "numeric" and type(left) is not type(right):
        left, right = promoted([left, right])
    return bool(getattr(operator, relation)(comparable(left, collation), comparable(right, collation)))


def comparable(value: Any, collation: Collation = str) -> Any:
    """What Python can compare with the same of another value of the family."""
    match value:
        case str():
            return collation(value)
        case Moment():
            return value.instant
        case Duration():
            return value.months, value.seconds
    return value


def compare_generally(relation: str, left: Any, right: Any, namespaces: Mapping[str, str]) -> bool:
    """One pair of a general comparison. An untyped operand, on either side, takes its type from the other."""

    def like(value: Any, other: Any) -> Any:
        if type_name(value) != "untypedAtomic" or primitive(other) in ("string", "untypedAtomic"):
            return value
        return cast(value, "double" if family(other) == "numeric" else type_name(other), namespaces)

    return compare(relation, like(left, right), like(right, left))


def equal(left: Any, right: Any, collation: Collation = str) -> bool:
    """As `eq`, but values that cannot be compared are unequal, and NaN equals itself."""
    return family(left) == family(right) and (compare("eq", left, right, collation) or (is_nan(left) and is_nan(right)))


def map_key(value: Any) -> Hashable:
    """Equal for two values exactly if they are the same key in a map."""
    zoned = isinstance(value, Moment) and value.zone is not None
    return family(value), zoned, "NaN" if is_nan(value) else comparable(value)


def calculate(symbol: str, left: Any, right: Any) -> Any:
    left, right = untyped_as(left, "double"), untyped_as(right, "double")
    if family(left) == family(right) == "numeric":
        left, right = promoted([left, right])
        if not isinstance(left, float):
            return _on_decimals(symbol, left, right)
        narrowed = single if type_name(left) == "float" else float
        if symbol != "idiv":
            return narrowed(_on_doubles(symbol, left, right))
        if not math.isfinite(ratio := narrowed(_on_doubles("div", left, right))):
            raise XPathError("FOAR0002" if right else "FOAR0001", "idiv has no whole number to give")
        return int(ratio)
    if (symbol == "*" and isinstance(right, Duration)) or (symbol == "+" and isinstance(right, Moment)):
        left, right = right, left
    return _on_times(symbol, left, right)


def quotient(left: Decimal | int, right: Decimal | int) -> Decimal:
    """To 28 digits, or to as many more as keep the digits of a long dividend."""
    if not right:
        raise XPathError("FOAR0001", "division by zero")
    whole_digits = Decimal(left).adjusted() - Decimal(right).adjusted() + 1
    return Context(prec=max(_QUOTIENT_DIGITS, whole_digits + 18, len(str(left)) + 10)).divide(left, right)


def _on_decimals(symbol: str, left: Any, right: Any) -> Any:
    if symbol in _EXACT:
        return _EXACT[symbol](left, right) + 0
    if symbol == "div" or not right:
        return quotient(left, right) + 0
    whole, rest = divmod(Decimal(left), Decimal(right))  # Decimal rounds towards zero, as XPath does
    return int(whole) if symbol == "idiv" else int(rest) if isinstance(left + right, int) else rest + 0


def _on_doubles(symbol: str, left: float, right: float) -> float:
    if symbol == "mod":
        return math.fmod(left, right) if right and math.isfinite(left) else math.nan
    if symbol == "div":
        return left / right if right else left * math.copysign(math.inf, right)
    return float(_EXACT[symbol](left, right))


def _on_times(symbol: str, left: Any, right: Any) -> Any:
    sign = -1 if symbol == "-" else 1
    match type_name(left), symbol, type_name(right):
        case "dateTime" | "date" | "time", "+" | "-", "dayTimeDuration":
            return left.plus_seconds(sign * right.seconds)
        case "dateTime" | "date", "+" | "-", "yearMonthDuration":
            return left.plus_months(sign * right.months)
        case "dateTime" | "date" | "time" as xs, "-", other if xs == other:
            return day_time(left.instant - right.instant)
        case "yearMonthDuration" | "dayTimeDuration" as xs, "+" | "-", other if xs == other:
            return Duration(xs, left.months + sign * right.months, left.seconds + sign * right.seconds)
        case "yearMonthDuration" | "dayTimeDuration" as xs, "div", other if xs == other:
            return quotient(left.months + left.seconds, right.months + right.seconds)
        case "yearMonthDuration" | "dayTimeDuration", "*" | "div", _ if family(right) == "numeric":
            return _scaled(left, symbol, right)
    raise _no_operator(symbol, left, right)


def _scaled(duration: Duration, symbol: str, factor: Any) -> Duration:
    if isinstance(factor, float) and not math.isfinite(factor):
        if symbol == "*" or math.isnan(factor):
            raise XPathError("FODT0002", f"a duration cannot be scaled by {factor}")
        return Duration(duration.xs)
    factor = shortest(factor) if isinstance(factor, float) else factor
    amount = _on_decimals(symbol, duration.months + duration.seconds, factor)
    if duration.xs == "dayTimeDuration":
        return day_time(round(amount, 9))
    return Duration(duration.xs, math.floor(amount + Decimal("0.5")))


def _no_operator(symbol: str, left: Any, right: Any) -> XPathError:
    return XPathError("XPTY0004", f"{symbol!r} does not apply to an xs:{type_name(left)} and an xs:{type_name(right)}")
