"""Warnings of what a writer can learn or undo under a policy, though each of its writes is allowed.

`docs/security.md` explains each. They are judged from the rules and the present document, without trying any write.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from ...common.proof.marks import Sight
from ...common.xpath.expressions import is_positional, walk
from ...common.xpath.syntax import Call, NameTest, Step, parse
from .access import Access, Document
from .dependencies import StepMatch, step_matches
from .findings import Kind
from .model import DELETE, INSERT, READ, UPDATE, VIEW_PRIVILEGES, WRITE_PRIVILEGES, PolicyBase, Rule
from .nodes import Node, Paths, ancestors_of, attributes_of, children_of, is_attribute, is_element, parent_of
from .operands import plain_paths, reads_values
from .paths import path_branches

_Warning = tuple[Rule, Kind, str]


def writer_warnings(base: PolicyBase, document: Document, accesses: list[Access]) -> Iterator[_Warning]:
    """Each kind once for a rule, for the first of `accesses` that is exposed to it."""
    paths = Paths(document.tree)
    writers = list(filter(is_writer, accesses))
    for rule in base.rules_on(document.id, document.doctype, document.tree) if writers else ():
        for kind, find, words in _CHECKS:
            for access in writers:
                if (node := find(access, rule)) is not None:
                    yield rule, kind, words.format(user=access.user, where=f"{paths.of(node)} in {document.id}")
                    break


def is_writer(access: Access) -> bool:
    return any(rule.grant and rule.privileges & WRITE_PRIVILEGES for rule in access.rules) and access.has_view


def _undoing_node(access: Access, rule: Rule) -> Node:
    """A node that the holder of a deny of writes can change, so that the deny lets go and a grant takes over."""
    if rule.grant or rule not in access.rules:
        return None
    # To lift a deny that also hides the node is an unsecured update.
    barring = {
        node: None
        for node in access.selections.of(rule, access.user)
        if _overrules_a_grant(access, rule, node) and (READ not in rule.privileges or access.sight(node) == Sight.READ)
    }
    if not barring:
        return None
    steps = _steps(rule)
    named = any(isinstance(step.test, NameTest) and step.test != NameTest(None, None) for step in steps)
    counts = any(is_positional(test) for step in steps for test in step.predicates) or any(
        isinstance(part, Call) and part.name in ("not", "count") for part in walk(parse(rule.path))
    )
    found = [step for step in step_matches(rule, access.selections, access.user) if barring.keys() & step.selected]
    for step in found:
        if (node := _changeable(access, step)) is not None:
            return node
        for node in (step.matched, parent_of(step.matched)) if counts else ():
            if _may_insert(access, node):
                return node
    on_the_way = [*(step.matched for step in found), *barring]
    return next((node for node in on_the_way if named and _may_rename(access, node)), None)


def _overrules_a_grant(access: Access, rule: Rule, node: Node) -> bool:
    return any(
        not access.holds(node, privilege) and any(claim.grant for claim in access.claims(node, privilege))
        for privilege in rule.privileges & WRITE_PRIVILEGES
    )


def _guessing_node(access: Access, rule: Rule) -> Node:
    """A node where a writer, who is sent part of the user map, could make a $USER rule match a name of its choice."""
    if not (rule.lists_users and any(held.lists_users for held in access.rules)):
        return None
    pairs = access.selections.by_user(rule)
    if all(access.sight(node) == Sight.READ for user, node in pairs if user != access.user):
        return None
    found = step_matches(rule, access.selections, access.user)
    for step in found:
        if (node := _changeable(access, step)) is not None:
            return node
    if any(step.axis.startswith("descendant") for step in _steps(rule)):
        places: Iterable[Node] = _granted(access, INSERT, UPDATE)
    else:  # a new match must stand beside one that is there, or beside one of its ancestors
        matches = dict.fromkeys(node for _, node in pairs)
        places = dict.fromkeys(above for node in matches for above in ancestors_of(node))
    return next((node for node in places if _may_insert(access, node)), None)


def _guessable_attribute(access: Access, rule: Rule) -> Node:
    """A hidden attribute whose namesake, with another value or in another place, this rule could show."""
    if rule not in access.rules or not rule.privileges & VIEW_PRIVILEGES:
        return None
    steps = _steps(rule)
    if not any(step.predicates for step in steps):
        return None
    picks_attributes = any(step.axis == "attribute" for step in steps) and any(
        step.predicates for step in steps if step.axis in ("attribute", "self")
    )
    for element in filter(is_element, _granted(access, INSERT, UPDATE)):
        attributes = attributes_of(element)
        for node in filter(is_attribute, attributes):
            if (
                (picks_attributes or reads_values(rule.path, rule.namespaces, [node[1]]))
                and not access.sight(node)
                and (_may_insert(access, element) or any(_may_rename(access, each) for each in attributes))
            ):
                return node
    return None


def _changeable(access: Access, step: StepMatch) -> Node:
    """A node that a step's predicates read, and that the subject can change or remove."""
    for node in step.read:
        readable = access.sight(node) == Sight.READ
        if readable and (access.holds(node, UPDATE) or access.holds(node, DELETE) or _may_insert(access, node)):
            return node
    return None


def _may_insert(access: Access, node: Node) -> bool:
    return is_element(node) and bool(access.sight(node)) and access.holds(node, INSERT)


def _may_rename(access: Access, node: Node) -> bool:
    return (is_element(node) or is_attribute(node)) and access.sight(node) == Sight.READ and access.holds(node, UPDATE)


def _granted(access: Access, *privileges: str) -> Iterator[Node]:
    """The visible elements at or beneath what the subject's grants of these privileges select, each once."""
    grants = [rule for rule in access.rules if rule.grant and not rule.privileges.isdisjoint(privileges)]
    selected = (node for rule in grants for node in access.selections.of(rule, access.user))
    pending = [parent_of(node) if is_attribute(node) else node for node in selected][::-1]
    seen: set[Node] = set()
    while pending:
        if (node := pending.pop()) not in seen and (node is None or is_element(node)) and access.sight(node):
            seen.add(node)
            yield node
            pending += reversed(children_of(node, access.tree))


@lru_cache(maxsize=8192)
def _steps(rule: Rule) -> list[Step]:
    return [step for branch in path_branches(rule.path) for path in plain_paths(branch) for step in path.steps]


_CHECKS: list[tuple[Kind, Callable[[Access, Rule], Node], str]] = [
    ("undoable-deny", _undoing_node, "can be undone by {user}, who may change {where} and then write what it denies"),
    ("user-guess", _guessing_node, "lets {user} test guesses at other users' names, by writing one at {where}"),
    ("attribute-guess", _guessable_attribute, "lets {user} test guesses at the name of {where}, which is hidden"),
]
