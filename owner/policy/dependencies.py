"""The nodes on which a rule's selection rests: those that its steps pass through and its predicates read."""

from dataclasses import dataclass

from lxml import etree

from ...common.xpath.syntax import ANY_DEPTH, Origin, Path, unparse
from .model import Rule
from .nodes import Node, as_nodes, is_element, is_text, subtree_of
from .operands import nested_operands, operands, plain_paths
from .paths import compile_at_document, path_branches
from .selection import Selections, evaluator


@dataclass(frozen=True)
class StepMatch:
    """One node that a step of the path matched, what the step's predicates read there, and what it leads to."""

    matched: Node
    read: tuple[Node, ...]
    selected: tuple[Node, ...]


def step_matches(rule: Rule, selections: Selections, user: str) -> list[StepMatch]:
    selected = set(selections.of(rule, user))
    if not selected:
        return []
    tree = selections.tree
    found = []
    for path in (plain for branch in path_branches(rule.path) for plain in plain_paths(branch)):
        for count, step in enumerate(path.steps, 1):
            rest = path.steps[count:]
            if not step.predicates and (step == ANY_DEPTH or not rest):
                continue
            leads_to = evaluator(Path(Origin.CONTEXT, rest), rule.namespaces, tree, user)
            readers = [
                (evaluator(operand.path, rule.namespaces, tree, user), operand.by_value)
                for predicate in step.predicates
                for operand in operands(predicate)
            ]
            up_to_here = compile_at_document(unparse(Path(path.start, path.steps[:count])), rule.namespaces, user)
            for matched in as_nodes(up_to_here.evaluate(tree)):
                if ends := [node for node in as_nodes(leads_to(matched)) if node in selected]:
                    read = [
                        part
                        for reader, by_value in readers
                        for node in as_nodes(reader(matched))
                        for part in _parts_read(node, by_value, tree)
                    ]
                    found.append(StepMatch(matched, tuple(dict.fromkeys(read)), tuple(ends)))
    return found


def nodes_tested(rule: Rule, tree: etree._ElementTree) -> list[Node]:
    """All that the predicates read, whether or not they hold there. The rule has no variable."""
    return [
        part
        for branch in path_branches(rule.path)
        for path in plain_paths(branch)
        for operand in nested_operands(path)
        for node in as_nodes(compile_at_document(unparse(operand.path), rule.namespaces).evaluate(tree))
        for part in _parts_read(node, operand.by_value, tree)
    ]


def _parts_read(node: Node, by_value: bool, tree: etree._ElementTree) -> list[Node]:
    """An element's value is the text beneath it."""
    return [node, *filter(is_text, subtree_of(node, tree))] if by_value and is_element(node) else [node]
