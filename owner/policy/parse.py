"""Reads a policy file. Whatever is not understood is an error, since a misspelt deny must never pass as no rule."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from lxml import etree

from ...common.errors import InputError
from ...common.xpath.binding import XML_NAMESPACE
from .findings import KINDS
from .model import (
    POSITION,
    READ,
    VIEW_PRIVILEGES,
    WRITE_PRIVILEGES,
    XML_SPACE,
    Expectation,
    PolicyBase,
    Prop,
    Rule,
    To,
)
from .paths import USER, Namespaces, compile_condition, compile_path, mentions_user, split_at_user
from .variables import DeclaredVariable, check_only_compared, declare, variables_in, with_values

Choice = TypeVar("Choice", bound=str)

_ATTRIBUTES = {
    "policy_base": ("conflicts", "ancestors", "searchable", "remove", "accept"),
    "role": ("name", "isa"),
    "variable": ("name", "select"),
    "policy_spec": ("Id", "to", "subject", "cred_expr", "target", "doctype", "path", "priv", "sign", "prop", "accept"),
    "expect": ("Id", "hidden", "except", "readable", "subject", "to", "target", "doctype", "accept"),
}
_TO: tuple[To, ...] = ("anonymous", "subscribers", "everyone")
_MAY_BE_EMPTY = ("searchable", "isa", "except", "accept")
_PRIVILEGES: dict[str, Collection[str]] = {
    **{privilege: {privilege} for privilege in (READ, POSITION, *sorted(WRITE_PRIVILEGES))},
    "view": {READ},
    "r": {READ},
    "w": WRITE_PRIVILEGES,
    "write": WRITE_PRIVILEGES,
    "rw": {READ, *WRITE_PRIVILEGES},
}


def parse_policy(tree: etree._ElementTree, name: str) -> PolicyBase:
    """The policy base in `tree`. Errors begin with `name`, the line and the rule."""
    root = tree.getroot()
    with _blaming(name, root):
        _check_element(root, ("policy_base",))
    variables = _variables(root, name)
    rules: dict[str, Rule] = {}
    roles: dict[str, etree._Element] = {}
    for element in root.iterchildren(etree.Element):
        with _blaming(name, element):
            _check_element(element, ("policy_spec", "role", "variable", "expect"))
            if element.find("*") is not None:
                raise InputError(f"<{element.tag!s}> takes no child elements; is its closing '/>' missing?")
            if element.tag == "role":
                role = _required(element, "name")
                if roles.setdefault(role, element) is not element:
                    raise InputError(f"the role is already declared on line {roles[role].sourceline}")
            elif element.tag == "policy_spec":
                rule = _rule(element, variables)
                _check_public(rule, root)
                if rules.setdefault(rule.id, rule) is not rule:
                    raise InputError(f"the Id is already used on line {rules[rule.id].line}")
    inheritance = _inheritance(roles, name)
    expectations = _expectations(root, name, rules, PolicyBase(roles=inheritance))
    accepted = frozenset(_accepted(root, name))
    with _blaming(name, root):
        return PolicyBase(
            rules=tuple(rules.values()),
            roles=inheritance,
            conflicts=_choice(root, "conflicts", ("deny", "last", "nearest")),
            ancestors=_choice(root, "ancestors", ("named", "required")),
            remove=_choice(root, "remove", ("whole", "root")),
            searchable=frozenset(_expanded(word, root) for word in _words(root.get("searchable", ""))),
            variables=tuple(variables.values()),
            expectations=expectations,
            accepted=accepted,
        )


@contextmanager
def _blaming(name: str, element: etree._Element) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        named = element.tag in ("role", "variable")
        noun = "expectation" if element.tag == "expect" else "rule"
        kind, label = (str(element.tag), element.get("name")) if named else (noun, element.get("Id"))
        culprit = f" {kind} {label}:" if label else ""
        raise InputError(f"{name}, line {element.sourceline}:{culprit} {error}") from None


def _unknown(what: str, word: str, known: Collection[str]) -> InputError:
    by_lower_case = {each.lower(): each for each in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    hint = f"did you mean {by_lower_case[close[0]]!r}?" if close else f"expected one of: {', '.join(known)}"
    return InputError(f"unknown {what} {word!r}; {hint}")


def _check_element(element: etree._Element, tags: Collection[str]) -> None:
    name = etree.QName(element)
    if name.namespace and name.localname in tags:
        raise InputError(f"<{name.localname}> must be in no namespace; bind {name.namespace!r} to a prefix instead")
    if name.text not in tags:
        raise _unknown("element", name.text, tags)
    for attribute, value in element.items():
        if attribute not in _ATTRIBUTES[name.text]:
            raise _unknown("attribute", attribute, _ATTRIBUTES[name.text])
        if not value.strip(XML_SPACE) and attribute not in _MAY_BE_EMPTY:
            raise InputError(f"the attribute {attribute!r} is empty")
    for text in (element.text, *(child.tail for child in element)):
        if text and text.strip():
            raise InputError(f"stray text {text.strip()[:60]!r} in <{name.text}>")


def _variables(root: etree._Element, name: str) -> dict[str, DeclaredVariable]:
    """They are read first, so that one may be declared after a rule that uses it."""
    variables: dict[str, DeclaredVariable] = {}
    for element in root.iterchildren("variable"):
        with _blaming(name, element):
            _check_element(element, ("variable",))
            variable = declare(_required(element, "name"), _optional(element, "select"), _namespaces(element))
            if variables.setdefault(variable.name, variable) is not variable:
                raise InputError("the variable is already declared")
    return variables


def _variables_used(path: str, declared: Mapping[str, DeclaredVariable]) -> tuple[DeclaredVariable, ...]:
    for name in variables_in(path):
        if name not in declared:
            close = [each for each in (*declared, USER.name) if get_close_matches(name.lower(), [each.lower()])]
            hint = f"did you mean ${close[0]}?" if close else f'declare it with <variable name="{name}"/>'
            raise InputError(f"the XPath uses the variable ${name}, which has no value; {hint}")
    check_only_compared(path)
    return tuple(declared[name] for name in variables_in(path))


def _namespaces(element: etree._Element) -> Namespaces:
    return tuple(sorted((prefix, uri) for prefix, uri in element.nsmap.items() if prefix))


def _rule(element: etree._Element, declared: Mapping[str, DeclaredVariable]) -> Rule:
    rule_id, path = _required(element, "Id"), _required(element, "path")
    subject, cred_expr = _optional(element, "subject"), _optional(element, "cred_expr")
    to = _choice(element, "to", _TO) if "to" in element.attrib else None
    if to and (subject or cred_expr):
        raise InputError("'to' stands in place of 'subject' and 'cred_expr'; write a rule for each")
    if not (to or subject or cred_expr):
        raise InputError("a rule needs 'to', 'subject' or 'cred_expr'")
    privileges = _privileges(_required(element, "priv"))
    grant = _choice(element, "sign", ("+", "-")) == "+"
    namespaces, variables = _namespaces(element), _variables_used(path, declared)

    if cred_expr is not None:
        if declared.keys() & variables_in(cred_expr):
            raise InputError("'cred_expr' can use no variable but $USER; test the credential itself")
        compile_condition(cred_expr, namespaces)
    # A family is checked on a member with several values, which has the most in its path.
    samples = tuple((variable.name, ("a", "b")) for variable in variables)
    compile_path(with_values(path, samples) if variables else path, namespaces)
    per_user = mentions_user(path)
    if per_user and privileges & VIEW_PRIVILEGES:
        if not grant:
            raise InputError("$USER may not stand in a rule that denies read or position")
        split_at_user(path)

    return Rule(
        id=rule_id,
        line=element.sourceline or 0,
        subject=subject,
        cred_expr=cred_expr,
        target=_optional(element, "target") or "*",
        doctype=_optional(element, "doctype"),
        path=path,
        namespaces=namespaces,
        privileges=privileges,
        grant=grant,
        prop=_prop(_optional(element, "prop") or "cascade"),
        per_user=per_user,
        to=to,
        variables=variables,
    )


def _check_public(rule: Rule, root: etree._Element) -> None:
    """An anonymous reader has no name and no credentials, and can ask without end."""
    if not rule.is_public:
        return
    if rule.per_user or rule.variables:
        raise InputError(f'a rule to="{rule.to}" can use no variable, since an anonymous reader has no value for it')
    if rule.grant and rule.privileges & WRITE_PRIVILEGES:
        raise InputError(f'a grant to="{rule.to}" gives only read or position; grant writes to="subscribers"')
    if rule.grant and _words(root.get("searchable", "")):
        raise InputError(
            f'a grant to="{rule.to}" cannot stand beside searchable: anyone could find a hidden value by guessing'
        )


def _expectations(
    root: etree._Element, name: str, rules: Mapping[str, Rule], hierarchy: PolicyBase
) -> tuple[Expectation, ...]:
    """They share their Ids with rules, so that an Id in a message names one thing."""
    lines = {rule.id: rule.line for rule in rules.values()}
    expectations = []
    for element in root.iterchildren("expect"):
        with _blaming(name, element):
            expectations.append(expectation := _expectation(element, hierarchy))
            if expectation.id in lines:
                raise InputError(f"the Id is already used on line {lines[expectation.id]}")
            lines[expectation.id] = expectation.line
    return tuple(expectations)


def _expectation(element: etree._Element, hierarchy: PolicyBase) -> Expectation:
    hidden, readable, subject = (_optional(element, each) for each in ("hidden", "readable", "subject"))
    to = _choice(element, "to", _TO) if "to" in element.attrib else None
    path = hidden or readable
    if path is None or (hidden and readable):
        raise InputError("an expectation needs either 'hidden' or 'readable'; write one for each")
    if hidden and (subject or to):
        raise InputError("'hidden' is expected of every reader; name those who may see the nodes in 'except'")
    if readable and ("except" in element.attrib or bool(subject) == bool(to)):
        raise InputError("'readable' needs either 'subject' or 'to', and takes no 'except'")
    if variables_in(path) or mentions_user(path):
        raise InputError("an expectation's path selects the same nodes for every reader, so it can use no variable")
    compile_path(path, _namespaces(element))

    selector = Rule(
        id=_required(element, "Id"),
        line=element.sourceline or 0,
        subject=subject,
        cred_expr=None,
        target=_optional(element, "target") or "*",
        doctype=_optional(element, "doctype"),
        path=path,
        namespaces=_namespaces(element),
        privileges=frozenset(),
        grant=False,
        prop="cascade",
        per_user=False,
        to=to,
    )
    named = {subject} if subject else set(_words(element.get("except", "")))
    heirs = {role for role in hierarchy.roles if named & hierarchy.with_inherited([role])}
    return Expectation(selector, bool(hidden), frozenset(named | heirs))


def _accepted(root: etree._Element, name: str) -> Iterator[tuple[str, str]]:
    """On `policy_base`, which has no Id, it accepts only warnings that are about no one rule."""
    for element in root.iter("policy_base", "policy_spec", "expect"):
        for kind in _words(element.get("accept", "")):
            if kind not in KINDS:
                with _blaming(name, element):
                    raise _unknown("kind of warning", kind, KINDS)
            yield _optional(element, "Id") or "", kind


def _optional(element: etree._Element, attribute: str) -> str | None:
    return element.get(attribute, "").strip(XML_SPACE) or None


def _required(element: etree._Element, attribute: str) -> str:
    value = _optional(element, attribute)
    if value is None:
        raise InputError(f"the attribute {attribute!r} is missing")
    return value


def _choice(element: etree._Element, attribute: str, choices: tuple[Choice, ...]) -> Choice:
    """The attribute's value, which defaults to the first choice."""
    value = _optional(element, attribute) or choices[0]
    for choice in choices:
        if choice == value:
            return choice
    raise _unknown(attribute, value, choices)


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _privileges(text: str) -> frozenset[str]:
    privileges: set[str] = set()
    for word in _words(text) or [text]:
        if word.lower() not in _PRIVILEGES:
            raise _unknown("privilege", word, _PRIVILEGES)
        privileges.update(_PRIVILEGES[word.lower()])
    return frozenset(privileges)


def _prop(text: str) -> Prop:
    if text == "cascade":
        return "cascade"
    if text == "node":
        return "node"
    if text == "local":
        return 1
    if text.isascii() and text.isdigit() and len(text) < 10 and int(text) > 0:
        return int(text)
    raise _unknown("prop", text, ("cascade", "local", "node", "a number of levels from 1"))


def _expanded(name: str, element: etree._Element) -> str:
    if name == "*":
        return name
    prefix, colon, local = name.rpartition(":")
    namespaces = {**element.nsmap, "xml": XML_NAMESPACE}
    if colon and prefix not in namespaces:
        raise InputError(f"unknown prefix {prefix!r} in searchable")
    try:
        return etree.QName(namespaces[prefix] if colon else None, local).text
    except ValueError:
        raise InputError(f"{name!r} in searchable is not an attribute's name") from None


def _inheritance(roles: Mapping[str, etree._Element], name: str) -> dict[str, tuple[str, ...]]:
    inheritance = {role: tuple(element.get("isa", "").split()) for role, element in roles.items()}
    try:
        TopologicalSorter(inheritance).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        with _blaming(name, roles[cycle[0]]):
            raise InputError(f"roles inherit in a cycle: {' isa '.join(cycle)}") from None
    return inheritance
