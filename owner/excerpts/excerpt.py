"""Makes a document of some chosen pieces, and translates what happens in it into the terms of the whole."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from lxml import etree

from ...common.pages.page import Position
from ...common.xml.reading import parse_own
from ..policy.nodes import Node, Paths, ancestors_of, parent_of, sibling_kind
from ..signing.content import SignedBranch
from ..signing.layouts import CountedUnit, lay_out
from ..signing.notes import SELF, Holder
from ..signing.outline import LARGE
from ..store.differences import Splice, splice_between
from ..store.lineage import Lineage, indexed_nodes
from ..updates.levels import Levels
from . import NotLocalError
from .choosing import is_open
from .pieces import BYTES, NODES, Offsets, Siblings, SourcePiece, Tally, total


@dataclass(frozen=True)
class Gap:
    """Children of an open element that the excerpt leaves out. No write touches the node that they stand before."""

    parent: Holder
    before: etree._Element
    tally: Tally
    first_position: Position
    last_position: Position


class Excerpt:
    """`tree` is for the write to edit. All else describes the excerpt as it was cut."""

    def __init__(self, top: SourcePiece, chosen: Collection[SourcePiece]) -> None:
        assembler = _Assembler(chosen)
        assembler.visit(top, is_whole=False)
        text = b"".join(assembler.texts)
        self.tree = parse_own(text)
        self.layout = lay_out(top.link.id, assembler.units, assembler.branches)
        self._root, self._old = self.tree.getroot(), Offsets(self.tree, text)
        nodes = self._old.nodes
        self.open: dict[Holder, SourcePiece] = {
            None if at < 0 else nodes[at]: piece for at, piece in assembler.open.items()
        }
        self.gaps = [
            Gap(
                nodes[at].getparent(),
                nodes[at],
                total(piece.tally for piece in pieces),
                pieces[0].link.position,
                pieces[-1].last_position,
            )
            for at, pieces in assembler.omitted.items()
        ]
        self.pieces = assembler.met
        """By their pages' ids: those in the excerpt, and the outermost of those that are not."""

    @property
    def open_names(self) -> frozenset[str]:
        return frozenset(etree.QName(element).localname for element in self.open if element is not None)

    def omitted_under(self, element: Holder) -> Tally:
        return total(gap.tally for gap in self.gaps if gap.parent is element)

    def levels(self, tree: etree._ElementTree) -> Levels:
        self.check_frame(tree)
        return _WholeLevels(tree, self)

    def check_frame(self, tree: etree._ElementTree) -> None:
        """Each open element and each gap must still be where it was."""
        present = set(indexed_nodes(tree)) | {None}
        has_moved = any(gap.before not in present or gap.before.getparent() is not gap.parent for gap in self.gaps)
        if has_moved or tree.getroot() is not self._root or not present.issuperset(self.open):
            raise NotLocalError("the write has moved what holds the excerpt in place")

    def splices(self, new: Offsets) -> list[Splice]:
        """What turns the whole document's text into the new one, given the excerpt's."""
        old_parts, new_parts = (
            [offsets.text[start:end] for start, end in pairwise([0, *self._gap_offsets(offsets), len(offsets.text)])]
            for offsets in (self._old, new)
        )
        splices, start = [], 0
        for old, written, omitted in zip(old_parts, new_parts, [*self._sizes(BYTES), 0], strict=True):
            if old != written:
                splices.append(splice_between(old, written, start))
            start += len(old) + omitted
        return splices

    def whole_lineage(self, lineage: Lineage, new: Offsets) -> Lineage:
        """From the excerpt's own."""
        omitted = list(accumulate(self._sizes(NODES), initial=0))
        old_gaps, new_gaps = self._gap_indexes(self._old), self._gap_indexes(new)

        def in_whole(index: int, gaps: Sequence[int]) -> int:
            return index + omitted[bisect_right(gaps, index)]

        stretches: list[tuple[int, int | None]] = []
        for index in range(len(new.nodes)):
            start, old = in_whole(index, new_gaps), lineage.old_index(index)
            if old is not None:
                # A gap goes with the node that it stands before.
                gap = omitted[bisect_right(new_gaps, index)] - omitted[bisect_left(new_gaps, index)]
                start, old = start - gap, in_whole(old, old_gaps) - gap
            if not stretches or Lineage((stretches[-1],), ()).old_index(start) != old:
                stretches.append((start, old))
        return Lineage(tuple(stretches), tuple((in_whole(index, new_gaps), slot) for index, slot in lineage.touched))

    def _sizes(self, measure: str) -> list[int]:
        return [gap.tally[measure] for gap in self.gaps]

    def _gap_indexes(self, offsets: Offsets) -> list[int]:
        following = {gap.before for gap in self.gaps}
        return [index for index, node in enumerate(offsets.nodes) if node in following]

    def _gap_offsets(self, offsets: Offsets) -> list[int]:
        return [offsets.starts[index] for index in self._gap_indexes(offsets)]


