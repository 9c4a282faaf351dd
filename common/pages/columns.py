"""Hashes many records of one shape together, an item at a time. It gives what `record_digest` gives for each.

What the records share is then worked out once, and the loops over them are not the interpreter's.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat
from operator import attrgetter, itemgetter
from typing import Any

from ..proof import digests
from ..proof.marks import ATTRIBUTE, ELEMENT
from ..xml.escape import expanded_name
from ..xml.wire import encode
from .items import AttributeItem, ElementItem, GroupItem, HashesByItem, Item, MarksTable, RunItem, record_digest

# Under the `id` of each node's item in the first record: the label of that node in every record.
Labels = dict[int, Sequence[bytes]]

_FIRST_SALT, _SECOND_SALT = itemgetter(slice(16)), itemgetter(slice(16, 32))
_XML, _VALUE, _ITEMS = attrgetter("xml"), attrgetter("value"), attrgetter("items")


def hash_alike(items: Sequence[Item], seeds: Sequence[bytes], table: MarksTable) -> tuple[list[bytes], Labels]:
    """The records must differ only in their XML and in their attributes' values."""
    if len(items) == 1:
        hashes: HashesByItem = {}
        digest = record_digest(items[0], seeds[0], table, hashes)
        return [digest], {item: [label] for item, (_, label, _, _) in hashes.items()}
    labels: Labels = {}
    salts = zip(*map(digests.first_salts(_count(items[0])), seeds), strict=True)
    return list(_digests(items, salts, table, labels)), labels


def _count(item: Item) -> int:
    return 1 + sum(map(_count, item.items)) if isinstance(item, ElementItem | GroupItem) else 1


def _digests(
    column: Sequence[Any], salts: Iterator[Sequence[bytes]], table: MarksTable, labels: Labels
) -> Iterator[bytes]:
    """`column` has the item at one place in each record."""
    item, both = column[0], next(salts)
    first, second = map(_FIRST_SALT, both), map(_SECOND_SALT, both)
    if isinstance(item, RunItem):
        return map(digests.utf8_run_digest, first, map(str.encode, map(_XML, column)))
    if isinstance(item, GroupItem):
        return map(digests.group_digest, first, _pairs(column, salts, table, labels))
    if isinstance(item, ElementItem):
        fields = digests.element_fields(item.name, item.namespace, item.default_namespace)
        own = labels[id(item)] = list(map(digests.utf8_label_digest, first, repeat(b""), repeat(fields)))
        pairs = _pairs(column, salts, table, labels)
        bodies = map(digests.body_digest, second, repeat(ELEMENT), repeat(item.declarations), pairs)
        return map(digests.node_digest, own, bodies)
    shown: Iterator[bytes] = repeat(digests.body_fields(item.kind, ""))
    before, texts = b"", map(_XML, column)
    if isinstance(item, AttributeItem):
        before, texts = f"{expanded_name(item.name, item.namespace)}\0".encode(), map(_VALUE, column)
        name = digests.attribute_name_digest(item.name, item.namespace)
        shown = repeat(digests.body_fields(ATTRIBUTE, name))
        if item.searchable:
            shown = (digests.body_fields(ATTRIBUTE, name + encode(salt)) for salt in map(_FIRST_SALT, both))
    own = labels[id(item)] = list(map(digests.utf8_label_digest, first, repeat(before), map(str.encode, texts)))
    return map(digests.leaf_digest, own, second, shown)


def _pairs(
    parents: Sequence[Any], salts: Iterator[Sequence[bytes]], table: MarksTable, labels: Labels
) -> Iterator[bytes]:
    parts: list[Iterator[bytes]] = [repeat(b"", len(parents))]
    for column in zip(*map(_ITEMS, parents), strict=True):
        parts += repeat(table.digests[column[0].marks]), _digests(column, salts, table, labels)
    return map(b"".join, zip(*parts, strict=False))
