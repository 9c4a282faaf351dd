"""Decides which drafts must wait, so that what is published meets the policy's expectations.

Invariant: what is published breaks no `hidden` expectation of the published policy. So only what changes is tested.

A failure needs a policy, a version of a document and a reader, and any of the three may be a draft. The blame falls on
the first of these whose holding back is enough:

1. The reader's gain of rights. It keeps its *fallback*, the subscription with the losses and without the gains. A new
   subscriber has none, and stays unpublished.
2. The document's draft. Its published version stands, if it has one.
3. The policy. The rest is then decided again, under the published one.

A loss never waits, even if it is the cause. A reader who would then see what it must not is left unpublished. A
`readable` expectation just goes on failing, and is blamed on nothing else.

A policy that the owner's site cannot serve is held back in the same way.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import sqlalchemy as sa

from ...common.errors import InputError
from ..policy.expectations import Breach, Panel
from ..policy.findings import some
from ..policy.losses import without_gains
from ..policy.model import PolicyBase, Subscriber
from ..policy.roll import Readers
from ..store import members, subjects
from ..store.cohorts import published_roll
from ..store.documents import Sources
from ..store.schema import site
from ..store.state import State
from .editions import Progress, no_progress
from .trials import Trials

SEARCHABLE = (
    "a site cannot serve a policy with `searchable` attributes, since a view has no way to hold a value that may be "
    "tested and not read; take `searchable` out, or use only publishers"
)


@dataclass
class Decision:
    """What is held back, each with the reason. As made, it lets everything out."""

    breaches: list[Breach] = field(default_factory=list)
    """Those there would be if nothing were held back."""
    policy: str | None = None
    documents: dict[str, str] = field(default_factory=dict)
    subjects: dict[str, str] = field(default_factory=dict)
    unsettled: dict[str, Subscriber | None] = field(default_factory=dict)
    """The subscriptions that stay drafts, to be tested again next time, each with what is published meanwhile."""

    def summary(self) -> list[str]:
        """A line for each thing held back, or for all that are for one reason."""
        lines = [f"the policy is held back: {self.policy}"] if self.policy else []
        for noun, reasons in (("", self.documents), ("the gain of rights for ", self.subjects)):
            alike: dict[str, list[str]] = {}
            for name in sorted(reasons):
                # Failures of one expectation differ only in the reader, node and document that they name.
                alike.setdefault(reasons[name].partition(" fails: ")[0], []).append(name)
            for first, *rest in alike.values():
                others = f"; likewise {some(list(map(repr, rest)))}" if rest else ""
                lines.append(f"{noun}{first!r} is held back: {reasons[first]}{others}")
        return lines


def decide(state: State, sources: Sources, progress: Progress, proposed: PolicyBase | None = None) -> Decision:
    """For all the operator's drafts, or for them with another policy. Changes nothing."""
    wanted = proposed or state.numbered.base
    # An owner that has a site takes `searchable` only by forgetting the site, so the published policy has none.
    unfit_for_site = bool(wanted.searchable) and state.db.scalar(sa.select(site.c.sequence)) is not None
    if not (wanted.expectations or unfit_for_site):
        return Decision()
    trials = Trials(state, sources, progress, with_drafts=True)
    judge = _Judge(state, trials, subjects.drafts(state.db), wanted)
    first = Decision(policy=SEARCHABLE) if unfit_for_site else judge.under(wanted)
    if first.policy is None:
        return first
    # What the operator now expects to be hidden must not go out under the old rules either.
    old = judge.published
    borrowed = [each for each in wanted.expectations if each.is_hidden and each not in old.expectations]
    second = judge.under(replace(old, expectations=(*old.expectations, *borrowed)))
    unsettled = {**judge.drafts, **second.unsettled}  # their rules are yet to be those of the new policy
    return replace(second, breaches=first.breaches, policy=first.policy, unsettled=unsettled)


def decide_enrolment(state: State, subscriber: Subscriber) -> Decision:
    """For one new subscription, with none of the operator's drafts."""
    published = state.published_policy.base
    if not published.expectations:
        return Decision()
    trials = Trials(state, Sources(), no_progress, with_drafts=False)
    return _Judge(state, trials, {subscriber.name: subscriber}, published).under(published)


def losses_alone(state: State, sources: Sources) -> dict[str, Subscriber | None]:
    """What to publish of each changed subscription, if no gain is to go out."""
    trials = Trials(state, sources, no_progress, with_drafts=False)
    return _Judge(state, trials, subjects.drafts(state.db), state.numbered.base).fallbacks


def exposed(state: State, sources: Sources, document_ids: Collection[str]) -> dict[str, Breach]:
    """Those of these documents that break a `hidden` expectation, with all as it is published."""
    if not (document_ids and state.published_policy.base.expectations):
        return {}
    base, trials = state.published_policy.base, Trials(state, sources, no_progress, with_drafts=False)
    panel = Panel(base, published_roll(state.db, base))
    breaches = trials.run((panel, name, False) for name in trials.published_among(document_ids))
    return {breach.document: breach for breach in breaches if breach.expectation.is_hidden}


