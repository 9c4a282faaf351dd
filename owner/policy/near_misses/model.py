"""What a near miss is, and how it is told."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ..findings import Finding, Kind
from ..model import PolicyBase, Rule

_MOST_OF_A_KIND = 10


class NearMiss(NamedTuple):
    """With a rule, the message goes on from the rule's name."""

    rule: Rule | None
    kind: Kind
    message: str


def as_findings(base: PolicyBase, misses: Iterable[NearMiss], most: int = _MOST_OF_A_KIND) -> list[Finding]:
    """The first few of each kind for each rule, less those that the policy accepts."""
    told: Counter[tuple[str, Kind]] = Counter()
    findings = []
    for rule, kind, message in misses:
        key = (rule.id if rule else "", kind)
        told[key] += 1
        if told[key] <= most and key not in base.accepted:
            findings.append(Finding(kind, key[0], rule.line if rule else 0, message))
    return findings
