"""elementpath's XPath 3.1, shut off from the machine and with its known faults mended.

Each mend is a class that is mixed into a private copy of elementpath's token classes. Those are typed too loosely
to check against, hence `Any`.
"""

from collections.abc import Iterator
from copy import copy
from typing import Any

from elementpath import tdop
from elementpath.collations import UNICODE_CODEPOINT_COLLATION
from elementpath.xpath31 import XPath31Parser
from elementpath.xpath_nodes import AttributeNode, ElementNode, EtreeElementNode, TextAttributeNode, XPathNode
from elementpath.xpath_tokens import XPathToken

from ..syntax import AXES
from .functions import FUNCTION_MENDS, Mend
from .nodes import along, in_document_order


def _focused(context: Any, item: Any, axis: str | None = None) -> Any:
    context = copy(context)
    context.item, context.axis = item, axis
    return context


class _Isolated(Mend):
    """elementpath's tokens leave their focus and variables in the context, where the next operand finds them."""

    def __init__(self, parser: Any, *arguments: Any, **options: Any) -> None:
        super().__init__(parser, *arguments, **options)
        parser.made.append(self)

    def select(self, context: Any = None) -> Any:
        return super().select(self._own(context))

    def evaluate(self, context: Any = None) -> Any:
        return super().evaluate(self._own(context))

    def _own(self, context: Any) -> Any:
        if context is None:
            return None
        own = _focused(context, context.item, context.axis)
        own.variables = dict(context.variables)
        return own

    # Only a predicate counts backwards, and it says so.
    select_with_focus = XPathToken.select_with_focus


class _Axis(Mend):
    search: tuple[str, str] | None = None  # set on the `@name` of `@name = 'value'`

    def nud(self) -> Any:
        if self.symbol == "@" and self.parser.next_token.label == "kind test":
            self[:] = (self.parser.expression(self.rbp),)
            return self
        return super().nud()

    def select(self, context: Any = None) -> Iterator[Any]:
        if self.symbol == "attribute" and self.label != "axis":  # the kind test of the same name
            yield from super().select(context)
            return
        start = _node(self, context)
        axis = "attribute" if self.symbol == "@" else self.symbol
        yield from (node for node in along(axis, start) if self._passes(node, axis, context))
        if self.search and isinstance(start, EtreeElementNode) and start.value in context.found.get(self.search, ()):
            yield TextAttributeNode(*self.search, start, start.position)  # seen only by the comparison

    def _passes(self, node: Any, axis: str, context: Any) -> bool:
        test = self[0]
        if test.symbol == "node":
            return True
        if axis == "namespace":
            return test.symbol in ("*", "namespace-node") or (test.symbol == "(name)" and test.value == node.prefix)
        if test.label != "kind test" and not isinstance(node, AttributeNode if axis == "attribute" else ElementNode):
            return False
        if test.symbol == "(name)":
            return bool(node.match_name(test.value, None if axis == "attribute" else self.parser.default_namespace))
        return any(found is node for found in test.select(_focused(context, node, axis)))


class _AnyNode(Mend):
    """elementpath takes the `*` of `node() * 2` for part of a type."""

    def nud(self) -> Any:
        self.parser.advance("(")
        self.parser.advance(")")
        return self


class _Parent(Mend):
    def select(self, context: Any = None) -> Iterator[Any]:
        return along("parent", _node(self, context))


class _Slash(Mend):
    """elementpath leaves the nodes of a path in the order in which it came upon them."""

    def select(self, context: Any = None) -> Iterator[Any]:
        if len(self) == 2:
            starts = list(self[0].select(context))
        else:
            starts = [next(along("ancestor-or-self", _node(self, context)))]
        if not all(isinstance(start, XPathNode) for start in starts):
            raise self.error("XPTY0019")
        if self.symbol == "//":
            starts = in_document_order(node for start in starts for node in along("descendant-or-self", start))
        if len(self) == 0:
            return iter(starts)
        results: list[Any] = []
        focus = _focused(context, None)
        focus.size = len(starts)
        for focus.position, focus.item in enumerate(starts, 1):
            results += self[-1].select(focus)
        nodes = sum(isinstance(result, XPathNode) for result in results)
        if 0 < nodes < len(results):
            raise self.error("XPTY0018")
        return iter(in_document_order(results) if nodes else results)


_MENDS: dict[str, type] = {
    **dict.fromkeys((*AXES, "@"), _Axis),
    **dict.fromkeys(("/", "//"), _Slash),
    "..": _Parent,
    "node": _AnyNode,
    **FUNCTION_MENDS,
}


def _mended(token: Any) -> Any:
    mends = (_MENDS[token.symbol],) if token.symbol in _MENDS else ()
    return type(token)(token.__name__, (_Isolated, *mends, token), {"__module__": __name__})


def _node(token: Any, context: Any) -> Any:
    if context is None:
        raise token.missing_context()
    if not isinstance(context.item, XPathNode):
        raise token.error("XPTY0020")
    return context.item


class Parser(XPath31Parser):
    symbol_table = {name: _mended(token) for name, token in XPath31Parser.symbol_table.items()}  # noqa: RUF012

    def __init__(self, namespaces: dict[str, str], default_namespace: str | None) -> None:
        self.made: list[Any] = []  # every token, as elementpath's own walk misses those in maps and functions
        super().__init__(namespaces, default_namespace=default_namespace, default_collation=UNICODE_CODEPOINT_COLLATION)

    def parse(self, source: str) -> Any:
        """Unlike elementpath's, evaluates nothing."""
        return tdop.Parser.parse(self, source)
