"""What publishers and subjects are told of a policy: each reading rule's number, sign and privileges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...common.proof.access import Policy, PublicRule
from .model import POSITION, READ, VIEW_PRIVILEGES, PolicyBase, Rule


@dataclass(frozen=True)
class NumberedBase:
    """A policy base, and the number under which each rule's Id is published. An Id keeps its number for ever."""

    base: PolicyBase
    numbers: Mapping[str, int]

    def policy(self, rules: Sequence[Rule]) -> Policy:
        public = (
            PublicRule(
                self.numbers[rule.id], rule.grant, READ in rule.privileges, POSITION in rule.privileges, rule.per_user
            )
            for rule in on_reading(rules)
        )
        return Policy(self.base.conflicts, tuple(public))


def on_reading(rules: Sequence[Rule]) -> list[Rule]:
    """Rules on writing alone are never published."""
    return [rule for rule in rules if rule.privileges & VIEW_PRIVILEGES]
