"""Warnings about rules that are valid, but probably do not do what their author meant.

There are two steps, so that `publish` need repeat only the first, and only for documents that changed. `examine` says
what one document shows. `conclude` puts the examinations together, and adds what needs no document.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from lxml import etree

from ...common.proof.marks import BARE
from ...common.xpath.expressions import walk
from ...common.xpath.syntax import NameTest, Path, parse
from . import near_misses
from .access import Access, Document
from .audiences import Audience, audiences, holdings
from .findings import ExpectationFinding, Finding, Kind
from .model import ANONYMOUS, PolicyBase, Rule, Subscriber
from .near_misses.model import NearMiss
from .nodes import Node, children_of, parent_of
from .predicates import expectation_warnings, predicate_warnings
from .public import public_warnings
from .roll import Readers, Roll
from .slow_writes import slow_write_warnings
from .writers import writer_warnings

# Each is given the rules in force on a document, the document, and the accesses of a sample of its readers.
_DOCUMENT_CHECKS = (predicate_warnings, writer_warnings, expectation_warnings, public_warnings, slow_write_warnings)

# Holders of the same rules differ only in their $USER nodes, so a few of them stand for all where predicates are read.
_USERS_SAMPLED = 10
_USERS_WATCHED = 100


class Readership:
    """A policy and all who read under it, the anonymous reader included."""

    def __init__(self, base: PolicyBase, subscribers: Readers) -> None:
        self.base, self.roll = base, Roll.of(subscribers) + Roll.of([ANONYMOUS])
        self.held = holdings([base], self.roll)
        (self.members,) = self.held.members

    def with_user_rules(self, names: Collection[str]) -> set[str]:
        places = self.held.places_of(names)
        having = {place for place in set(places.values()) if any(r.lists_users for r in self.held.rules[place][0])}
        return {name for name, place in places.items() if place in having}


@dataclass
class Examination:
    """What one document shows. Rules and expectations are given by their Ids."""

    document: str = ""
    matching: set[str] = field(default_factory=set)  # select a node
    contending: set[str] = field(default_factory=set)  # select a node for one of their holders
    winning: set[str] = field(default_factory=set)  # decide a node for one of their holders
    warnings: list[tuple[str, Kind, str]] = field(default_factory=list)
    sampled: list[str] = field(default_factory=list)
    """The readers whom the warnings may name."""
    watched: list[str] = field(default_factory=list)
    """Some users who have `$USER` nodes here. If one's subscription changes, there may be more or less to say."""

    @property
    def outcome(self) -> list[Sequence[object]]:
        """All that it says of rules, without the names of documents, nodes and readers."""
        warned_of = {(rule_id, kind) for rule_id, kind, _ in self.warnings}
        return [sorted(self.matching), sorted(self.contending), sorted(self.winning), sorted(warned_of)]


def check_policy(base: PolicyBase, documents: Iterable[Document], subscribers: Iterable[Subscriber]) -> list[Finding]:
    """Both steps, with nothing remembered. Documents are taken one at a time."""
    readership = Readership(base, listed := list(subscribers))
    found = [examine(readership, document) for document in documents]
    in_ids = near_misses.in_ids(each.document for each in found)
    return conclude(readership, found, [*near_misses.in_subscribers(base, listed), *in_ids])


def examine(readership: Readership, document: Document) -> Examination:
    base, found = readership.base, Examination(document.id)
    written = base.rules_on(document.id, document.doctype, document.tree)
    selectors = [each.selector for each in base.expectations_on(document.id, document.doctype, document.tree)]
    in_force = replace(base, rules=tuple(readership.members.on(written, document.selections)))
    found.matching = {rule.id for rule in (*in_force.rules, *selectors) if _selects_for_anyone(rule, document)}
    for rule in (*written, *selectors):
        if message := _unprefixed_name(rule, document):
            found.warnings.append((rule.id, "default-namespace", message))
    misses = near_misses.as_findings(base, near_misses.in_document(base, document, readership.members))
    found.warnings += [(miss.rule, miss.kind, miss.message) for miss in misses]

    sampled: list[Access] = []
    for group in _distinct(audiences([base], readership.held, document), document):
        accesses = [audience.accesses([base], document)[0] for audience in group[:_USERS_SAMPLED]]
        sampled += accesses
        _try_rules(found, _each_access(accesses, group[_USERS_SAMPLED:], document))
    for check in _DOCUMENT_CHECKS:
        found.warnings += [(rule.id, kind, message) for rule, kind, message in check(in_force, document, sampled)]

    found.sampled = [access.user for access in sampled] if found.warnings else []
    users = (name for rule in in_force.rules if rule.lists_users for name, _ in document.selections.by_user(rule))
    named = dict.fromkeys(users)
    holders = readership.with_user_rules(named)
    found.watched = [name for name in named if name in holders][:_USERS_WATCHED]
    found.watched += [name for name in named if name not in holders][:_USERS_WATCHED]
    return found


