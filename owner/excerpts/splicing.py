"""Signs an excerpt as a write has left it, and gives the pages that signing the whole document would give."""

import os
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

from lxml import etree

from ...common.pages.head import Head
from ...common.pages.items import MarksTable
from ...common.pages.page import Position, Ref
from ...common.proof.digests import SALT_BYTES
from ..policy.numbered import NumberedBase
from ..signing.alignment import fill_positions
from ..signing.content import FANOUT, ContentWriter, PageLink, SignedUnit
from ..signing.document import Memory, SourceVersion
from ..signing.growth import Allowance, bytes_of_trails, check_parts, costs_of, foreseen_bytes_of_trails
from ..signing.indexes import TotalsChange, retire_content, revise_totals
from ..signing.marking import KnownPath, Marker, PathIds
from ..signing.notes import BENEATH, SELF, Holder, Notes
from ..signing.ordering import revise_indexes_in_part
from ..signing.outline import LARGE, RECORD_NODES, LargeUnit, Unit, outline
from ..store.lineage import Lineage
from ..store.pages import PageStore
from . import NotLocalError
from .excerpt import Excerpt
from .pieces import BYTES, ELEMENTS, NODES, SourcePiece


@dataclass(frozen=True)
class EditionState:
    """An edition but for its content's layout. Of that, `memory` has the excerpt's part at most."""

    head: Head
    memory: Memory
    trail_bytes: int


def open_traits(excerpt: Excerpt, notes: Notes) -> list[object]:
    """All that the pages outside an excerpt take from its open elements. A write must leave it as it is."""

    def traits(element: Holder) -> object:
        own = {note for note in notes.rules.get(element, ()) if note.slot in (SELF, BENEATH)}
        if element is None:
            return own
        children = sum(1 for _ in element.iterchildren(etree.Element)) + excerpt.omitted_under(element)[ELEMENTS]
        inside = {element, *element.iter()}
        nodes = len(inside) + sum(gap.tally[NODES] for gap in excerpt.gaps if gap.parent in inside)
        return own, element.tag, element.items(), children == 1, nodes > RECORD_NODES

    return [traits(element) for element in excerpt.open]


def sign_excerpt(
    excerpt: Excerpt,
    source: SourceVersion,
    notes: Notes,
    lineage: Lineage,
    last: EditionState,
    numbered: NumberedBase,
    store: PageStore,
    token_of: Callable[[str], str],
) -> tuple[EditionState, dict[int, SourcePiece]]:
    """As `make_edition`, and may fail as late. Also gives the pieces that the new layout refers to and lacks."""
    memory, tree = last.memory, source.selections.tree
    assert memory.weight
    table, paths, old_weight = MarksTable(last.head.marks), PathIds(memory.paths, memory.last_path_id), memory.weight
    old_costs = costs_of(old_weight, last.head, last.trail_bytes)
    baseline = memory.baseline or old_costs
    allowance = Allowance(tree, sum(gap.tally[BYTES] for gap in excerpt.gaps))
    allowance.check_pages(last.trail_bytes + foreseen_bytes_of_trails(notes), old_weight.stored, baseline.pages)

    omitted = {element: excerpt.omitted_under(element)[ELEMENTS] for element in excerpt.open}
    marker = Marker(numbered.base, table, paths)
    writer = _Splicer(store, marker, notes, excerpt)
    layout = writer.write(outline(tree, notes, marker, omitted), lineage, lambda *_: None)
    removed = retire_content(store, writer.old_pages - layout.page_ids())

    unit_pages = [unit.link.id for unit in layout.units]
    depth = max((1 + len(list(each.iterancestors())) for each in excerpt.open if each is not None), default=0)
    indexes = revise_indexes_in_part(
        store, memory.indexes, source.indexed, paths, unit_pages, writer.added, removed, depth
    )
    if indexes is None:
        raise NotLocalError("an index may change beyond the excerpt")
    reindexed = {path: indexes.get(path) for path, _ in indexes.items() ^ memory.indexes.items()}
    change = TotalsChange(writer.added, removed, reindexed, may_amend=True)
    users = Ref(last.head.users_page, memory.users_root)
    rows, users = revise_totals(store, last.head.paths, users, paths, change, source.id, token_of)
    store.flush()

    top = layout.units[0].link.id
    seed = last.head.seed if top == last.head.content_page else os.urandom(SALT_BYTES)
    head = Head(tuple(map(str, table.marks)), top, users.id, seed, rows)
    came, went = store.weigh_changes()
    weight = old_weight.after(came, went)
    trail_bytes = last.trail_bytes + bytes_of_trails(writer.added) - bytes_of_trails(removed)
    allowance.check(costs_of(weight, head, trail_bytes), old_costs, baseline)
    check_parts(came, went, layout, excerpt.layout)
    live_paths = [KnownPath(row.id, paths.keys[row.id], row.id in paths.sole) for row in rows]
    memory = Memory(live_paths, paths.last_id, layout.units, layout.branches, users.digest, weight, baseline, indexes)
    return EditionState(head, memory, trail_bytes), writer.pieces


