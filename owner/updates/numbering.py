"""Gabillon's persistent numbering: a node keeps its number, whatever is inserted or removed around it.

A number is (level, parent's code, own code). Codes are rationals that rise through each level in document order.
Only they are stored, as evenly spaced runs, and only for levels that have changed: the rest count 1, 2, 3...
"""

from bisect import bisect_right
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, groupby
from typing import NamedTuple

import msgpack

from ...common.errors import InputError
from ..policy.nodes import Node, ancestors_of, children_of, is_element, parent_of
from ..store.rationals import Series, series_between
from .edits import Edit, EditTrace
from .levels import Levels

_FORMAT = 1

# Halving one gap again and again adds a bit to each code. Past this size the simplest fraction in the gap is taken.
_LARGEST_EVEN_DENOMINATOR = 1 << 32


class NodeNumber(NamedTuple):
    level: int
    parent: tuple[int, int] | None  # None is the document node
    code: tuple[int, int]

    def __str__(self) -> str:
        # Decimal prints integers of any length, which `str` refuses to.
        parent, code = ("({},{})".format(*map(Decimal, pair)) if pair else "/" for pair in (self.parent, self.code))
        return f"({self.level},{parent},{code})"


class _Codes:
    """One level's codes, by position."""

    def __init__(self, runs: list[Series]) -> None:
        self.runs = runs
        self._starts = list(accumulate((run.length for run in runs), initial=0))
        self.width = self._starts[-1]

    def at(self, position: int) -> Fraction | None:
        return next((run.first for run in self.span(position, position + 1)), None) if position >= 0 else None

    def span(self, start: int, end: int) -> Iterator[Series]:
        index = bisect_right(self._starts, start) - 1
        while start < min(end, self.width):
            run, stop = self.runs[index], min(end, self._starts[index + 1])
            yield Series(run.at(start - self._starts[index]), run.step, stop - start)
            start, index = stop, index + 1

    def without(self, positions: list[int]) -> "_Codes":
        runs: list[Series] = []
        kept_from = 0
        for start, length in _stretches(positions):
            runs += self.span(kept_from, start)
            kept_from = start + length
        return _Codes([*runs, *self.span(kept_from, self.width)])

    def with_new(self, positions: list[int]) -> "_Codes":
        """`positions` count the new nodes too."""
        runs: list[Series] = []
        kept_from = inserted = 0
        for start, length in _stretches(positions):
            gap = start - inserted
            runs += [
                *self.span(kept_from, gap),
                series_between(self.at(gap - 1), self.at(gap), length, _LARGEST_EVEN_DENOMINATOR),
            ]
            kept_from, inserted = gap, inserted + length
        return _Codes(_merged([*runs, *self.span(kept_from, self.width)]))


def _stretches(positions: list[int]) -> Iterator[tuple[int, int]]:
    for _, group in groupby(enumerate(sorted(positions)), key=lambda pair: pair[1] - pair[0]):
        stretch = list(group)
        yield stretch[0][1], len(stretch)


def _merged(runs: list[Series]) -> list[Series]:
    merged = runs[:1]
    for run in runs[1:]:
        last = merged[-1]
        if run.step == last.step and run.first == last.at(last.length):
            merged[-1] = last._replace(length=last.length + run.length)
        else:
            merged.append(run)
    return merged


class Numbering:
    """The numbers of one state of a tree."""

    def __init__(self, levels: Levels, changed: dict[int, _Codes]) -> None:
        self.levels, self._changed = levels, changed
        # The root starts as (1,1), whatever comments stand before it.
        self._first_on_top = 1 - levels.position(levels.tree.getroot())

    @classmethod
    def load(cls, data: bytes, levels: Levels) -> "Numbering":
        """`data` is empty for a document that has never been written to."""
        try:
            version, stored = msgpack.unpackb(data) if data else (_FORMAT, [])
            if version != _FORMAT:
                raise InputError(f"the stored node numbers have format {version!r}, which this version cannot read")
            runs = {level: [Series(_fraction(a), _fraction(b), int(n)) for a, b, n in each] for level, each in stored}
        except (ValueError, TypeError, ZeroDivisionError, AttributeError) as error:
            raise InputError(f"the stored node numbers are damaged: {error}") from None
        return cls(levels, {level: _Codes(each) for level, each in runs.items()})

    def dump(self) -> bytes:
        stored = [
            (level, [(_text(run.first), _text(run.step), run.length) for run in codes.runs])
            for level, codes in sorted(self._changed.items())
        ]
        return msgpack.packb((_FORMAT, stored)) if stored else b""

    def number(self, node: Node) -> NodeNumber:
        level, parent = _level(node), parent_of(node)
        return NodeNumber(level, None if parent is None else self._code(parent, level - 1), self._code(node, level))

    def _code(self, node: Node, level: int) -> tuple[int, int]:
        position = self.levels.position(node)
        if level not in self._changed:
            return self._first(level) + position, 1
        if (code := self._changed[level].at(position)) is None:
            raise InputError("the stored node numbers belong to another version of the document")
        return code.as_integer_ratio()

    def _first(self, level: int) -> int:
        return 1 if level else self._first_on_top

    def places_at_risk(self, edit: Edit) -> dict[Node, tuple[int, int]]:
        """Before an edit: the level and position of each node that it may remove, or merge with another."""
        places: dict[Node, tuple[int, int]] = {}
        for parent in edit.parents():
            level = 0 if parent is None else _level(parent) + 1
            for child, position in self.levels.positions_under(parent).items():
                if isinstance(child, tuple):
                    places[child] = (level, position)
                elif child in edit.dropped:
                    places.update(_places(child, level, position, self.levels))
        return places

    def after(self, at_risk: dict[Node, tuple[int, int]], edit_trace: EditTrace) -> "Numbering":
        """Merged text keeps the number of its first piece."""
        levels = self.levels.of(edit_trace.tree)
        kept = {origins[0] for origins in edit_trace.origins.values() if origins}
        gone = [place for node, place in at_risk.items() if node in edit_trace.origins and node not in kept]
        new = {node for node in edit_trace.added if not edit_trace.origins[node]}
        tops = [node for node in new if parent_of(node) not in new]
        come = [place for top in tops for _, place in _places(top, _level(top), levels.position(top), levels)]

        by_level: dict[int, tuple[list[int], list[int]]] = {}
        for side, places in enumerate((gone, come)):
            for level, position in places:
                by_level.setdefault(level, ([], []))[side].append(position)
        changed = dict(self._changed)
        for level, (removed, inserted) in by_level.items():
            if level not in changed:
                width = levels.width(level) + len(removed) - len(inserted)
                changed[level] = _Codes([Series(Fraction(self._first(level)), Fraction(1), width)] if width else [])
            changed[level] = changed[level].without(removed).with_new(inserted)
        return Numbering(levels, changed)


def _level(node: Node) -> int:
    return sum(1 for _ in ancestors_of(node))


def _places(top: Node, level: int, position: int, levels: Levels) -> Iterator[tuple[Node, tuple[int, int]]]:
    """A node and all beneath it, each with its level and position."""
    yield top, (level, position)
    row, generations = [top], 0
    while is_element(top) and (row := [child for node in row for child in children_of(node, levels.tree)]):
        generations += 1
        for position, node in enumerate(row, levels.ahead(top, generations)):
            yield node, (level + generations, position)


def _text(fraction: Fraction) -> str:
    return f"{fraction.numerator:x}/{fraction.denominator:x}"


def _fraction(text: str) -> Fraction:
    numerator, denominator = text.split("/")
    return Fraction(int(numerator, 16), int(denominator, 16))
