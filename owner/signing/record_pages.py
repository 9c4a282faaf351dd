"""Makes the pages of new records, on every core. Each needs only its own part of the tree, and a fresh seed."""

import os
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Sequence
from contextlib import closing, suppress
from itertools import count
from typing import NamedTuple

from ...common.pages.items import ElementItem, GroupItem, HashesByItem, Item, record_digest
from ...common.pages.packing import pack
from ...common.pages.page import Position, Record
from ...common.proof.digests import SALT_BYTES, identity
from ...common.system.cores import OriginalNeededError, in_parallel, in_tasks
from ..store.pages import pack_body
from .forms import SplitRecord, build_alike, split
from .indexes import Ledger, Totals
from .marking import Marker
from .notes import Notes
from .outline import LargeUnit, RecordUnit, Unit, record_fingerprint, text_of
from .records import BuiltRecord, Route, build_leaf, build_record

_RECORDS_PER_TASK = 256
_RECORDS_WORTH_SHARING = 1000
_SAMPLE_STEP = 101  # a prime, so as not to fall in step with records that repeat
_ROUNDS = 3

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
            self._build(indexes[::_SAMPLE_STEP])
        tasks = in_tasks(indexes, step)
        with closing(in_parallel(self._share, tasks, _ROUNDS)) as shares:
            for task, share in zip(tasks, shares, strict=True):
                totals.add(share.totals)
                if left := [index for index in task if index not in share.pages]:
                    rest = self._share(left)
                    totals.add(rest.totals)
                    share.pages.update(rest.pages)
                yield from map(share.pages.__getitem__, task)

    def _share(self, indexes: Sequence[int]) -> _Share:
        built, fingerprints = self._build(indexes)
        pages: dict[int, RecordPage] = {}
        ledgers = []
        # The seeds are drawn here. Were they drawn ahead, before a fork, each copy would have the same ones.
        seeds = os.urandom(SALT_BYTES * len(built))
        for start, (index, record) in zip(count(0, SALT_BYTES), built.items()):
            item, seed = record.item, seeds[start : start + SALT_BYTES]
            hashes: HashesByItem = {}
            digest = record_digest(item, seed, self._marker.table, hashes)
            above = self._trail_to(self._units[index].parent) if record.user_notes else ""
            trails = [
                (note.rule, note.user, note.trail_start + above + _steps_along(route, item, hashes))
                for route, note in record.user_notes
            ]
            ledgers.append(ledger := Ledger(self._positions[index], record.paths, record.values, trails))
            body = pack_body(Record((), seed, item))
            pages[index] = fingerprints[index], body, pack(ledger), digest, item.marks, record.paths
        return _Share(pages, Totals(ledgers))

    def _build(self, indexes: Sequence[int]) -> tuple[dict[int, BuiltRecord], dict[int, bytes]]:
        """Also gives their fingerprints. A copy leaves out the records that have new marks or path nodes."""
        fingerprints, by_form = {}, defaultdict[Hashable, dict[int, SplitRecord]](dict)
        texts: dict[int, bytes] = {}
        for index in indexes:
            unit, parent = self._record_at(index)
            if unit.leaf:
                fingerprints[index] = unit.leaf.fingerprint
                continue
            text = text_of(unit.holder, self._notes)
            fingerprints[index], texts[index] = record_fingerprint(parent, text), text.xml
            if form_and_record := split(text, parent):
                form, record = form_and_record
                by_form[form][index] = record

        firsts = {next(iter(alike)): alike for alike in by_form.values()}
        built: dict[int, BuiltRecord] = {}
        for index in indexes:
            if index in built:
                continue
            unit, parent = self._record_at(index)
            with suppress(OriginalNeededError):
                if unit.leaf:
                    built[index] = build_leaf(unit, unit.leaf, parent, self._notes, self._marker)
                elif index in firsts and (records := build_alike(list(firsts[index].values()), parent, self._marker)):
                    built.update(zip(firsts[index], records, strict=True))
                else:
                    built[index] = build_record(unit.holder, texts[index], parent, self._notes, self._marker)
        return built, fingerprints

    def _record_at(self, index: int) -> tuple[RecordUnit, LargeUnit]:
        unit = self._units[index]
        parent = self._units[unit.parent]
        assert isinstance(unit, RecordUnit)
        assert isinstance(parent, LargeUnit)
        return unit, parent


def _steps_along(route: Route, item: Item, hashes: HashesByItem) -> str:
    """A trail's identities from a record's item down. A group is no node, and has none."""
    steps = ""
    for place in (*route, None):
        if type(item) is not GroupItem:
            _, label, _, _ = hashes[id(item)]
            steps += ":" + identity(label)
        if place is not None:
            assert isinstance(item, ElementItem | GroupItem)
            item = item.items[place]
    return steps
