"""Atomic values, their types, and casts between them (section 19 of Functions and Operators).

A string, boolean, integer, decimal or double is Python's `str`, `bool`, `int`, `Decimal` or `float`. A value of any
other type names it in the attribute `xs`. So every value has exactly one type, and no operator need guess.
"""

import binascii
import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cache
from typing import Any

from ...xml.numbers import decimal_text
from ..ids import tokens_of
from ..syntax import NCNAME
from .errors import XPathError
from .times import LAYOUTS, Duration, Moment

# For each integer type: the type that it restricts, and its least and greatest values.
_INTEGERS: dict[str, tuple[str, float, float]] = {
    "integer": ("decimal", -math.inf, math.inf),
    "nonPositiveInteger": ("integer", -math.inf, 0),
    "negativeInteger": ("nonPositiveInteger", -math.inf, -1),
    "nonNegativeInteger": ("integer", 0, math.inf),
    "positiveInteger": ("nonNegativeInteger", 1, math.inf),
    "long": ("integer", -(2**63), 2**63 - 1),
    "int": ("long", -(2**31), 2**31 - 1),
    "short": ("int", -(2**15), 2**15 - 1),
    "byte": ("short", -(2**7), 2**7 - 1),
    "unsignedLong": ("nonNegativeInteger", 0, 2**64 - 1),
    "unsignedInt": ("unsignedLong", 0, 2**32 - 1),
    "unsignedShort": ("unsignedInt", 0, 2**16 - 1),
    "unsignedByte": ("unsignedShort", 0, 2**8 - 1),
}
# For each string type: the type that it restricts, and the pattern of its values.
_STRINGS = {
    "normalizedString": ("string", ".*"),
    "token": ("normalizedString", ".*"),
    "language": ("token", "[a-zA-Z]{1,8}(-[a-zA-Z0-9]{1,8})*"),
    "NMTOKEN": ("token", rf"(?>{NCNAME}|[-.:0-9\xb7])+"),
    "Name": ("token", rf"(?![-.0-9\xb7])(?>{NCNAME}|[-.:0-9\xb7])+"),
    "NCName": ("Name", NCNAME),
    **dict.fromkeys(("ID", "IDREF", "ENTITY"), ("NCName", NCNAME)),
}
_PRIMITIVES = "untypedAtomic string boolean decimal float double duration hexBinary base64Binary anyURI QName NOTATION"
BASE_TYPES = {
    **dict.fromkeys((*_PRIMITIVES.split(), *LAYOUTS), "anyAtomicType"),
    **dict.fromkeys(("yearMonthDuration", "dayTimeDuration"), "duration"),
    **{name: facts[0] for name, facts in (*_INTEGERS.items(), *_STRINGS.items())},
}
LIST_TYPES = {"NMTOKENS": "NMTOKEN", "IDREFS": "IDREF", "ENTITIES": "ENTITY"}
NUMERIC = ("decimal", "float", "double")  # in the order in which one is promoted to the next
TEXTUAL = ("string", "untypedAtomic", "anyURI")

_NATIVE = {str: "string", bool: "boolean", int: "integer", Decimal: "decimal", float: "double"}
_DECIMAL = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_DOUBLE = re.compile(rf"{_DECIMAL}(?:[eE][+-]?[0-9]+)?|[+-]?INF|NaN")
_QNAME = re.compile(rf"(?:({NCNAME}):)?({NCNAME})")


@dataclass(frozen=True)
class QName:
    uri: str
    local: str
    prefix: str = field(default="", compare=False)
    xs = "QName"

    @classmethod
    def parse(cls, text: str, namespaces: Mapping[str, str]) -> "QName":
        """The empty prefix stands for the default namespace."""
        prefix, local = split_qname(text)
        if prefix and prefix not in namespaces:
            raise XPathError("FONS0004", f"the prefix {prefix!r} is not bound to a namespace")
        return cls(namespaces.get(prefix, ""), local, prefix)

    @property
    def expanded(self) -> str:
        return f"{{{self.uri}}}{self.local}" if self.uri else self.local

    def __str__(self) -> str:
        return f"{self.prefix}:{self.local}" if self.prefix else self.local


def split_qname(text: str) -> tuple[str, str]:
    if not (match := _QNAME.fullmatch(text)):
        raise XPathError("FOCA0002", f"{text!r} is not a qualified name")
    return match[1] or "", match[2]


@cache
def _subclass(base: type, xs: str) -> type:
    return type(xs, (base,), {"xs": xs, "__slots__": ()})


def typed(xs: str, value: Any) -> Any:
    """A plain Python value, labelled with a type that it is known to fit."""
    base: type = type(value)
    return _subclass(base, xs)(value)


def single(number: float) -> Any:
    """The nearest xs:float."""
    try:
        return typed("float", struct.unpack("<f", struct.pack("<f", number))[0])
    except OverflowError:
        return typed("float", math.copysign(math.inf, number))


def type_name(value: Any) -> str:
    return _NATIVE.get(type(value)) or str(value.xs)


