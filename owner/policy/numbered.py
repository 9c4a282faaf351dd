"""What publishers and subjects are told of a policy: each reading rule's number, sign and privileges."""

import hmac
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from ...common.proof.access import Policy, PublicRule
from .families import Members
from .model import POSITION, READ, VIEW_PRIVILEGES, PolicyBase, Rule
from .variables import Values

FIRST_MEMBER_NUMBER = 10**14  # members' numbers all have 15 digits, which a double holds exactly


@dataclass(frozen=True)
class NumberedBase:
    """A policy base, and the number under which each rule is published. An Id keeps its number for ever.

    A member's number is a keyed hash of its Id and values. Numbers given out in turn would tell subjects how many sets
    of values there are, which came first, and when a draft had brought another.
    """

    base: PolicyBase
    numbers: Mapping[str, int]
    secret: bytes = field(default=b"", repr=False)

    def number(self, rule: Rule) -> int:
        return _member_number(self.secret, rule.id, rule.values) if rule.family else self.numbers[rule.id]

    def policy(self, rules: Sequence[Rule]) -> Policy:
        """A family's members stand in its place, in the order of their numbers, which says nothing of their values."""
        places = {rule.id: place for place, rule in enumerate(rules)}
        ordered = sorted(on_reading(rules), key=lambda rule: (places[rule.id], self.number(rule)))
        return Policy(self.base.conflicts, tuple(_public(rule, self.number(rule)) for rule in ordered))

    def whole_policy(self, members: Members) -> Policy:
        """With every rule and member, whichever documents they fall on."""
        public: list[PublicRule] = []
        for rule in on_reading(self.base.rules):
            if rule.variables:
                public += [_public(rule, _member_number(self.secret, rule.id, each)) for each in members.of(rule)]
            else:
                public.append(_public(rule, self.number(rule)))
        return Policy(self.base.conflicts, tuple(public))


def on_reading(rules: Sequence[Rule]) -> list[Rule]:
    """Rules on writing alone are never published."""
    return [rule for rule in rules if rule.privileges & VIEW_PRIVILEGES]


def _public(rule: Rule, number: int) -> PublicRule:
    return PublicRule(number, rule.grant, READ in rule.privileges, POSITION in rule.privileges, rule.per_user)


@lru_cache(maxsize=16384)
def _member_number(secret: bytes, rule_id: str, values: Values) -> int:
    digest = hmac.digest(secret, f"member\0{json.dumps([rule_id, values])}".encode(), "sha256")
    return FIRST_MEMBER_NUMBER + int.from_bytes(digest) % (9 * FIRST_MEMBER_NUMBER)
