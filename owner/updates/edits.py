"""One operation's changes to a source tree, made all at once, and the trace that says where each node went."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import NamedTuple

from lxml import etree

from ..policy.nodes import (
    Node,
    ancestors_of,
    attribute_name,
    children_of,
    holder_of,
    is_attribute,
    is_element,
    is_text,
    parent_of,
    subtree_of,
    value_of,
)
from .building import Scaffold, build, free_prefix, missing_prefixes, new_element, new_leaf
from .content import Attribute, Comment, Element, Instruction, Item, Name, declared_on, name_of


class Addition(NamedTuple):
    item: Item
    target: int  # which of the operation's selected nodes it is for


@dataclass
class Edit:
    """Nodes are those of the tree before the edit. Nothing else may lie beneath a dropped node."""

    values: dict[Node, str] = field(default_factory=dict)  # text that becomes empty is dropped instead
    names: dict[Node, Name] = field(default_factory=dict)
    dropped: set[Node] = field(default_factory=set)
    before: dict[Node, list[Addition]] = field(default_factory=dict)
    after: dict[Node, list[Addition]] = field(default_factory=dict)
    appended: dict[Node, list[Addition]] = field(default_factory=dict)  # attributes among them
    veiled: set[Node] = field(default_factory=set)  # renamed elements whose surrounding default namespace is withheld

    def parents(self) -> set[etree._Element | None]:
        """The nodes that gain or lose children."""
        beside = {parent_of(node) for node in (*self.dropped, *self.before, *self.after)}
        return beside | {node for node in self.appended if node is None or is_element(node)}

    def sets_only_values(self) -> bool:
        return not (self.names or self.dropped or self.before or self.after or self.appended)


@dataclass
class EditTrace:
    """Text is known by the node before it, so an edit can move or merge it. A respelt element is a new object."""

    tree: etree._ElementTree
    origins: dict[Node, tuple[Node, ...]] = field(default_factory=dict)
    """Where it is not simply itself: the old nodes that a node now holds. None for one that is new or gone."""
    added: dict[Node, int] = field(default_factory=dict)
    """The nodes that are new, or hold new text, each with its `Addition.target`."""

    def follow(self, nodes: Iterable[Node]) -> list[Node]:
        """Where old nodes are now, without those that are gone."""
        return list(self.carry(dict.fromkeys(nodes, 0)))

    def carry(self, levels: Mapping[Node, int]) -> dict[Node, int]:
        """A number for each of some old nodes, moved along with them. Merged text takes the least."""
        carried = {node: level for node, level in levels.items() if node not in self.origins}
        for node, origins in self.origins.items():
            if held := [levels[origin] for origin in origins if origin in levels]:
                carried[node] = min(held)
        return carried

    def move(self, old: Node, new: Node) -> None:
        self.origins[new], self.origins[old] = self.origins.get(old, (old,)), ()
        if old in self.added:
            self.added[new] = self.added.pop(old)


def apply_edit(edit: Edit, tree: etree._ElementTree) -> EditTrace:
    """Changes `tree` in place, unless its root must be made anew: the trace has the tree to go on with."""
    editor = _Editor(edit, tree)
    for node, value in edit.values.items():
        _set_value(node, value)
    for parent in edit.parents():
        editor.splice(parent)
    editor.scaffold.strip(tree)
    editor.respell()
    return editor.edit_trace


def _set_value(node: Node, value: str) -> None:
    assert node is not None
    holder, slot = node if isinstance(node, tuple) else (node, "content")
    if slot[0] == "@":
        holder.set(slot[1:], value)
    elif slot == "tail":
        holder.tail = value or None
    else:
        holder.text = value if slot == "content" else value or None


class _Text(NamedTuple):
    value: str
    origin: Node = None
    target: int | None = None


class _Editor:
    def __init__(self, edit: Edit, tree: etree._ElementTree) -> None:
        self.edit = edit
        self.edit_trace = EditTrace(tree)
        self.scaffold = Scaffold()
        self._spellings: dict[etree._Element, tuple[Name, dict[str | None, str]]] = {}
        self._copies: dict[etree._Element, etree._Element] = {}

    def splice(self, parent: etree._Element | None) -> None:
        edit, edit_trace = self.edit, self.edit_trace
        row: list[Addition | _Text | etree._Element] = []
        old_texts = []
        for child in children_of(parent, edit_trace.tree):
            row += edit.before.get(child, ())
            if is_text(child):
                old_texts.append(child)
            if child in edit.dropped:
                edit_trace.origins.update(dict.fromkeys(subtree_of(child, edit_trace.tree), ()))
            elif isinstance(child, etree._Element):
                row.append(child)
            elif is_text(child):
                row.append(_Text(value_of(child), child))
            row += edit.after.get(child, ())
        row += [each for each in edit.appended.get(parent, ()) if not isinstance(each.item, Attribute)]

        for child in children_of(parent, edit_trace.tree) if edit.dropped else ():
            if child in edit.dropped:
                _detach(child)
        made = self._make_additions(parent, row)
        if parent is not None:
            in_place = self._lay_text(parent, made)
            for text in old_texts:
                if text not in in_place:
                    edit_trace.origins.setdefault(text, ())

    def _make_additions(
        self, parent: etree._Element | None, row: list[Addition | _Text | etree._Element]
    ) -> list[_Text | etree._Element]:
        """Works from the end, so that each new node has a neighbour to stand before."""
        made: list[_Text | etree._Element] = []
        following: etree._Element | None = None
        for entry in reversed(row):
            if not isinstance(entry, Addition):
                made.append(entry)
                following = following if isinstance(entry, _Text) else entry
            elif isinstance(entry.item, str):
                made.append(_Text(entry.item, None, entry.target))
            else:
                node, following = self._make(entry.item, parent, following)
                for each in subtree_of(node, self.edit_trace.tree):
                    self.edit_trace.origins[each], self.edit_trace.added[each] = (), entry.target
                made.append(node)
        return made[::-1]

    def _make(
        self, item: Item, parent: etree._Element | None, following: etree._Element | None
    ) -> tuple[etree._Element, etree._Element]:
        """The new node, and the child of `parent` that is or wraps it."""
        if isinstance(item, Element):
            assert parent is not None
            holder = parent if following is None else self.scaffold.before(following)
            node = build(holder, item)
            return node, node if following is None else holder
        assert isinstance(item, Comment | Instruction)
        node = new_leaf(item)
        if following is not None:
            following.addprevious(node)
        elif parent is not None:
            parent.append(node)
        else:
            root = self.edit_trace.tree.getroot()
            [root, *root.itersiblings()][-1].addnext(node)
        return node, node

    def _lay_text(self, parent: etree._Element, row: list[_Text | etree._Element]) -> set[Node]:
        """Puts each run of text after its new neighbour. Returns the text nodes that needed nothing."""
        runs: dict[tuple[etree._Element, str], list[_Text]] = {}
        run = runs[parent, "text"] = []
        for entry in row:
            if isinstance(entry, _Text):
                run.append(entry)
            else:
                run = runs[entry, "tail"] = []
        in_place: set[Node] = set()
        for slot, run in runs.items():
            if len(run) == 1 and run[0].origin == slot:
                in_place.add(slot)
            elif run or value_of(slot):
                _set_value(slot, "".join(text.value for text in run))
                self.edit_trace.origins[slot] = tuple(text.origin for text in run if text.origin is not None)
                self.edit_trace.added.update((slot, text.target) for text in run if text.target is not None)
        return in_place

    def respell(self) -> None:
        """Renames nodes and adds attributes. An element that needs other declarations is replaced by a copy."""
        attribute_names: dict[etree._Element, list[Name]] = {}
        for node, name in self.edit.names.items():
            if is_attribute(node):
                attribute_names.setdefault(holder_of(node), []).append(name)
            elif is_element(node):
                self._rename(node, name)
        attributes = [
            (element, item, target)
            for element, additions in self.edit.appended.items()
            for item, target in additions
            if is_element(element) and isinstance(item, Attribute)
        ]
        for element, attribute, _ in attributes:
            attribute_names.setdefault(element, []).append(attribute.name)
        for element, names in attribute_names.items():
            name, declarations = self._spellings.get(element, (name_of(element), {}))
            if missing := missing_prefixes(names, {**element.nsmap, **declarations}):
                self._spellings[element] = (name, declarations | missing)

        outermost = [each for each in self._spellings if not any(up in self._spellings for up in ancestors_of(each))]
        for element in outermost:
            self._replace(element)
        self.scaffold.strip(self.edit_trace.tree)

        for node, name in self.edit.names.items():
            if is_attribute(node):
                self._rename_attribute(
                    self._copies.get(holder_of(node), holder_of(node)), attribute_name(node), name.expanded
                )
        for element, attribute, target in attributes:
            node = (self._copies.get(element, element), "@" + attribute.name.expanded)
            _set_value(node, attribute.value)
            self.edit_trace.origins[node], self.edit_trace.added[node] = (), target

    def _rename(self, element: etree._Element, name: Name) -> None:
        old, scope = name_of(element), element.nsmap
        if name.namespace != old.namespace:
            prefix = name.prefix and free_prefix(name.prefix, name.namespace, scope)
            self._spellings[element] = (name._replace(prefix=prefix), {prefix: name.namespace})
        elif element in self.edit.veiled or list(scope.values()).count(name.namespace) > 1:
            # lxml would choose the prefix. Under a veil, whether it would is not to show in which salts are kept.
            self._spellings[element] = (old._replace(local=name.local), {})
        else:
            element.tag = name.expanded

    def _rename_attribute(self, element: etree._Element, old: str, new: str) -> None:
        if old != new:
            for name, value in element.items()[element.keys().index(old) :]:
                del element.attrib[name]
                element.set(new if name == old else name, value)
            self.edit_trace.move((element, "@" + old), (element, "@" + new))

    def _replace(self, element: etree._Element) -> None:
        if (parent := element.getparent()) is not None:
            self._copy(element, self.scaffold.before(element))
            parent.remove(element)
            return
        root = self._copy(element, None)
        for sibling in reversed(list(element.itersiblings(preceding=True))):
            root.addprevious(self._copy(sibling, None))
        for sibling in reversed(list(element.itersiblings())):
            root.addnext(self._copy(sibling, None))
        self.edit_trace.tree = root.getroottree()

    def _copy(self, node: etree._Element, parent: etree._Element | None) -> etree._Element:
        if is_element(node):
            name, declarations = self._spellings.get(node, (name_of(node), {}))
            declarations = declared_on(node) | declarations
            if node in self.edit.veiled and node.prefix is None:
                # It has a declaration of its own only if its old namespace differs from the withheld one.
                declarations.pop(None, None)
            copy = self._copies[node] = new_element(parent, name, declarations)
            copy.text = node.text
            for attribute, value in node.items():
                copy.set(attribute, value)
            for leaf in children_of(node, self.edit_trace.tree):
                if isinstance(leaf, tuple) and holder_of(leaf) is node:
                    self.edit_trace.move(leaf, (copy, leaf[1]))
            for child in node:
                self._copy(child, copy)
        else:
            copy = deepcopy(node)
            if parent is not None:
                parent.append(copy)
        self.edit_trace.move(node, copy)
        copy.tail = node.tail
        if node.tail:
            self.edit_trace.move((node, "tail"), (copy, "tail"))
        return copy


def _detach(node: Node) -> None:
    """Text is left to `_lay_text`."""
    if is_attribute(node):
        del holder_of(node).attrib[attribute_name(node)]
    elif isinstance(node, etree._Element):
        if (parent := node.getparent()) is None:
            # lxml can remove a node from beside the root only by moving it somewhere.
            (parent := node.makeelement("gone")).append(node)
        parent.remove(node)