class _Judge:
    def __init__(self, state: State, trials: Trials, drafts: Mapping[str, Subscriber], wanted: PolicyBase) -> None:
        self._state, self._trials, self.drafts, self._wanted = state, trials, drafts, wanted
        self.published = PolicyBase() if state.row.published_policy_serial is None else state.published_policy.base

    def under(self, base: PolicyBase) -> Decision:
        """If the policy is to blame, the decision says only that."""
        is_new, steady = base != self.published, Panel(base, self._unchanged_readers(base))
        unfit = {} if base is self._wanted else _unfit(base, self.drafts.values())
        changed = Panel(base, (each for name, each in self.drafts.items() if name not in unfit))
        differences = None if is_new else changed.differences_from(steady)
        if differences is None:
            touched = self._trials.published
        else:
            touched = self._trials.published_among(members.touched(self._state, differences))
        harmless = {name for name in self._trials.drafts if not is_new and self._trials.is_as_published(name, base)}
        may_be_blamed = is_new and base is self._wanted

        decision, fallen = Decision(), None
        while True:
            drafts = self._trials.drafts - decision.documents.keys()
            standing = self._trials.published - drafts if may_be_blamed else set()
            breaches = self._trials.run(
                [(steady, name, True) for name in drafts - harmless]
                + [(changed, name, True) for name in drafts]
                + [(steady, name, False) for name in standing]
                + [(changed, name, False) for name in touched - drafts]
            )
            decision.breaches = decision.breaches or breaches
            fresh = self._not_excused(breaches)
            gains = {name: breach for breach in reversed(fresh) for name in breach.readers & self.drafts.keys()}
            # Those that no holding back of a gain would cure.
            firm = [breach for breach in fresh if breach.readers.isdisjoint(self.drafts)]
            if gains and not any(breach.document in drafts for breach in firm):
                fallen = fallen or Panel(base, filter(None, self.fallbacks.values()))
                versions = [(fallen, name, name in drafts) for name in drafts | standing]
                firm += _only_for(gains, self._not_excused(self._trials.run(versions)))
            blamed = {breach.document: breach.message() for breach in reversed(firm) if breach.document in drafts}
            if not blamed:
                break
            decision.documents |= blamed

        if firm and may_be_blamed:
            return Decision(decision.breaches, policy=firm[0].message())
        reasons = unfit | {name: breach.message(name) for name, breach in gains.items()}
        still_failing = {name for breach in breaches for name in breach.readers & self.drafts.keys()}
        decision.unsettled = {name: self.drafts[name] for name in still_failing}
        decision.unsettled |= {name: self.fallbacks.get(name) for name in reasons}
        decision.subjects = {
            name: why for name, why in reasons.items() if self.fallbacks.get(name) != self.drafts[name]
        }
        return decision

    @cached_property
    def fallbacks(self) -> dict[str, Subscriber | None]:
        seeing = {name for each in self._loss_breaches if each.expectation.is_hidden for name in each.readers}
        return {name: None if name in seeing else least for name, least in self._without_gains.items()}

    def _unchanged_readers(self, base: PolicyBase) -> Readers:
        if replace(base, expectations=()) == replace(self.published, expectations=()):
            return published_roll(self._state.db, base, without=self.drafts)
        return [each for name, each in subjects.published_readers(self._state.db).items() if name not in self.drafts]

    @cached_property
    def _without_gains(self) -> dict[str, Subscriber | None]:
        bases, readers = (self.published, self._wanted), subjects.published_readers(self._state.db, self.drafts)
        return {name: without_gains(bases, readers[name], new) for name, new in self.drafts.items() if name in readers}

    @cached_property
    def _loss_breaches(self) -> list[Breach]:
        """What the losses alone would break, with all else as it is published."""
        losers = list(filter(None, self._without_gains.values()))
        panel = Panel(self.published, losers)
        return self._trials.run((panel, name, False) for name in self._trials.published) if losers else []

    def _not_excused(self, breaches: list[Breach]) -> list[Breach]:
        """A `readable` expectation that a reader's loss has broken is, for that reader, nothing else's fault."""
        if all(breach.expectation.is_hidden for breach in breaches):
            return breaches
        excused: defaultdict[str, set[str]] = defaultdict(set)
        for each in (each for each in self._loss_breaches if not each.expectation.is_hidden):
            excused[each.expectation.id] |= each.readers
        left = []
        for breach in breaches:
            names = None if breach.expectation.is_hidden else excused.get(breach.expectation.id)
            left.append(replace(breach, readers=breach.readers - names) if names else breach)
        return [breach for breach in left if breach.readers]


def _only_for(names: Iterable[str], breaches: list[Breach]) -> list[Breach]:
    among = frozenset(names)
    return [replace(each, readers=readers) for each in breaches if (readers := each.readers & among)]


def _unfit(base: PolicyBase, subscribers: Iterable[Subscriber]) -> dict[str, str]:
    """Those with more values than a rule can take. They were checked only against the newest policy."""
    reasons = {}
    for subscriber in subscribers if base.variables else ():
        try:
            base.rules_for(subscriber)
        except InputError as error:
            reasons[subscriber.name] = str(error)
    return reasons
