"""Stores an old version as its difference from the next one, in about as many bytes as were changed.

The difference is a recipe: stretches to copy from the new text, and the old text's own bytes in between. Any recipe
gives the old text exactly. The search for stretches only decides how short it is.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import zstandard

from ...common.pages.packing import Packed, pack, unpack

_PROBE_BYTES = 96  # long enough to take in some data, and not only the markup that every record has
_NEAR_BYTES = 4096


class _Copy(NamedTuple):
    own_bytes_before: int
    start: int  # in the new text
    length: int


class _Recipe(Packed):
    """Those that the first release stored have no `copies`."""

    same_at_start: int
    same_at_end: int
    own_bytes: bytes  # compressed
    copies: Sequence[_Copy] = ()


class Splice(NamedTuple):
    """Puts `new` in place of `old`, which starts at this offset in the old text."""

    start: int
    old: bytes
    new: bytes


def splice_between(old: bytes, new: bytes, start: int) -> Splice:
    """For a part of a text that starts at `start`. It leaves out what is the same at either end."""
    head, tail = _same_at_ends(old, new)
    return Splice(start + head, old[head : len(old) - tail], new[head : len(new) - tail])


def apply_splices(text: bytearray, splices: Sequence[Splice]) -> None:
    for start, old, new in reversed(splices):
        text[start : start + len(old)] = new


def difference_of_splices(splices: Sequence[Splice], old_size: int) -> bytes:
    """As `difference`, with no search. The splices are in order."""
    copies, old_at, new_at, own_bytes = [], 0, 0, 0
    for start, old, new in splices:
        copies.append(_Copy(own_bytes, new_at, start - old_at))
        old_at, new_at, own_bytes = start + len(old), new_at + start - old_at + len(new), len(old)
    return pack(_Recipe(0, old_size - old_at, zstandard.compress(b"".join(each.old for each in splices)), copies))


def difference(new: bytes, old: bytes) -> bytes:
    head, tail = _same_at_ends(old, new)
    own, copies, done = [], [], head
    for old_start, new_start, length in _shared_stretches(old, new, head, len(old) - tail):
        own.append(old[done:old_start])
        copies.append(_Copy(old_start - done, new_start, length))
        done = old_start + length
    own.append(old[done : len(old) - tail])
    return pack(_Recipe(head, tail, zstandard.compress(b"".join(own)), copies))


def restore(new: bytes, stored: bytes) -> bytes:
    """The old text, from the new one and their `difference`."""
    recipe = unpack(stored, _Recipe)
    own, used = zstandard.decompress(recipe.own_bytes), 0
    pieces = [new[: recipe.same_at_start]]
    for copy in recipe.copies:
        pieces += own[used : used + copy.own_bytes_before], new[copy.start : copy.start + copy.length]
        used += copy.own_bytes_before
    return b"".join([*pieces, own[used:], new[len(new) - recipe.same_at_end :]])


def _shared_stretches(old: bytes, new: bytes, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Where each starts in the old text and in the new, and its length.

    After a difference it takes a probe from a little further on, and looks for it near where it is due. Each miss
    doubles both distances, so texts with nothing in common cost a few passes and no more.
    """
    old_at, new_at, skip = start, start, 8
    while (probe_at := old_at + skip) + _PROBE_BYTES <= end:
        probe, due, reach = old[probe_at : probe_at + _PROBE_BYTES], new_at + skip, _NEAR_BYTES + 4 * skip
        found = new.find(probe, max(due - reach, 0), due + reach) if new[due : due + _PROBE_BYTES] != probe else due
        if found < 0:
            skip *= 2
            continue
        before = _same_backward(old, probe_at, new, found, min(skip, found))
        after = _same_forward(old, probe_at, new, found, min(end - probe_at, len(new) - found))
        yield probe_at - before, found - before, before + after
        old_at, new_at, skip = probe_at + after, found + after, 8


def _same_at_ends(old: bytes, new: bytes) -> tuple[int, int]:
    most = min(len(old), len(new))
    head = _same_forward(old, 0, new, 0, most)
    return head, _same_backward(old, len(old), new, len(new), most - head)


def _same_forward(old: bytes, old_at: int, new: bytes, new_at: int, most: int) -> int:
    return _matching(most, lambda near, far: old[old_at + near : old_at + far] == new[new_at + near : new_at + far])


def _same_backward(old: bytes, old_at: int, new: bytes, new_at: int, most: int) -> int:
    return _matching(most, lambda near, far: old[old_at - far : old_at - near] == new[new_at - far : new_at - near])


def _matching(most: int, same: Callable[[int, int], bool]) -> int:
    """How far two texts agree. The steps double and then halve, so that it costs about what it finds."""
    matched, step, growing = 0, 64, True
    while step:
        if matched + step <= most and same(matched, matched + step):
            matched += step
        else:
            growing = False
        step = step * 2 if growing else step // 2
    return matched
