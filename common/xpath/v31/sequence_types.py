"""Sequence types, and the conversion of arguments to them (sections 2.5.5 and 3.1.5.2 of XPath 3.1).

Every function, built in or written in the query, is called through `call`. So each gets arguments of exactly the types
that it declares, and the rules for untyped values, nodes and promotion are written once.
"""

from dataclasses import dataclass
from typing import Any

from .atomics import cast, derives, primitive, type_name
from .errors import XPathError
from .items import ArrayItem, FunctionItem, Items, MapItem, atomized, described, is_atomic
from .nodes import TreeNode

_PROMOTIONS = {("decimal", "float"), ("decimal", "double"), ("float", "double"), ("anyURI", "string")}
_COUNTS = {"": {1}, "?": {0, 1}, "+": {1, 2}, "*": {0, 1, 2}, "0": {0}}  # 2 stands for any more than one


@dataclass(frozen=True)
class AtomicType:
    xs: str

    def matches(self, item: Any) -> bool:
        return is_atomic(item) and derives(type_name(item), self.xs)


@dataclass(frozen=True)
class NodeType:
    """A kind test, or a name test on an axis. None is a wildcard."""

    kind: str | None = None
    uri: str | None = None
    local: str | None = None
    root: "NodeType | None" = None  # of a document

    def matches(self, item: Any) -> bool:
        if not isinstance(item, TreeNode) or self.kind not in (None, item.kind):
            return False
        if self.root:
            content = [child for child in item.children if child.kind in ("element", "text")]
            return len(content) == 1 and self.root.matches(content[0])
        uri, _, local = item.name.rpartition("}")
        return self.local in (None, local) and self.uri in (None, uri[1:])


@dataclass(frozen=True)
class MapType:
    key: AtomicType
    value: "SequenceType"

    def matches(self, item: Any) -> bool:
        return isinstance(item, MapItem) and all(
            self.key.matches(key) and self.value.matches(value) for key, value in item.entries.values()
        )


@dataclass(frozen=True)
class ArrayType:
    member: "SequenceType"

    def matches(self, item: Any) -> bool:
        return isinstance(item, ArrayItem) and all(map(self.member.matches, item.members))


@dataclass(frozen=True)
class FunctionType:
    parameters: tuple["SequenceType", ...] | None  # None is any function
    returns: "SequenceType"

    def matches(self, item: Any) -> bool:
        if not isinstance(item, FunctionItem | MapItem | ArrayItem):
            return False
        function = as_function(item)
        if not _accepts(function.parameters, self.parameters):
            return False
        if isinstance(item, FunctionItem):
            return self.returns.includes(function.returns)
        results = item.members if isinstance(item, ArrayItem) else [[], *(value for _, value in item.entries.values())]
        return all(map(self.returns.matches, results))


ItemType = AtomicType | NodeType | MapType | ArrayType | FunctionType | None  # None is `item()`


@dataclass(frozen=True)
class SequenceType:
    item: ItemType
    occurrence: str  # a key of _COUNTS
    text: str = ""

    def matches(self, items: Items) -> bool:
        return min(len(items), 2) in _COUNTS[self.occurrence] and (not self.item or all(map(self.item.matches, items)))

    def includes(self, other: "SequenceType") -> bool:
        counts_fit = _COUNTS[other.occurrence] <= _COUNTS[self.occurrence]
        return counts_fit and (other.occurrence == "0" or _includes(self.item, other.item))

    def converted(self, items: Items, user: str) -> Items:
        match self.item:
            case AtomicType(xs):
                items = [_converted_value(value, xs) for value in atomized(items)]
            case FunctionType(tuple() as parameters, returns):
                items = [_coerced(as_function(item), parameters, returns) for item in items]
        if not self.matches(items):
            raise XPathError("XPTY0004", f"{user} needs {self.text}, and is given {described(items)}")
        return items


ANYTHING = SequenceType(None, "*", "item()*")
ANY_ATOMIC = AtomicType("anyAtomicType")


def as_function(item: Any) -> FunctionItem:
    if isinstance(item, FunctionItem):
        return item
    if not isinstance(item, MapItem | ArrayItem):
        raise XPathError("XPTY0004", f"{described([item])} is not a function")
    key = ANY_ATOMIC if isinstance(item, MapItem) else AtomicType("integer")
    return FunctionItem(None, (SequenceType(key, "", f"xs:{key.xs}"),), ANYTHING, lambda keys: item.get(keys[0][0]))


def call(item: Any, *arguments: Items) -> Items:
    function = of_arity(item, len(arguments))
    user = f"{function.name or 'the function'}()"
    return function.body(
        [kind.converted(each, user) for kind, each in zip(function.parameters, arguments, strict=True)]
    )


def of_arity(item: Any, arity: int) -> FunctionItem:
    if len((function := as_function(item)).parameters) != arity:
        raise XPathError("XPTY0004", f"a function of {len(function.parameters)} arguments is given {arity}")
    return function


def _converted_value(value: Any, xs: str) -> Any:
    untyped = type_name(value) == "untypedAtomic" and xs not in ("anyAtomicType", "QName")
    return cast(value, xs) if untyped or (primitive(value), xs) in _PROMOTIONS else value


def _coerced(function: FunctionItem, parameters: tuple[SequenceType, ...], returns: SequenceType) -> FunctionItem:
    of_arity(function, len(parameters))

    def body(arguments: list[Items]) -> Items:
        return returns.converted(call(function, *arguments), "the function's result")

    return FunctionItem(function.name, parameters, returns, body)


def _accepts(declared: tuple[SequenceType, ...] | None, given: tuple[SequenceType, ...] | None) -> bool:
    if given is None or declared is None:
        return given is None
    return len(declared) == len(given) and all(map(SequenceType.includes, declared, given))


def _includes(wide: ItemType, narrow: ItemType) -> bool:
    match wide, narrow:
        case AtomicType(base), AtomicType(xs):
            return derives(xs, base) or base == "anyAtomicType"
        case NodeType(), NodeType():
            return all(value in (None, getattr(narrow, name)) for name, value in vars(wide).items())
        case MapType(key, value), MapType(narrow_key, narrow_value):
            return _includes(key, narrow_key) and value.includes(narrow_value)
        case ArrayType(member), ArrayType(narrow_member):
            return member.includes(narrow_member)
        case FunctionType(parameters, returns), FunctionType(narrow_parameters, narrow_returns):
            return _accepts(narrow_parameters, parameters) and returns.includes(narrow_returns)
        case FunctionType(), MapType(_, value) | ArrayType(value):
            key = ANY_ATOMIC if isinstance(narrow, MapType) else AtomicType("integer")
            absent = SequenceType(None, "0") if isinstance(narrow, MapType) else value
            return all(_includes(wide, FunctionType((SequenceType(key, ""),), each)) for each in (value, absent))
    return wide is None
