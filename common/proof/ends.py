"""Proves that a reply holds the first or last few elements on some steps, which are the *matches*.

The structure says with which marks, and under which path node, a match or an element above one can stand. Those pairs
are the *ways*. A stub is a *gap* unless its signed marks show that it is on no way. The reply shows its nodes in their
signed order, so the invariant is simple: if k matches come before the first gap, they are the first k. The last k are
those after the last gap.

Matches that $USER rules add are not counted. They come whole with every reply, and can only push others out.
"""

from collections import defaultdict
from dataclasses import dataclass

from ..errors import IncompleteError
from .anchors import Few
from .demands import Demand, Demands
from .lifts import NODE_ALONE
from .marks import Marks
from .structure import PathNode
from .survey import Survey, lineage


@dataclass(frozen=True)
class End:
    """A `Few`, as it falls on one structure."""

    few: Few
    matches: frozenset[PathNode]
    ways: frozenset[tuple[PathNode | None, Marks]]
    parents: frozenset[PathNode | None]  # of the ways

    def is_gap(self, parent: PathNode | None, marks: Marks | None) -> bool:
        if parent not in self.parents:
            return False
        return marks is None or any((parent, member) in self.ways for member in marks.members)


def demand_few(few: Few, survey: Survey, demands: Demands) -> End:
    """Adds to `demands`. Each match that is shown must be as the anchor takes it, so none has to be picked out."""
    matches = survey.elements(survey.top, few.steps, exact=True)
    for match in matches:
        demands.keep_live(match)
        if few.whole:
            demands.whole_if_shown.add(match)
        if few.siblings and match.parent and match.parent is not survey.top:
            demands.add(Demand(match.parent), NODE_ALONE)  # with every parent there, gaps matter only inside them
    on_ways = matches if few.siblings else [path for match in matches for path in lineage(match)]
    ways = frozenset((path.parent, path.marks) for path in on_ways)
    return End(few, frozenset(matches), ways, frozenset(parent for parent, _ in ways))


@dataclass
class _Row:
    """The matches of the document, or of one parent."""

    has_gap: bool = False
    before_gaps: int = 0
    after_gaps: int = 0


class EndWatch:
    """Is told of nodes and stubs in document order."""

    def __init__(self, end: End) -> None:
        self.end = end
        # No element lies inside another of its own path node, so each path node has one open row at a time.
        self._open: defaultdict[PathNode | None, _Row] = defaultdict(_Row)
        self._with_gaps: list[_Row] = []

    def pass_node(self, path: PathNode) -> None:
        if path in self.end.matches:
            row = self._row(path.parent)
            row.before_gaps += not row.has_gap
            row.after_gaps += 1
        self._open.pop(path, None)

    def pass_stub(self, parent: PathNode | None, marks: Marks | None) -> None:
        if self.end.is_gap(parent, marks):
            row = self._row(parent)
            if not row.has_gap:
                self._with_gaps.append(row)
            row.has_gap, row.after_gaps = True, 0

    def check(self) -> None:
        few = self.end.few
        for row in self._with_gaps:
            if (shown := row.before_gaps if few.take == "first" else row.after_gaps) < few.count:
                raise IncompleteError(
                    f"the reply proves {shown} of the {few.take} {few.count} elements, and withholds a place for more"
                )

    def _row(self, parent: PathNode | None) -> _Row:
        return self._open[parent if self.end.few.siblings else None]
