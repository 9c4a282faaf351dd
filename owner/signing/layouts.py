"""Puts a layout together from its pages, and with that folds the journal of an edition's memory."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec

from ...common.pages.packing import Packed, pack, unpack
from .content import Layout, SignedBranch, SignedUnit
from .document import Memory
from .notes import SELF
from .outline import LARGE, Address


class CountedUnit(NamedTuple):
    unit: SignedUnit
    nodes: int  # as an `Address` counts them, and not those of the units beneath it


class MemoryChange(Packed):
    """An entry in the journal: the memory of an excerpt with this many nodes. Pages that it does not list stand."""

    excerpt: Memory
    nodes: int


def lay_out(top: int, units: Mapping[int, CountedUnit], branches: Mapping[int, SignedBranch]) -> Layout:
    """The layout of what the page `top` leads to, with parents and addresses afresh. A page not given is left out."""
    layout = Layout([], [])
    passed = 0

    def visit(page: int, parent: int, last_large: int) -> int:
        """`last_large` is the node of the large element that began or ended last, whose leaves these may be."""
        nonlocal passed
        own = None
        if counted := units.get(page):
            slot = counted.unit.address.slot
            node = -1 if parent < 0 else passed if slot in (SELF, LARGE) else last_large
            layout.units.append(counted.unit._replace(parent=parent, address=Address(node, slot)))
            passed += counted.nodes
            if slot == LARGE:
                parent, own, last_large = len(layout.units) - 1, node, node
        if branch := branches.get(page):
            for child in branch.children:
                last_large = visit(child, parent, last_large)
            layout.branches.append(branch)
        return last_large if own is None else own

    visit(top, -1, -1)
    return layout


def fold_memory(journal: Sequence[bytes]) -> bytes:
    whole, *changes = journal
    if not changes:
        return whole
    memory = unpack(whole, Memory)
    # The size of the last record is not known. It is not needed either: a write after it has it in its excerpt.
    units = dict(_counted(memory.units, 0))
    branches = {branch.link.id: branch for branch in memory.branches}
    for entry in changes:
        change = unpack(entry, MemoryChange)
        memory = change.excerpt
        units.update(_counted(memory.units, change.nodes))
        branches.update((branch.link.id, branch) for branch in memory.branches)
    layout = lay_out(memory.units[0].link.id, units, branches)
    return pack(msgspec.structs.replace(memory, units=layout.units, branches=layout.branches))


def _counted(units: Sequence[SignedUnit], nodes: int) -> Iterator[tuple[int, CountedUnit]]:
    end = nodes
    for unit in reversed(units):
        start = unit.address.node if unit.parent >= 0 and unit.address.slot in (SELF, LARGE) else end
        yield unit.link.id, CountedUnit(unit, max(end - start, 0))
        end = start
