"""The functions of XPath 3.1 that elementpath must not run as they are: they reach outside, or they are wrong."""

import html
import math
import re
from collections.abc import Iterator
from itertools import groupby, starmap
from typing import TYPE_CHECKING, Any

from elementpath.collations import HTML_ASCII_CASE_INSENSITIVE_COLLATION, UNICODE_CODEPOINT_COLLATION
from elementpath.compare import deep_equal
from elementpath.sequences import XSequence
from elementpath.xpath_nodes import AttributeNode, DocumentNode, ElementNode, NamespaceNode, TextNode, XPathNode
from elementpath.xpath_tokens import XPathArray, XPathMap
from lxml import etree

from ...errors import InputError
from ..binding import XML_NAMESPACE
from .nodes import along, mend

if TYPE_CHECKING:

    class Mend(Any): ...  # type: ignore[misc]

else:
    Mend = object  # mixed into a token class, whose methods it overrides and calls

_OUTSIDE_FUNCTIONS = frozenset(
    "available-environment-variables collection default-language doc doc-available environment-variable json-doc "
    "load-xquery-module transform unparsed-text unparsed-text-available unparsed-text-lines uri-collection".split()
)
# Which argument names a collation. Any but these two would make elementpath change the locale of the process.
_COLLATIONS = (UNICODE_CODEPOINT_COLLATION, HTML_ASCII_CASE_INSENSITIVE_COLLATION)
_COLLATION_ARGUMENT = {
    **dict.fromkeys("collation-key distinct-values max min sort".split(), 1),
    **dict.fromkeys("compare contains contains-token deep-equal ends-with index-of starts-with".split(), 2),
    **dict.fromkeys(("substring-after", "substring-before"), 2),
}


class _Outside(Mend):
    """A call, a reference and `function-lookup` all begin by making the token."""

    def __init__(self, *_: Any, **__: Any) -> None:
        raise InputError(f"{self.symbol}() is not available: a query reads nothing but the verified document")


class _Collating(Mend):
    def get_argument(self, context: Any, index: int = 0, *arguments: Any, **options: Any) -> Any:
        value = super().get_argument(context, index, *arguments, **options)
        if index == _COLLATION_ARGUMENT[self.symbol] and value is not None and value not in _COLLATIONS:
            raise InputError(f"the collation {value!r} is not available; use {' or '.join(_COLLATIONS)}")
        return value


class _TreeBuilding(Mend):
    def get_argument(self, context: Any, index: int = 0, *arguments: Any, **options: Any) -> Any:
        value = super().get_argument(context, index, *arguments, **options)
        if self.symbol.startswith("parse-xml") and "<!DOCTYPE" in (value or ""):
            raise InputError(f"{self.symbol}() does not take a DOCTYPE")
        return _EscapedInSlices(value) if self.symbol == "analyze-string" and index == 0 and value else value

    def evaluate(self, context: Any = None) -> Any:
        result = super().evaluate(context)
        if isinstance(result, ElementNode | DocumentNode):
            mend(result)
        return result


class _EscapedInSlices(str):
    """`analyze-string` pastes slices of its input into XML text."""

    def __getitem__(self, key: Any) -> str:
        return _escaped(super().__getitem__(key))


class _Root(Mend):
    """elementpath's searches the whole view at each call, and knows no other tree."""

    def evaluate(self, context: Any = None) -> Any:
        node = self.get_argument(self.context or context, default_to_context=True)
        if node is not None and not isinstance(node, XPathNode):
            raise self.error("XPTY0004")
        return [] if node is None else next(along("ancestor-or-self", node))


class _AsInLibxml2(Mend):
    """These mean what they do in XPath 1.0. elementpath's follow Python on spaces, repeats and rounding."""

    def evaluate(self, context: Any = None) -> str:
        context = self.context or context
        items = [self.get_argument(context, index, default_to_context=not self) for index in range(len(self) or 1)]
        convert = self.number_value if self.symbol == "substring" else self.string_value
        arguments = {"a": self.string_value(items[0]), **dict(zip("bc", map(convert, items[1:]), strict=False))}
        call = f"{self.symbol}({', '.join(f'${name}' for name in arguments)})"
        return str(etree.Element("any").xpath(call, **arguments))


