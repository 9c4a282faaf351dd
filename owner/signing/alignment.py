"""Finds which units of a new version were in the old one, and numbers the rest without renumbering those."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

from ...common.pages.page import Position
from ..store.lineage import Lineage
from ..store.rationals import series_between
from .outline import Address, RecordUnit, Unit

_ROUNDS = 3  # each is linear, and what they leave unmatched only makes a delta larger


def follow(old: Sequence[Address], units: Sequence[Unit], lineage: Lineage) -> list[int | None]:
    """For each unit, the index of the old one that it is. What was touched is new, even if it is equal."""
    indexes: dict[tuple[int | None, str], int] = {address: index for index, address in enumerate(old)}
    matches: list[int | None] = [0]
    for unit in units[1:]:
        touched = isinstance(unit, RecordUnit) and lineage.touches(unit.address, unit.last_address)
        matches.append(None if touched else indexes.get((lineage.old_index(unit.address.node), unit.address.slot)))
    return matches


def align(old: Sequence[bytes], new: Sequence[bytes]) -> list[int | None]:
    """For each new fingerprint, the index of an equal old one, in rising order. This is patience diff."""
    matches: list[int | None] = [None] * len(new)
    gaps = [(0, len(old), 0, len(new), _ROUNDS)]
    while gaps:
        old_start, old_end, start, end, rounds = gaps.pop()
        while old_start < old_end and start < end and old[old_start] == new[start]:
            matches[start] = old_start
            old_start, start = old_start + 1, start + 1
        while old_start < old_end and start < end and old[old_end - 1] == new[end - 1]:
            old_end, end = old_end - 1, end - 1
            matches[end] = old_end
        if not (rounds and old_start < old_end and start < end):
            continue
        old_unique, unique = _unique(old, old_start, old_end), _unique(new, start, end)
        shared = _longest_rising([(old_unique[key], index) for key, index in unique.items() if key in old_unique])
        for old_index, index in shared:
            matches[index] = old_index
            gaps.append((old_start, old_index, start, index, rounds - 1))
            old_start, start = old_index + 1, index + 1
        if shared:
            gaps.append((old_start, old_end, start, end, rounds - 1))
    return matches


def fill_positions(kept: Sequence[Position | None]) -> list[Position]:
    """Gives each new unit a position between its neighbours'."""
    positions: list[Position] = []
    last: Position = -1
    for index, position in enumerate(kept):
        if position is not None:
            if new := index - len(positions):
                spread = map(series_between(Fraction(last), Fraction(position), new).at, range(new))
                positions += [value.numerator if value.denominator == 1 else value for value in spread]
            positions.append(position)
            last = position
    first = int(last // 1) + 1
    return positions + list(range(first, first + len(kept) - len(positions)))


def _unique(fingerprints: Sequence[bytes], start: int, end: int) -> dict[bytes, int]:
    counts = Counter(fingerprints[start:end])
    return {fingerprints[index]: index for index in range(start, end) if counts[fingerprints[index]] == 1}


def _longest_rising(pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    ends: list[int] = []  # the least last value of a rising run of each length
    lengths = []
    for value, _ in pairs:
        length = bisect_left(ends, value)
        ends[length : length + 1] = [value]
        lengths.append(length)
    run: list[tuple[int, int]] = []
    for pair, length in zip(reversed(pairs), reversed(lengths), strict=True):
        if length == len(ends) - len(run) - 1:
            run.append(pair)
    return run[::-1]
