"""Makes the pages of a document's content, reusing each page of the last version that is still right."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from ...common.pages.items import HashesByItem, MarksTable, StartTag, TextItem, record_digest
from ...common.pages.packing import WideInteger, pack
from ...common.pages.page import Branch, PathBits, Position, Record, branch_hashes, path_bit
from ...common.proof.digests import SALT_BYTES, element_label, identity
from ...common.xml.escape import escape_text
from ..store.lineage import Lineage
from ..store.pages import PageStore
from .alignment import align, fill_positions, follow
from .indexes import Ledger, Totals, UserTrail
from .notes import SELF, Notes
from .outline import Address, LargeUnit, RecordUnit, Unit
from .records import RecordBuilder

FANOUT = 8


class PageLink(NamedTuple):
    """A page as its parent knows it."""

    id: int
    digest: bytes
    marks: int
    position: Position
    paths: PathBits


class SignedUnit(NamedTuple):
    """A large element or a record as it was signed, so that the next signing can tell whether its page still holds."""

    fingerprint: bytes
    parent: int
    address: Address
    salt: bytes  # of a large element's label
    link: PageLink


class SignedBranch(NamedTuple):
    """A branch page as it was signed. It still holds if it would have the same children and inputs."""

    children: tuple[int, ...]
    own_inputs: bytes  # a large element's marks, salt and ledger, packed. A group has none
    link: PageLink


class Layout(NamedTuple):
    """What one signing leaves for the next. The first unit is the document node, whose link leads to everything."""

    units: list[SignedUnit]
    branches: list[SignedBranch]

    def page_ids(self) -> set[int]:
        return {unit.link.id for unit in self.units} | {branch.link.id for branch in self.branches}


def _trail_step(salt: bytes, tag: StartTag | None) -> str:
    return f":{identity(element_label(salt, tag.name, tag.namespace, tag.default_namespace))}" if tag else ""


def _fresh_salts() -> Iterator[bytes]:
    while True:
        pool = os.urandom(256 * SALT_BYTES)  # a system call for each would be a twentieth of signing
        yield from (pool[start : start + SALT_BYTES] for start in range(0, len(pool), SALT_BYTES))


class ContentWriter:
    def __init__(self, store: PageStore, table: MarksTable, notes: Notes, old: Layout) -> None:
        self._store, self._table, self._notes, self._old = store, table, notes, old
        self._old_branches = {branch.children[0]: branch for branch in old.branches}
        self._branches: list[SignedBranch] = []
        self._bits: dict[tuple[int, ...], int] = {}
        self._fresh = _fresh_salts()
        self.added = Totals()

    def write(self, units: Sequence[Unit], lineage: Lineage | None, advance: Callable[[int, int], None]) -> Layout:
        kept = self._kept(units, lineage)
        positions = self._positions(units, kept)
        links: list[Any] = [None] * len(units)
        salts = [b""] * len(units)
        steps: dict[int, str] = {}  # for each large unit, its part of the trails through it

        def trail_to(index: int) -> str:
            """SignedBranch only where it is needed: all the trails of a deep document would take depth squared."""
            line = []
            while index >= 0:
                line.append(steps[index])
                index = units[index].parent
            return "".join(reversed(line))

        children: dict[int, list[int]] = {-1: []}
        for index, (unit, old) in enumerate(zip(units, kept, strict=True)):
            children[unit.parent].append(index)
            if isinstance(unit, LargeUnit):
                # A label keeps its salt while it stands, so that the trails through it hold.
                salts[index] = salt = old.salt if old else next(self._fresh)
                steps[index] = _trail_step(salt, unit.start_tag)
                children[index] = []
            elif old:
                links[index] = old.link
            else:
                parent = units[unit.parent]
                assert isinstance(parent, LargeUnit)
                links[index] = self._record(unit, parent, positions[index], partial(trail_to, unit.parent))
                if not index % 1024:
                    advance(index, len(units))
        for index in reversed(steps):
            if isinstance(unit := units[index], LargeUnit):
                below = [links[child] for child in children[index]]
                links[index] = self._large(unit, below, salts[index], positions[index], partial(trail_to, index))
        rows = [
            SignedUnit(unit.fingerprint, unit.parent, unit.address, salt, link)
            for unit, salt, link in zip(units, salts, links, strict=True)
        ]
        return Layout(rows, self._branches)

    def _positions(self, units: Sequence[Unit], kept: Sequence[SignedUnit | None]) -> list[Position]:
        return fill_positions([old.link.position if old else None for old in kept])

    def _kept(self, units: Sequence[Unit], lineage: Lineage | None) -> list[SignedUnit | None]:
        """The old unit that each new one carries on, if its parent is carried on too."""
        old = self._old.units
        if lineage:
            matches = follow([unit.address for unit in old], units, lineage)
        else:
            matches = align([unit.fingerprint for unit in old], [unit.fingerprint for unit in units])
        for index, (unit, match) in enumerate(zip(units, matches, strict=True)):
            if (
                index
                and match is not None
                and (old[match].fingerprint, old[match].parent) != (unit.fingerprint, matches[unit.parent])
            ):
                matches[index] = None
        return [None if match is None else old[match] for match in matches]

    def _record(self, unit: RecordUnit, parent: LargeUnit, position: Position, trail: Callable[[], str]) -> PageLink:
        builder = RecordBuilder(self._notes, self._table, unit.simple)
        slot = unit.address.slot
        if slot == SELF:
            builder.add_nodes(builder.items, [unit.holder], parent.marking, parent.scope)
        elif slot[0] == "@":
            builder.add_attribute(builder.items, unit.holder, slot[1:], unit.value, parent.marking)
        else:
            builder.add_leaf(
                builder.items, TextItem, escape_text(unit.value), parent.marking.leaf(unit.notes), unit.holder, slot
            )
        item, seed = builder.finish(), next(self._fresh)
        hashes: HashesByItem = {}
        digest = record_digest(item, seed, self._table, hashes)
        ledger = Ledger(position, tuple(builder.paths), builder.values, builder.trails(item, hashes, trail))
        self.added.enter(ledger)
        if ledger.paths not in self._bits:
            self._bits[ledger.paths] = WideInteger(sum({path_bit(path) for path in ledger.paths}))
        page_id = self._store.add(Record((), seed, item), b"", pack(ledger))
        return PageLink(page_id, digest, item.marks, position, self._bits[ledger.paths])

    def _large(
        self, unit: LargeUnit, links: list[PageLink], salt: bytes, position: Position, trail: Callable[[], str]
    ) -> PageLink:
        while len(links) > FANOUT:
            links = [self._group(group) for group in self._regroup(links)]
        user_notes = [note for note in self._notes.users.get(unit.holder, ()) if note.slot == SELF]
        trails = [UserTrail(note.rule, note.user, note.trail_start + trail()) for note in user_notes]
        if unit.holder is None:
            ledger = Ledger(position, (), (), trails)
        else:
            ledger = Ledger(
                position, (unit.marking.path,), [str(unit.holder.tag) if unit.marking.nameless else None], trails
            )
        return self._branch(links, unit.marking.marks, salt, unit.start_tag, ledger)

    def _group(self, links: Sequence[PageLink]) -> PageLink:
        return self._branch(links, self._table.union([link.marks for link in links]), b"", None, None)

    def _branch(
        self, links: Sequence[PageLink], marks: int, salt: bytes, start_tag: StartTag | None, ledger: Ledger | None
    ) -> PageLink:
        ids, digests, child_marks, positions, child_paths = zip(*links, strict=True)
        own_inputs = pack((marks, salt, ledger)) if ledger else b""
        old = self._old_branches.get(ids[0])
        if old and (old.children, old.own_inputs) == (ids, own_inputs):
            link = old.link
        else:
            # Whatever stands above a change takes a new salt, or a former reader could work out what changed.
            salts = (salt if start_tag else b"") + next(self._fresh)
            branch = Branch(ids, salts, start_tag, child_marks, positions, child_paths)
            paths = 0
            for bits in (*child_paths, *map(path_bit, ledger.paths if ledger else ())):
                paths |= bits
            if ledger:
                self.added.enter(ledger)
            child_digests = b"".join(digests)
            page_id = self._store.add(branch, child_digests, pack(ledger) if ledger else None)
            digest = branch_hashes(branch, child_digests, self._table).digest
            link = PageLink(page_id, digest, marks, ledger.position if ledger else positions[0], WideInteger(paths))
        self._branches.append(SignedBranch(ids, own_inputs, link))
        return link

    def _regroup(self, links: list[PageLink]) -> list[list[PageLink]]:
        """Keeps the old groups that are whole, and shares out the rest so that groups stay at least half full."""
        ids = [link.id for link in links]
        groups: list[list[PageLink]] = []
        loose: list[PageLink] = []

        def share_out() -> None:
            parts = -(-len(loose) // FANOUT)
            groups.extend(loose[len(loose) * part // parts : len(loose) * (part + 1) // parts] for part in range(parts))
            loose.clear()

        index = 0
        while index < len(links):
            old = self._old_branches.get(ids[index])
            group = old.children if old and not old.own_inputs else ()
            size = len(group) if tuple(ids[index : index + len(group)]) == group else 0
            if size and not 0 < len(loose) < FANOUT // 2:
                share_out()
                groups.append(links[index : index + size])
            else:
                loose += links[index : index + (size or 1)]
            index += size or 1
        if groups and 0 < len(loose) < FANOUT // 2:
            loose[:0] = groups.pop()
        share_out()
        return groups
