"""What each of the six operations does to one selected node of the view, and the privileges that it takes."""

from collections.abc import Callable
from functools import cache

from lxml import etree

from ...common import limits
from ...common.errors import DeniedError, InputError
from ...common.proof.marks import Sight
from ...common.protocol.xupdate import INSERTIONS
from ..policy.model import DELETE, INSERT, UPDATE
from ..policy.nodes import (
    Node,
    ancestors_of,
    attribute_name,
    children_of,
    content_of,
    holder_of,
    is_attribute,
    is_element,
    is_text,
    parent_of,
    subtree_of,
)
from ..policy.view import View
from .content import (
    Attribute,
    Comment,
    Element,
    Instruction,
    Item,
    Name,
    comment_text,
    instruction_text,
    size_of,
    without_idle_defaults,
)
from .edits import Addition, Edit
from .neighbours import Neighbours
from .request import kind_of
from .templates import Templates


class EditPlanner:
    """Gathers one operation's edit. `plan` either adds all that a node calls for, or raises and adds nothing.

    A DeniedError from here has no message: which node stood in the way is not for the requester to know.
    """

    def __init__(
        self, operation: etree._Element, templates: Templates, view: View, holds: Callable[[Node, str], bool]
    ) -> None:
        self.edit = Edit()
        self.neighbours = Neighbours(view, holds)
        self._operation, self._kind = operation, kind_of(operation)
        self._templates, self._view, self._holds = templates, view, holds
        self._text = "" if self._kind in INSERTIONS else templates.string(operation)
        self.content: list[Item] = templates.content(operation) if self._kind in INSERTIONS else [self._text]
        self._height = size_of(self.content).height
        self._adds_text = any(isinstance(item, str) for item in self.content)
        self._name = cache(lambda attribute: templates.name(self._text, operation, attribute=attribute))
        self._child_position = cache(lambda children: templates.child_position(operation, children))
        self._renamed_attribute_of: set[etree._Element] = set()

    def is_dropped(self, node: Node) -> bool:
        """Whether a node of the view goes with one that was planned before."""
        source = self._view.sources(node)[0]
        return bool(self.edit.dropped) and not self.edit.dropped.isdisjoint([source, *ancestors_of(source)])

    def plan(self, node: Node, target: int) -> None:
        sources = self._view.sources(node)
        if self._kind == "append":
            self._append(node, sources[0], target)
        elif node is None:
            raise InputError(f"{self._kind} cannot apply to the document node")
        elif self._kind == "remove":
            self._require_removable(sources)
            self.edit.dropped.update(sources)
        elif self._kind == "rename":
            self._rename(sources[0], target)
        elif self._kind == "update":
            self._update(sources, target)
        elif is_attribute(node) or any(isinstance(item, Attribute) for item in self.content):
            raise InputError("attributes have no order to insert into; use append on their element")
        else:
            additions = self._additions(parent_of(sources[0]), target)
            if self._kind == "insert-before":
                self.edit.before[sources[0]] = additions
            else:
                self.edit.after[sources[-1]] = additions

    def _require(self, nodes: list[Node], privilege: str, *, readable: bool) -> None:
        for node in nodes:
            if not self._holds(node, privilege) or (readable and self._view.access.sight(node) != Sight.READ):
                raise DeniedError

    def _require_removable(self, sources: list[Node]) -> None:
        access = self._view.access
        if access.tree.getroot() in sources:
            raise InputError("the root element cannot be removed")
        if access.base.remove == "root":
            self._require(sources, DELETE, readable=False)
        else:
            whole = [node for source in sources for node in subtree_of(source, access.tree)]
            self._require(whole, DELETE, readable=True)

    def _rename(self, source: Node, target: int) -> None:
        if not is_element(source) and not is_attribute(source):
            raise InputError("only an element or an attribute can be renamed")
        name = self._name(is_attribute(source))
        self._require([source], UPDATE, readable=True)
        self._templates.budget.spend([Element(name, {}, [])])
        if is_element(source) and self._is_veiled(parent_of(source)):
            self.edit.veiled.add(source)
        if is_attribute(source) and attribute_name(source) != name.expanded:
            element = holder_of(source)
            if self._shows_attribute(element, name) or element in self._renamed_attribute_of:
                raise InputError(f"an element would have two attributes named {self._text.strip()!r}")
            self._renamed_attribute_of.add(element)
            if not self.neighbours.admits_attribute(element, name, target):
                return
        self.edit.names[source] = name

    def _shows_attribute(self, element: etree._Element, name: Name) -> bool:
        return name.expanded in element.attrib and bool(self._view.access.sight((element, "@" + name.expanded)))

    def _is_veiled(self, element: etree._Element | None) -> bool:
        """Whether the default namespace inside an element may be that of a restricted one."""
        return any(each in self._view.withheld for each in [element, *ancestors_of(element)])

    def _update(self, sources: list[Node], target: int) -> None:
        source, value = sources[0], self._text
        if is_element(source):
            self._replace_content(source, target)
            return
        if isinstance(source, etree._Comment):
            value = comment_text(value)
        elif isinstance(source, etree._ProcessingInstruction):
            value = instruction_text(value)
        self._require(sources, UPDATE, readable=True)
        if is_text(source):
            self._replace_text(sources)
        else:
            self.edit.values[source] = value

    def _replace_content(self, element: etree._Element, target: int) -> None:
        content = content_of(element)
        shown = [node for node in content if self._view.access.sight(node)]
        others = [node for node in shown if not is_text(node)]
        # Text that is all hidden cannot be replaced, and the new text must not be joined to it instead.
        texts: list[Node] = [*filter(is_text, shown)] or [*filter(is_text, content)]
        self._require(texts, UPDATE, readable=True)
        self._require_removable(others)
        if texts:
            self._replace_text(texts)
        else:
            self._require([element], INSERT, readable=False)
            if self._text:
                self.edit.appended[element] = [Addition(self._text, target)]
        self.edit.dropped.update(others)

    def _replace_text(self, pieces: list[Node]) -> None:
        if self._text:
            self.edit.values[pieces[0]] = self._text
        self.edit.dropped.update(pieces[1:] if self._text else pieces)

    def _append(self, node: Node, source: Node, target: int) -> None:
        if source is not None and not is_element(source):
            raise InputError("only an element can be appended to")
        following: list[Node] = []
        if "child" in self._operation.attrib:
            children = [child for child in children_of(node, self._view.tree) if not is_attribute(child)]
            following = children[self._child_position(len(children)) - 1 :]

        new_attributes, rest, replaced = [], [], {}
        for addition in self._additions(source, target):
            if not isinstance(item := addition.item, Attribute):
                rest.append(addition)
            elif source is not None and self._shows_attribute(source, item.name):
                replaced[source, "@" + item.name.expanded] = item.value
            else:
                new_attributes.append(item)
        self._require(list(replaced), UPDATE, readable=True)
        self.edit.values.update(replaced.items())
        attributes = [
            Addition(item, target)
            for item in new_attributes
            if is_element(source) and self.neighbours.admits_attribute(source, item.name, target)
        ]
        if following:
            self.edit.before[self._view.sources(following[0])[0]] = rest
        if at_end := attributes if following else attributes + rest:
            self.edit.appended[source] = at_end

    def _additions(self, parent: etree._Element | None, target: int) -> list[Addition]:
        content = self.content
        depth = 0 if parent is None else 1 + len(list(ancestors_of(parent)))
        if parent is None and not all(isinstance(item, Comment | Instruction) for item in content):
            raise InputError("only comments and processing instructions can stand beside the root element")
        if depth + self._height > limits.DOCUMENT_DEPTH:
            raise InputError(f"elements would nest deeper than the limit of {limits.DOCUMENT_DEPTH:,}")
        self._require([parent], INSERT, readable=False)
        if self._adds_text and parent is not None and self.neighbours.protected_texts(parent):
            raise DeniedError
        if self._is_veiled(parent):
            # A declaration vanishes where it repeats the one in scope, which would test a restricted namespace.
            content = [without_idle_defaults(item) for item in content]
        return [Addition(item, target) for item in content]
