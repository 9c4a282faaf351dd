"""The warnings of `policy check`, as `publish` gives them: from the last review, and what has changed since.

Every document is looked at only when the policy or the kinds of reader change, or the values held for a variable do
while it may nearly match or the policy is held back. Every subscriber is looked at only when the policy or the kinds
change, or when one changes while there is a warning about any.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from ...common.pages.packing import pack, unpack
from ..policy import near_misses
from ..policy.check import Readership, conclude
from ..policy.findings import KINDS, Finding, grouped
from ..policy.likeness import look_alikes
from ..policy.model import PolicyBase, Subscriber
from ..policy.near_misses.model import NearMiss
from ..store import changes, members
from ..store.cohorts import Cohorts
from ..store.documents import Sources
from ..store.schema import documents, editions, last_review, subjects
from ..store.state import State
from ..store.subjects import subscribers
from . import publishers
from .editions import Progress
from .examinations import Examinations, digest_of
from .publishers import PublisherStatus


def that_apply(findings: list[Finding], places: Sequence[PublisherStatus]) -> list[Finding]:
    """A site sends no marks, so an owner that has only sites is not warned of what marks give away."""
    sends_marks = not places or not all(place.is_site for place in places)
    return [finding for finding in findings if sends_marks or finding.kind != "hidden-test"]


@dataclass(frozen=True)
class _Summary:
    """What one review leaves for the next."""

    change: int  # the number up to which it, and the stored examinations, are right
    kinds: bytes
    combinations: bytes
    has_near_members: bool
    of_subscribers: list[Finding]  # the near misses among them
    look_alike_ids: list[str]


class Review:
    """Finding the warnings only reads, so it can hold up no write. `remember` is for a transaction of its own."""

    def __init__(self, state: State, sources: Sources, progress: Progress, *, for_parcel: bool = False) -> None:
        db, base, cohorts = state.db, state.numbered.base, Cohorts(state.db, subjects)
        readership = Readership(base, cohorts.roll(base))
        # A kind of reader is a set of rules as they are written, whatever values its holders have for the variables.
        held = sorted({tuple(rule.id for rule in rules) for (rules,) in readership.held.rules})
        kinds = digest_of([KINDS, state.row.policy_serial, held])
        self._examinations = Examinations(db, sources, cohorts, readership, kinds)

        self._built_on = db.scalar(sa.select(last_review.c.summary))
        last = unpack(self._built_on, _Summary) if self._built_on else None
        if last and last.kinds != kinds:
            last = None
        ids = self._documents_in_doubt(state, last)
        names = set(db.scalars(changes.since(last.change, subjects))) if last else set()
        self._examinations.revise(ids, names, progress)

        pairs = look_alikes(sorted(self._examinations.ids_like(ids.union(last.look_alike_ids if last else ()))))
        look_alike_ids = sorted({name for pair in pairs for name in pair})
        of_subscribers = _of_subscribers(db, base, last, names)
        combinations, is_near = self._examinations.combinations.packed, bool(self._examinations.near_members)
        self._summary = _Summary(changes.latest(db), kinds, combinations, is_near, of_subscribers, look_alike_ids)

        rules = {rule.id: rule for rule in base.rules}
        misses = [NearMiss(rules.get(each.rule), each.kind, each.message) for each in of_subscribers]
        findings = conclude(readership, self._examinations.telling(), [*misses, *near_misses.in_ids(look_alike_ids)])
        if not for_parcel:  # which goes to a publisher that the owner does not know of
            findings = that_apply(findings, publishers.listing(db))
        self.findings = findings
        self.warnings = grouped(base, findings, at_publish=True)

    def remember(self, db: sa.Connection) -> None:
        """If another review was remembered meanwhile, that one stands, and the next goes on from it."""
        if db.scalar(sa.select(last_review.c.summary)) == self._built_on:
            self._examinations.remember(db, self._summary.change)
            db.execute(last_review.delete())
            db.execute(last_review.insert(), {"summary": pack(self._summary)})

    def _documents_in_doubt(self, state: State, last: _Summary | None) -> set[str]:
        """A draft that is held back is among them, since each `publish` gives it a new change number."""

        def changed_since(number: int) -> set[str]:
            return set(state.db.scalars(changes.since(number, documents, editions)))

        combinations = self._examinations.combinations
        if last is None:
            return changed_since(0)
        if last.combinations == combinations.packed:
            return changed_since(last.change)
        is_held_back = state.row.policy_serial != state.row.published_policy_serial
        if is_held_back or last.has_near_members or self._examinations.near_members:
            return changed_since(0)
        return changed_since(last.change) | members.touched(
            state, combinations.members_changed_since(last.combinations)
        )


def _of_subscribers(
    db: sa.Connection, base: PolicyBase, last: _Summary | None, changed: Collection[str]
) -> list[Finding]:
    """Each is of one subscriber, or of two that look alike. So if there was none, only a change can bring one."""

    def among(some: list[Subscriber]) -> list[Finding]:
        return near_misses.as_findings(base, near_misses.in_subscribers(base, some))

    if last and (not changed or last.of_subscribers == among([]) == among(subscribers(db, alike=changed))):
        return last.of_subscribers
    return among(subscribers(db))