class _Assembler:
    """An open element's last child is always chosen, so every gap comes before some node."""

    def __init__(self, chosen: Collection[SourcePiece]) -> None:
        self._chosen, self._passed = chosen, 0
        self.texts: list[bytes] = []
        self.met: dict[int, SourcePiece] = {}
        self.units: dict[int, CountedUnit] = {}
        self.branches: dict[int, SignedBranch] = {}
        # Both by the index of a node in the excerpt.
        self.open: dict[int, SourcePiece] = {}
        self.omitted: dict[int, list[SourcePiece]] = {}

    def visit(self, piece: SourcePiece, is_whole: bool) -> None:
        self.met[piece.link.id] = piece
        if not (is_whole or piece in self._chosen):
            self.omitted.setdefault(self._passed, []).append(piece)
            return
        if piece.unit:
            is_top = piece.unit.parent < 0
            if is_open(piece):
                self.open[-1 if is_top else self._passed] = piece
            nodes = piece.tally[NODES] if piece.slot == SELF else int(piece.slot == LARGE and not is_top)
            self.units[piece.link.id] = CountedUnit(piece.unit, nodes)
            self._passed += nodes
            is_whole = not is_open(piece)
        if piece.branch:
            self.branches[piece.link.id] = piece.branch
        self.texts.append(piece.head)
        for child in piece.children:
            self.visit(child, is_whole)
        self.texts.append(piece.foot)


class _WholeLevels(Levels):
    """A node stands further on in its level by all that the gaps before it have on that level."""

    def __init__(self, tree: etree._ElementTree, excerpt: Excerpt) -> None:
        super().__init__(tree)
        self._excerpt, self._own = excerpt, Levels(tree)
        gaps = {gap.before: gap.tally for gap in excerpt.gaps}
        self._omitted: Tally = Counter()
        self._omitted_before: dict[Holder, Tally] = {None: self._omitted}
        for node in indexed_nodes(tree):
            if node in gaps:
                self._omitted = total([self._omitted, gaps[node]])
            self._omitted_before[node] = self._omitted

    def of(self, tree: etree._ElementTree) -> Levels:
        return self._excerpt.levels(tree)

    def paths(self) -> Paths:
        return _WholePaths(self.tree, self._excerpt.gaps)

    def positions_under(self, parent: etree._Element | None) -> dict[Node, int]:
        level = _level_beneath(parent, 1)
        return {
            child: position + self._omitted_before[_holder(child)][level]
            for child, position in self._own.positions_under(parent).items()
        }

    def width(self, level: int) -> int:
        return self._own.width(level) + self._omitted[level]

    def ahead(self, element: etree._Element | None, generations: int) -> int:
        omitted = self._omitted_before[element][_level_beneath(element, generations)]
        return self._own.ahead(element, generations) + omitted


class _WholePaths(Paths):
    def __init__(self, tree: etree._ElementTree, gaps: Sequence[Gap]) -> None:
        super().__init__(tree)
        self._gaps = gaps
        self._order: dict[Holder, int] = {node: index for index, node in enumerate(indexed_nodes(tree))}

    def _place(self, node: Node) -> tuple[int, int]:
        place, alike = super()._place(node)
        for gap in self._gaps:
            if gap.parent is parent_of(node):
                omitted = gap.tally[Siblings(sibling_kind(node))]
                alike += omitted
                place += omitted if self._order[gap.before] <= self._order[_holder(node)] else 0
        return place, alike


def _holder(node: Node) -> Holder:
    return node[0] if isinstance(node, tuple) else node


def _level_beneath(element: Holder, generations: int) -> int:
    return generations + (-1 if element is None else sum(1 for _ in ancestors_of(element)))