def conclude(readership: Readership, examinations: Iterable[Examination], misses: Iterable[NearMiss]) -> list[Finding]:
    """In file order, less those that the policy accepts. `misses` are those among subscribers and among ids.

    Documents give one warning of each kind for each rule, which is the first one's. So an examination adds nothing to
    an earlier one that has the same `outcome`.
    """
    base, whole = readership.base, Examination()
    found: dict[tuple[str, Kind], str] = {}
    for examination in examinations:
        whole.matching |= examination.matching | examination.contending
        whole.contending |= examination.contending
        whole.winning |= examination.winning
        for rule_id, kind, message in examination.warnings:
            found.setdefault((rule_id, kind), message)
    found |= {(rule_id, kind): message for rule_id, kind, message in _idle_parts(readership, whole)}

    rules, expectations = (
        {rule.id: rule.line for rule in base.rules},
        {each.id: each.line for each in base.expectations},
    )
    findings = [
        ExpectationFinding(kind, name, expectations[name], message)
        if name in expectations
        else Finding(kind, name, rules.get(name, 0), message)
        for (name, kind), message in found.items()
    ]
    findings += near_misses.as_findings(base, misses)
    places = {name: place for place, name in enumerate([*rules, *expectations])}
    findings.sort(key=lambda finding: (finding.line, places.get(finding.rule, 0), finding.kind))
    return [finding for finding in findings if (finding.rule, finding.kind) not in base.accepted]


def _idle_parts(readership: Readership, whole: Examination) -> Iterator[tuple[str, Kind, str]]:
    """What does nothing anywhere. A misspelt deny must never pass as no rule, nor a misspelt expectation as met."""
    base = readership.base
    if not base.rules:
        yield "", "no-rules", "the policy has no rules, so nobody can read anything; see `proofpress owner policy set`"
    held = {rule.id for (rules,) in readership.held.rules for rule in rules}
    for rule in base.rules:
        if rule.id not in held:
            hint = '; subject="*" is only a name, so write to="subscribers" or to="everyone"'
            yield rule.id, "no-subscriber", "matches no subscriber" + (hint if rule.subject == "*" else "")
        if rule.id not in whole.matching:
            yield rule.id, "no-node", "matches no node"
        if rule.id in whole.contending and rule.id not in whole.winning:
            yield rule.id, "always-loses", "is overruled on every node that it reaches, for everyone who holds it"
    for expectation in base.expectations:
        if not any(expectation.binds(cohort.reader) for cohort in readership.roll.cohorts):
            yield expectation.id, "no-subscriber", "matches no subscriber, so it tests nothing"
        if expectation.id not in whole.matching:
            yield expectation.id, "no-node", "matches no node, so it tests nothing"


def _distinct(groups: Iterable[list[Audience]], document: Document) -> Iterator[list[Audience]]:
    """Leaves out a group if an earlier one holds the same rules as written, and its members select the same nodes."""
    seen: set[Hashable] = set()
    for group in groups:
        (rules,) = group[0].rules
        # Members that select alike are given the very same list.
        key = tuple(
            (rule.id, id(document.selections.of(rule))) if rule.family and not rule.per_user else rule for rule in rules
        )
        if key not in seen:
            seen.add(key)
            yield group


def _each_access(sampled: list[Access], rest: Sequence[Audience], document: Document) -> Iterator[Access]:
    yield from sampled
    for audience in rest:
        yield from audience.accesses([sampled[0].base], document)


def _try_rules(found: Examination, accesses: Iterable[Access]) -> None:
    """Notes which rules contend and which win, for readers who all hold the same ones."""
    for access in accesses:
        untried = [(place, rule) for place, rule in enumerate(access.rules) if rule.id not in found.winning]
        for place, rule in untried:
            if access.selections.of(rule, access.user):
                found.contending.add(rule.id)
                if _ever_wins(access, place):
                    found.winning.add(rule.id)
        if all(rule.id in found.winning for _, rule in untried if rule.per_user or rule.id in found.contending):
            return  # the other readers can add nothing


def _selects_for_anyone(rule: Rule, document: Document) -> bool:
    """A $USER rule for writes alone cannot list its users, and is tried with each of its holders instead."""
    return bool(document.selections.by_user(rule) if rule.lists_users else document.selections.of(rule))


def _unprefixed_name(rule: Rule, document: Document) -> str | None:
    for name in _unprefixed_names(rule.path):
        if next(document.tree.iter(name), None) is None:
            for element in document.tree.iter("{*}" + name):
                return (
                    f"names {name!r} without a prefix, but in {document.id} that element is in the namespace "
                    f"{etree.QName(element).namespace!r}; bind a prefix to it in the policy and use that"
                )
    return None


@lru_cache(maxsize=8192)
def _unprefixed_names(path: str) -> tuple[str, ...]:
    steps = (step for part in walk(parse(path)) if isinstance(part, Path) for step in part.steps)
    tests = (step.test for step in steps if step.axis not in ("attribute", "namespace"))
    return tuple(test.local for test in tests if isinstance(test, NameTest) and test.prefix is None and test.local)


def _ever_wins(access: Access, place: int) -> bool:
    """Whether some node that a rule reaches is decided its way. It must select something."""
    rule = access.rules[place]
    selected = access.selections.of(rule, access.user)
    if (rule.prop == "cascade" or None not in selected) and all(each.grant == rule.grant for each in access.rules):
        return True  # nothing contends with it
    for privilege in rule.privileges:
        pending = list(selected)
        seen: set[Node] = set()
        while pending:
            if (node := pending.pop()) in seen:
                continue
            seen.add(node)
            ranks = [claim.rank for claim in access.claims(node, privilege) if claim.order == place]
            # The document node is in every view, so a win there counts only for a rule that reaches no further.
            if ranks and (node is not None or rule.prop == "node") and access.holds(node, privilege) == rule.grant:
                return True
            if ranks and ranks[0] != BARE:
                pending += children_of(node, access.tree)
            if ranks:
                pending.append(parent_of(node))
    return False
