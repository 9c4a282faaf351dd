"""Functions on maps and arrays (sections 17.1 and 17.3)."""

from functools import reduce
from typing import Any

from ..errors import XPathError
from ..items import ArrayItem, FunctionItem, Items, MapItem, flattened, joined
from ..operators import Collation, map_key
from ..sequence_types import call
from .higher_order import sorted_sequences
from .registry import function, option

function("map:size(map(*)) integer")(lambda item: len(item.entries))
function("map:keys(map(*)) anyAtomicType*")(lambda item: [key for key, _ in item.entries.values()])
function("map:contains(map(*); anyAtomicType) boolean")(lambda item, key: map_key(key) in item.entries)
function("map:get(map(*); anyAtomicType) item()*")(MapItem.get)
function("map:entry(anyAtomicType; item()*) map(*)")(lambda key, value: MapItem.of([(key, value)]))

function("array:size(array(*)) integer")(lambda array: len(array.members))
function("array:get(array(*); integer) item()*")(ArrayItem.get)
function("array:head(array(*)) item()*")(lambda array: array.get(1))
function("array:tail(array(*)) array(*)")(lambda array: ArrayItem(array.members[array.index(1) + 1 :]))
function("array:append(array(*); item()*) array(*)")(lambda array, member: ArrayItem([*array.members, member]))
function("array:reverse(array(*)) array(*)")(lambda array: ArrayItem(array.members[::-1]))
function("array:join(array(*)*) array(*)")(lambda arrays: ArrayItem(joined(each.members for each in arrays)))
function("array:flatten(item()*) item()*")(flattened)


@function("map:merge(map(*)*; map(*)=) map(*)")
def _merge(maps: list[MapItem], options: MapItem | None = None) -> MapItem:
    choices = ("use-first", "use-last", "use-any", "combine", "reject")
    duplicates = option(options, "duplicates", "string", "use-first", choices)
    return MapItem.of((pair for each in maps for pair in each.entries.values()), duplicates)


@function("map:put(map(*); anyAtomicType; item()*) map(*)")
def _map_put(item: MapItem, key: Any, value: Items) -> MapItem:
    return MapItem({**item.entries, map_key(key): (key, value)})


@function("map:remove(map(*); anyAtomicType*) map(*)")
def _map_remove(item: MapItem, keys: Items) -> MapItem:
    removed = set(map(map_key, keys))
    return MapItem({key: pair for key, pair in item.entries.items() if key not in removed})


@function("map:for-each(map(*); function(anyAtomicType, item()*) as item()*) item()*")
def _map_for_each(item: MapItem, action: FunctionItem) -> Items:
    return joined([call(action, [key], value) for key, value in item.entries.values()])


@function("map:find(item()*; anyAtomicType) array(*)")
def _find(items: Items, key: Any) -> ArrayItem:
    found, pending = [], items[::-1]
    while pending:
        match pending.pop():
            case MapItem(entries):
                found += [entries[map_key(key)][1]] if map_key(key) in entries else []
                pending += reversed(joined(value for _, value in entries.values()))
            case ArrayItem(members):
                pending += reversed(joined(members))
    return ArrayItem(found)


@function("array:put(array(*); integer; item()*) array(*)")
def _array_put(array: ArrayItem, position: int, member: Items) -> ArrayItem:
    return ArrayItem([*array.members[: array.index(position)], member, *array.members[position:]])


@function("array:insert-before(array(*); integer; item()*) array(*)")
def _array_insert_before(array: ArrayItem, position: int, member: Items) -> ArrayItem:
    index = array.index(position, or_end=True)
    return ArrayItem([*array.members[:index], member, *array.members[index:]])


@function("array:remove(array(*); integer*) array(*)")
def _array_remove(array: ArrayItem, positions: list[int]) -> ArrayItem:
    removed = set(map(array.index, positions))
    return ArrayItem([member for index, member in enumerate(array.members) if index not in removed])


@function("array:subarray(array(*); integer; integer=) array(*)")
def _subarray(array: ArrayItem, start: int, length: int | None = None) -> ArrayItem:
    if length is not None and length < 0:
        raise XPathError("FOAY0002", "a subarray cannot have a negative length")
    end = None if length is None else array.index(start + length, or_end=True)
    return ArrayItem(array.members[array.index(start, or_end=True) : end])


@function("array:for-each(array(*); function(item()*) as item()*) array(*)")
def _array_for_each(array: ArrayItem, action: FunctionItem) -> ArrayItem:
    return ArrayItem([call(action, member) for member in array.members])


@function("array:filter(array(*); function(item()*) as boolean) array(*)")
def _array_filter(array: ArrayItem, test: FunctionItem) -> ArrayItem:
    return ArrayItem([member for member in array.members if call(test, member)[0]])


@function("array:fold-left(array(*); item()*; function(item()*, item()*) as item()*) item()*")
def _array_fold_left(array: ArrayItem, zero: Items, action: FunctionItem) -> Items:
    return reduce(lambda so_far, member: call(action, so_far, member), array.members, zero)


@function("array:fold-right(array(*); item()*; function(item()*, item()*) as item()*) item()*")
def _array_fold_right(array: ArrayItem, zero: Items, action: FunctionItem) -> Items:
    return reduce(lambda so_far, member: call(action, member, so_far), reversed(array.members), zero)


@function("array:for-each-pair(array(*); array(*); function(item()*, item()*) as item()*) array(*)")
def _array_for_each_pair(one: ArrayItem, other: ArrayItem, action: FunctionItem) -> ArrayItem:
    return ArrayItem([call(action, *pair) for pair in zip(one.members, other.members, strict=False)])


@function("array:sort(array(*); collation?=; function(item()*) as anyAtomicType*=) array(*)")
def _array_sort(array: ArrayItem, collation: Collation = str, key: FunctionItem | None = None) -> ArrayItem:
    return ArrayItem(sorted_sequences(array.members, collation, key))
