"""The nodes that a rule's path selects in a source document."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lxml import etree

from ...common.xpath.binding import bind, checked_namespaces
from ...common.xpath.conformance import Extensions, conforming
from ...common.xpath.expressions import NODES, type_of
from ...common.xpath.syntax import Call, Expression, NameTest, Origin, Path, Step, unparse
from .model import Rule, member_of
from .nodes import Node, ancestors_of, as_nodes, is_attribute, is_element, parent_of, value_of
from .operands import CONTENT, reads_values
from .paths import Namespaces, compile_at_document, compile_path, split_at_user
from .probes import Compared, compared_strings

__all__ = ["Node", "SelectionIndex", "Selections", "evaluator", "indexed", "select", "select_by_user"]

_INDEXES_KEPT = 16


def select(rule: Rule, tree: etree._ElementTree, user: str | None = None) -> list[Node]:
    """Each selected node once, in document order within each branch. With no `user`, a $USER rule selects nothing."""
    if rule.per_user and user is None:
        return []
    queries = compile_path(rule.path, rule.namespaces, (user or "") if rule.per_user else "")
    nodes = [node for query in queries for node in as_nodes(query.evaluate(tree))]
    return nodes if len(queries) == 1 else list(dict.fromkeys(nodes))


def select_by_user(rule: Rule, tree: etree._ElementTree) -> list[tuple[str, Node]]:
    """For a $USER rule of read or position, each node that it can select with each user for whom it would."""
    path = split_at_user(rule.path)
    candidates = as_nodes(compile_at_document(path.candidates, rule.namespaces).evaluate(tree))
    names_at = _names_reader(path.names, rule.namespaces, tree)
    pairs = [(name, candidate) for candidate in candidates for name in names_at(candidate) if name]
    if not path.below:
        return pairs
    below = evaluator(Path(Origin.CONTEXT, path.below), rule.namespaces, tree)
    return list(dict.fromkeys((name, node) for name, candidate in pairs for node in as_nodes(below(candidate))))


def _names_reader(
    names: Expression, namespaces: Namespaces, tree: etree._ElementTree
) -> Callable[[Node], list[str | None]]:
    """A function from a node to the distinct strings that `names` equals there."""
    match names:
        case Path(Origin.CONTEXT, (Step("attribute", NameTest(None, str(attribute)), ()),)):
            return lambda node: [node.get(attribute)] if is_element(node) else []
    as_string = evaluator(Call("string", (names,)), namespaces, tree)
    if type_of(names) != NODES:
        return lambda node: [str(as_string(node))]
    as_node_set = evaluator(names, namespaces, tree)

    def read(node: Node) -> list[str | None]:
        # lxml leaves the document node out of a node-set. It would come first, so `string()` has its value.
        values = [str(as_string(node))]
        for found in as_node_set(node):
            if isinstance(found, etree._Element):
                values.append(value_of(found))
            elif not isinstance(found, etree._ElementTree):
                values.append(found[1] if isinstance(found, tuple) else str(found))
        return list(dict.fromkeys(values))

    return read


def evaluator(
    expression: Expression, namespaces: Namespaces, tree: etree._ElementTree, user: str = ""
) -> Callable[[Node], Any]:
    """A function that evaluates `expression` with any kind of node as the context."""
    prefixes, extensions = dict(namespaces), Extensions(tree).table()
    bound = bind(expression, checked_namespaces(prefixes, None), {"USER": user}, None)
    xpath = unparse(conforming(bound.expression))
    at_element = etree.XPath(xpath, namespaces=prefixes, extensions=extensions)
    results: list[Any] = []
    at_leaf: dict[str, etree.XPath] = {}

    def keep(_: Any, result: Any) -> bool:
        results.append(result)
        return False

    def evaluate(node: Node) -> Any:
        if node is None:
            return compile_at_document(unparse(expression), namespaces, user).evaluate(tree)
        if is_element(node):
            return at_element(node)
        # lxml starts only from elements, so step to the leaf and take the result out through a function.
        holder, slot = node if isinstance(node, tuple) else (node, "self")
        route = _ROUTES["attribute" if is_attribute(node) else slot]
        if route not in at_leaf:
            text = f"$holder/{route}[keep({xpath})]"
            at_leaf[route] = etree.XPath(text, namespaces=prefixes, extensions={**extensions, (None, "keep"): keep})
        uri, _, local = slot.lstrip("@{").rpartition("}")
        at_leaf[route](tree, holder=holder, uri=uri, local=local)
        return results.pop()

    return evaluate


_ROUTES = {
    "self": "self::node()",
    "text": "node()[1]",
    "tail": "following-sibling::node()[1]",
    "attribute": "@*[local-name() = $local][namespace-uri() = $uri]",
}


@dataclass(frozen=True)
class SelectionIndex:
    """Some rules' selections, by node. Rules are given by their places in a list."""

    selecting: dict[Node, list[int]]
    above: dict[Node, set[int]]  # for an element, the rules that select something beneath it
    leading: dict[Node, list[Node]]  # for an element or the document, its children that are in the other two


