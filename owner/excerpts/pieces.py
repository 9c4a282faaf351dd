"""A published version in memory, as a tree with one *piece* for each page of its content.

A piece has its part of the source text, and a *tally* of what lies beneath it. So an excerpt can be cut, and can say
what it leaves out, in as many steps as the tree is high. Pieces never change: a write makes new ones, as it does pages.
"""

import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lxml import etree

from ...common.pages.page import Position
from ..policy.model import XML_SPACE, Rule
from ..policy.nodes import is_element
from ..policy.selection import Selections
from ..policy.variables import Values
from ..signing.content import Layout, PageLink, SignedBranch, SignedUnit
from ..signing.notes import SELF
from ..signing.outline import LARGE
from ..store.lineage import indexed_nodes
from . import NotLocalError

# A tally counts BYTES, NODES as a lineage does, the XPath nodes on each level by its number, `Siblings` and `Selected`.
Tally = Counter[Hashable]
BYTES, NODES = "bytes", "nodes"


class Siblings(NamedTuple):
    """Counts nodes of one `sibling_kind` among a large element's children, and nothing deeper."""

    kind: object


class Selected(NamedTuple):
    """Counts the nodes that a rule selects, for any user."""

    rule: str
    values: Values


ELEMENTS, TEXTS, PROSE = Siblings("#element"), Siblings(None), Siblings("#text that is not blank")

_NOTHING: Tally = Counter()
_NODE_START = re.compile(rb"<!--.*?-->|<\?.*?\?>|<(?!/)", re.DOTALL)


@dataclass(eq=False, slots=True)
class SourcePiece:
    """A large element's attributes and texts have pages, and so pieces, but their text and tally are the element's."""

    link: PageLink
    unit: SignedUnit | None  # a group has none
    branch: SignedBranch | None  # a record has none
    children: Sequence["SourcePiece"]
    tally: Tally
    head: bytes = b""  # the text before its children's, which is all of a record's
    foot: bytes = b""
    height: int = 0

    @property
    def slot(self) -> str | None:
        return self.unit.address.slot if self.unit else None

    @property
    def is_node(self) -> bool:
        return self.slot in (SELF, LARGE)

    @property
    def last_position(self) -> Position:
        return self.children[-1].last_position if self.children else self.link.position

    def line_to(self, position: Position) -> Iterator["SourcePiece"]:
        """From here down to the unit with this position."""
        piece = self
        yield piece
        while piece.unit is None or piece.link.position != position:
            yield (piece := piece.children[bisect_right(piece.children, position, key=_position) - 1])

    def units_after(self, position: Position) -> Iterator["SourcePiece"]:
        """Of a large element's children, in order."""
        for child in self.children[max(bisect_right(self.children, position, key=_position) - 1, 0) :]:
            if child.unit is None:
                yield from child.units_after(position)
            elif child.link.position > position:
                yield child

    def units_before(self, position: Position) -> Iterator["SourcePiece"]:
        """Of a large element's children, nearest first."""
        for child in reversed(self.children[: bisect_left(self.children, position, key=_position)]):
            yield from [child] if child.unit else child.units_before(position)

    def units_with(self, key: Hashable) -> Iterator["SourcePiece"]:
        """Those of a large element's children whose tallies have this."""
        for child in self.children:
            if child.tally[key]:
                yield from [child] if child.unit else child.units_with(key)


def _position(piece: SourcePiece) -> Position:
    return piece.link.position


class Offsets:
    """Where the nodes of a tree are in its text."""

    def __init__(self, tree: etree._ElementTree, text: bytes) -> None:
        self.text, self.nodes = text, list(indexed_nodes(tree))
        self.starts = [found.start() for found in _NODE_START.finditer(text)]
        if len(self.starts) != len(self.nodes) or b"<![CDATA[" in text:
            raise NotLocalError("the text is not as lxml writes a parsed tree")


