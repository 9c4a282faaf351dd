"""A policy base and its rules, and which of them apply to a subscriber or a document."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import Literal

from lxml import etree

from ...common import limits
from ...common.errors import InputError
from ...common.proof.directory import ANONYMOUS_NAME
from ...common.proof.marks import Conflicts
from ...common.xml.reading import Doctype, parse_own
from .paths import Namespaces, compile_condition, compile_path, mentions_user
from .variables import DeclaredVariable, Values, with_values

READ, POSITION, INSERT, UPDATE, DELETE = "read", "position", "insert", "update", "delete"
VIEW_PRIVILEGES = frozenset({READ, POSITION})
WRITE_PRIVILEGES = frozenset({INSERT, UPDATE, DELETE})

XML_SPACE = " \t\r\n"

Prop = Literal["cascade", "node"] | int
To = Literal["anonymous", "subscribers", "everyone"]


@dataclass(frozen=True)
class Rule:
    id: str
    line: int
    subject: str | None
    cred_expr: str | None
    target: str
    doctype: str | None
    path: str
    namespaces: Namespaces
    privileges: frozenset[str]
    grant: bool
    prop: Prop  # a number counts element levels, so `local` is 1
    per_user: bool  # the path mentions $USER
    to: To | None = None  # stands in place of `subject` and `cred_expr`
    variables: tuple[DeclaredVariable, ...] = ()  # those of a family, whose path cannot be evaluated as it stands
    values: Values = ()  # those of a member, which its path has in place of the variables
    family: "Rule | None" = field(default=None, compare=False, repr=False)  # that of a member

    @property
    def as_written(self) -> "Rule":
        """The rule that stands in the policy base: for a member, its family."""
        return self.family or self

    @property
    def is_public(self) -> bool:
        """Whether the anonymous reader holds it."""
        return self.to in ("anonymous", "everyone")

    @property
    def lists_users(self) -> bool:
        """Whether `$USER` stands in the one form that `select_by_user` takes."""
        return self.per_user and bool(self.privileges & VIEW_PRIVILEGES)

    def targets(self, document_id: str) -> bool:
        return self.target in ("*", document_id) or fnmatchcase(document_id, self.target)

    def __str__(self) -> str:
        return f"rule {self.id} (line {self.line})"

    def __hash__(self) -> int:
        """Rules are keys throughout, and these fields are enough to tell nearly all apart."""
        return hash((self.id, self.path))


@lru_cache(maxsize=16384)
def member_of(family: Rule, values: Values) -> Rule:
    return replace(family, path=with_values(family.path, values), variables=(), values=values, family=family)


@dataclass(frozen=True)
class Subscriber:
    name: str
    roles: tuple[str, ...] = ()
    credentials: tuple[bytes, ...] = ()

    @property
    def is_anonymous(self) -> bool:
        return self.name == ANONYMOUS_NAME


ANONYMOUS = Subscriber(ANONYMOUS_NAME)
"""Stands for every reader who has not enrolled, wherever a subscriber can."""


def reader_called(name: str) -> str:
    """What a message calls the reader with this name."""
    return "an anonymous reader" if name == ANONYMOUS_NAME else name


@dataclass(frozen=True)
class Expectation:
    """A test of the policy: that some nodes are hidden from all but some readers, or readable by all of some."""

    selector: Rule
    """Held by nobody. It has the Id, line, target, doctype and path, and for `readable` the `subject` or `to`."""
    is_hidden: bool
    names: frozenset[str]
    """Those in `except` or `subject`, and the roles that inherit from them."""

    @property
    def id(self) -> str:
        return self.selector.id

    @property
    def line(self) -> int:
        return self.selector.line

    def binds(self, reader: Subscriber) -> bool:
        """Whether it says anything of this reader."""
        if to := self.selector.to:
            return to == "everyone" or reader.is_anonymous == (to == "anonymous")
        is_named = reader.name in self.names or not self.names.isdisjoint(reader.roles)
        return not is_named if self.is_hidden else is_named

    def __str__(self) -> str:
        return f"expectation {self.id} (line {self.line})"


@dataclass(frozen=True)
class PolicyBase:
    """Rules in file order. With none, everything is denied."""

    rules: tuple[Rule, ...] = ()
    roles: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)  # each declared role's `isa`
    conflicts: Conflicts = "deny"
    ancestors: Literal["named", "required"] = "named"
    remove: Literal["whole", "root"] = "whole"
    searchable: frozenset[str] = frozenset()  # expanded names, or "*"
    variables: tuple[DeclaredVariable, ...] = ()
    expectations: tuple[Expectation, ...] = ()
    accepted: frozenset[tuple[str, str]] = frozenset()  # warnings not to give, each as an Id (or "") and a kind

    def is_searchable(self, expanded_name: str) -> bool:
        return expanded_name in self.searchable or "*" in self.searchable

    @cached_property
    def role_names(self) -> frozenset[str]:
        """The roles that are declared or inherited from."""
        return frozenset(self.roles).union(*self.roles.values())

    @cached_property
    def has_public_grants(self) -> bool:
        """Without one, anonymous readers see nothing."""
        return any(rule.is_public and rule.grant for rule in self.rules)

    def rules_for(self, subscriber: Subscriber) -> tuple[Rule, ...]:
        """The rules that the subscriber holds by `to`, name, role or credential. Of a family, it holds one member."""
        if subscriber.is_anonymous:
            return tuple(rule for rule in self.rules if rule.is_public)
        names: set[str | None] = {None, *self.with_inherited(subscriber.roles)}
        if subscriber.name not in self.role_names:
            names.add(subscriber.name)
        places = sorted(place for name in names for place in self._places_by_subject.get(name, ()))
        return tuple(_held_with(subscriber, [self.rules[place] for place in places]))

    def rules_on(self, document_id: str, doctype: Doctype, tree: etree._ElementTree) -> tuple[Rule, ...]:
        """The rules whose `target` and `doctype` take in a document."""
        doctypes = _doctypes(doctype, tree)
        return tuple(rule for rule in self.rules if rule.doctype in doctypes and rule.targets(document_id))

    def expectations_on(self, document_id: str, doctype: Doctype, tree: etree._ElementTree) -> list[Expectation]:
        doctypes, tests = _doctypes(doctype, tree), self.expectations
        return [each for each in tests if each.selector.doctype in doctypes and each.selector.targets(document_id)]

    def with_inherited(self, roles: Iterable[str]) -> set[str]:
        held: set[str] = set()
        pending = list(roles)
        while pending:
            role = pending.pop()
            if role not in held:
                held.add(role)
                pending += self.roles.get(role, ())
        return held

    @cached_property
    def _places_by_subject(self) -> dict[str | None, list[int]]:
        places: dict[str | None, list[int]] = {}
        for place, rule in enumerate(self.rules):
            if rule.to != "anonymous":
                places.setdefault(rule.subject, []).append(place)
        return places


def _doctypes(doctype: Doctype, tree: etree._ElementTree) -> set[str | None]:
    return {None, doctype.name, doctype.system_id, etree.QName(tree.getroot()).namespace}


def _held_with(subscriber: Subscriber, rules: list[Rule]) -> Iterable[Rule]:
    """What the subscriber's credentials make of the rules that name it."""
    asked = any(rule.cred_expr or rule.variables for rule in rules)
    credentials = [trimmed(credential) for credential in subscriber.credentials] if asked else []
    for rule in _accepting(subscriber, credentials, rules):
        if not rule.variables:
            yield rule
            continue
        values = tuple((variable.name, variable.values_in(credentials, subscriber.name)) for variable in rule.variables)
        if not rule.grant or all(each for _, each in values):
            yield _checked(member_of(rule, values), subscriber)


