"""Decides what one subject may see, from marks alone.

The owner signs the rules' signs and privileges with each document, and the subject's rule numbers in its
configuration. A node's sight is a function of those two and its marks, so a publisher has no say in it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, cast, get_args

from .marks import BARE, Claim, Conflicts, Marks, Reach, Sight, prevailing


class PublicRule(NamedTuple):
    """All that a publisher or a subject learns of a rule."""

    number: int
    grant: bool
    read: bool
    position: bool
    per_user: bool

    def __str__(self) -> str:
        return f"{self.number}{'+' if self.grant else '-'}{'r' * self.read}{'p' * self.position}{'u' * self.per_user}"


@dataclass(frozen=True)
class Policy:
    """The rules on a document that bear on reading, in the order of the policy base. Written `deny 1+r 2-rp 3+ru`."""

    conflicts: Conflicts
    rules: tuple[PublicRule, ...]

    def __str__(self) -> str:
        return " ".join((self.conflicts, *map(str, self.rules)))


def parse_policy(text: str) -> Policy:
    conflicts, *words = text.split()
    if conflicts not in get_args(Conflicts):
        raise ValueError(f"{conflicts[:24]!r} is not a conflict mode")
    rules = (PublicRule(int(w.rstrip("+-rpu")), "+" in w, "r" in w, "p" in w, "u" in w) for w in words)
    return Policy(cast(Conflicts, conflicts), tuple(rules))


class Viewer:
    """A document's policy as it falls on one subject."""

    def __init__(self, policy: Policy, held: Iterable[int]) -> None:
        numbers = set(held)
        self._conflicts = policy.conflicts
        self._held = {rule.number: (order, rule) for order, rule in enumerate(policy.rules) if rule.number in numbers}
        self._sights: dict[tuple[Marks, tuple[Reach, ...]], Sight] = {}
        self._denials: dict[tuple[Marks, tuple[Reach, ...]], bool] = {}
        self.user_rules = [number for number, (_, rule) in self._held.items() if rule.per_user]

    def sight(self, marks: Marks, own: tuple[Reach, ...] = ()) -> Sight:
        """How a node shows, if its parent does. `own` is how the subject's $USER rules reach it."""
        sight = self._sights.get((marks, own))
        if sight is None:
            sight = self._sights[marks, own] = self._decide(marks.reaches + own)
        return sight

    def denies(self, marks: Marks, own: tuple[Reach, ...] = ()) -> bool:
        """Whether all that a stub with these marks stands for is hidden."""
        denied = self._denials.get((marks, own))
        if denied is None:
            denied = self._denials[marks, own] = not any(self.sight(member, own) for member in marks.members)
        return denied

    def _decide(self, reaches: tuple[Reach, ...]) -> Sight:
        read, position = [], []
        for number, rank in reaches:
            if number in self._held:
                order, rule = self._held[number]
                if rule.read:
                    read.append(Claim(order, rank, rule.grant))
                if rule.position and rank != BARE:
                    position.append(Claim(order, rank, rule.grant))
        for claims, sight in ((read, Sight.READ), (position, Sight.RESTRICTED)):
            winner = prevailing(self._conflicts, claims)
            if winner and winner.grant:
                return sight
        return Sight.HIDDEN


@lru_cache(maxsize=256)
def viewer_for(policy: str, rules: str) -> Viewer:
    """From a Sign's `policy` and a configuration's `rules`."""
    return Viewer(parse_policy(policy), map(int, rules.split()))
