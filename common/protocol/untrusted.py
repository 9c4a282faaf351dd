"""JSON from someone who is not trusted: parsed within bounds, and then held to a type. Any fault is an InputError."""

import json
import re
from itertools import accumulate
from typing import TypeVar

from .. import limits
from ..errors import InputError
from ..proof.anchors import Anchor
from ..xml.escape import is_xml_text
from .names import printable

_DEPTH = 16
_STRINGS_AND_FILLING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)

T = TypeVar("T")


def parse_json(body: bytes) -> object:
    openings = body.count(b"[") + body.count(b"{")
    if openings + body.count(b",") > limits.MESSAGE_VALUES:
        raise InputError(f"the message has more than the limit of {limits.MESSAGE_VALUES:,} values")
    # The parser recurses on the C stack, which deep nesting would overflow now that Python's own limit is raised.
    if openings > _DEPTH and _nests_too_deeply(body):
        raise InputError("the message nests too deeply")
    try:
        return json.loads(body.decode())
    except ValueError as error:
        raise InputError(f"the message is not JSON: {error}") from None


def convert(fields: object, kind: type[T]) -> T:
    import msgspec  # a subject that only asks has no need of it

    if not all(map(is_xml_text, _texts(fields))):
        raise InputError("the message has a character that XML cannot hold")
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"the message is malformed: {printable(str(error)[:200])}") from None


def check_anchors(anchors: tuple[Anchor, ...]) -> tuple[Anchor, ...]:
    if len(anchors) > limits.ANCHORS_PER_REQUEST:
        raise InputError(f"the request has more than the limit of {limits.ANCHORS_PER_REQUEST} anchors")
    if any(len(anchor.steps) > limits.STEPS_PER_ANCHOR for anchor in anchors):
        raise InputError(f"an anchor has more than the limit of {limits.STEPS_PER_ANCHOR} steps")
    return anchors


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