class _Number(Mend):
    """elementpath's takes whatever Python does, such as `1_0`."""

    def number_value(self, item: Any) -> Any:
        odd = not isinstance(item, bool) and re.search(r"[^ -~\t\r\n]|_", self.string_value(item))
        return math.nan if odd else super().number_value(item)


class _Lang(Mend):
    """elementpath's works only on elements."""

    def evaluate(self, context: Any = None) -> bool:
        context = self.context or context
        node = self.get_argument(context, 1) if len(self) > 1 else context.item
        if not isinstance(node, XPathNode):
            raise self.error("XPTY0004")
        attributes = (attribute for above in along("ancestor-or-self", node) for attribute in along("attribute", above))
        languages = [attribute.value for attribute in attributes if attribute.name == f"{{{XML_NAMESPACE}}}lang"]
        wanted = self.get_argument(context, default="", cls=str)
        return bool(languages) and f"{languages[-1]}-".lower().startswith(f"{wanted}-".lower())


class _DeepEqual(_Collating):
    """elementpath's compares the text after two elements, ignores white space, and stops at the first map or array."""

    def evaluate(self, context: Any = None) -> bool:
        context = self.context or context
        collation = self.get_argument(context, 2, cls=str) if len(self) > 2 else None
        pending = [(list(self[0].select(context)), list(self[1].select(context)))]
        while pending:
            ones, others = map(_as_list, pending.pop())
            if len(ones) != len(others):
                return False
            for one, other in zip(ones, others, strict=True):
                (label, contents), (other_label, other_contents) = _taken_apart(one), _taken_apart(other)
                if label != other_label or contents.keys() != other_contents.keys():
                    return False
                if label is None and not deep_equal([one], [other], collation, self):
                    return False
                pending += [(contents[key], other_contents[key]) for key in contents]
        return True


def _taken_apart(item: Any) -> tuple[Any, dict[Any, Any]]:
    """What two equal items have alike, and by key the sequences in them that must be equal in turn."""
    match item:
        case XPathMap():
            return "map", dict(item.items())
        case XPathArray():
            return "array", dict(enumerate(item.items()))
        case ElementNode() | DocumentNode():
            children = [child for child in item.children if isinstance(child, ElementNode | TextNode)]
            attributes = {attribute.name: attribute.string_value for attribute in along("attribute", item)}
            return (item.node_kind, item.name), {None: children, **attributes}
        case XPathNode():
            return (item.node_kind, item.name), {None: item.string_value}
    return None, {}


class _Serialize(Mend):
    """For XML, elementpath's leaves text unescaped, refuses comments, and ignores most parameters."""

    def evaluate(self, context: Any = None) -> Any:
        context = self.context or context
        parameters = self.get_argument(context, 1) if len(self) > 1 else None
        if isinstance(parameters, XPathMap) and dict(parameters.items()).get("method") == "json":
            return super().evaluate(context)
        if parameters is not None:
            raise InputError("serialize() takes parameters only as a map with 'method': 'json'")
        runs = groupby(self[0].select_flatten(context), key=lambda item: isinstance(item, XPathNode))
        return "".join(starmap(self._run_text, runs))

    def _run_text(self, are_nodes: bool, items: Iterator[Any]) -> str:
        return "".join(map(self._node_text, items)) if are_nodes else _escaped(" ".join(map(self.string_value, items)))

    def _node_text(self, node: Any) -> str:
        match node:
            case AttributeNode() | NamespaceNode():
                raise self.error("SENR0001")
            case DocumentNode():
                return "".join(map(self._node_text, node.children))
            case TextNode():
                return _escaped(node.value)
        return etree.tostring(node.value, encoding="unicode", with_tail=False)


def _escaped(text: str) -> str:
    return html.escape(text, quote=False).replace("\r", "&#13;")


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | XSequence) else [value]


FUNCTION_MENDS: dict[str, type] = {
    **dict.fromkeys(_OUTSIDE_FUNCTIONS, _Outside),
    **dict.fromkeys(_COLLATION_ARGUMENT, _Collating),
    **dict.fromkeys(("parse-xml", "parse-xml-fragment", "analyze-string", "json-to-xml"), _TreeBuilding),
    "deep-equal": _DeepEqual,
    **dict.fromkeys(("normalize-space", "substring", "translate"), _AsInLibxml2),
    "lang": _Lang,
    "number": _Number,
    "root": _Root,
    "serialize": _Serialize,
}
