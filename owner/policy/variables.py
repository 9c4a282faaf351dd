"""A variable stands for a set of strings that is read from a subscriber's credentials.

A path may only compare one with `=`. So a subscriber's values can be written into the path as literals, which gives an
ordinary path. That is done on the syntax tree, and a value can never be read as XPath.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from lxml import etree

from ...common.errors import InputError
from ...common.xml.reading import parse_own, serialize
from ...common.xpath.expressions import NODES, STRING, rewrite, type_of, walk
from ...common.xpath.syntax import (
    NCNAME,
    Call,
    Expression,
    Filter,
    Literal,
    Operation,
    Path,
    Variable,
    check_characters,
    parse,
    parts,
    unparse,
)
from .nodes import as_nodes, value_of
from .paths import USER, Namespaces, compile_at_document, mentions_user

# Each variable of one rule with its values, all in sorted order.
Values = tuple[tuple[str, tuple[str, ...]], ...]

ATTRIBUTES = "attributes"  # the root element of the credential that holds a subscriber's attributes
FALSE = Call("false")

_BLANKS = " \t\r\n"
_NAME = re.compile(NCNAME)


@dataclass(frozen=True)
class DeclaredVariable:
    name: str
    select: str
    namespaces: Namespaces

    def values_in(self, credentials: Iterable[etree._ElementTree], user: str) -> tuple[str, ...]:
        query = compile_at_document(self.select, self.namespaces, user if mentions_user(self.select) else "")
        found: list[str] = []
        for credential in credentials:
            result = query.evaluate(credential)
            if isinstance(result, str):
                found.append(result)
            else:
                found += [value_of(credential.getroot() if node is None else node) for node in as_nodes(result)]
        return tuple(sorted({value.strip(_BLANKS) for value in found} - {""}))


def declare(name: str, select: str | None, namespaces: Namespaces) -> DeclaredVariable:
    if name == USER.name:
        raise InputError("$USER is the subscriber's name, and cannot be declared")
    if not _NAME.fullmatch(name):
        raise InputError(f"{name!r} cannot be a variable's name; use an XML name, with no '$', space or colon")
    select = select or f"/{ATTRIBUTES}/{name}"
    if used := variables_in(select):
        raise InputError(f"'select' reads credentials, and cannot use the variable ${used[0]}")
    compile_at_document(select, namespaces)
    if (kind := type_of(parse(select))) not in (NODES, STRING):
        raise InputError(f"'select' must give nodes or a string, and gives a {kind}")
    return DeclaredVariable(name, select, namespaces)


def variables_in(xpath: str) -> tuple[str, ...]:
    """Their names in sorted order, leaving out $USER."""
    return tuple(sorted({name for part in walk(parse(xpath)) if (name := name_of(part))}))


def name_of(part: Expression) -> str | None:
    """The name of a variable other than $USER."""
    return part.name if isinstance(part, Variable) and part != USER else None


def check_only_compared(path: str) -> None:
    whole = parse(path)
    loose = [part for outer in walk(whole) if not _is_equality(outer) for part in parts(outer)]
    for name in filter(None, map(name_of, [whole, *loose])):
        raise InputError(
            f"${name} may stand only on one side of '=', as in [@{name} = ${name}], since it can have several values "
            f"or none; for the opposite, write not(@{name} = ${name})"
        )


def replace_comparisons(expression: Expression, by: Callable[[Expression, str], Expression]) -> Expression:
    """Calls `by` with the other operand and the variable's name, for each `=` that has a variable on one side."""

    def change(part: Expression) -> Expression:
        match part:
            case Operation("=", (left, right)):
                for variable, other in ((right, left), (left, right)):
                    if name := name_of(variable):
                        return by(other, name)
        return part

    return rewrite(expression, change)


def with_values(path: str, values: Values) -> str:
    """The path in which each comparison holds for any of its variable's values, and so for none if it has none."""
    given = dict(values)

    def any_value(operand: Expression, name: str) -> Expression:
        if other := name_of(operand):
            return FALSE if set(given[name]).isdisjoint(given[other]) else Call("true")
        tests = tuple(Operation("=", (operand, Literal(value))) for value in given[name])
        return Operation("or", tests) if len(tests) > 1 else tests[0] if tests else FALSE

    return unparse(replace_comparisons(parse(path), any_value))


@lru_cache(maxsize=1024)
def only_excludes(path: str, name: str) -> bool:
    """Whether it is plain that a value of this variable can only take nodes out of what the path selects."""
    return all(effect < 0 for effect in _effects(parse(path), name, 1))


def _effects(expression: Expression, name: str, effect: int) -> Iterator[int]:
    """For each comparison with the variable: 1 if its truth can only add nodes, -1 if only take them out, or else 0."""
    match expression:
        case Operation("=", operands) if Variable(name) in operands:
            yield effect
            effect = 0
        case Call("not"):
            effect = -effect
        case Path() | Filter() | Call("boolean") | Operation("and" | "or" | "|"):
            pass
        case _:
            effect = 0
    for part in parts(expression):
        yield from _effects(part, name, effect)


def _is_equality(expression: Expression) -> bool:
    return isinstance(expression, Operation) and expression.operator == "="


def attributes_credential(attributes: Mapping[str, str | Sequence[str]]) -> bytes:
    """`{"org": "north"}` as `<attributes><org>north</org></attributes>`."""
    root = etree.Element(ATTRIBUTES)
    for key, given in attributes.items():
        for value in given if isinstance(given, list | tuple) else [given]:
            if not isinstance(value, str):
                raise InputError(f"give the attribute {key!r} as a string, or a list of strings")
            check_characters(value, f"the attribute {key!r}")
            _new_attribute(root, key).text = value
    return serialize(root.getroottree())


def _new_attribute(root: etree._Element, key: str) -> etree._Element:
    try:
        if _NAME.fullmatch(key):
            return etree.SubElement(root, key)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key!r} cannot be an attribute's name; use an XML name, such as org or cost-centre")


def attributes_in(credentials: Iterable[bytes]) -> dict[str, list[str]]:
    """The values of each attribute that these credentials give."""
    found: dict[str, list[str]] = {}
    for credential in filter(holds_attributes, credentials):
        for element in parse_own(credential).getroot().iterchildren(etree.Element):
            if value := value_of(element).strip(_BLANKS):
                found.setdefault(str(element.tag), []).append(value)
    return found


def holds_attributes(credential: bytes) -> bool:
    return ATTRIBUTES.encode() in credential and parse_own(credential).getroot().tag == ATTRIBUTES
