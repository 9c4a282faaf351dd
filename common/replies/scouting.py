"""Finds the units that a reply must open to prove the first or last few matches.

A scout goes in from one end, and opens each page whose stub would be a gap until it has passed enough matches. It goes
by marks alone, as the subject will, so what it opens tells nothing of hidden nodes.
"""

from ..pages.items import ElementItem, GroupItem, Item, RunItem, StartTag
from ..pages.page import Branch, Page, PageReader, Position, Record, path_bit
from ..proof.access import Viewer
from ..proof.demands import Demand, Demands
from ..proof.ends import End
from ..proof.judge import Judge, ParentContext
from ..proof.lifts import NODE_ALONE
from ..proof.marks import ELEMENT
from ..proof.users import Trail
from ..xml.escape import expanded_name
from .evidence import TooManyError
from .snapshot import SignedDocument


def scout(end: End, document: SignedDocument, viewer: Viewer, read: PageReader, most: float) -> list[Position]:
    """Raises TooManyError on coming to more than `most` units."""
    walker = _Scout(end, document, viewer, read, most)
    (top,) = read([document.head.content_page])
    walker.children(top, walker.judge.top, end.few.count)
    return walker.positions


class _Scout:
    def __init__(self, end: End, document: SignedDocument, viewer: Viewer, read: PageReader, most: float) -> None:
        self._end, self._few, self._marks, self._read, self._most = end, end.few, document.table.marks, read, most
        demands, rows = Demands(), document.structure.rows
        for match in end.matches:
            demands.add(Demand(match), NODE_ALONE)
        self.judge = Judge((), viewer, document.structure.top, demands, Trail())
        # Among siblings, each large parent has an end of its own.
        self._parent_bits = sum({path_bit(rows[path].id) for path in end.parents if path in rows and end.few.siblings})
        self.positions: list[Position] = []

    def children(self, page: Page, context: ParentContext, wanted: int) -> int:
        """Opens children until `wanted` matches are passed. Gives how many were."""
        branch, found = page.body, 0
        assert isinstance(branch, Branch)
        indexes = range(len(branch.children))
        for index in indexes if self._few.take == "first" else reversed(indexes):
            marks = branch.marks[index]
            is_gap = found < wanted and self._end.is_gap(context.path, self._marks[marks])
            if not is_gap and not branch.paths[index] & self._parent_bits:
                continue
            (child,) = self._read([branch.children[index]])
            body = child.body
            if isinstance(body, Branch) and body.element is None:
                found += self.children(child, context, wanted - found)
                continue
            if is_gap:
                self.positions.append(branch.positions[index])
                if len(self.positions) > self._most:
                    raise TooManyError
            if isinstance(body, Branch) and body.element:
                found += self._in_large(child, self._enter(context, marks, body.element), wanted - found)
            elif is_gap and isinstance(body, Record):
                found += self._in_record(body.item, context)
        return found

    def _in_large(self, page: Page, inside: ParentContext, wanted: int) -> int:
        is_match = int(inside.path in self._end.matches)
        if inside.path is None:
            return 0
        if self._few.siblings:
            self.children(page, inside, self._few.count)
            return is_match
        # An element comes before all that is inside it.
        return is_match + self.children(page, inside, wanted - is_match * (self._few.take == "first"))

    def _in_record(self, item: Item, context: ParentContext) -> int:
        self.judge.met.clear()
        self._count(item, context)
        met = self.judge.met.items()
        return sum(count for demand, count in met if not self._few.siblings or demand.path.parent is context.path)

    def _count(self, item: Item, context: ParentContext) -> None:
        if isinstance(item, RunItem):
            self.judge.count_run(context, self._marks[item.marks], item.xml)
        elif isinstance(item, ElementItem | GroupItem):
            if isinstance(item, ElementItem):
                tag = StartTag(item.name, item.namespace, item.default_namespace, item.declarations)
                context = self._enter(context, item.marks, tag)
            for child in item.items if context.path else ():
                self._count(child, context)

    def _enter(self, context: ParentContext, marks: int, tag: StartTag) -> ParentContext:
        name = expanded_name(tag.name, tag.namespace)
        return self.judge.enter(context, self.judge.decide(context, ELEMENT, self._marks[marks], "", name, None), *tag)
