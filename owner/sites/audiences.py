"""Works out which shelves of a site each reader has.

Readers who hold the same rules on reading are an audience, and share a shelf. One who holds a $USER rule also has a
shelf of its own, for the documents in which that rule changes its view. Such a rule can only grant, so its audience's
editions show it nothing that its own do not.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ..policy.families import Members
from ..policy.model import PolicyBase, Rule, Subscriber
from ..policy.numbered import on_reading


@dataclass
class SiteAudience:
    name: str  # of its shelf
    rules: tuple[Rule, ...]
    is_anonymous: bool
    own_shelves: dict[str, str] = field(default_factory=dict)  # by the name of each member

    @property
    def common_rules(self) -> tuple[Rule, ...]:
        return tuple(rule for rule in self.rules if not rule.per_user)

    @property
    def user_rules(self) -> tuple[Rule, ...]:
        return tuple(rule for rule in self.rules if rule.per_user)


class Seat(NamedTuple):
    """Where one reader stands. If any of this changes, the reader has left its shelves and joined others."""

    key: bytes
    audience: str
    shelves: str  # joined by spaces, its own first


class Seating:
    """`name_of` gives the name by which a site knows the shelf with some description."""

    def __init__(self, base: PolicyBase, name_of: Callable[[str], str]) -> None:
        self.base, self._name_of = base, name_of
        self.audiences: dict[str, SiteAudience] = {}
        self.seats: dict[str, Seat] = {}

    def add(self, alike: Subscriber, keys: Iterable[tuple[str, bytes]]) -> None:
        """Seats the readers with these names and keys, who all hold the rules that `alike` does."""
        rules = tuple(on_reading(self.base.rules_for(alike)))
        held = sorted((rule.id, rule.values) for rule in rules)
        name = self._name_of("site anonymous" if alike.is_anonymous else f"site audience {json.dumps(held)}")
        audience = self.audiences.setdefault(name, SiteAudience(name, rules, alike.is_anonymous))
        has_own = bool(audience.user_rules)
        for reader, key in keys:
            shelves = name
            if has_own:
                own = audience.own_shelves[reader] = self._name_of(f"site reader {name} {reader}")
                shelves = f"{own} {name}"
            self.seats[reader] = Seat(key, name, shelves)

    @cached_property
    def members(self) -> Members:
        """Of the policy's families. Like `granted_by`, it is for use once everyone is seated."""
        return Members.among(rule for audience in self.audiences.values() for rule in audience.rules)

    @cached_property
    def granted_by(self) -> dict[Rule, list[SiteAudience]]:
        """The audiences that hold each grant, so that a document costs nothing for those who have no part in it."""
        holders: dict[Rule, list[SiteAudience]] = {}
        for audience in self.audiences.values():
            for rule in audience.rules:
                if rule.grant:
                    holders.setdefault(rule, []).append(audience)
        return holders


def shelves_of(seats: Iterable[Seat]) -> set[str]:
    return {shelf for seat in seats for shelf in seat.shelves.split()}
