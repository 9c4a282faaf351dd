"""Writes anchors for people to read, and says what kept a plan from being narrow."""

import math
import struct
from collections.abc import Iterable, Sequence

from ...proof.anchors import Anchor, AnyAnchor, Choice, CountOf, Few, Passing, PathTest, Step, options_of
from ...proof.orders import BY_TEXT, Span
from ...xml.numbers import to_text
from ..syntax import quote

_OBSTACLES = {
    "unindexed": "the owner has no index of {name}; `proofpress owner index add {argument}` would make one",
    "mixed": "some {name} holds more than one piece of text, or text that this subject may not read",
    "restricted": "this subject sees some {name} as RESTRICTED",
    "repeated": "it is not proved that each element has one {name} at most",
    "non-number": "some {name} is not a plain number, and XPath 3.1 may read it as one or raise an error",
    "empty": "some {name} is empty, and may pass",
    "folded": "elements on its path are counted with others, as some subject may see them as RESTRICTED",
    "user": "a $USER rule adds to this subject's view, and the signed counts leave that out",
}


def describe(anchor: AnyAnchor) -> str:
    """An anchor as a path with expanded names, and what is taken there if not the subtree."""
    if isinstance(anchor, Choice):
        return " or ".join(map(describe, anchor.options))
    path = _path(anchor.steps) or "/"
    if isinstance(anchor, Few):
        where = " in each parent" * anchor.siblings + ", name only" * (not anchor.whole)
        return f"{path} ({anchor.take} {anchor.count}{where})"
    if isinstance(anchor, Passing | CountOf):
        return path + (f"[{_test(anchor.test)}]" if anchor.test else "") + " (count)" * isinstance(anchor, CountOf)
    if test := anchor.test:
        tested = {"attribute": f"@{test.name}", "child": test.name, "self": "."}[test.on]
        path += f"[{tested}={quote(test.value)}]"
    endings = {"attribute": f"/@{anchor.attribute or '*'}", "name": " (name only)", "search": " (search)"}
    return path + endings.get(anchor.take, "")


def describe_obstacles(plan: Sequence[AnyAnchor], obstacles: str) -> list[str]:
    """Words the `obstacles` of a reply. They are the publisher's word, so none of its text is repeated."""
    options = {str(number): each for number, each in enumerate(o for anchor in plan for o in options_of(anchor))}
    reasons = []
    for word in dict.fromkeys(obstacles.split()):
        number, _, obstacle = word.partition(":")
        if (option := options.get(number)) and obstacle in _OBSTACLES:
            name = _tested_name(option)
            reason = _OBSTACLES[obstacle].format(name=name, argument=_index_argument(name))
            reasons.append(f"{describe(option)} could not be used: {reason}")
    return list(dict.fromkeys(reasons))


def _path(steps: Iterable[Step]) -> str:
    return "".join(("//" if step.descendant else "/") + (step.name or "*") for step in steps)


def _test(test: PathTest) -> str:
    path = ("." + _path(test.steps) + (f"/@{test.attribute}" if test.attribute else "")).replace("./", "", 1)
    path = f"./{path}" if path.startswith("/") else path
    if test.value is not None:
        return f"{path}={quote(test.value)}"
    return f"{path} {_span(test.span)}" if test.span else path


def _span(span: Span) -> str:
    low, high = (_bound(key) for key in (span.low, span.high))
    if low and span.low == span.high:
        return f"{'starts with' if span.low.startswith(BY_TEXT) else 'is'} {low}"
    return " ".join([f"from {low}"] * bool(low) + [f"to {high}"] * bool(high))


def _bound(key: str) -> str:
    """The value at or next to a key. A bound that leaves its value out is one key away from it."""
    if len(key) == 1:
        return ""
    number, size = int(key[1:], 16), (len(key) - 1) // 2
    if key.startswith(BY_TEXT):
        data = (number + key.endswith("ff")).to_bytes(size + 1)[1:]
        return quote(data.rstrip(b"\0\1").decode(errors="ignore"))
    (near,) = struct.unpack(">d", (number ^ (1 << 63 if number >> 63 else (1 << 64) - 1)).to_bytes(8))
    return min(map(to_text, (near, math.nextafter(near, math.inf), math.nextafter(near, -math.inf))), key=len)


def _tested_name(option: Anchor | Passing | CountOf | Few) -> str:
    test = None if isinstance(option, Few) else option.test
    if isinstance(test, PathTest) and test.attribute:
        return f"@{test.attribute}"
    steps = option.steps + (test.steps if isinstance(test, PathTest) else ())
    return (test.name if test and not isinstance(test, PathTest) else "") or (steps and steps[-1].name) or "*"


def _index_argument(name: str) -> str:
    sign, (namespace, _, local) = "@" * name.startswith("@"), name.removeprefix("@").rpartition("}")
    return f"{sign}n:{local} --ns n={namespace[1:]}" if namespace else name
