"""Binding checks an XPath 1.0 query against its prefixes, variables and functions, and fixes what each of them means.

After binding, the type of every expression is known, and every error of name or type has been raised. That matters
because libxml2 finds such an error only when it meets a node, so that a pruned reply could hide it. A variable's value
enters the syntax tree as a value, and is never read as syntax.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lxml import etree

from ..errors import InputError
from .expressions import DOCUMENT, FUNCTIONS, NODES, rewrite, type_of
from .syntax import (
    NCNAME,
    Call,
    Expression,
    Filter,
    Literal,
    NameTest,
    Operation,
    Origin,
    Path,
    Step,
    Variable,
    check_characters,
    parse,
    quote,
)

XML_NAMESPACE = "http://www.w3.org/XML/1998/namespace"

# A node-set is a list of nodes as `Query.evaluate` returns them.
Value = str | float | bool | Sequence[Any]

_TAKE_NODES = frozenset({"count", "sum", "name", "local-name", "namespace-uri"})
_PREFIX = re.compile(NCNAME)


@dataclass(frozen=True)
class BoundQuery:
    """A query in which strings and booleans stand in place of their variables.

    A variable that is left is a node-set, or a number as the argument of `number()`. So every type is known.
    """

    expression: Expression
    namespaces: dict[str, str]
    variables: dict[str, Any]


def checked_namespaces(namespaces: Mapping[str, str], default_namespace: str | None) -> dict[str, str]:
    for prefix, uri in namespaces.items():
        if not prefix:
            raise InputError("a namespace needs a prefix; for unprefixed names give a default namespace (--default-ns)")
        if not isinstance(prefix, str) or not _PREFIX.fullmatch(prefix):
            raise InputError(f"{prefix!r} cannot be a namespace prefix")
        if not isinstance(uri, str) or not uri or (prefix == "xml" and uri != XML_NAMESPACE):
            raise InputError(f"the prefix {prefix!r} cannot stand for {uri!r}")
        check_characters(prefix + uri, f"the namespace of {prefix!r}")
    check_characters(default_namespace or "", "the default namespace")
    return {**namespaces, "xml": XML_NAMESPACE}


def bind(
    expression: Expression, namespaces: dict[str, str], variables: Mapping[str, Value], default_namespace: str | None
) -> BoundQuery:
    binder = _Binder(namespaces, variables, default_namespace)
    bound = rewrite(expression, binder.bind)
    if binder.default_prefix and default_namespace:
        namespaces = {**namespaces, binder.default_prefix: default_namespace}
    return BoundQuery(bound, namespaces, binder.passed)


class _Binder:
    def __init__(self, namespaces: dict[str, str], variables: Mapping[str, Value], default: str | None) -> None:
        self.namespaces = namespaces
        self.variables = variables
        self.passed: dict[str, Any] = {}
        self.default_prefix = "_" * (max(map(len, namespaces)) + 1) if default else None

    def bind(self, expression: Expression) -> Expression:
        match expression:
            case Path(start, steps):
                if not isinstance(start, Origin):
                    _require_nodes(start, "a path")
                return Path(start, tuple(map(self.step, steps)))
            case Variable(name):
                return self.variable(name)
            case Call():
                _check_call(expression)
            case Filter(source):
                _require_nodes(source, "a predicate")
            case Operation("|", operands):
                for operand in operands:
                    _require_nodes(operand, "'|'")
        return expression

    def step(self, step: Step) -> Step:
        test = step.test
        if not isinstance(test, NameTest):
            return step
        if test.prefix and test.prefix not in self.namespaces:
            raise InputError(f"the XPath uses the prefix {test.prefix!r}, which is not bound to a namespace")
        if self.default_prefix and test.local and not test.prefix and step.axis not in ("attribute", "namespace"):
            return replace(step, test=NameTest(self.default_prefix, test.local))
        return step

    def variable(self, name: str) -> Expression:
        if name not in self.variables:
            raise InputError(f"the XPath uses the variable ${name}, which has no value")
        match value := self.variables[name]:
            case str():
                check_characters(value, f"${name}")
                return Literal(str(value))
            case bool():
                return Call("true" if value else "false")
            case int() | float() if isinstance(value, float) or value.bit_length() < 1024:
                return Call("number", (self.passing(float(value)),))
            case list() | tuple():
                return self.node_set(name, value)
        raise InputError(f"${name} must be a string, a boolean or a number that XPath can hold")

    def node_set(self, name: str, nodes: Sequence[Any]) -> Expression:
        """lxml passes only elements, comments and instructions, so other nodes are reached by a path from those."""
        routes: dict[str, list[etree._Element]] = {".": []}
        for node in nodes:
            if etree.iselement(node):
                routes["."].append(node)
            elif isinstance(node, etree._ElementUnicodeResult) and (parent := node.getparent()) is not None:
                routes.setdefault(_route(node), []).append(parent)
            elif not isinstance(node, etree._ElementTree):
                raise InputError(f"${name} holds {node!r}, which is not a node that a variable can hold")
        paths: list[Expression] = [DOCUMENT] * any(isinstance(node, etree._ElementTree) for node in nodes)
        for route, starts in routes.items():
            path = parse(route)
            assert isinstance(path, Path)
            paths.append(replace(path, start=self.passing(starts)))
        return Operation("|", tuple(paths)) if len(paths) > 1 else paths[0]

    def passing(self, value: object) -> Variable:
        name = f"v{len(self.passed)}"
        self.passed[name] = value
        return Variable(name)


def _route(node: "etree._ElementUnicodeResult") -> str:
    if node.attrname is None:
        return "following-sibling::node()[1]" if node.is_tail else "node()[1]"
    name = etree.QName(node.attrname)
    return f"@*[local-name() = {quote(name.localname)}][namespace-uri() = {quote(name.namespace or '')}]"


def _check_call(call: Call) -> None:
    if call.name not in FUNCTIONS:
        raise InputError(f"XPath 1.0 has no function {call.name}()")
    _, fewest, most = FUNCTIONS[call.name]
    given = len(call.arguments)
    if given < fewest or (most is not None and given > most):
        wanted = f"{fewest} or more" if most is None else f"{fewest} or {most}" if most > fewest else str(most)
        raise InputError(f"{call.name}() takes {wanted} argument{'s' * (wanted != '1')}, and the XPath gives {given}")
    if call.name in _TAKE_NODES and call.arguments:
        _require_nodes(call.arguments[0], f"{call.name}()")


def _require_nodes(expression: Expression, user: str) -> None:
    """libxml2 would find this only on some documents, so that a reply could hide the error."""
    if (found := type_of(expression)) != NODES:
        raise InputError(f"{user} needs a node-set, and the XPath gives it a {found}")
