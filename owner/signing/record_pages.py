"""Makes the pages of new records, on every core. Each needs only its own part of the tree, and a fresh seed."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import repeat
from typing import NamedTuple

from ...common.pages.columns import Labels, hash_alike
from ...common.pages.items import ElementItem, GroupItem, Item
from ...common.pages.packing import pack
from ...common.pages.page import Position, Record
from ...common.proof.digests import SALT_BYTES, identity
from ...common.system.cores import OriginalNeededError, in_parallel, in_tasks
from ..store.pages import pack_body
from .forms import Filling, RecordForm, build_alike, split
from .indexes import Ledger, Totals, UserTrail
from .marking import Marker
from .notes import Notes
from .outline import LargeUnit, RecordUnit, Unit, record_fingerprint, xml_of
from .records import BuiltRecords, Route, build_leaf, build_record

_RECORDS_PER_TASK = 256
_RECORDS_WORTH_SHARING = 1000
_SAMPLE_STEP = 101  # a prime, so as not to fall in step with records that repeat

# A record's fingerprint, packed body, packed ledger, digest, marks and paths. A plain tuple costs least to pass on.
RecordPage = tuple[bytes, bytes, bytes, bytes, int, tuple[int, ...]]


class _Share(NamedTuple):
    pages: dict[int, RecordPage]  # by the index of the unit
    totals: Totals


class RecordPages:
    """`trail_to` gives the trail to the large unit with some index."""

    def __init__(
        self,
        marker: Marker,
        notes: Notes,
        units: Sequence[Unit],
        positions: Sequence[Position],
        trail_to: Callable[[int], str],
    ) -> None:
        self._marker, self._notes, self._units, self._positions = marker, notes, units, positions
        self._trail_to = trail_to

    def make(self, indexes: Sequence[int], totals: Totals) -> Generator[RecordPage, None, None]:
        """Gives the page of each of these units in turn, and adds their ledgers to `totals`."""
        step = _RECORDS_WORTH_SHARING
        if len(indexes) >= _RECORDS_WORTH_SHARING:
            step = _RECORDS_PER_TASK
            # Only this process can number new marks and path nodes. A sample finds all those that are common.
            list(self._build(indexes[::_SAMPLE_STEP], {}))
        tasks = in_tasks(indexes, step)
        with closing(in_parallel(self._share, tasks)) as shares:
            for task, share in zip(tasks, shares, strict=True):
                totals.add(share.totals)
                if left := [index for index in task if index not in share.pages]:
                    rest = self._share(left)
                    totals.add(rest.totals)
                    share.pages.update(rest.pages)
                yield from map(share.pages.__getitem__, task)

    def _share(self, indexes: Sequence[int]) -> _Share:
        fingerprints: dict[int, bytes] = {}
        pages: dict[int, RecordPage] = {}
        ledgers: list[Ledger] = []
        for alike, built in self._build(indexes, fingerprints):
            # Seeds are drawn here. Were they drawn ahead, before a fork, each copy would have the same ones.
            pool = os.urandom(SALT_BYTES * len(alike))
            seeds = [pool[start : start + SALT_BYTES] for start in range(0, len(pool), SALT_BYTES)]
            digests, labels = hash_alike(built.items, seeds, self._marker.table)
            positions, trails = map(self._positions.__getitem__, alike), self._trails(alike, built, labels)
            ledgers += (own := list(map(Ledger, positions, repeat(built.paths), built.values, trails)))
            bodies = map(pack_body, map(Record, repeat(()), seeds, built.items))
            shared = repeat(built.items[0].marks), repeat(built.paths)
            rows = zip(map(fingerprints.__getitem__, alike), bodies, map(pack, own), digests, *shared, strict=False)
            pages.update(zip(alike, rows, strict=True))
        return _Share(pages, Totals(ledgers))

    def _build(
        self, indexes: Sequence[int], fingerprints: dict[int, bytes]
    ) -> Iterator[tuple[list[int], BuiltRecords]]:
        """Fills in their `fingerprints` too. A copy leaves out the records that have new marks or path nodes."""
        # Each starts where its first record is, so that path nodes are numbered in document order.
        groups: dict[RecordForm | int, dict[int, Filling | None]] = {}
        texts: dict[int, bytes] = {}
        for index in indexes:
            unit, parent = self._record_at(index)
            form_and_filling = None
            if unit.leaf:
                fingerprints[index] = unit.leaf.fingerprint
            else:
                xml = texts[index] = xml_of(unit)
                fingerprints[index], form_and_filling = record_fingerprint(unit, xml, parent), split(unit, xml, parent)
            form, filling = form_and_filling or (index, None)
            groups.setdefault(form, {})[index] = filling

        for form, alike in groups.items():
            with suppress(OriginalNeededError):
                _, parent = self._record_at(next(iter(alike)))
                fillings = list(filter(None, alike.values()))
                if isinstance(form, RecordForm) and (built := build_alike(form, fillings, parent, self._marker)):
                    yield list(alike), built
                    continue
                for index in alike:
                    unit, parent = self._record_at(index)
                    if unit.leaf:
                        yield [index], build_leaf(unit, unit.leaf, parent, self._notes, self._marker)
                    else:
                        yield [index], build_record(unit.holder, texts[index], parent, self._notes, self._marker)

    def _trails(self, indexes: Sequence[int], built: BuiltRecords, labels: Labels) -> Iterable[Sequence[UserTrail]]:
        """Of each record."""
        columns = []
        above = [self._trail_to(self._units[index].parent) for index in indexes] if built.routes else []
        for route, notes in zip(built.routes, zip(*built.user_notes, strict=True), strict=True):
            identities = [map(identity, labels[id(item)]) for item in _nodes_along(route, built.items[0])]
            trails = map(":".join, zip(above, *identities, strict=True))
            columns.append(
                [(note.rule, note.user, note.trail_start + trail) for note, trail in zip(notes, trails, strict=True)]
            )
        return zip(*columns, strict=True) if columns else repeat(())

    def _record_at(self, index: int) -> tuple[RecordUnit, LargeUnit]:
        unit = self._units[index]
        parent = self._units[unit.parent]
        assert isinstance(unit, RecordUnit)
        assert isinstance(parent, LargeUnit)
        return unit, parent


def _nodes_along(route: Route, item: Item) -> list[Item]:
    """From a record's item down. A group is no node."""
    items = [item]
    for place in route:
        assert isinstance(item, ElementItem | GroupItem)
        items.append(item := item.items[place])
    return [each for each in items if not isinstance(each, GroupItem)]
