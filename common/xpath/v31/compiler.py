"""Compiles XPath 3.1, which elementpath evaluates.

The anchors are the whole view, and a search for each `@name = 'value'`, so the result is complete whatever the query
does. The query reads nothing but that view.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from elementpath import ElementPathError, XPathContext, get_node_tree
from elementpath.sequences import XSequence
from elementpath.xpath_nodes import AttributeNode, DocumentNode, NamespaceNode, TextNode, XPathNode
from elementpath.xpath_tokens import XPathArray, XPathFunction, XPathMap
from lxml import etree

from ...errors import InputError, ProofpressError
from ...proof.anchors import WHOLE_VIEW, Anchor, Equals
from ..binding import Value
from ..evaluation import Found
from ..planner import within_limits
from ..regions import ANY_DESCENDANT
from ..syntax import AXES, CURLY_QUOTES, check_text, syntax_error
from .nodes import mend
from .parser import Parser

_BINDERS = ("for", "let", "some", "every")
_HAVE_STEPS = {"/", "//", "[", *AXES} - {"attribute"}
_GIVE_SEQUENCES = ("/", "//", "!", ",", "[", "to", "for")


@dataclass(frozen=True)
class Query31:
    top: Any
    variables: dict[str, Any]
    from_document: bool
    anchors: tuple[Anchor, ...]
    names: tuple[tuple[str, str], ...]  # each with the axis or operator that it stands under

    def evaluate(self, view: etree._ElementTree, found: Found) -> Any:
        """A list, unless the expression is of a kind that gives one value and that value is not a node."""
        with _as_input_error("the XPath could not be evaluated"):
            document: Any = get_node_tree(view)  # type: ignore[arg-type]
            mend(document)
            start = document if self.from_document else document.getroot()
            context: Any = XPathContext(document, item=start, variables=self.variables)
            context.found = {search: frozenset(elements) for search, elements in found.items()}
            items = list(self.top.select(context))
            values = [_python_value(item, self.top) for item in items]
        single = len(items) == 1 and not isinstance(items[0], XPathNode) and not _gives_sequence(self.top)
        return values[0] if single else values


def compile_31(
    xpath: str, namespaces: dict[str, str], variables: Mapping[str, Value], default: str | None, from_document: bool
) -> Query31:
    check_text(xpath)
    parser = Parser(namespaces, default)
    with _as_input_error("bad XPath"):
        try:
            top = parser.parse(xpath)
        except ElementPathError:
            unquoted = re.finditer(rf"""'[^']*'|"[^"]*"|([{CURLY_QUOTES}])""", xpath)
            if curly := next((found for found in unquoted if found[1]), None):
                raise syntax_error(xpath, curly.start(), "") from None
            raise
    tokens = list(parser.made)
    values = _used_variables(tokens, variables)
    searches = [Anchor((ANY_DESCENDANT,), Equals("attribute", *s), "search") for s in _mark_searches(tokens, values)]
    names = tuple(_names(tokens, default))
    return Query31(top, values, from_document, within_limits([WHOLE_VIEW], searches), names)


@contextmanager
def _as_input_error(what: str) -> Iterator[None]:
    try:
        yield
    except ProofpressError:
        raise
    except RecursionError:
        raise InputError(f"{what}: it is nested too deep") from None
    except Exception as error:  # on odd arguments elementpath lets through errors of almost every class
        raise InputError(f"{what}: {error or type(error).__name__}") from None


def _used_variables(tokens: list[Any], variables: Mapping[str, Value]) -> dict[str, Any]:
    local = {variable.value for token in tokens if token.symbol in _BINDERS for variable in token[:-1:2]}
    local.update(name for token in tokens for name in getattr(token, "varnames", None) or ())
    used = dict.fromkeys(token.value for token in tokens if token.symbol == "$")
    for name in used:
        if name not in variables and name not in local:
            raise InputError(f"the XPath uses the variable ${name}, which has no value")
        if not isinstance(variables.get(name, ""), str | int | float):
            raise InputError(f"${name} must be a string, a boolean or a number")
    return {name: variables[name] for name in used if name in variables}


def _mark_searches(tokens: list[Any], variables: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Tells the attribute step of each `path/@name = 'value'` what it may find hidden."""
    for comparison in (token for token in tokens if token.symbol == "=" and len(token) == 2):
        left, right = map(_unbracketed, comparison)
        for step, other in ((left, right), (right, left)):
            while step.symbol in ("/", "//") and len(step):
                step = _unbracketed(step[-1])
            value = {"(string)": other.value, "$": variables.get(other.value)}.get(other.symbol)
            if _is_attribute_step(step) and isinstance(value, str) and (name := _expanded_name(step[0], None)):
                step.search = name, value
                yield name, value


def _names(tokens: list[Any], default_namespace: str | None) -> Iterator[tuple[str, str]]:
    for token in tokens:
        if _is_attribute_step(token):
            yield from (("attribute", name) for test in token if (name := _expanded_name(test, None)))
        elif token.symbol in _HAVE_STEPS:
            yield from ((token.symbol, name) for test in token if (name := _expanded_name(test, default_namespace)))


def _expanded_name(test: Any, default_namespace: str | None) -> str | None:
    if test.symbol == "(name)":
        return f"{{{default_namespace}}}{test.value}" if default_namespace else str(test.value)
    if test.symbol in (":", "Q{") and len(test) == 2 and test[0].symbol != "*" and test[1].symbol == "(name)":
        return str(test.name)
    return None


def _is_attribute_step(token: Any) -> bool:
    return bool(token.symbol == "@" or (token.symbol == "attribute" and token.label == "axis"))


def _unbracketed(token: Any) -> Any:
    while token.symbol == "(" and len(token) == 1:
        token = token[0]
    return token


def _gives_sequence(token: Any) -> bool:
    token = _unbracketed(token)
    if isinstance(token, XPathArray):
        return False
    if token.symbol == "let":
        return _gives_sequence(token[-1])
    function = token[1] if token.symbol in (":", "=>") and len(token) > 1 else token
    returns = (getattr(function, "sequence_types", None) or ("",))[-1]
    return token.symbol in _GIVE_SEQUENCES or returns.endswith(("*", "+"))


def _is_fragment(document: Any) -> bool:
    """Whether lxml cannot hold this result of `parse-xml-fragment` as one tree."""
    kinds = [child.node_kind for child in document.children]
    return "text" in kinds or kinds.count("element") != 1


def _python_value(item: Any, token: Any) -> Any:
    match item:
        case AttributeNode() | TextNode():
            return item.string_value
        case NamespaceNode():
            return item.prefix, item.value
        case DocumentNode() if _is_fragment(item):
            return [_python_value(child, token) for child in item.children]
        case XPathNode():
            return item.value
        case XPathMap():
            return {_python_value(key, token): _python_value(value, token) for key, value in item.items()}
        case XPathArray():
            return [_python_value(member, token) for member in item.items()]
        case XPathFunction():
            raise InputError("the XPath gives a function, which cannot be a result")
        case bool():
            return item
        case int():
            return int(item)
        case float() | Decimal():
            return float(item)
        case str():
            return str(item)
        case list() | tuple() | XSequence():
            return _python_value(item[0], token) if len(item) == 1 else [_python_value(one, token) for one in item]
    return token.string_value(item)
