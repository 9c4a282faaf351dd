"""Groups subscribers on whom rules fall alike, so that a document is examined once for each group."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from .access import Access, Document
from .families import is_idle
from .model import PolicyBase, Rule, Subscriber

HeldRules = tuple[tuple[Rule, ...], ...]  # a subscriber's rules, under each of several policies


@dataclass(frozen=True)
class Audience:
    names: list[str]
    rules: HeldRules

    def accesses(self, bases: Sequence[PolicyBase], document: Document) -> list[Access]:
        pairs = zip(bases, self.rules, strict=True)
        return [Access(base, rules, document.selections, self.names[0]) for base, rules in pairs]


def holdings(bases: Sequence[PolicyBase], subscribers: Iterable[Subscriber]) -> dict[HeldRules, list[str]]:
    """The names of the subscribers who hold each combination of rules."""
    names: dict[HeldRules, list[str]] = {}
    for subscriber in subscribers:
        names.setdefault(tuple(base.rules_for(subscriber) for base in bases), []).append(subscriber.name)
    return names


def audiences(
    bases: Sequence[PolicyBase], held: dict[HeldRules, list[str]], document: Document
) -> Iterator[list[Audience]]:
    """For each combination of rules on the document, its holders: apart where `$USER` selects something for them.

    A member of a family counts only where it selects something, so those whose values miss a document stay together.
    """
    on_document = [{rule.id for rule in base.rules_on(document.id, document.doctype, document.tree)} for base in bases]
    merged: dict[HeldRules, list[str]] = {}
    for holding, names in held.items():
        here = (
            tuple(rule for rule in rules if rule.id in ids and not is_idle(rule, document.selections))
            for rules, ids in zip(holding, on_document, strict=True)
        )
        merged.setdefault(tuple(here), []).extend(names)
    for holding, names in merged.items():
        personal = [rule for rules in holding for rule in rules if rule.per_user]
        if not personal:
            yield [Audience(names, holding)]
            continue
        apart: dict[str | None, list[str]] = {}
        for name in names:
            has_own = any(document.selections.of(rule, name) for rule in personal)
            apart.setdefault(name if has_own else None, []).append(name)
        yield [Audience(alike, holding) for alike in apart.values()]
