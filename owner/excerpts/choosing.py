"""Chooses the pieces that a write needs in its excerpt.

Targets are looked up as a publisher would look them up, among the path nodes that the writer may see. A writer
can tell whether its write was quick, so a right guess at a hidden value must find no more than a wrong one.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice, takewhile

from ...common.pages import maps
from ...common.pages.head import DOCUMENT_PATH, Head, PathRow
from ...common.pages.page import PageReader, Position
from ...common.pages.payloads import TrailPosting
from ...common.proof.access import Viewer
from ...common.proof.digests import hashed_name, value_key
from ...common.proof.marks import ATTRIBUTE, Marks, Sight
from ..policy import locality
from ..signing.outline import LARGE
from . import NotLocalError
from .pieces import NODES, Selected, Siblings, SourcePiece
from .targets import Keyed, Named

_MOST_TARGETS = 200
_MOST_PIECES = 20_000


def is_open(piece: SourcePiece) -> bool:
    """Whether this is the document node, or an element that is too large to be in an excerpt whole."""
    if piece.unit is None or piece.slot != LARGE:
        return False
    return piece.unit.parent < 0 or piece.tally[NODES] > locality.WHOLE_NODES


def trails_under(read: PageReader, head: Head, key: str) -> list[TrailPosting]:
    return [TrailPosting(*posting) for posting in maps.prove(read, head.users_page, key)[1] or ()]


class PieceChooser:
    """Gathers units, each with the pieces on the way to it. One that is not open stands for its whole subtree."""

    def __init__(self, top: SourcePiece, head: Head, read: PageReader, viewer: Viewer) -> None:
        self._top, self._head, self._read, self._viewer = top, head, read, viewer
        self._chosen: set[SourcePiece] = set()
        self._open: list[SourcePiece] = []
        self._on_trails: dict[SourcePiece, int] = {}  # open units, with their depths
        self._targets = 0

    def add_trails(self, user_key: str) -> None:
        """All of the writer's, since they give it the names of open elements, and it may write where they end."""
        for posting in trails_under(self._read, self._head, user_key):
            self._add_target(posting.position, only_appends=False)
            self._on_trails.update((unit, depth) for depth, unit in enumerate(self._open_to(posting.position)))

    def add_place(self, place: Keyed | Named) -> None:
        if isinstance(place, Named):
            self._add_target(self._follow(place).link.position, only_appends=True)
            return
        for position in self._look_up(place):
            self._add_target(position, place.only_appends)

    def finish(self) -> set[SourcePiece]:
        """Gives each open element its attributes, its first text, its last child, and its witnesses.

        A *witness* is a child in which a rule selects something, and which the write cannot touch. With one for each
        rule, an open element has the marks that it has in the whole document, at every step of the write.
        """
        if not self._targets:
            raise NotLocalError("nothing is selected")
        for element in self._open:  # which grows meanwhile
            leaves = takewhile(lambda unit: not unit.is_node, element.units_after(element.link.position))
            for unit in (*leaves, *self._node_before(element, element.last_position + 1)):
                self._add(unit.link.position)
            witnesses = [
                unit
                for key in element.tally
                if isinstance(key, Selected)
                for unit in islice((each for each in element.units_with(key) if each not in self._chosen), 1)
            ]
            for unit in witnesses:
                self._add(unit.link.position)
            if len(self._chosen) > _MOST_PIECES:
                raise NotLocalError("the excerpt would be too large")
        return self._chosen

    def _look_up(self, place: Keyed) -> Iterator[Position]:
        name, key = hashed_name(place.attribute), value_key(place.value)
        for row in self._head.paths:
            if (row.kind, row.name) == (ATTRIBUTE, name) and self._may_test(row):
                yield from filter(self._is_in_view, maps.prove(self._read, row.values_page, key)[1] or ())

    def _may_test(self, attribute: PathRow) -> bool:
        """Whether the writer reads or may search these attributes, and may see all the elements above them.

        What a `$USER` rule shows is in the excerpt already, but for the other children of the open elements it names.
        """
        marks, line = self._marks(attribute.marks), [attribute]
        while line[-1].parent != DOCUMENT_PATH:
            line.append(self._rows[line[-1].parent])
        named = {(depth, unit.link.marks) for unit, depth in self._on_trails.items()}
        return (marks.searchable or self._viewer.sight(marks) == Sight.READ) and all(
            self._viewer.sight(self._marks(row.marks)) or (depth, row.marks) in named
            for depth, row in enumerate(reversed(line[1:]), 1)
        )

    def _is_in_view(self, position: Position) -> bool:
        """An open element on the writer's trail can share its path node with others, which are hidden."""
        _document, *above = self._open_to(position)
        return all(unit in self._on_trails or self._viewer.sight(self._marks(unit.link.marks)) for unit in above)

    def _open_to(self, position: Position) -> list[SourcePiece]:
        return list(filter(is_open, self._top.line_to(position)))

    @cached_property
    def _rows(self) -> dict[int, PathRow]:
        return {row.id: row for row in self._head.paths}

    def _follow(self, place: Named) -> SourcePiece:
        piece = self._top
        for name in place.names:
            found = list(islice(piece.units_with(Siblings(name)), 2))
            if len(found) != 1 or (
                self._viewer.denies(self._marks(found[0].link.marks)) and found[0] not in self._chosen
            ):
                raise NotLocalError("a name does not lead to one element that the writer sees")
            if not is_open(piece := found[0]):
                break
        return piece

    def _add_target(self, position: Position, only_appends: bool) -> None:
        self._targets += 1
        if self._targets > _MOST_TARGETS:
            raise NotLocalError("there are too many targets")
        *above, unit = self._add(position)
        if unit.is_node and not is_open(unit):
            # A write beside it, or its removal, changes the text that ends the node before.
            for neighbour in self._node_before(above[-1], unit.link.position):
                self._add(neighbour.link.position)
        elif not only_appends:
            raise NotLocalError("a target is too large")

    def _add(self, position: Position) -> list[SourcePiece]:
        """Gives the units on the way, as far as the first that is not open."""
        units: list[SourcePiece] = []
        for piece in self._top.line_to(position):
            if piece not in self._chosen:
                self._chosen.add(piece)
                self._open += [piece] * is_open(piece)
                if units and piece.slot == LARGE:
                    self._add_tail(units[-1], piece)
            units += [piece] * (piece.unit is not None)
            if piece.unit and not is_open(piece):
                break
        return units

    def _add_tail(self, parent: SourcePiece, large: SourcePiece) -> None:
        following = next(parent.units_after(large.link.position), None)
        if following and following.slot == "tail":
            self._chosen.update(parent.line_to(following.link.position))

    def _node_before(self, parent: SourcePiece, position: Position) -> list[SourcePiece]:
        return list(islice((unit for unit in parent.units_before(position) if unit.is_node), 1))

    def _marks(self, index: int) -> Marks:
        return Marks(self._head.marks[index])
