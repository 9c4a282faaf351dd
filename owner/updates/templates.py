"""Evaluates a request's XPath and constructors. Everything here reads the requester's view, and never the source."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lxml import etree

from ...common.errors import InputError
from ...common.protocol.xupdate import NAMESPACE
from ...common.xpath.binding import XML_NAMESPACE, Value
from ...common.xpath.expressions import CONTEXT, rewrite, walk
from ...common.xpath.query import compile_query
from ...common.xpath.syntax import Call, Expression, Number, Variable, parse, unparse
from ..policy.model import XML_SPACE
from ..policy.nodes import Node, as_nodes, attributes_of, content_of, is_element, is_text, value_of
from ..policy.selection import evaluator
from ..policy.view import View
from .content import (
    Attribute,
    Budget,
    Comment,
    Element,
    Instruction,
    Item,
    Name,
    comment_text,
    copy_of,
    declarations_for,
    instruction_target,
    instruction_text,
    name_of,
    resolve_name,
)
from .edits import EditTrace
from .request import blaming, is_literal, kind_of, prefixes_at


@dataclass(frozen=True)
class _NodeSet:
    """A variable's nodes, followed through later edits, and what they held when it was bound."""

    sources: list[Node]
    content: list[Item]
    string: str


class Templates:
    def __init__(self, request: etree._ElementTree, view: Callable[[], View], user: str | None) -> None:
        self._view = view
        self.budget = Budget()
        self._variables: dict[str, str | float | bool | _NodeSet] = {} if user is None else {"USER": user}
        self._copied = {parse(each.attrib["select"]) for each in request.iter(f"{{{NAMESPACE}}}value-of")}

    def bind(self, variable: etree._Element) -> None:
        name, expression = variable.attrib["name"], parse(variable.attrib["select"])
        value = self._evaluate(variable, expression)
        if isinstance(value, list):
            sources = [source for node in as_nodes(value) for source in self._view().sources(node)]
            copied = Variable(name) in self._copied
            content = self._value_of(variable, as_string=False) if copied else []
            string = self._value_of(variable, as_string=True) if copied else []
            value = _NodeSet(sources, content, _joined(string))
        elif isinstance(value, str):
            self.budget.spend([value := str(value)])
        self._variables[name] = value

    def follow(self, edit_trace: EditTrace) -> None:
        for name, value in self._variables.items():
            if isinstance(value, _NodeSet):
                self._variables[name] = _NodeSet(edit_trace.follow(value.sources), value.content, value.string)

    def holds(self, condition: etree._Element) -> bool:
        return bool(self._evaluate(condition, Call("boolean", (parse(condition.attrib["test"]),))))

    def targets(self, operation: etree._Element) -> list[Node]:
        """The nodes of the view that an operation selects, in document order."""
        result = self._evaluate(operation, parse(operation.attrib["select"]))
        if not isinstance(result, list):
            raise InputError("'select' must give a node-set")
        if any(isinstance(each, tuple) for each in result):
            raise InputError("a namespace node cannot be written")
        return as_nodes(result)

    def child_position(self, append: etree._Element, children: int) -> int:
        """Where appended content starts among the children, from 1. `last()` counts the new child too."""

        def with_last(part: Expression) -> Expression:
            return Number(str(children + 1)) if part == Call("last") else part

        expression = rewrite(parse(append.attrib["child"]), with_last, predicates=False)
        position = self._evaluate(append, Call("number", (expression,)))
        if not (position.is_integer() and position >= 1):
            raise InputError("'child' must be a whole number from 1")
        return min(int(position), children + 1)

    def name(self, written: str, element: etree._Element, *, attribute: bool) -> Name:
        scope = {prefix: uri for prefix, uri in element.nsmap.items() if prefix or uri != NAMESPACE}
        return resolve_name(written, scope, attribute=attribute, namespace=element.get("namespace"))

    def string(self, element: etree._Element) -> str:
        return _joined(self.content(element, as_string=True))

    def content(self, element: etree._Element, *, as_string: bool = False) -> list[Item]:
        """What an element's children make. Comments and blank text between instructions are only layout."""
        instructions = [not is_literal(child) for child in element.iterchildren(etree.Element)]
        verbatim = element.get(f"{{{XML_NAMESPACE}}}space") == "preserve" or (
            not any(instructions) and (as_string or is_literal(element))
        )
        made: list[Item] = []
        for node in content_of(element):
            if is_element(node):
                with blaming(node):
                    made += self._construct(node, as_string)
            elif is_text(node):
                made += [value_of(node)] if verbatim or value_of(node).strip(XML_SPACE) else []
            elif verbatim and not as_string:
                made += copy_of(node, element.getroottree())
        return [item for item in made if item != ""]

    def _construct(self, element: etree._Element, as_string: bool) -> list[Item]:
        written = element.get("name", "")
        match kind_of(element):
            case "if":
                return self.content(element, as_string=as_string) if self.holds(element) else []
            case "value-of":
                return self._value_of(element, as_string=as_string)
            case "text":
                return [self.string(element)]
            case "comment":
                return [Comment(comment_text(self.string(element)))]
            case "processing-instruction":
                return [Instruction(instruction_target(written), instruction_text(self.string(element)))]
            case "attribute":
                return [Attribute(self.name(written, element, attribute=True), self.string(element))]
            case "element":
                name, content = self.name(written, element, attribute=False), self.content(element)
            case _:
                attributes = [item for each in attributes_of(element) for item in copy_of(each, element.getroottree())]
                name, content = name_of(element), attributes + self.content(element)
        declarations = {prefix: uri for prefix, uri in declarations_for(element, content).items() if uri != NAMESPACE}
        return [Element(name, declarations, content)]

    def _value_of(self, element: etree._Element, *, as_string: bool) -> list[Item]:
        """Copies of the selected nodes, or the string value of anything else."""
        expression = parse(element.attrib["select"])
        bound = self._variables.get(expression.name) if isinstance(expression, Variable) else None
        made: list[Item] = []
        if isinstance(bound, _NodeSet) and expression in self._copied:
            made = [bound.string] if as_string else bound.content
        elif not as_string and isinstance(result := self._evaluate(element, expression), list):
            for node in as_nodes(result):
                self.budget.spend(copy := copy_of(node, self._view().tree))
                made += copy
            return made
        else:
            made = [str(self._evaluate(element, Call("string", (expression,))))]
        self.budget.spend(made)
        return made

    def _evaluate(self, element: etree._Element, expression: Expression) -> Any:
        variables: dict[str, Value] = {}
        for part in walk(expression):
            if isinstance(part, Variable) and (value := self._variables.get(part.name)) is not None:
                self.budget.spend([value] if isinstance(value, str) else [])
                if part.name not in variables:
                    variables[part.name] = self._in_view(value.sources) if isinstance(value, _NodeSet) else value
        xpath = unparse(expression)
        query = compile_query(xpath, namespaces=prefixes_at(element), variables=variables, from_document=True)
        return self._view().evaluate(query)

    def _in_view(self, sources: list[Node]) -> list[Any]:
        """Those of the source nodes that still show, in the form of an XPath result."""
        view = self._view()
        itself = evaluator(CONTEXT, (), view.tree)
        shown = dict.fromkeys(view.shown_as(source) for source in sources if view.access.sight(source))
        return [result for node in shown for result in itself(node)]


def _joined(content: list[Item]) -> str:
    return "".join(item for item in content if isinstance(item, str))
