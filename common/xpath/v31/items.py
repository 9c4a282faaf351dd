"""The items that a sequence holds, and the context in which an expression is evaluated.

Every value is a flat list of items, and no list is changed once it has been handed on. An item is an atomic value, a
`TreeNode`, a `MapItem`, an `ArrayItem` or a `FunctionItem`.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

from elementpath import XPathContext
from lxml import etree

from ..ids import IdIndex
from .atomics import QName, is_nan, text_of, type_name, typed
from .errors import XPathError
from .nodes import TreeNode
from .operators import map_key
from .times import Moment

Items = list[Any]


@dataclass(frozen=True, eq=False)
class MapItem:
    entries: Mapping[Hashable, tuple[Any, Items]]  # under `map_key(key)`, the key and its value

    @classmethod
    def of(cls, pairs: Iterable[tuple[Any, Items]], duplicates: str = "reject") -> "MapItem":
        entries: dict[Hashable, tuple[Any, Items]] = {}
        for key, value in pairs:
            if (slot := map_key(key)) not in entries or duplicates == "use-last":
                entries[slot] = key, value
            elif duplicates == "combine":
                entries[slot] = key, entries[slot][1] + value
            elif duplicates == "reject":
                raise XPathError("XQDY0137", f"a map has the key {text_of(key)!r} twice")
        return cls(entries)

    def get(self, key: Any) -> Items:
        return self.entries.get(map_key(key), (key, []))[1]


@dataclass(frozen=True, eq=False)
class ArrayItem:
    members: list[Items]

    def index(self, position: int, *, or_end: bool = False) -> int:
        if not 1 <= position <= len(self.members) + or_end:
            raise XPathError("FOAY0001", f"an array of size {len(self.members)} has no position {position}")
        return position - 1

    def get(self, position: int) -> Items:
        return self.members[self.index(position)]


@dataclass
class Evaluation:
    """What stays the same while one query is evaluated once."""

    namespaces: Mapping[str, str]
    found: Mapping[tuple[str, str], Collection[etree._Element]]
    id_indexes: dict[TreeNode, tuple[IdIndex, dict[Any, TreeNode]]] = field(default_factory=dict)
    tree_numbers: dict[TreeNode, int] = field(default_factory=dict)

    @cached_property
    def started(self) -> Moment:
        """The time, which elementpath reads from the subject's clock only if the query asks for it."""
        clock = XPathContext(item=0, timezone="Z").current_dt
        return Moment.parse("dateTime", clock.isoformat())


@dataclass(slots=True)
class Focus:
    evaluation: Evaluation
    variables: Mapping[str, Items]
    current: Any = None  # there is none in the body of a function
    position: int = 1
    size: int = 1

    @property
    def item(self) -> Any:
        if self.current is None:
            raise XPathError("XPDY0002", "there is no context item in the body of a function")
        return self.current

    @property
    def node(self) -> TreeNode:
        if not isinstance(node := self.item, TreeNode):
            raise XPathError("XPTY0020", f"a step needs a node to start from, and has {described([node])}")
        return node

    def at_each(self, items: Items) -> Iterable["Focus"]:
        return (Focus(self.evaluation, self.variables, item, n, len(items)) for n, item in enumerate(items, 1))

    def binding(self, name: str, value: Items) -> "Focus":
        return Focus(self.evaluation, {**self.variables, name: value}, self.current, self.position, self.size)


@dataclass(frozen=True, eq=False)
class FunctionItem:
    """`sequence_types.call` converts the arguments to the types of the parameters, and then runs the body."""

    name: QName | None
    parameters: tuple[Any, ...]  # a SequenceType for each
    returns: Any
    body: Callable[[list[Items]], Items]


def atomized(items: Items) -> Items:
    values: Items = []
    for item in items:
        if isinstance(item, TreeNode):
            is_string = item.kind in ("comment", "processing-instruction", "namespace-node")
            values.append(item.text if is_string else typed("untypedAtomic", item.text))
        elif isinstance(item, ArrayItem):
            values += atomized(flattened([item]))
        elif isinstance(item, MapItem | FunctionItem):
            raise XPathError("FOTY0013", f"{described([item])} has no atomic value")
        else:
            values.append(item)
    return values


def flattened(items: Items) -> Items:
    """With each array replaced by what it holds."""
    flat: Items = []
    for item in items:
        flat += flattened(joined(item.members)) if isinstance(item, ArrayItem) else [item]
    return flat


def joined(sequences: Iterable[Items]) -> Items:
    return [item for sequence in sequences for item in sequence]


def is_atomic(item: Any) -> bool:
    return not isinstance(item, TreeNode | MapItem | ArrayItem | FunctionItem)


def is_number(item: Any) -> bool:
    return isinstance(item, int | float | Decimal) and not isinstance(item, bool)


def optional_atomic(items: Items, user: str) -> Any:
    if len(values := atomized(items)) > 1:
        raise XPathError("XPTY0004", f"{user} takes one value at most, and is given {len(values)}")
    return values[0] if values else None


def truth(items: Items) -> bool:
    """The effective boolean value."""
    if not items or isinstance(items[0], TreeNode):
        return bool(items)
    if len(items) > 1 or not isinstance(items[0], str | int | float | Decimal):
        raise XPathError("FORG0006", f"{described(items)} is neither true nor false")
    return bool(items[0]) and not is_nan(items[0])


def described(items: Items) -> str:
    if len(items) != 1:
        return f"a sequence of {len(items)} items" if items else "an empty sequence"
    kinds = {TreeNode: "a node", MapItem: "a map", ArrayItem: "an array", FunctionItem: "a function"}
    return kinds.get(type(items[0])) or f"an xs:{type_name(items[0])}"
