"""Functions on sequences (section 14), booleans (section 7), the focus (section 15) and errors (section 3)."""

from functools import partial, reduce
from typing import Any

from ..atomics import QName, cast, is_nan, primitive, type_name
from ..errors import XPathError
from ..items import ArrayItem, Focus, FunctionItem, Items, MapItem, atomized, described, is_atomic, truth
from ..nodes import TreeNode
from ..operators import Collation, calculate, comparable, compare, equal, family, promoted, untyped_as
from .registry import function

function("true() boolean")(lambda: True)
function("false() boolean")(lambda: False)
function("boolean(item()*) boolean")(truth)
function("not(item()*) boolean")(lambda items: not truth(items))
function("empty(item()*) boolean")(lambda items: not items)
function("exists(item()*) boolean")(bool)
function("count(item()*) integer")(len)
function("data(item()*=.) anyAtomicType*")(atomized)
function("head(item()*) item()?")(lambda items: items[:1])
function("tail(item()*) item()*")(lambda items: items[1:])
function("reverse(item()*) item()*")(lambda items: items[::-1])
function("unordered(item()*) item()*")(list)
function("trace(item()*; string=) item()*")(lambda items, label="": items)
function("remove(item()*; integer) item()*")(lambda items, at: [each for n, each in enumerate(items, 1) if n != at])


def _from_focus(name: str, focus: Focus) -> Any:
    _ = focus.item  # raises if there is no focus
    return getattr(focus, name)


function("position() integer", focus=True)(partial(_from_focus, "position"))
function("last() integer", focus=True)(partial(_from_focus, "size"))


@function("error(QName?=; string=; item()*=) item()")
def _error(code: QName | None = None, cause: str = "the query called error()", _: Any = None) -> None:
    raise XPathError(str(code or "FOER0000"), cause)


def _counted(name: str, code: str, counts: tuple[int, ...], items: Items) -> Items:
    if min(len(items), 2) not in counts:
        raise XPathError(code, f"{name}() is given {described(items)}")
    return items


function("zero-or-one(item()*) item()?")(partial(_counted, "zero-or-one", "FORG0003", (0, 1)))
function("one-or-more(item()*) item()+")(partial(_counted, "one-or-more", "FORG0004", (1, 2)))
function("exactly-one(item()*) item()")(partial(_counted, "exactly-one", "FORG0005", (1,)))


@function("insert-before(item()*; integer; item()*) item()*")
def _insert_before(items: Items, position: int, inserted: Items) -> Items:
    index = max(position - 1, 0)
    return items[:index] + inserted + items[index:]


@function("index-of(anyAtomicType*; anyAtomicType; collation=) integer*")
def _index_of(values: Items, sought: Any, collation: Collation = str) -> list[int]:
    return [n for n, value in enumerate(values, 1) if equal(value, sought, collation) and not is_nan(value)]


@function("distinct-values(anyAtomicType*; collation=) anyAtomicType*")
def _distinct_values(values: Items, collation: Collation = str) -> Items:
    # Numbers that are equal fall in one bucket once they are cast to the least exact type among them.
    types = set(map(primitive, values))
    coarsest = next((xs for xs in ("float", "double") if xs in types), "decimal")
    buckets: dict[Any, Items] = {}
    distinct = []
    for value in values:
        rough = cast(value, coarsest) if family(value) == "numeric" else value
        bucket = buckets.setdefault("NaN" if is_nan(value) else comparable(rough, collation), [])
        if not any(equal(value, other, collation) for other in bucket):
            bucket.append(value)
            distinct.append(value)
    return distinct


@function("deep-equal(item()*; item()*; collation=) boolean")
def _deep_equal(left: Items, right: Items, collation: Collation = str) -> bool:
    pending = [(left, right)]
    while pending:
        ones, others = pending.pop()
        if len(ones) != len(others):
            return False
        for one, other in zip(ones, others, strict=True):
            (label, contents), (other_label, other_contents) = _taken_apart(one), _taken_apart(other)
            if label != other_label or contents.keys() != other_contents.keys():
                return False
            if is_atomic(one) and not equal(one, other, collation):
                return False
            pending += [(contents[key], other_contents[key]) for key in contents]
    return True


def _taken_apart(item: Any) -> tuple[Any, dict[Any, Items]]:
    """What two equal items have alike, and by key the sequences in them that must be equal in turn."""
    match item:
        case MapItem():
            return "map", {key: value for key, (_, value) in item.entries.items()}
        case ArrayItem():
            return "array", dict(enumerate(item.members))
        case TreeNode("element" | "document-node"):
            children = [child for child in item.children if child.kind in ("element", "text")]
            return (item.kind, item.name), {None: children, **{each.name: [each.text] for each in item.attributes}}
        case TreeNode():
            return (item.kind, item.name), {None: [item.text]}
        case FunctionItem():
            raise XPathError("FOTY0015", "deep-equal() cannot compare functions")
    return None, {}


@function("sum(anyAtomicType*; anyAtomicType?=) anyAtomicType?")
def _sum(values: Items, zero: Any = 0) -> Any:
    values = [untyped_as(value, "double") for value in values]
    kinds = {"numeric" if family(value) == "numeric" else type_name(value) for value in values}
    if len(kinds) > 1 or not kinds <= {"numeric", "yearMonthDuration", "dayTimeDuration"}:
        raise XPathError("FORG0006", f"values of the types {', '.join(sorted(kinds))} cannot be added up")
    return reduce(partial(calculate, "+"), values) if values else zero


@function("avg(anyAtomicType*) anyAtomicType?")
def _avg(values: Items) -> Any:
    return calculate("div", _sum(values), len(values)) if values else None


def _extreme(relation: str, values: Items, collation: Collation = str) -> Any:
    values = [untyped_as(value, "double") for value in values]
    if set(map(family, values)) == {"numeric"}:
        values = promoted(values)
    elif "string" in map(primitive, values):
        values = [str(value) if type_name(value) == "anyURI" else value for value in values]
    best = values[0] if values else None
    for value in values:
        if compare(relation, value, best, collation) or is_nan(value):
            best = value
    return best


function("max(anyAtomicType*; collation=) anyAtomicType?")(partial(_extreme, "gt"))
function("min(anyAtomicType*; collation=) anyAtomicType?")(partial(_extreme, "lt"))
