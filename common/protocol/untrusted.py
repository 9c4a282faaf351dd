"""JSON from someone who is not trusted: parsed within bounds, and then held to a type. Any fault is an InputError."""

import dataclasses
import json
import re
from functools import cache
from itertools import accumulate
from typing import Any, TypeVar, get_args, get_type_hints

import msgspec

from .. import limits
from ..errors import InputError
from ..proof.anchors import Anchor, AnyAnchor, Choice, CountOf, Few, Option, Passing, options_of
from ..proof.orders import BY_NUMBER, BY_TEXT, LONGEST_KEY
from ..xml.escape import is_xml_text
from .names import printable

_DEPTH = 16
_STRINGS_AND_FILLING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)
_KEY = re.compile(f"[{BY_TEXT}{BY_NUMBER}][0-9a-f]{{0,{LONGEST_KEY - 1}}}")
_KINDS: dict[str, type[Option]] = {"passing": Passing, "count": CountOf, "first": Few, "last": Few}

T = TypeVar("T")


def parse_json(body: bytes) -> object:
    """Each string in what it gives is text that XML can hold."""
    openings = body.count(b"[") + body.count(b"{")
    if openings + body.count(b",") > limits.MESSAGE_VALUES:
        raise InputError(f"the message has more than the limit of {limits.MESSAGE_VALUES:,} values")
    # The parser recurses on the C stack, which deep nesting would overflow now that Python's own limit is raised.
    if openings > _DEPTH and _nests_too_deeply(body):
        raise InputError("the message nests too deeply")
    try:
        value = msgspec.json.decode(body)
    except ValueError:
        value = _parse_leniently(body)
    # JSON itself refuses a control character that is not escaped, so most messages need no look.
    if (b"\\" in body or not body.isascii()) and not all(map(is_xml_text, _texts(value))):
        raise InputError("the message has a character that XML cannot hold")
    return value


def _parse_leniently(body: bytes) -> object:
    """Python's own parser is slower, but reads the NaN and Infinity that it writes."""
    try:
        return json.loads(body.decode())
    except ValueError as error:
        raise InputError(f"the message is not JSON: {error}") from None


def convert(fields: object, kind: type[T]) -> T:
    try:
        return msgspec.convert(fields, kind)  # nearly every message has all its fields
    except msgspec.ValidationError:
        fields = _with_nulls(fields, kind)
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"the message is malformed: {printable(str(error)[:200])}") from None


def _with_nulls(value: object, kind: Any) -> object:
    """A field that may be null may also be left out. This puts such fields back, at any depth."""
    members = get_args(kind)
    shape = next((each for each in (kind, *members) if isinstance(each, type) and dataclasses.is_dataclass(each)), None)
    if shape is None:
        return value
    if isinstance(value, list):
        return [_with_nulls(item, shape) for item in value]
    if not isinstance(value, dict):
        return value
    kinds = _field_kinds(shape)
    required = (field.name for field in dataclasses.fields(shape) if field.default is dataclasses.MISSING)
    nulls = {name: None for name in required if type(None) in get_args(kinds[name])}
    return nulls | {name: _with_nulls(item, kinds.get(name)) for name, item in value.items()}


@cache
def _field_kinds(shape: type) -> dict[str, Any]:
    return get_type_hints(shape)


def read_anchors(written: object) -> tuple[AnyAnchor, ...]:
    """A plan, from what `parse_json` gave. An anchor's `take` says of which kind it is."""
    plan = tuple(map(_anchor, _objects(written)))
    if sum(map(len, map(options_of, plan))) > limits.ANCHORS_PER_REQUEST:
        raise InputError(f"the request has more than the limit of {limits.ANCHORS_PER_REQUEST} anchors")
    return plan


def _objects(written: object) -> list[dict[str, Any]]:
    # msgspec works out a generic type anew each time, so it is left to word the error.
    if type(written) is list and set(map(type, written)) <= {dict}:
        return written
    return convert(written, list[dict[str, Any]])


def _anchor(fields: dict[str, Any]) -> AnyAnchor:
    if fields.get("take") != "choice":
        return _option(fields)
    if not (options := _objects(fields.get("options"))):
        raise InputError("a choice among anchors has no options")
    return Choice(tuple(map(_option, options)))


def _option(fields: dict[str, Any]) -> Option:
    option = convert(fields, _KINDS.get(str(fields.get("take")), Anchor))
    test = option.test if isinstance(option, (Passing, CountOf)) else None
    if len(option.steps) + len(test.steps if test else ()) > limits.STEPS_PER_ANCHOR:
        raise InputError(f"an anchor has more than the limit of {limits.STEPS_PER_ANCHOR} steps")
    if not isinstance(option, Anchor) and (not option.steps or (isinstance(option, Few) and option.count < 1)):
        raise InputError(f"an anchor that takes {option.take!r} needs steps, and any count must be positive")
    if test and (span := test.span):
        if not (_KEY.fullmatch(span.low) and _KEY.fullmatch(span.high) and span.low[0] == span.high[0]):
            raise InputError("the ends of a span must be two keys in one order")
        if test.value is not None:
            raise InputError("a test has a value or a span, and not both")
    return option


def _nests_too_deeply(body: bytes) -> bool:
    steps = (1 if bracket in b"[{" else -1 for bracket in _STRINGS_AND_FILLING.sub(b"", body))
    return any(not 0 <= depth <= _DEPTH for depth in accumulate(steps))


def _texts(value: object) -> list[str]:
    texts, values = [], [value]
    for each in values:
        if isinstance(each, str):
            texts.append(each)
        elif isinstance(each, dict):
            values += (*each, *each.values())
        elif isinstance(each, list):
            values += each
    return texts
