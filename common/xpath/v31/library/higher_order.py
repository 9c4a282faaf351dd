"""Functions that take or give functions (section 16)."""

from collections.abc import Iterable
from functools import cmp_to_key, reduce
from typing import Any

from ..atomics import QName, is_nan
from ..items import Focus, FunctionItem, Items, atomized, joined
from ..operators import Collation, compare, equal
from ..sequence_types import as_function, call
from .registry import find_function, function

function("function-name(function(*)) QName?")(lambda item: as_function(item).name)
function("function-arity(function(*)) integer")(lambda item: len(as_function(item).parameters))
function("apply(function(*); array(*)) item()*")(lambda item, array: call(item, *array.members))


@function("function-lookup(QName; integer) function(*)?", focus=True)
def _function_lookup(focus: Focus, name: QName, arity: int) -> Items:
    return found.evaluate(focus) if (found := find_function(name, arity)) else []


@function("for-each(item()*; function(item()) as item()*) item()*")
def _for_each(items: Items, action: FunctionItem) -> Items:
    return joined([call(action, [item]) for item in items])


@function("filter(item()*; function(item()) as boolean) item()*")
def _filter(items: Items, test: FunctionItem) -> Items:
    return [item for item in items if call(test, [item])[0]]


@function("fold-left(item()*; item()*; function(item()*, item()) as item()*) item()*")
def _fold_left(items: Items, zero: Items, action: FunctionItem) -> Items:
    return reduce(lambda so_far, item: call(action, so_far, [item]), items, zero)


@function("fold-right(item()*; item()*; function(item(), item()*) as item()*) item()*")
def _fold_right(items: Items, zero: Items, action: FunctionItem) -> Items:
    return reduce(lambda so_far, item: call(action, [item], so_far), reversed(items), zero)


@function("for-each-pair(item()*; item()*; function(item(), item()) as item()*) item()*")
def _for_each_pair(ones: Items, others: Items, action: FunctionItem) -> Items:
    return joined([call(action, [one], [other]) for one, other in zip(ones, others, strict=False)])


@function("sort(item()*; collation?=; function(item()) as anyAtomicType*=) item()*")
def _sort(items: Items, collation: Collation = str, key: FunctionItem | None = None) -> Items:
    return joined(sorted_sequences(([item] for item in items), collation, key))


def sorted_sequences(sequences: Iterable[Items], collation: Collation, key: FunctionItem | None) -> list[Items]:
    def order(ones: Items, others: Items) -> int:
        for one, other in zip(ones, others, strict=False):
            if not equal(one, other, collation):
                return -1 if compare("lt", one, other, collation) or is_nan(one) else 1
        return len(ones) - len(others)

    ordered: Any = cmp_to_key(order)
    # The keys come first, since a query that recursed from within `sorted` could overflow the C stack.
    keyed = [(ordered(call(key, items) if key else atomized(items)), items) for items in sequences]
    return [items for _, items in sorted(keyed, key=lambda pair: pair[0])]
