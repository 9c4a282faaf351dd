"""Cuts from a document's pages the part that a plan calls for, with a stub for each thing left out."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import msgspec

from ..pages.items import (
    AttributeItem,
    ElementItem,
    GroupItem,
    Hashes,
    HashesByItem,
    Item,
    MarksTable,
    RunItem,
    TextItem,
    record_digest,
)
from ..pages.page import Branch, Page, PageReader, Position, Record, branch_hashes
from ..proof.demands import Demand
from ..proof.digests import identity, salts
from ..proof.judge import Judge, ParentContext
from ..proof.lifts import NODE_ALONE, NOT_WANTED, OWN_SUBTREE, Lift, lift_of_parent
from ..proof.marks import Sight
from ..proof.users import Trail
from ..xml.escape import expanded_name
from ..xml.wire import encode
from .records import RecordShapes, SeededRecord

_ANY_PATH = -1  # has every bit


class Stubs(msgspec.Struct, gc=False):
    """Neighbouring items that are left out."""

    marks: Sequence[int]
    digests: str  # encoded, with spaces between
    deny: bool  # their marks must be shown, to prove that they hide nothing that is wanted


class ShownGroup(msgspec.Struct, gc=False):
    marks: int
    salts: bytes
    children: Sequence["Cut"]


class Passage(msgspec.Struct, gc=False):
    """A group's page that is shown only as the way to one of its children. Most of a lookup's reply is these."""

    marks: int
    page: Page
    index: int
    child: "Cut"


class Shown(msgspec.Struct, gc=False):
    """Any other item, as far as `sight` allows. A hidden one shows what names it on a trail, or lets it be searched."""

    item: Item
    hashes: Hashes
    sight: Sight
    children: Sequence["Cut"] = ()


Cut = Stubs | ShownGroup | Passage | Shown | SeededRecord

# Cuts the children of an item, in a context, and wanted whole or not. Also gives the lift that their parent takes.
_Below = Callable[[ParentContext, bool], tuple[list[Cut], Lift]]
# An item, or None if its parent is to stub it; and the lift that its parent takes.
_Pruned = tuple[Cut | None, Lift]


class Pruner:
    """`positions` are the units that lookups and trails lead to; `paths` has the bits of paths wanted everywhere.

    `met` gives, for any of those units, all the demands that its nodes meet. If it is one run, that spares parsing it.
    """

    def __init__(
        self,
        judge: Judge,
        table: MarksTable,
        read: PageReader,
        positions: Sequence[Position],
        paths: int,
        met: Mapping[Position, Sequence[Demand]] = {},
    ) -> None:
        self._judge, self._table, self._read = judge, table, read
        self._positions, self._paths, self._met = sorted(positions), paths, met
        self._shapes = RecordShapes(table, judge.viewer)
        self._read_ahead: dict[int, Page] = {}
        self._root_shown = False

    def cut(self, content_page: int) -> Cut | None:
        """None if the subject may not see the root element."""
        (page,) = self._read([content_page])
        assert isinstance(page.body, Branch)
        children, _ = self._children(page, page.body, None, self._judge.top, self._judge.wants_whole_view)
        return ShownGroup(0, page.body.salts, children) if self._root_shown else None

    def _child(
        self, page: Page, parent: Branch, place: int, end: Position | None, context: ParentContext, whole: bool
    ) -> _Pruned:
        """`page` is the child at this place in `parent`, which holds the positions up to `end`."""
        body, marks, starts = page.body, parent.marks[place], parent.positions
        if type(body) is Record:
            if type(body.item) is RunItem:
                return self._run(body.item, next(salts(body.seed)), self._met.get(starts[place], ()), context, whole)
            hashes: HashesByItem = {}
            record_digest(body.item, body.seed, self._table, hashes)
            return self._in_record(body.item, hashes, context, whole)
        assert type(body) is Branch
        end = starts[place + 1] if place + 1 < len(starts) else end
        if body.element is None:
            by_position = not (whole or self._paths or self._judge.watches)
            if by_position and len(sought := self._sought(body, end, context)) == 1:
                (index,) = sought
                (child,) = self._read([body.children[index]])
                cut, lift = self._child(child, body, index, end, context, whole)
                return cut and Passage(marks, page, index, cut), lift
            children, lift = self._children(page, body, end, context, whole)
            return self._group(ShownGroup(marks, body.salts, children), lift, context, whole)
        # Its own digests are needed only to find it on a trail, or to withhold its name.
        if _has_trails(context) or self._judge.viewer.sight(self._table.marks[marks], context.inherited) != Sight.READ:
            own = branch_hashes(body, page.child_digests, self._table)
        else:
            own = _salts_alone(body.salts)
        return self._item(
            ElementItem(marks, *body.element, ()), own, context, whole, partial(self._children, page, body, end)
        )

    def _children(
        self, page: Page, branch: Branch, end: Position | None, context: ParentContext, whole: bool
    ) -> tuple[list[Cut], Lift]:
        judge, marks = self._judge, branch.marks
        opened = sought = self._sought(branch, end, context)
        if whole:
            opened = self._with_visible(sought, marks, context)
        deny = whole or bool(judge.watches)
        cuts: list[Cut] = []
        lift, done = NOT_WANTED, 0
        ids = [branch.children[index] for index in opened]
        for index, child in zip(opened, self._read_whole(ids, context) if whole else self._read(ids), strict=True):
            body, cut = child.body, None
            seeded = self._shapes.seeded(body) if whole and isinstance(body, Record) else None
            if seeded and context is judge.top and type(seeded.shape.model) is ElementItem:
                self._root_shown = True  # and nothing is above it, to take a lift from what it holds
            elif not seeded or index in sought:
                cut, child_lift = self._child(child, branch, index, end, context, whole)
                lift = max(lift, child_lift)
            if seeded and cut and context.trail:
                seeded.is_on_trail = _is_on_trail(cut, context.trail)
            if shown := seeded or cut:
                if done < index:
                    cuts.append(Stubs(marks[done:index], page.encoded_digests(done, index), deny))
                cuts.append(shown)
                done = index + 1
        if done < len(marks):
            cuts.append(Stubs(marks[done:], page.encoded_digests(done, len(marks)), deny))
        return cuts, lift

    def _read_whole(self, ids: list[int], context: ParentContext) -> list[Page]:
        """All that is visible in these pages will be wanted, so the children of any groups are read too, at one go."""
        ahead = self._read_ahead
        pages = list(map(ahead.pop, ids)) if all(map(ahead.__contains__, ids)) else self._read(ids)
        groups = (page.body for page in pages if type(page.body) is Branch and page.body.element is None)
        if below := [group.children[at] for group in groups for at in self._with_visible([], group.marks, context)]:
            ahead.update(zip(below, self._read(below), strict=True))
        return pages

    def _sought(self, branch: Branch, end: Position | None, context: ParentContext) -> list[int]:
        """The children that may hold something demanded, in order."""
        positions, starts, sought = self._positions, branch.positions, []
        first = bisect_left(positions, starts[0])
        while first < len(positions) and (end is None or positions[first] < end):
            following = bisect_right(starts, positions[first])
            sought.append(following - 1)
            first = bisect_left(positions, starts[following]) if following < len(starts) else len(positions)
        # At the top, any path is the root element's, which every reply shows.
        if paths := _ANY_PATH if context is self._judge.top else self._paths if context.path else 0:
            return [index for index, bits in enumerate(branch.paths) if bits & paths or index in sought]
        return sought

    def _with_visible(self, sought: list[int], marks: Sequence[int], context: ParentContext) -> list[int]:
        may_withhold, table = self._judge.may_withhold, self._table.marks
        return [index for index, each in enumerate(marks) if index in sought or not may_withhold(context, table[each])]

    def _in_record(self, item: Item, hashes: HashesByItem, context: ParentContext, whole: bool) -> _Pruned:
        def below(context: ParentContext, whole: bool) -> tuple[list[Cut], Lift]:
            assert isinstance(item, ElementItem | GroupItem)
            cuts, lift, deny = [], NOT_WANTED, whole or bool(self._judge.watches)
            for child in item.items:
                cut, child_lift = self._in_record(child, hashes, context, whole)
                cuts.append(cut or Stubs((child.marks,), encode(Hashes(*hashes[id(child)]).digest), deny))
                lift = max(lift, child_lift)
                if lift >= OWN_SUBTREE and not whole and type(item) is ElementItem:
                    break  # the element is about to be cut again, whole
            return cuts, lift

        own = Hashes(*hashes[id(item)])
        if type(item) is GroupItem:
            children, lift = below(context, whole)
            return self._group(ShownGroup(item.marks, own.salts, children), lift, context, whole)
        if type(item) is RunItem:
            return self._run(item, own.salts, (), context, whole)
        return self._item(item, own, context, whole, below)

    def _run(
        self, run: RunItem, own_salts: bytes, met: Sequence[Demand], context: ParentContext, whole: bool
    ) -> _Pruned:
        judge, marks = self._judge, self._table.marks[run.marks]
        if not (sight := judge.viewer.sight(marks, context.inherited)):
            return None, NOT_WANTED
        lifts = [judge.lift_of_run_holding(context, demand) for demand in met]
        lift = max(lifts) if lifts else judge.count_run(context, marks, run.xml)
        return Shown(run, _salts_alone(own_salts), sight) if whole or lift >= NODE_ALONE else None, lift

    def _group(self, group: ShownGroup, lift: Lift, context: ParentContext, whole: bool) -> _Pruned:
        """`lift` is what its children ask of their parent, and passes through it."""
        if lift >= NODE_ALONE or (whole and not self._judge.may_withhold(context, self._table.marks[group.marks])):
            return group, lift
        return None, lift

    def _item(self, item: Item, hashes: Hashes, context: ParentContext, whole: bool, below: _Below) -> _Pruned:
        judge, marks = self._judge, self._table.marks[item.marks]
        known_as = identity(hashes.label) if _has_trails(context) else ""
        children: list[Cut] = []
        if type(item) is ElementItem:
            name = expanded_name(item.name, item.namespace)
            judgement = judge.decide(context, item.kind, marks, known_as, name, name)
            sight, lift = judgement.sight, judgement.lift
            if sight:
                self._root_shown = True
                inner = judge.enter(
                    context, judgement, item.name, item.namespace, item.default_namespace, item.declarations
                )
                known_whole = whole or lift >= OWN_SUBTREE
                if known_whole or judgement.path or judgement.trail or lift == NODE_ALONE:
                    children, lifted = below(inner, known_whole)
                    if lifted >= OWN_SUBTREE and not known_whole:
                        children, lifted = below(inner, True)
                    lift = max(lift, lifted)
            lift = lift_of_parent(lift)
        elif type(item) is AttributeItem:
            name = expanded_name(item.name, item.namespace)
            judgement = judge.decide(context, item.kind, marks, known_as, name, item.value)
            sight, lift = judgement.sight, lift_of_parent(judgement.lift)
            if judge.must_probe(context, marks):
                lift = max(lift, NODE_ALONE)
        else:
            judgement = judge.decide(context, item.kind, marks, known_as, "", "")
            sight, lift = judgement.sight, lift_of_parent(judgement.lift)
            if type(item) is TextItem and sight == Sight.READ:
                lift = max(lift, judge.count_run(context, marks, item.xml))
        if lift >= NODE_ALONE or (whole and sight):
            return Shown(item, hashes, sight, children), lift
        return None, lift


def _has_trails(context: ParentContext) -> bool:
    """Whether any of the subject's trails goes on to a child here."""
    return bool(context.trail and context.trail.children)


def _is_on_trail(record: Cut, parent: Trail) -> bool:
    """The subject sees the outcome. That a record was sought will not do, since hidden paths have a part in that."""
    if type(record) is ShownGroup:
        return any(_is_on_trail(child, parent) for child in record.children)
    return type(record) is Shown and identity(record.hashes.label) in parent.children


def _salts_alone(both: bytes) -> Hashes:
    """For an item that is read. If it is stubbed instead, its digest is at hand in its parent."""
    return Hashes(both, b"", b"", b"")
