"""Near misses between rules and subscribers: in their names, their roles and their credentials."""

import re
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches

from ....common.xpath.expressions import at_document
from ....common.xpath.syntax import Call, parse, unparse
from ..findings import some
from ..likeness import are_near, look_alikes, rough_forms, spelt_apart
from ..model import PolicyBase, Rule, Subscriber, trimmed
from ..variables import attributes_in, only_excludes
from .model import NearMiss
from .values import has_exceptions, select_loosely

_SEPARATORS = re.compile(r"[\s,;|_.-]+")


def in_subscribers(base: PolicyBase, subscribers: Sequence[Subscriber]) -> Iterator[NearMiss]:
    """These need no document. With no subscribers, they are those of the policy alone."""
    names = _Names(base)
    holders: dict[str, list[str]] = {}
    for subscriber in subscribers:
        for role in subscriber.roles:
            holders.setdefault(role, []).append(subscriber.name)
    yield from names.in_inheritance(holders)
    for role, held_by in holders.items():
        if role not in base.role_names:  # or it is said of the `isa` that names it
            yield from names.unknown(role, f"of {some(held_by)}")
    yield from _near_subjects(base, names, subscribers)
    yield from _near_credentials(base, subscribers)
    yield from _missing_values(base, subscribers)
    for one, other in look_alikes(subscriber.name for subscriber in subscribers):
        first, second = spelt_apart(one, other)
        yield NearMiss(None, "look-alike", f"the subjects {first} and {second} look the same; revoke one of them")


class _Names:
    """The names of roles and subjects to which a policy gives a meaning."""

    def __init__(self, base: PolicyBase) -> None:
        self._base = base
        self.known = {rule.subject for rule in base.rules if rule.subject} | base.roles.keys()
        self.denies = [rule for rule in base.rules if not rule.grant and rule.subject]
        self._by_form: dict[str, set[str]] = {}
        for name in self.known:
            for form in _forms(name):
                self._by_form.setdefault(form, set()).add(name)

    def near(self, name: str) -> set[str]:
        return {known for form in _forms(name) for known in self._by_form.get(form, ())} - {name}

    def rule_for(self, name: str) -> Rule | None:
        """A rule that comes with the name, and a deny if there is one."""
        held = self._base.with_inherited([name])
        return next((rule for rule in (*self.denies, *self._base.rules) if rule.subject in held), None)

    def unknown(self, role: str, whose: str) -> Iterator[NearMiss]:
        """Any role that means nothing might be a deny's, misspelt."""
        if role in self.known:
            return
        parts = [part for part in _SEPARATORS.split(role) if part in self.known]
        meant = sorted(self.near(role)) or get_close_matches(role.casefold(), self.known, 1, 0.75) or parts
        if meant:
            given, wanted = spelt_apart(role, meant[0])
            said = f"no rule names the role {given} {whose}; did you mean {wanted}?"
            rule = self.rule_for(meant[0])
            yield NearMiss(rule, "unknown-role", f"may be missed, as {said}" if rule else said)
        elif self.denies:
            said = f"no rule names the role {role!r} {whose}, so it brings no deny"
            yield NearMiss(None, "unknown-role", f"{said}; correct it, or declare it with <role>")

    def in_inheritance(self, held_roles: Iterable[str]) -> Iterator[NearMiss]:
        spaced = [name for name in sorted({*self.known, *held_roles}) if len(name.split()) > 1]
        for role, parents in self._base.roles.items():
            split = [name for name in spaced if _stands_in(name, parents)]
            for name in split:
                said = f"the role {role!r} does not inherit {name!r}: 'isa' is split at spaces; rename the role"
                rule = self.rule_for(name)
                yield NearMiss(rule, "split-role", f"is missed, as {said}" if rule else said)
            for parent in () if split else parents:
                yield from self.unknown(parent, f"that {role!r} inherits")


def _stands_in(name: str, words: Sequence[str]) -> bool:
    length = len(name.split())
    return any(are_near(name, " ".join(words[start : start + length])) for start in range(len(words)))


def _forms(name: str) -> set[str]:
    return {_SEPARATORS.sub("", form) for form in rough_forms(name)}


def _near_subjects(base: PolicyBase, names: _Names, subscribers: Sequence[Subscriber]) -> Iterator[NearMiss]:
    """Denies that are missed through a subscriber's own name, or through a role that the policy spells in two ways."""
    missed: dict[tuple[Rule, str, str], list[str]] = {}
    for subscriber in subscribers if names.denies else ():
        held = {subscriber.name, *base.with_inherited(subscriber.roles)}
        for name in sorted({subscriber.name} | (held & names.known)):
            for near in sorted(names.near(name) - held):
                reached = base.with_inherited([near]) - held
                for rule in (rule for rule in names.denies if rule.subject in reached):
                    missed.setdefault((rule, name, near), []).append(subscriber.name)
    for (rule, name, near), who in missed.items():
        given, wanted = spelt_apart(name, near)
        yield NearMiss(rule, "near-subject", f"is not held by {some(who)}, since {given} only nearly matches {wanted}")


def _near_credentials(base: PolicyBase, subscribers: Sequence[Subscriber]) -> Iterator[NearMiss]:
    for rule in base.rules:
        if rule.cred_expr is None or (rule.grant and not has_exceptions(rule.cred_expr)):
            continue
        # Selects the root element of a credential of which the expression is true.
        xpath = f"/*[{unparse(Call('boolean', (at_document(parse(rule.cred_expr)),)))}]"
        named = (each for each in subscribers if _is_named(base, rule, each))
        owners = {credential: each.name for each in named for credential in each.credentials}
        for credential, name in owners.items():
            loose = select_loosely(xpath, rule.namespaces, trimmed(credential), {})
            if loose and (loose.lost if rule.grant else loose.gained):
                found, wanted = spelt_apart(loose.slips[0].found, loose.slips[0].wanted)
                effect = "accepts" if rule.grant else "misses"
                message = f"{effect} a credential of {name}, since {found} only nearly matches {wanted}"
                yield NearMiss(rule, "near-value", message)
                break


def _is_named(base: PolicyBase, rule: Rule, subscriber: Subscriber) -> bool:
    return rule.subject in (None, subscriber.name, *base.with_inherited(subscriber.roles))


def _missing_values(base: PolicyBase, subscribers: Sequence[Subscriber]) -> Iterator[NearMiss]:
    lacking: dict[tuple[Rule, str], list[Subscriber]] = {}
    for subscriber in subscribers if any(rule.variables and not rule.grant for rule in base.rules) else ():
        for rule in base.rules_for(subscriber):
            for name, values in rule.values:
                if not values and not only_excludes(rule.as_written.path, name):
                    lacking.setdefault((rule.as_written, name), []).append(subscriber)
    for (rule, name), who in lacking.items():
        near = [key for key in attributes_in(who[0].credentials) if key != name and _forms(key) & _forms(name)]
        hint = f"; {who[0].name} has the attribute {near[0]!r} instead" if near else ""
        names = some([each.name for each in who])
        yield NearMiss(rule, "no-value", f"fails open for {names}: with no value for ${name}, its '=' is false{hint}")