class _Splicer(ContentWriter):
    """An open element's children are only some of its own. It puts them among the rest, and regroups around them."""

    def __init__(self, store: PageStore, marker: Marker, notes: Notes, excerpt: Excerpt) -> None:
        super().__init__(store, marker, notes, excerpt.layout)
        self._excerpt = excerpt
        self.pieces = dict(excerpt.pieces)
        self.old_pages = excerpt.layout.page_ids()

    def _positions(self, units: Sequence[Unit], kept: Sequence[SignedUnit | None]) -> list[Position]:
        gaps = {gap.before: gap for gap in self._excerpt.gaps}
        known: list[Position | None] = []
        places = []
        for unit, old in zip(units, kept, strict=True):
            is_open = isinstance(unit, LargeUnit) and unit.holder in self._excerpt.open
            if isinstance(unit, LargeUnit) and is_open and (old is None or old.link.marks != unit.marking.marks):
                raise NotLocalError("an open element is not as it was signed")
            if unit.address.slot in (SELF, LARGE) and unit.holder is not None and (gap := gaps.get(unit.holder)):
                known += gap.first_position, gap.last_position
            places.append(len(known))
            known.append(old.link.position if old else None)
        positions = fill_positions(known)
        return [positions[place] for place in places]

    def _large(
        self, unit: LargeUnit, links: list[PageLink], salt: bytes, position: Position, trail: Callable[[], str]
    ) -> PageLink:
        if piece := self._excerpt.open.get(unit.holder):
            units = self._old.units
            old = [each.link for each in units if each.parent >= 0 and units[each.parent].link.id == piece.link.id]
            old_ids, new_ids = {link.id for link in old}, {link.id for link in links}
            changed = [link for link in (*old, *links) if (link.id in old_ids) != (link.id in new_ids)]
            links = self._regrown(piece.children, changed, is_top=True)
        return super()._large(unit, links, salt, position, trail)

    def _regrown(self, row: Sequence[SourcePiece], changed: list[PageLink], is_top: bool = False) -> list[PageLink]:
        """Neighbouring pages of one height, after some units beneath them have come or gone."""
        if row[0].unit:
            toggled = {piece.link.id: piece.link for piece in row}
            for link in changed:
                if toggled.pop(link.id, None) is None:
                    toggled[link.id] = link
            return sorted(toggled.values(), key=lambda link: link.position)
        starts = [piece.link.position for piece in row]
        homes = [max(bisect_right(starts, link.position) - 1, 0) for link in changed]
        # A group that falls under half full takes in the one beside it.
        affected = {home + step for home in homes for step in (-1, 0, 1)}
        links: list[PageLink] = []
        width_beneath = 0
        for is_affected, run in groupby(range(len(row)), affected.__contains__):
            indexes = list(run)
            groups = [row[index] for index in indexes]
            children = [child for group in groups for child in group.children]
            if is_affected:
                self._look_into(groups)
                own = [link for link, home in zip(changed, homes, strict=True) if indexes[0] <= home <= indexes[-1]]
                beneath = self._regrown(children, own)
                links += [self._group(group) for group in self._regroup(beneath)]
            else:
                beneath = [child.link for child in children]
                links += self._leave(groups)
            width_beneath += len(beneath)
        if is_top and width_beneath <= FANOUT:
            raise NotLocalError("an open element loses a level of groups")
        return links

    def _look_into(self, groups: Sequence[SourcePiece]) -> None:
        for group in groups:
            assert group.branch
            self.old_pages.add(group.link.id)
            self._old_branches[group.branch.children[0]] = group.branch
            self.pieces.update((child.link.id, child) for child in group.children)

    def _leave(self, pieces: Sequence[SourcePiece]) -> list[PageLink]:
        """Groups among them that lead to units of the excerpt go into the new layout, as they are."""
        for piece in pieces:
            if piece.unit is None and piece.branch and piece.link.id in self.old_pages:
                self._leave(piece.children)
                self._branches.append(piece.branch)
        return [piece.link for piece in pieces]
