"""Warnings about rules that are valid, but probably do not do what their author meant."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

from lxml import etree

from ...common.proof.marks import BARE, Sight
from ...common.xpath.expressions import walk
from ...common.xpath.syntax import NameTest, Path, parse
from .access import Access, Document
from .audiences import audiences, holdings
from .dependencies import StepMatch, step_matches
from .families import Members
from .model import ANONYMOUS, PolicyBase, Rule, Subscriber, reader_called
from .nodes import Node, Paths, attribute_name, children_of, holder_of, is_attribute, parent_of
from .operands import nested_operands, plain_paths
from .paths import path_branches
from .writers import WriterKind, writer_warnings

Kind = (
    Literal["no-subscriber", "no-node", "always-loses", "default-namespace", "untestable-attribute", "hidden-test"]
    | WriterKind
)

# Holders of the same rules differ only in their $USER nodes, so a few of them stand for all where predicates are read.
_USERS_SAMPLED = 10


@dataclass(frozen=True)
class Finding:
    kind: Kind
    rule: str
    line: int
    message: str

    def __str__(self) -> str:
        return f"line {self.line}: rule {self.rule} {self.message}"


def check_policy(base: PolicyBase, documents: Iterable[Document], subscribers: Iterable[Subscriber]) -> list[Finding]:
    """At most one warning of each kind for each rule, in file order. Documents are taken one at a time."""
    held = holdings([base], [*subscribers, ANONYMOUS])
    members = Members.among(rule for (rules,) in held for rule in rules)
    found: dict[tuple[Rule, Kind], str] = {}
    matching: set[Rule] = set()  # select a node
    contending: set[Rule] = set()  # select a node for one of their holders
    winning: set[Rule] = set()

    for document in documents:
        written = base.rules_on(document.id, document.doctype, document.tree)
        in_force = replace(base, rules=tuple(members.on(written, document.selections)))
        for rule in in_force.rules:
            if rule.as_written not in matching and _selects_for_anyone(rule, document):
                matching.add(rule.as_written)
        for rule in written:
            if message := _unprefixed_name(rule, document):
                found.setdefault((rule, "default-namespace"), message)
        sampled = []
        for group in audiences([base], held, document):
            accesses = [audience.accesses([base], document)[0] for audience in group]
            sampled += accesses[:_USERS_SAMPLED]
            for access in accesses:
                for place, rule in enumerate(access.rules):
                    if rule.as_written not in winning and document.selections.of(rule, access.user):
                        contending.add(rule.as_written)
                        if _ever_wins(access, place):
                            winning.add(rule.as_written)
        for rule, kind, message in _predicate_warnings(in_force, document, sampled):
            found.setdefault((rule.as_written, kind), message)
        for rule, kind, message in writer_warnings(in_force, document, sampled):
            found.setdefault((rule.as_written, kind), message)

    holders = {rule.as_written for (rules,) in held for rule in rules}
    for rule in base.rules:
        if rule not in holders:
            found[rule, "no-subscriber"] = unheld(rule)
        if rule not in matching and rule not in contending:
            found[rule, "no-node"] = "matches no node"
        if rule in contending and rule not in winning:
            found[rule, "always-loses"] = "is overruled on every node that it reaches, for everyone who holds it"
    places = {rule: place for place, rule in enumerate(base.rules)}
    ordered = sorted(found, key=lambda key: (places[key[0]], key[1]))
    return [Finding(kind, rule.id, rule.line, found[rule, kind]) for rule, kind in ordered]


def unheld(rule: Rule) -> str:
    """What is said of a rule that nobody holds."""
    hint = '; subject="*" is only a name, so write to="subscribers" or to="everyone"' if rule.subject == "*" else ""
    return f"matches no subscriber{hint}"


def _selects_for_anyone(rule: Rule, document: Document) -> bool:
    """A $USER rule for writes alone cannot list its users, and is tried with each of its holders instead."""
    return bool(document.selections.by_user(rule) if rule.lists_users else document.selections.of(rule))


def _unprefixed_name(rule: Rule, document: Document) -> str | None:
    steps = (step for part in walk(parse(rule.path)) if isinstance(part, Path) for step in part.steps)
    for step in steps:
        match step.test:
            case NameTest(None, str(name)) if step.axis not in ("attribute", "namespace"):
                if next(document.tree.iter(name), None) is not None:
                    continue
                for element in document.tree.iter("{*}" + name):
                    return (
                        f"names {name!r} without a prefix, but in {document.id} that element is in the namespace "
                        f"{etree.QName(element).namespace!r}; bind a prefix to it in the policy and use that"
                    )
    return None


def _ever_wins(access: Access, place: int) -> bool:
    """Whether some node that a rule reaches is decided its way."""
    rule = access.rules[place]
    selected = access.selections.of(rule, access.user)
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


def _predicate_warnings(
    base: PolicyBase, document: Document, accesses: list[Access]
) -> Iterator[tuple[Rule, Kind, str]]:
    paths = Paths(document.tree)
    for rule in filter(_tests_data, base.rules_on(document.id, document.doctype, document.tree)):
        matches_for: Callable[[str], list[StepMatch]] = cache(
            lambda user, rule=rule: step_matches(rule, document.selections, user)
        )
        for access in accesses:
            if rule in access.rules:
                node = _untestable_attribute(access, matches_for(access.user if rule.per_user else ""))
                if node is not None:
                    where = f"{paths.of(node)} in {document.id}"
                    yield (
                        rule,
                        "untestable-attribute",
                        f"tests {where}, which {reader_called(access.user)} can neither read nor search",
                    )
                    break
        # Everyone who sees a node learns which rules reach it, except for $USER rules, which leave no marks.
        for access in () if rule.per_user else accesses:
            if pair := _hidden_test(access, matches_for("")):
                read, marked = map(paths.of, pair)
                reader = reader_called(access.user)
                message = f"reads {read} in {document.id}, which is hidden from {reader}, who can tell"
                yield rule, "hidden-test", f"{message} that the rule selects {marked}"
                break


def _tests_data(rule: Rule) -> bool:
    paths = (plain for branch in path_branches(rule.path) for plain in plain_paths(branch))
    return any(any(nested_operands(path)) for path in paths)


def _is_secret(access: Access, node: Node) -> bool:
    searchable = (
        is_attribute(node) and access.base.is_searchable(attribute_name(node)) and access.sight(holder_of(node))
    )
    return access.sight(node) != Sight.READ and not searchable


def _untestable_attribute(access: Access, found: list[StepMatch]) -> Node:
    tested = (node for step in found for node in step.read if is_attribute(node) and access.sight(holder_of(node)))
    return next((node for node in tested if _is_secret(access, node)), None)


def _hidden_test(access: Access, found: list[StepMatch]) -> tuple[Node, Node] | None:
    for step in found:
        for read in step.read:
            if _is_secret(access, read):
                for marked in filter(access.sight, step.selected):
                    return read, marked
                break
    return None