def cut_into_pieces(
    layout: Layout,
    offsets: Offsets,
    rules: Iterable[Rule],
    selections: Selections,
    outside: Mapping[int, SourcePiece] | None = None,
) -> SourcePiece:
    """Gives the top one. For an excerpt's layout, `outside` has the pieces of the pages that it refers to and lacks."""
    tallier, text, units = _Tallier(rules, selections), offsets.text, layout.units
    nodes_under: defaultdict[int, list[int]] = defaultdict(list)
    for index, unit in enumerate(units):
        if unit.address.slot in (SELF, LARGE):
            nodes_under[unit.parent].append(index)

    pieces = {unit.link.id: SourcePiece(unit.link, unit, None, (), _NOTHING) for unit in units}
    pending = [(0, 0, len(text))]  # a large unit, the level of its children, and where the last of them ends
    for parent, level, limit in pending:
        starts = [offsets.starts[units[index].address.node] for index in nodes_under[parent]]
        for index, start, end in zip(nodes_under[parent], starts, [*starts[1:], limit], strict=True):
            piece, node = pieces[units[index].link.id], offsets.nodes[units[index].address.node]
            if piece.slot == LARGE:
                end_tag = text.rindex(b"</", start, end)  # only text follows it
                piece.head = text[start : offsets.starts[units[index].address.node + 1]]
                piece.foot = text[end_tag:end]
                pending.append((index, level + 1, end_tag))
            else:
                piece.head = text[start:end]
            piece.tally = tallier.of(node, level, len(piece.head) + len(piece.foot), deep=piece.slot == SELF)

    for branch in layout.branches:  # each comes after those beneath it
        piece = pieces.setdefault(branch.link.id, SourcePiece(branch.link, None, None, (), _NOTHING))
        children = [pieces.get(child) or (outside or {})[child] for child in branch.children]
        tally = total(child.tally for child in children)
        if piece.unit:
            tally = Counter({key: count for key, count in tally.items() if not isinstance(key, Siblings)})
            tally.update(piece.tally)
        piece.branch, piece.children, piece.tally = branch, children, tally
        piece.height = 1 + max(child.height for child in children)
    return pieces[units[0].link.id]


def total(tallies: Iterable[Tally]) -> Tally:
    summed: dict[Hashable, int] = {}
    for tally in tallies:
        for key, count in tally.items():
            summed[key] = summed.get(key, 0) + count
    return Counter(summed)


class _Tallier:
    """Records that count alike share one tally."""

    def __init__(self, rules: Iterable[Rule], selections: Selections) -> None:
        self._tallies: dict[Hashable, Tally] = {}
        self._selecting: defaultdict[object, list[Selected]] = defaultdict(list)
        for rule in rules:
            key = Selected(rule.id, rule.values)
            for node in [node for _, node in selections.by_user(rule)] if rule.lists_users else selections.of(rule):
                self._selecting[node[0] if isinstance(node, tuple) else node].append(key)

    def of(self, top: etree._Element, level: int, size: int, deep: bool) -> Tally:
        """A node with its attributes, its first text and the text after it. With `deep`, its whole subtree."""
        widths, nodes, selected, row = [0], 0, [], [top]
        while row:
            widths[-1] += len(row)
            widths.append(0)
            nodes += len(row)
            for node in row:
                widths[-2] += bool(node.tail)
                if is_element(node):
                    widths[-1] += len(node.keys()) + bool(node.text)
                if node in self._selecting:
                    selected += self._selecting[node]
            row = [child for node in row if deep and len(node) for child in node]
        tail = top.tail or ""
        siblings = (Siblings(top.tag), is_element(top), bool(tail), bool(tail.strip(XML_SPACE)))
        shape = (level, size, nodes, siblings, tuple(widths), tuple(selected))
        if shape not in self._tallies:
            tally = self._tallies[shape] = Counter([siblings[0], *selected])
            tally.update(dict(zip((ELEMENTS, TEXTS, PROSE), map(int, siblings[1:]), strict=True)))
            tally.update({BYTES: size, NODES: nodes})
            tally.update(dict(enumerate(widths, level)))
        return self._tallies[shape]
