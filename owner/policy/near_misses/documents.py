"""Near misses between rules and documents: in a document's id, its type, its names and its values."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

from lxml import etree

from ....common.xpath.binding import checked_namespaces
from ....common.xpath.expressions import expanded_name, walk
from ....common.xpath.syntax import NameTest, Path, parse
from ..access import Document
from ..families import Members
from ..likeness import are_near, look_alikes, rough_forms, spelt_apart
from ..model import PolicyBase, Rule
from ..nodes import Paths
from ..variables import only_excludes
from .model import NearMiss
from .values import NearValues, has_exceptions, near_values, select_loosely


def in_document(base: PolicyBase, document: Document, members: Members) -> Iterator[NearMiss]:
    """Each kind at most once for a rule."""
    rules = base.rules_on(document.id, document.doctype, document.tree)
    for rule in base.rules:
        if not rule.grant and rule not in rules and (message := _missed_document(rule, document)):
            yield NearMiss(rule, "near-target", message)
    at_risk = [rule for rule in rules if is_at_risk(rule)]
    yield from _missed_names(at_risk, document)
    for rule in at_risk:
        if message := _missed_value(rule, document, members):
            yield NearMiss(rule, "near-value", message)


def is_at_risk(rule: Rule) -> bool:
    """Whether the rule could show more by failing to match something."""
    return not rule.grant or has_exceptions(rule.path)


def in_ids(ids: Iterable[str]) -> Iterator[NearMiss]:
    for one, other in look_alikes(ids):
        first, second = spelt_apart(one, other)
        yield NearMiss(None, "look-alike", f"the documents {first} and {second} have ids that look the same")


def _missed_document(rule: Rule, document: Document) -> str | None:
    types = [document.doctype.name, document.doctype.system_id, etree.QName(document.tree.getroot()).namespace]
    near_types = [each for each in types if each and rule.doctype and are_near(each, rule.doctype)]
    if not (_nearly_matches(document.id, rule.target) and (rule.doctype is None or near_types)):
        return None
    if rule.doctype is None or rule.doctype in types:
        return f"does not apply to {document.id!a}, which nearly matches its target {rule.target!a}"
    found, wanted = spelt_apart(near_types[0], rule.doctype)
    return f"does not apply to {document.id}, whose type {found} nearly matches its doctype {wanted}"


def _nearly_matches(document_id: str, glob: str) -> bool:
    ids, globs = ({unicodedata.normalize("NFC", each), *rough_forms(each)} for each in (document_id, glob))
    return any(each == pattern or fnmatchcase(each, pattern) for each in ids for pattern in globs)


def _missed_names(rules: Sequence[Rule], document: Document) -> Iterator[NearMiss]:
    """A spelling that one of these rules has is taken to be known to the author."""
    named = {name for rule in rules for name in _names_in(rule)}
    if not named:
        return
    unnamed = {form: name for name in sorted(document.selections.names - named) for form in rough_forms(name)}
    for rule in rules:
        if near := [(name, unnamed[form]) for name in _names_in(rule) for form in rough_forms(name) & unnamed.keys()]:
            wanted, found = spelt_apart(*near[0])
            yield NearMiss(rule, "near-name", f"names {wanted}, which does not match {found} in {document.id}")


@lru_cache(maxsize=4096)
def _names_in(rule: Rule) -> list[str]:
    """Expanded, and with `@` before an attribute's."""
    prefixes = checked_namespaces(dict(rule.namespaces), None)
    steps = (step for part in walk(parse(rule.path)) if isinstance(part, Path) for step in part.steps)
    return [
        "@" * (step.axis == "attribute") + name
        for step in steps
        if isinstance(step.test, NameTest) and (name := expanded_name(step.test, prefixes))
    ]


def _missed_value(rule: Rule, document: Document, members: Members) -> str | None:
    loose = select_loosely(rule.path, rule.namespaces, document.tree, _values_held(rule, members))
    if loose is None:
        return None
    if nodes := loose.lost if rule.grant else loose.gained:
        slip, where = loose.slips[0], f"{Paths(document.tree).of(nodes[0])} in {document.id}"
    else:
        # One holder's exact value can select the very node that another's nearly does.
        open_ones = (
            each for each in loose.slips if each.variable and only_excludes(rule.path, each.variable) == rule.grant
        )
        if (held := next(open_ones, None)) is None:
            return None
        slip, where = held, f"part of {document.id}"
    found, wanted = spelt_apart(slip.found, slip.wanted)
    whose = f", a value of ${slip.variable}" if slip.variable else ""
    remedy = "compare normalize-space() of it" if " ".join(slip.found.split()) == slip.wanted else "widen the rule"
    effect = "grants" if rule.grant else "misses"
    return f"{effect} {where}, since {found} only nearly matches {wanted}{whose}; correct the value, or {remedy}"


@lru_cache(maxsize=256)
def _values_held(rule: Rule, members: Members) -> dict[str, NearValues]:
    held = [dict(values) for values in members.of(rule)]
    return {
        each.name: near_values(value for one in held for value in one.get(each.name, ())) for each in rule.variables
    }
