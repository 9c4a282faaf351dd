"""Refuses a subject's write that makes a signed document grow out of proportion, or past what a reply can hold.

Growth is counted from the version that the operator last signed, so many small writes get no further than one large
one, and whatever the operator publishes can be written to. A write that adds nothing to a cost always passes.

The messages go to the writer. They give no figure of the document, which would count what is hidden.
"""

from functools import cached_property
from typing import NamedTuple

from lxml import etree

from ...common import limits
from ...common.errors import InputError
from ...common.pages.head import Head
from ...common.xml.reading import serialize
from ..store.weight import PagesWeight, Weight
from .content import Layout
from .indexes import Totals
from .notes import Holder, Notes

_PATH_BYTES = 200  # about what one path node takes in a reply, and in the head
_STEP_BYTES = 25  # one identity in a trail
_LEVELS_OUTSIDE_BRANCHES = 300  # of a reply: its envelope, and the elements and groups inside a record

_PAGES = "the signed document would grow out of proportion to its size; nest less deeply, or use shorter namespaces"
_STRUCTURE = "the document would have too many distinct paths for its size; use fewer different names"
_REPLY = "the document would grow past what a reply can hold"


class Costs(NamedTuple):
    """Of one edition, in bytes."""

    pages: int
    structure: int
    reply: int  # the most that one with the whole document can take


def costs_of(weight: PagesWeight, head: Head, trail_bytes: int) -> Costs:
    structure = sum(map(len, head.marks)) + sum(_PATH_BYTES + len(head.marks[row.marks]) for row in head.paths)
    return Costs(weight.stored, structure, weight.sent + structure + trail_bytes)


def bytes_of_trails(totals: Totals) -> int:
    return sum(_STEP_BYTES * trail.count(":") for trails, _ in totals.trails for _, _, trail in trails)


def foreseen_bytes_of_trails(notes: Notes) -> int:
    """`bytes_of_trails` for the whole document, without making any."""
    depths: dict[Holder, int] = {None: 0}
    steps = 0
    for holder, user_notes in notes.users.items():
        line, above = [], holder
        while above is not None and above not in depths:
            line.append(above)
            above = above.getparent()
        depths.update((node, depth) for depth, node in enumerate(reversed(line), depths[above] + 1))
        steps += sum(1 + depths[holder] + (slot not in ("", "tail")) for slot, *_ in user_notes)
    return _STEP_BYTES * steps


class Allowance:
    """What the next edition of a tree may cost. Where the tree is an excerpt, it lacks `omitted_bytes`."""

    def __init__(self, tree: etree._ElementTree, omitted_bytes: int = 0) -> None:
        self._tree, self._omitted_bytes = tree, omitted_bytes

    def check_pages(self, stored: int, last: int, baseline: int) -> None:
        if self._outgrows(stored, last, baseline, limits.PAGES_GROWTH_PER_BYTE):
            raise InputError(_PAGES)

    def check(self, costs: Costs, last: Costs, baseline: Costs) -> None:
        self.check_pages(costs.pages, last.pages, baseline.pages)
        # Any query may need all the structure, so it must fit with room to spare however large the document is.
        most = max(last.structure, baseline.structure + limits.REPLY_BYTES // 4)
        if costs.structure > most or self._outgrows(
            costs.structure, last.structure, baseline.structure, limits.STRUCTURE_GROWTH_PER_BYTE
        ):
            raise InputError(_STRUCTURE)
        # An operator who signs a document that no one reply holds expects it to be read in parts.
        if baseline.reply <= limits.REPLY_BYTES and costs.reply > max(limits.REPLY_BYTES, last.reply):
            raise InputError(_REPLY)

    def _outgrows(self, cost: int, last: int, baseline: int, per_byte: int) -> bool:
        excess = cost - baseline - limits.GROWTH_FREE_BYTES
        return cost > last and excess > 0 and excess > per_byte * self._size

    @cached_property
    def _size(self) -> int:
        return len(serialize(self._tree)) + self._omitted_bytes


def check_parts(added: Weight, retired: Weight, layout: Layout, old_layout: Layout) -> None:
    """A page goes into a reply whole, and a user's trails in one tag. Each level of pages is a level of the reply."""
    if added.largest > max(limits.WRITTEN_PAGE_BYTES, retired.largest):
        raise InputError(_REPLY)
    height = _height(layout)
    if height > limits.REPLY_DEPTH - _LEVELS_OUTSIDE_BRANCHES and height > _height(old_layout):
        raise InputError(_REPLY)


def _height(layout: Layout) -> int:
    heights: dict[int, int] = {}
    for branch in layout.branches:  # each comes after those beneath it
        heights[branch.link.id] = 1 + max(heights.get(child, 0) for child in branch.children)
    return max(heights.values(), default=0)
