"""Makes the pages of a document's content, reusing each page of the last version that is still right."""

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import lru_cache, partial
from typing import Any, NamedTuple

from ...common.pages.items import StartTag
from ...common.pages.packing import WideInteger, pack
from ...common.pages.page import Branch, PathBits, Position, branch_hashes, path_bit
from ...common.proof.digests import SALT_BYTES, element_label, identity
from ..store.lineage import Lineage
from ..store.pages import Pages
from .alignment import align, fill_positions, follow
from .indexes import Ledger, Totals
from .marking import Marker
from .notes import SELF, Notes
from .outline import Address, LargeUnit, Unit, fingerprints
from .record_pages import RecordPages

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


@lru_cache(maxsize=1024)
def _bits_of(paths: tuple[int, ...]) -> PathBits:
    return WideInteger(sum({path_bit(path) for path in paths}))


class ContentWriter:
    def __init__(self, store: Pages, marker: Marker, notes: Notes, old: Layout) -> None:
        self._store, self._marker, self._notes, self._old = store, marker, notes, old
        self._old_branches = {branch.children[0]: branch for branch in old.branches}
        self._branches: list[SignedBranch] = []
        self._large_ledgers: list[Ledger] = []
        self.added = Totals()

    def write(self, units: Sequence[Unit], lineage: Lineage | None, advance: Callable[[int, int], None]) -> Layout:
        kept = self._kept(units, lineage)
        positions = self._positions(units, kept)
        signed: list[Any] = [None] * len(units)
        salts: dict[int, bytes] = {}  # of each large unit's label
        steps: dict[int, str] = {}  # and its part of the trails through it

        @lru_cache(maxsize=1)
        def trail_to(index: int) -> str:
            """Made only where it is needed: all the trails of a deep document would take depth squared."""
            line = []
            while index >= 0:
                line.append(steps[index])
                index = units[index].parent
            return "".join(reversed(line))

        children: dict[int, list[int]] = {-1: []}
        new_records = []
        for index, (unit, old) in enumerate(zip(units, kept, strict=True)):
            children[unit.parent].append(index)
            if isinstance(unit, LargeUnit):
                # A label keeps its salt while it stands, so that the trails through it hold.
                salts[index] = old.salt if old else os.urandom(SALT_BYTES)
                steps[index] = _trail_step(salts[index], unit.start_tag)
                children[index] = []
            elif old:
                signed[index] = SignedUnit(old.fingerprint, unit.parent, unit.address, b"", old.link)
            else:
                new_records.append(index)

        maker = RecordPages(self._marker, self._notes, units, positions, trail_to)
        with closing(maker.make(new_records, self.added)) as pages:
            for index, (fingerprint, body, ledger, digest, marks, paths) in zip(new_records, pages, strict=True):
                unit, page_id = units[index], self._store.add_packed(body, (), b"", ledger)
                link = PageLink(page_id, digest, marks, positions[index], _bits_of(paths))
                signed[index] = SignedUnit(fingerprint, unit.parent, unit.address, b"", link)
                if not index % 1024:
                    advance(index, len(units))

        for index in reversed(steps):
            if isinstance(unit := units[index], LargeUnit):
                below = [signed[child].link for child in children[index]]
                link = self._large(unit, below, salts[index], positions[index], partial(trail_to, index))
                signed[index] = SignedUnit(unit.fingerprint, unit.parent, unit.address, salts[index], link)
        self.added.add(Totals(self._large_ledgers))
        return Layout(signed, self._branches)

    def _positions(self, units: Sequence[Unit], kept: Sequence[SignedUnit | None]) -> list[Position]:
        return fill_positions([old.link.position if old else None for old in kept])

    def _kept(self, units: Sequence[Unit], lineage: Lineage | None) -> list[SignedUnit | None]:
        """The old unit that each new one carries on, if its parent is carried on too."""
        if not (old := self._old.units):
            return [None] * len(units)
        new = fingerprints(units)
        if lineage:
            matches = follow([unit.address for unit in old], units, lineage)
        else:
            matches = align([unit.fingerprint for unit in old], new)
        for index, (unit, match) in enumerate(zip(units, matches, strict=True)):
            if (
                index
                and match is not None
                and (old[match].fingerprint, old[match].parent) != (new[index], matches[unit.parent])
            ):
                matches[index] = None
        return [None if match is None else old[match] for match in matches]

    def _large(
        self, unit: LargeUnit, links: list[PageLink], salt: bytes, position: Position, trail: Callable[[], str]
    ) -> PageLink:
        while len(links) > FANOUT:
            links = [self._group(group) for group in self._regroup(links)]
        user_notes = [note for note in self._notes.users.get(unit.holder, ()) if note.slot == SELF]
        trails = [(note.rule, note.user, note.trail_start + trail()) for note in user_notes]
        if unit.holder is None:
            ledger = Ledger(position, (), (), trails)
        else:
            ledger = Ledger(
                position, (unit.marking.path,), [str(unit.holder.tag) if unit.marking.nameless else None], trails
            )
        return self._branch(links, unit.marking.marks, salt, unit.start_tag, ledger)

    def _group(self, links: Sequence[PageLink]) -> PageLink:
        return self._branch(links, self._marker.union([link.marks for link in links]), b"", None, None)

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
            salts = (salt if start_tag else b"") + os.urandom(SALT_BYTES)
            branch = Branch(ids, salts, start_tag, child_marks, positions, child_paths)
            paths = 0
            for bits in (*child_paths, *map(path_bit, ledger.paths if ledger else ())):
                paths |= bits
            if ledger:
                self._large_ledgers.append(ledger)
            child_digests = b"".join(digests)
            page_id = self._store.add(branch, child_digests, pack(ledger) if ledger else None)
            digest = branch_hashes(branch, child_digests, self._marker.table).digest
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