class Selections:
    """What rules select in one state of a tree, each worked out once. Callers must not change what they are given."""

    def __init__(self, tree: etree._ElementTree) -> None:
        self.tree = tree
        self._nodes: dict[tuple[str, Namespaces, str | None], list[Node]] = {}
        self._pairs: dict[tuple[str, Namespaces], list[tuple[str, Node]]] = {}
        self._nodes_by_user: dict[tuple[str, Namespaces], dict[str | None, list[Node]]] = {}
        self._indexes: dict[tuple[tuple[tuple[int, Rule], ...], str | None], SelectionIndex] = {}
        self._compared: dict[Rule, Compared | None] = {}

    @cached_property
    def names(self) -> frozenset[str]:
        """Those that occur in the tree: expanded, and with `@` before an attribute's."""
        tags: set[tuple[Any, ...]] = {(element.tag, *element.keys()) for element in self.tree.iter(etree.Element)}
        return frozenset({tag[0] for tag in tags} | {"@" + name for tag in tags for name in tag[1:]})

    def of(self, rule: Rule, user: str | None = None) -> list[Node]:
        key = _key(rule, user)
        if key not in self._nodes and (stand_in := self._stand_in(rule)) != rule:
            self._nodes[key] = self.of(stand_in)
        if key not in self._nodes:
            self._nodes[key] = self._grouped(rule).get(user, []) if rule.lists_users else select(rule, self.tree, user)
        return self._nodes[key]

    def by_user(self, rule: Rule) -> list[tuple[str, Node]]:
        key = (rule.path, rule.namespaces)
        if key not in self._pairs:
            self._pairs[key] = select_by_user(rule, self.tree)
        return self._pairs[key]

    def compared(self, family: Rule) -> frozenset[str] | None:
        """A member of the family selects nothing unless one of its values is among these. None rules out no member."""
        if family not in self._compared:
            self._compared[family] = compared_strings(family, self.tree)
        compared = self._compared[family]
        return None if compared is None or compared.selects_anyway else compared.strings

    def _stand_in(self, rule: Rule) -> Rule:
        """Members whose values are known to miss the document all select what the one with no values does."""
        compared = self._compared.get(rule.family) if rule.family and not rule.per_user else None
        if compared and all(compared.strings.isdisjoint(values) for _, values in rule.values):
            return member_of(rule.as_written, tuple((name, ()) for name, _ in rule.values))
        return rule

    def index(self, rules: tuple[tuple[int, Rule], ...], user: str | None = None) -> SelectionIndex:
        """The index of these (place, rule) pairs. The last few are kept, for subjects who share rules."""
        index = self._indexes.pop((rules, user), None) or indexed((place, self.of(rule, user)) for place, rule in rules)
        self._indexes[rules, user] = index
        for stale in list(self._indexes)[:-_INDEXES_KEPT]:
            self._indexes.pop(stale, None)
        return index

    def after_setting(self, nodes: Collection[Node]) -> "Selections":
        """For the tree after these leaves got new values: what no such change can affect is kept."""
        changed = {node[1] if is_attribute(node) else CONTENT for node in nodes}
        kept = Selections(self.tree)
        kept._nodes = {key: each for key, each in self._nodes.items() if not reads_values(*key[:2], changed)}
        kept._pairs = {key: each for key, each in self._pairs.items() if not reads_values(*key, changed)}
        return kept

    @classmethod
    def fixed(cls, tree: etree._ElementTree, selected: Mapping[Rule, list[Node]], user: str) -> "Selections":
        """With these rules taken to select these nodes, whatever their paths would say."""
        fixed = cls(tree)
        fixed._nodes = {_key(rule, user): nodes for rule, nodes in selected.items()}
        return fixed

    def _grouped(self, rule: Rule) -> dict[str | None, list[Node]]:
        key = (rule.path, rule.namespaces)
        if key not in self._nodes_by_user:
            grouped: dict[str | None, list[Node]] = {}
            for user, node in self.by_user(rule):
                grouped.setdefault(user, []).append(node)
            self._nodes_by_user[key] = grouped
        return self._nodes_by_user[key]


def _key(rule: Rule, user: str | None) -> tuple[str, Namespaces, str | None]:
    return rule.path, rule.namespaces, user if rule.per_user else None


def indexed(selected: Iterable[tuple[int, list[Node]]]) -> SelectionIndex:
    index = SelectionIndex({}, {}, {})
    for place, nodes in selected:
        for node in nodes:
            index.selecting.setdefault(node, []).append(place)
            for ancestor in ancestors_of(node):
                places = index.above.setdefault(ancestor, set())
                if place in places:
                    break
                places.add(place)
    for node in {**index.selecting, **index.above}:
        if node is not None:
            index.leading.setdefault(parent_of(node), []).append(node)
    return index