@cache
def lineage(xs: str) -> tuple[str, ...]:
    """A type and all that it restricts, ending in `anyAtomicType`."""
    return (xs, *lineage(BASE_TYPES[xs])) if xs in BASE_TYPES else (xs,)


def primitive(value: Any) -> str:
    return lineage(type_name(value))[-2]


def derives(xs: str, base: str) -> bool:
    return base in lineage(xs) or (base == "numeric" and any(each in NUMERIC for each in lineage(xs)))


def is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def shortest(number: float) -> Decimal:
    """The shortest decimal that reads back as this finite double or float."""
    if type_name(number) == "float":
        return Decimal(next(text for n in range(9) if single(float(text := f"{number:.{n}e}")) == number))
    return Decimal(repr(number))


def text_of(value: Any) -> str:
    """An atomic value, cast to xs:string."""
    match value:
        case bool():
            return "true" if value else "false"
        case float():
            return _double_text(value)
        case Decimal() | int():
            return decimal_text(Decimal(value))
        case bytes() if type_name(value) == "hexBinary":
            return value.hex().upper()
        case bytes():
            return binascii.b2a_base64(value, newline=False).decode()
    return str(value)


def _double_text(number: float) -> str:
    if not math.isfinite(number):
        return "NaN" if math.isnan(number) else "INF" if number > 0 else "-INF"
    if not number:
        return "-0" if math.copysign(1, number) < 0 else "0"
    digits = shortest(number)
    if -6 <= (exponent := digits.adjusted()) < 6:
        return decimal_text(digits)
    mantissa = decimal_text(digits.scaleb(-exponent))
    return f"{mantissa}{'' if '.' in mantissa else '.0'}E{exponent}"


def collapsed(text: str) -> str:
    return " ".join(tokens_of(text))


def cast(value: Any, xs: str, namespaces: Mapping[str, str] | None = None) -> Any:
    """`namespaces` are for a cast to xs:QName."""
    if xs == "numeric":
        return value if primitive(value) in NUMERIC else cast(value, "double")
    if type_name(value) == xs:
        return value
    try:
        if primitive(value) in ("string", "untypedAtomic") or lineage(xs)[-2] in ("string", "untypedAtomic"):
            return _from_text(text_of(value), xs, namespaces or {})
        return _from_value(value, xs)
    except (ValueError, OverflowError):
        raise XPathError("FORG0001", f"{text_of(value)[:60]!r} is not a valid xs:{xs}") from None


def _from_text(text: str, xs: str, namespaces: Mapping[str, str]) -> Any:
    if xs in ("string", "untypedAtomic"):
        return text if xs == "string" else typed(xs, text)
    text = re.sub("[\t\r\n]", " ", text) if xs == "normalizedString" else collapsed(text)
    match lineage(xs)[-2]:
        case "double" | "float" if _DOUBLE.fullmatch(text):
            return _from_value(float(text), xs)
        case "decimal" if re.fullmatch("[+-]?[0-9]+" if xs in _INTEGERS else _DECIMAL, text):
            return _from_value(Decimal(text), xs)
        case "string" if re.fullmatch(_STRINGS[xs][1], text):
            return typed(xs, text)
        case "anyURI":
            return typed(xs, text)
        case "boolean" if text in ("true", "1", "false", "0"):
            return text in ("true", "1")
        case "duration":
            return Duration.parse(xs, text)
        case "QName":
            return QName.parse(text, namespaces)
        case "hexBinary":
            return typed(xs, binascii.a2b_hex(text))
        case "base64Binary":
            if text_of(data := typed(xs, binascii.a2b_base64(text))) == text.replace(" ", ""):
                return data
        case _ if xs in LAYOUTS:
            return Moment.parse(xs, text)
    raise ValueError(text)


def _from_value(value: Any, xs: str) -> Any:
    match value, lineage(xs)[-2]:
        case int() | Decimal() | float(), "boolean":
            return bool(value) and not is_nan(value)
        case int() | Decimal() | float(), "double" | "float":
            number = float(value if isinstance(value, float) else Decimal(value) + 0)
            return number if xs == "double" else single(number)
        case int() | Decimal() | float(), "decimal":
            whole = int(value)  # raises for NaN and the infinities
            if xs == "decimal":
                return Decimal(value) + 0  # a decimal has no negative zero
            if not _INTEGERS[xs][1] <= whole <= _INTEGERS[xs][2]:
                raise ValueError(value)
            return whole if xs == "integer" else typed(xs, whole)
        case Duration(), "duration":
            months, seconds = value.months * (xs != "dayTimeDuration"), value.seconds * (xs != "yearMonthDuration")
            return replace(value, xs=xs, months=months, seconds=seconds)
        case Moment(), _ if xs in LAYOUTS and (value.xs == "dateTime" or (value.xs == "date" and xs != "time")):
            return Moment.of(xs, value.fields, value.zone)
        case bytes(), "hexBinary" | "base64Binary":
            return typed(xs, bytes(value))
    raise XPathError("XPTY0004", f"an xs:{type_name(value)} cannot be cast to xs:{xs}")
