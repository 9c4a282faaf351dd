"""Evaluates a path with some of its comparisons answered by Python, to learn which strings of a document they meet."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from lxml import etree

from ...common.xpath.conformance import Extensions, conforming
from ...common.xpath.expressions import NODES, STRING, at_document, branches, type_of, walk
from ...common.xpath.syntax import (
    Call,
    Expression,
    Filter,
    NameTest,
    Number,
    Operation,
    Origin,
    Path,
    Step,
    parse,
    unparse,
)
from .model import Rule
from .nodes import Node, as_nodes
from .paths import USER, Namespaces, split_at_user
from .variables import FALSE, replace_comparisons

# Given a question's number and a string of the document, says whether the comparison holds.
Oracle = Callable[[int, str], bool]


def question(number: int, operand: Expression) -> Expression:
    """True if the oracle accepts a string, or the string value of any node of a node-set."""
    if type_of(operand) == NODES:
        return Call("boolean", (Filter(operand, (question(number, Call("string")),)),))
    return Call("boolean", (Call("ask", (Number(str(number)), operand)),))


def probe_of(path: Expression) -> tuple[str, ...]:
    """A path with questions in it, as the XPath of each of its branches."""
    return tuple(unparse(conforming(at_document(branch))) for branch in branches(path, ("|", "and")))


def run(probe: tuple[str, ...], namespaces: Namespaces, tree: etree._ElementTree, oracle: Oracle) -> list[Node] | None:
    """The nodes that it selects, but for the document node. None if libxml2 cannot evaluate it on so large a tree."""
    extensions = {**Extensions(tree).table(), (None, "ask"): lambda _, number, text: oracle(int(number), text)}
    nodes: list[Node] = []
    try:
        for xpath in probe:
            called = {key: function for key, function in extensions.items() if f"{key[1]}(" in xpath}
            nodes += as_nodes(tree.xpath(xpath, namespaces=dict(namespaces), extensions=called or None))
    except etree.XPathError:
        return None
    return nodes


class Compared(NamedTuple):
    """What a family's path compares with its variables, and whether it selects anything if none of that is equal."""

    strings: frozenset[str]
    selects_anyway: bool


def compared_strings(family: Rule, tree: etree._ElementTree) -> Compared | None:
    """Evaluates the path once, with every comparison false. None where that cannot be done.

    A member that has none of the strings which were compared gets the same answers at each turn, and so selects the
    same nodes.
    """
    probe = _family_probe(family)
    met: set[str] = set()

    def note(_number: int, text: str) -> bool:
        met.add(text)
        return False

    selected = run(probe, family.namespaces, tree, note) if probe else None
    return None if selected is None else Compared(frozenset(met), bool(selected))


@lru_cache(maxsize=1024)
def _family_probe(family: Rule) -> tuple[str, ...]:
    """Empty where a variable is not compared as a string, or where what is compared depends on the user."""
    path = parse(split_at_user(family.path).candidates if family.lists_users else family.path)
    kinds = set()

    def ask(operand: Expression, _name: str) -> Expression:
        kinds.add(kind := type_of(operand))
        return question(0, operand) if kind in (NODES, STRING) else FALSE

    # The root element stands in for whatever is selected, since lxml would leave the document node out of a result.
    # It is counted, or libxml2 would stop at the first node.
    counts = [Call("count", (branch,)) for branch in branches(replace_comparisons(path, ask), ("|", "and"))]
    anything = Call("boolean", (Operation("+", (Number("0"), *counts)),))
    if not kinds <= {NODES, STRING} or USER in walk(path):
        return ()
    return probe_of(Path(Origin.DOCUMENT, (Step("child", NameTest(None, None), (at_document(anything),)),)))
