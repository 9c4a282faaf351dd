"""A rule with variables is a *family*. Each set of values that some holder has makes an ordinary rule, a *member*.

A document is signed under only those members that select something in it. So its cost follows its own content, and not
the number of members, and a member that comes or goes leaves every other document as it is.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Self

from .model import Rule, member_of
from .selection import Selections
from .variables import Values


class Members:
    """The members of a policy's families, each given as its family's Id and its values."""

    def __init__(self, members: Iterable[tuple[str, Values]] = ()) -> None:
        self._by_family: defaultdict[str, set[Values]] = defaultdict(set)
        self._by_value: defaultdict[tuple[str, str], set[Values]] = defaultdict(set)
        for rule_id, values in members:
            self._by_family[rule_id].add(values)
            for value in strings_of(values):
                self._by_value[rule_id, value].add(values)

    @classmethod
    def among(cls, rules: Iterable[Rule]) -> Self:
        """Those among rules that subscribers hold."""
        return cls((rule.id, rule.values) for rule in rules if rule.family)

    def of(self, family: Rule) -> list[Values]:
        return sorted(self._by_family.get(family.id, ()))

    def on(self, rules: Sequence[Rule], selections: Selections) -> list[Rule]:
        """A document's rules, with each family replaced by those of its members that select something there."""
        return [each for rule in rules for each in (self._selecting(rule, selections) if rule.variables else [rule])]

    def _selecting(self, family: Rule, selections: Selections) -> list[Rule]:
        compared = selections.compared(family)
        if compared is None:
            candidates = self.of(family)
        else:
            candidates = sorted({values for text in compared for values in self._by_value.get((family.id, text), ())})
        members = (member_of(family, values) for values in candidates)
        return [member for member in members if selects_something(member, selections)]


def strings_of(values: Values) -> list[str]:
    return [value for _, each in values for value in each]


def is_idle(rule: Rule, selections: Selections) -> bool:
    """Whether this is a member that selects nothing. For most members that is told without evaluating their paths."""
    if rule.family is None:
        return False
    compared = selections.compared(rule.family)
    ruled_out = compared is not None and compared.isdisjoint(strings_of(rule.values))
    return ruled_out or not selects_something(rule, selections)


def selects_something(rule: Rule, selections: Selections) -> bool:
    if not rule.per_user:
        return bool(selections.of(rule))
    # A $USER rule on writing may take any form, so there is no listing what it could select.
    return not rule.lists_users or bool(selections.by_user(rule))
