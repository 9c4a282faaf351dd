"""Which nodes of a version are the very nodes of the one before, untouched by the update between them.

Signing keeps the salts of these alone. If it kept them for whatever was equal, a writer could put a guess beside
something hidden, or in its place, and learn from the salts whether it had guessed right.
"""

import sys
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from lxml import etree

from ..policy.nodes import Node


class Lineage(NamedTuple):
    """An index counts elements, comments and processing instructions in document order."""

    stretches: tuple[tuple[int, int | None], ...]  # where each starts, and where it started, or None if it is new
    touched: tuple[tuple[int, str], ...]  # in order: an index, and a slot as in a Node, or '' for the node itself

    def old_index(self, index: int) -> int | None:
        start, old_start = self.stretches[bisect_right(self.stretches, index, key=_start) - 1]
        return None if old_start is None else old_start + index - start

    def touches(self, first: tuple[int, str], last: tuple[int, str]) -> bool:
        """Whether anything from `first` to `last` was touched."""
        return bisect_left(self.touched, first) < bisect_right(self.touched, last)

    def values_set(self, operations: Iterable[str]) -> set[str] | None:
        """If these operations only gave text and attributes new values, their slots. Otherwise None."""
        slots = {slot for _, slot in self.touched}
        is_same_shape = self.stretches == UNCHANGED.stretches and "" not in slots
        return slots if is_same_shape and all(operation == "update" for operation in operations) else None

    def then(self, later: "Lineage") -> "Lineage":
        """The lineage of this update and the next together."""
        stretches: list[tuple[int, int | None]] = []
        touched = set(later.touched)
        ends = [start for start, _ in later.stretches[1:]] + [sys.maxsize]
        for (start, source), end in zip(later.stretches, ends, strict=True):
            if source is None:
                stretches.append((start, None))
                continue
            shift = start - source
            first, last = (
                bisect_right(self.stretches, source, key=_start),
                bisect_left(self.stretches, end - shift, key=_start),
            )
            stretches.append((start, self.old_index(source)))
            stretches += [(at + shift, old) for at, old in self.stretches[first:last]]
            first, last = (bisect_left(self.touched, index, key=_start) for index in (source, end - shift))
            touched.update((index + shift, slot) for index, slot in self.touched[first:last])
        return Lineage(tuple(stretches), tuple(sorted(touched)))


def _start(entry: tuple[int, object]) -> int:
    return entry[0]


UNCHANGED = Lineage(((0, 0),), ())
UNRELATED = Lineage(((0, None),), ())


def indexed_nodes(tree: etree._ElementTree) -> Iterator[etree._Element]:
    root = tree.getroot()
    return chain(reversed(list(root.itersiblings(preceding=True))), root.iter(), root.itersiblings())


def trace(before: list[etree._Element] | None, tree: etree._ElementTree, touched: Iterable[Node]) -> Lineage:
    """`before` is the `indexed_nodes` of the tree before the update, or None if no node has come or gone."""
    slots: dict[etree._Element, set[str]] = {}
    for node in touched:
        if node is not None:
            holder, slot = node if isinstance(node, tuple) else (node, "")
            slots.setdefault(holder, set()).add(slot)
    marked = sorted(
        (index, slot) for index, node in enumerate(indexed_nodes(tree)) if node in slots for slot in slots[node]
    )
    if before is None:
        return Lineage(UNCHANGED.stretches, tuple(marked))
    old_indexes = dict(zip(before, range(len(before)), strict=True))
    stretches: list[tuple[int, int | None]] = []
    expected: int | None = -1
    for index, old in enumerate(map(old_indexes.get, indexed_nodes(tree))):
        if old != expected:
            stretches.append((index, old))
        expected = None if old is None else old + 1
    return Lineage(tuple(stretches), tuple(marked))