def _checked(member: Rule, subscriber: Subscriber) -> Rule:
    """One subscriber's values must not make a rule that keeps documents from being signed."""
    try:
        if sum(len(each) for _, each in member.values) > limits.VALUES_PER_RULE:
            raise InputError(f"the limit is {limits.VALUES_PER_RULE}")
        # The family was tried with two short values, so only more than that can pass a limit of XPath.
        if any(len(each) > 2 for _, each in member.values) or len(member.path) > limits.QUERY_CHARACTERS // 4:
            compile_path(member.path, member.namespaces)
    except InputError as error:
        raise InputError(f"{subscriber.name!r} has too many values for {member}, or too long ones: {error}") from None
    return member


def _accepting(subscriber: Subscriber, credentials: list[etree._ElementTree], rules: list[Rule]) -> Iterable[Rule]:
    """Those of `rules` that ask for no credential, or for one that the subscriber has."""
    verdicts: dict[tuple[str, Namespaces], bool] = {}
    for rule in rules:
        if rule.cred_expr is None:
            yield rule
        elif credentials:
            test = (rule.cred_expr, rule.namespaces)
            if test not in verdicts:
                condition = compile_condition(*test, subscriber.name if mentions_user(rule.cred_expr) else "")
                verdicts[test] = any(map(condition.evaluate, credentials))
            if verdicts[test]:
                yield rule


def trimmed(credential: bytes) -> etree._ElementTree:
    """As rules see it, without the white space around each text."""
    tree = parse_own(credential)
    for node in tree.iter():
        if isinstance(node.tag, str):
            node.text = (node.text or "").strip(XML_SPACE) or None
        node.tail = (node.tail or "").strip(XML_SPACE) or None
    return tree
