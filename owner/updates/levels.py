"""Where a node stands among all the nodes of its level, found without listing the level."""

from collections import Counter
from functools import lru_cache
from itertools import accumulate

from lxml import etree

from ..policy.nodes import Node, Paths, children_of, parent_of

# Counting one element's earlier siblings takes a pass in libxml2. A table for all of them costs a few such passes.
_COUNTS_BEFORE_TABLE = 3


class Levels:
    """One state of a tree. The root is on level 0, attributes come before content, and positions count from 0."""

    def __init__(self, tree: etree._ElementTree) -> None:
        self.tree = tree
        self._children: dict[etree._Element | None, dict[Node, int]] = {}
        self._ahead: dict[tuple[etree._Element, int], int] = {}
        self._tables: dict[tuple[etree._Element, int], dict[etree._Element, int]] = {}
        self._asked: Counter[tuple[etree._Element, int]] = Counter()

    def of(self, tree: etree._ElementTree) -> "Levels":
        """For a later state of the same document."""
        return Levels(tree)

    def paths(self) -> Paths:
        return Paths(self.tree)

    def position(self, node: Node) -> int:
        return self.positions_under(parent_of(node))[node]

    def positions_under(self, parent: etree._Element | None) -> dict[Node, int]:
        if parent not in self._children:
            numbered = enumerate(children_of(parent, self.tree), self.ahead(parent, 1))
            self._children[parent] = {child: position for position, child in numbered}
        return self._children[parent]

    def width(self, level: int) -> int:
        return _count(self.tree.getroot(), "self", level) if level else len(children_of(None, self.tree))

    def ahead(self, element: etree._Element | None, generations: int) -> int:
        """The position at which an element's descendants start, that many levels further down."""
        line = []
        while element is not None and (element, generations) not in self._ahead:
            line.append((element, generations))
            element, generations = element.getparent(), generations + 1
        total = 0 if element is None else self._ahead[element, generations]
        for key in reversed(line):
            total = self._ahead[key] = total + self._under_earlier_siblings(*key)
        return total

    def _under_earlier_siblings(self, element: etree._Element, generations: int) -> int:
        parent = element.getparent()
        if parent is None or element.getprevious() is None:
            return 0
        key = (parent, generations)
        self._asked[key] += 1
        if self._asked[key] <= _COUNTS_BEFORE_TABLE:
            return _count(element, "preceding-sibling", generations)
        if key not in self._tables:
            siblings = list(parent.iterchildren(etree.Element))
            counts = (_count(sibling, "self", generations) for sibling in siblings)
            self._tables[key] = dict(zip(siblings, accumulate(counts, initial=0), strict=False))
        return self._tables[key][element]


def _count(element: etree._Element, axis: str, generations: int) -> int:
    return int(_counter(axis, generations)(element))


@lru_cache(maxsize=64)
def _counter(axis: str, generations: int) -> etree.XPath:
    parents = f"{axis}::*" + "/*" * (generations - 1)
    return etree.XPath(f"count({parents}/node()) + count({parents}/@*)")
