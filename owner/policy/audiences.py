"""Groups subscribers on whom rules fall alike, so that a document is examined once for each group.

Grouping a document's readers costs what the document holds, however many subscribers there are: members of a family
and `$USER` rules are looked up by the values and names that stand in it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

from .access import Access, Document
from .families import Members
from .model import PolicyBase, Rule
from .roll import Cohort, Readers, Roll, names_in

HeldRules = tuple[tuple[Rule, ...], ...]  # a subscriber's rules, under each of several policies

# A $USER rule on writing alone cannot list its users. It is tried for this many, and for all whom the document names.
_WRITERS_TRIED = 20


@dataclass(frozen=True)
class Audience:
    rules: HeldRules
    parts: Sequence[Iterable[str]]
    """Its names, in lists that many documents share."""
    apart: frozenset[str] = frozenset()
    """Those in `parts` who are not in it, having `$USER` nodes of their own."""
    is_own: bool = False
    """Whether it is one such user."""

    @cached_property
    def names(self) -> list[str]:
        return list(self._each_name())

    @cached_property
    def first(self) -> str:
        return next(self._each_name())

    @property
    def is_empty(self) -> bool:
        return next(self._each_name(), None) is None

    def accesses(self, bases: Sequence[PolicyBase], document: Document) -> list[Access]:
        pairs = zip(bases, self.rules, strict=True)
        return [Access(base, rules, document.selections, self.first) for base, rules in pairs]

    def _each_name(self) -> Iterator[str]:
        return (name for part in self.parts for name in part if name not in self.apart)


class Holdings:
    """Each combination of rules that someone holds, with the names of its holders. A *place* is an index into both."""

    def __init__(self, bases: Sequence[PolicyBase], roll: Roll) -> None:
        holders: defaultdict[HeldRules, list[Cohort]] = defaultdict(list)
        for cohort in roll.cohorts:
            holders[tuple(base.rules_for(cohort.example) for base in bases)].append(cohort)
        self.rules, self.names = list(holders), list(map(names_in, holders.values()))
        self._find = roll.find
        self._place_of = {cohort: place for place, cohorts in enumerate(holders.values()) for cohort in cohorts}
        self.members = [Members.among(rule for held in self.rules for rule in held[at]) for at in range(len(bases))]
        self.holding_member: defaultdict[Rule, list[int]] = defaultdict(list)
        self.alike_but_for_members: defaultdict[HeldRules, list[int]] = defaultdict(list)
        for place, held in enumerate(self.rules):
            for member in (rule for rules in held for rule in rules if rule.family):
                self.holding_member[member].append(place)
            fixed = tuple(tuple(rule for rule in rules if not rule.family) for rules in held)
            self.alike_but_for_members[fixed].append(place)

    def places_of(self, names: Collection[str]) -> dict[str, int]:
        """For those of the names that are of someone here."""
        return {name: self._place_of[cohort] for name, cohort in self._find(names).items() if cohort in self._place_of}


def holdings(bases: Sequence[PolicyBase], readers: Readers) -> Holdings:
    return Holdings(bases, Roll.of(readers))


def audiences(bases: Sequence[PolicyBase], held: Holdings, document: Document) -> Iterator[list[Audience]]:
    """For each combination of rules on the document, its holders: apart where `$USER` selects something for them.

    A member of a family counts only where it selects something, so those whose values miss a document stay together.
    """
    in_force = [
        set(members.on(base.rules_on(document.id, document.doctype, document.tree), document.selections))
        for base, members in zip(bases, held.members, strict=True)
    ]

    def here(holding: HeldRules) -> HeldRules:
        return tuple(tuple(filter(on.__contains__, rules)) for rules, on in zip(holding, in_force, strict=True))

    touched = {place for rules in in_force for rule in rules for place in held.holding_member.get(rule, ())}
    merged: defaultdict[HeldRules, list[int]] = defaultdict(list)
    for fixed, places in held.alike_but_for_members.items():
        if untouched := [place for place in places if place not in touched]:
            merged[here(fixed)] += untouched
    for place in touched:
        merged[here(held.rules[place])].append(place)

    for holding, places in sorted(merged.items(), key=lambda item: min(item[1])):
        parts = [held.names[place] for place in sorted(places)]
        own = sorted(_with_own_nodes(holding, held, places, document))
        rest = Audience(holding, parts, frozenset(own))
        yield ([] if rest.is_empty else [rest]) + [Audience(holding, [[name]], is_own=True) for name in own]


def _with_own_nodes(holding: HeldRules, held: Holdings, places: list[int], document: Document) -> set[str]:
    def holders_among(names: Collection[str]) -> set[str]:
        among = set(places)
        return {name for name, place in held.places_of(names).items() if place in among}

    found: set[str] = set()
    for rule in (rule for rules in holding for rule in rules if rule.per_user):
        if rule.lists_users:
            found |= holders_among({name for name, _ in document.selections.by_user(rule)})
            continue
        holders = chain.from_iterable(held.names[place] for place in places)
        tried = set(islice(holders, _WRITERS_TRIED))
        if next(holders, None) is not None:
            tried |= holders_among(set(_words(document)))
        found |= {name for name in tried if document.selections.of(rule, name)}
    return found


def _words(document: Document) -> Iterator[str]:
    for path in ("//@*", "//text()"):
        for value in document.tree.xpath(path, smart_strings=False):
            yield from (value.strip(), *value.split())
