"""Measures a subject's view, to tell whether the whole of it would be a smaller reply than a part.

A part comes with a stub for each thing beside it, so a part that is spread through the document can cost more than the
whole. Only what the subject may see is measured.
"""

from collections.abc import Iterator
from typing import cast

from ..pages.items import AttributeItem, ElementItem, GroupItem, Item, LeafItem, MarksTable, RunItem
from ..pages.page import Branch, PageReader, Record
from ..proof.access import Viewer
from ..proof.marks import Sight
from ..proof.structure import PathNode, is_shown

NEVER_WIDENED_BYTES = 4096  # so that a lookup in a small document is cut once, and shows no more than it must
_SEED_BYTES = 32  # the least that a record takes besides its content: a tag, and a seed or salt


def visible_nodes(top: PathNode, viewer: Viewer) -> dict[PathNode, int]:
    """For each path node that is shown, how many nodes there are at it and beneath it."""
    paths = [top]
    for path in paths:
        paths += (child for child in path.children.values() if is_shown(viewer, child.kind, child.marks))
    totals = {path: path.count for path in paths}
    for path in reversed(paths):
        if path.parent:
            totals[path.parent] += totals[path]
    return totals


def record_sizes(read: PageReader, content_page: int, table: MarksTable, viewer: Viewer) -> Iterator[int]:
    """For each record in the static view, in order, a size that it has at least in the reply for the whole view."""
    pending = [content_page]
    while pending:
        body = read([pending.pop()])[0].body
        if isinstance(body, Record):
            yield _SEED_BYTES + _visible_characters(body.item, table, viewer)
        elif isinstance(body, Branch):
            children = zip(reversed(body.children), reversed(body.marks), strict=True)
            pending += (child for child, marks in children if not viewer.denies(table.marks[marks]))


def _visible_characters(top: Item, table: MarksTable, viewer: Viewer) -> int:
    """Of texts and values alone: in a like, tags take nothing."""
    items, size = [top], 0
    for item in items:
        if type(item) is GroupItem:
            items += item.items
        elif type(item) is ElementItem:
            items += item.items if viewer.sight(table.marks[item.marks]) else ()
        elif viewer.sight(table.marks[item.marks]) == Sight.READ:
            size += len(item.value if type(item) is AttributeItem else cast("RunItem | LeafItem", item).xml)
    return size
