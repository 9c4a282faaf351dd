"""Splits a change of subscription into what it takes away, which never waits, and what it gives, which may."""

from collections.abc import Sequence
from dataclasses import replace

from ...common.errors import InputError
from .model import PolicyBase, Rule, Subscriber


def without_gains(bases: Sequence[PolicyBase], old: Subscriber, new: Subscriber) -> Subscriber | None:
    """The subscriber with what `new` loses and without what it gains, whichever of these policies is published.

    A role that brings only denies is a loss to be given, and a gain to be rid of. None if a policy cannot take the
    credentials that are left.
    """
    had = set.intersection(*(base.with_inherited(old.roles) for base in bases))
    kept = had.intersection(*(base.with_inherited(new.roles) for base in bases))
    roles = dict.fromkeys((*new.roles, *old.roles, *sorted(kept)))
    least = replace(new, roles=tuple(role for role in roles if role in kept or _only_denies(bases, role)))
    if all(base.with_inherited(least.roles) == base.with_inherited(new.roles) for base in bases):
        least = new
    before = replace(least, credentials=old.credentials)
    try:
        if _has_no_more(bases, before, least):
            return before
        if not _has_no_more(bases, least, before):
            least = replace(least, credentials=tuple(each for each in new.credentials if each in old.credentials))
        for base in bases:
            base.rules_for(least)
    except InputError:
        return None
    return least


def _only_denies(bases: Sequence[PolicyBase], role: str) -> bool:
    brought: list[Rule] = []
    for base in bases:
        roles = base.with_inherited([role])
        if any(each.is_hidden and roles & each.names for each in base.expectations):
            return False
        brought += [rule for rule in base.rules if rule.subject in roles]
    return bool(brought) and not any(rule.grant for rule in brought)


def _has_no_more(bases: Sequence[PolicyBase], one: Subscriber, other: Subscriber) -> bool:
    """Whether `other` holds each grant that `one` does, with at least its values."""
    for base in bases:
        others = {rule.id: dict(rule.values) for rule in base.rules_for(other)}
        for grant in (rule for rule in base.rules_for(one) if rule.grant):
            if grant.id not in others or any(set(own) - set(others[grant.id][name]) for name, own in grant.values):
                return False
    return True
