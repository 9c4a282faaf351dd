"""What a warning about a policy is, and how many of them are told in few lines."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, get_args

from ...common.xpath import syntax
from ...common.xpath.expressions import rewrite
from .model import PolicyBase, Rule
from .numbered import on_reading

Kind = Literal[
    "no-rules",
    "no-subscriber",
    "no-node",
    "always-loses",
    "default-namespace",
    "untestable-attribute",
    "hidden-test",
    "undoable-deny",
    "user-guess",
    "attribute-guess",
    "expectation-guess",
    "public-anyway",
    "slow-writes",
    "unknown-role",
    "split-role",
    "near-subject",
    "no-value",
    "near-target",
    "near-name",
    "near-value",
    "look-alike",
    "not-examined",
]
KINDS: tuple[Kind, ...] = get_args(Kind)

# Their messages give a node and a reader only as an example, which need not be told for each of many like rules.
_WITH_AN_EXAMPLE: tuple[Kind, ...] = (
    "untestable-attribute",
    "hidden-test",
    "undoable-deny",
    "user-guess",
    "attribute-guess",
    "public-anyway",
)
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Finding:
    """`message` follows the rule's name. A finding about no one rule has an empty `rule`, and a whole sentence."""

    kind: Kind
    rule: str
    line: int
    message: str

    noun: ClassVar[str] = "rule"

    def __str__(self) -> str:
        return f"line {self.line}: {self.noun} {self.rule} {self.message}" if self.rule else self.message


class ExpectationFinding(Finding):
    """`rule` is an expectation's Id."""

    noun = "expectation"


def grouped(base: PolicyBase, findings: Iterable[Finding], *, at_publish: bool = False) -> list[str]:
    """A line for each set of findings that differ only in a name: the rule's own, or one in its path.

    `publish` has no policy file in sight, so its lines start with the rule. They end with the kind to `accept`.
    """
    rules = {rule.id: rule for rule in base.rules}
    groups: dict[tuple[Kind, str, str, str], list[Finding]] = {}
    for finding in findings:
        rule = rules.get(finding.rule)
        likeness = _without_literals(rule.path) if rule and finding.kind in _WITH_AN_EXAMPLE else finding.message
        remark = _remark(finding.kind, rule, at_publish) if rule else ""
        groups.setdefault((finding.kind, finding.noun, likeness, remark), []).append(finding)
    lines = []
    for (kind, noun, _, remark), (first, *rest) in groups.items():
        line = f"{noun} {first.rule} (line {first.line}) {first.message}" if at_publish and first.rule else str(first)
        others = f"; likewise {noun}{'s' if rest[1:] else ''} {some([each.rule for each in rest])}" if rest else ""
        lines.append(line + remark + others + (f" [{kind}]" if at_publish else ""))
    return lines


def _remark(kind: Kind, rule: Rule, at_publish: bool) -> str:
    if kind == "hidden-test" and on_reading([rule]):
        return "; a publisher's replies give that away, and a site (`publish --site`) does not"
    return ", so it hides nothing" if kind == "no-node" and at_publish and not rule.grant else ""


def some(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def _without_literals(path: str) -> str:
    blank = syntax.Literal("")
    return syntax.unparse(rewrite(syntax.parse(path), lambda part: blank if isinstance(part, syntax.Literal) else part))
