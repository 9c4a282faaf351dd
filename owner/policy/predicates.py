"""Warnings of what a path's predicates give away, when they read something that a subject may not."""

from collections.abc import Callable, Hashable, Iterator
from functools import cache, cached_property, lru_cache

from ...common.proof.marks import Sight
from .access import Access, Document
from .dependencies import StepMatch, nodes_tested, step_matches
from .findings import Kind
from .model import PolicyBase, Rule, reader_called
from .nodes import Node, Paths, attribute_name, holder_of, is_attribute, is_element, parent_of
from .numbered import on_reading
from .operands import nested_operands, plain_paths
from .paths import path_branches
from .selection import SelectionIndex, indexed
from .writers import is_writer

_FEW_MATCHES = 32


def predicate_warnings(
    base: PolicyBase, document: Document, accesses: list[Access]
) -> Iterator[tuple[Rule, Kind, str]]:
    """Each kind once for a rule, for the first of `accesses` that is exposed to it."""
    paths = Paths(document.tree)
    rules = [
        rule
        for rule in base.rules_on(document.id, document.doctype, document.tree)
        if _tests_data(rule.path) and _selects_for_some(rule, accesses)
    ]
    with_secrets = [access for access in accesses if not access.reads_all_of(None) and access.has_view] if rules else []
    likeness = _Likeness(with_secrets)
    for rule in rules:
        matches_for: Callable[[str], list[StepMatch]] = cache(
            lambda user, rule=rule: likeness.one_of_each(step_matches(rule, document.selections, user))
        )
        for access in (access for access in with_secrets if rule in access.rules):
            node = _untestable_attribute(access, matches_for(access.user if rule.per_user else ""))
            if node is not None:
                where, reader = f"{paths.of(node)} in {document.id}", reader_called(access.user)
                yield rule, "untestable-attribute", f"tests {where}, which {reader} can neither read nor search"
                break
        # Everyone who sees a node learns which rules on reading reach it, except for $USER rules, which leave no marks.
        # What a rule on writing selects shows only to its holders, when they write.
        leaves_marks = bool(on_reading([rule]))
        for access in () if rule.per_user else with_secrets:
            if (leaves_marks or rule in access.rules) and (pair := _hidden_test(access, matches_for(""))):
                read, marked = map(paths.of, pair)
                message = f"reads {read} in {document.id}, which is hidden from {reader_called(access.user)}"
                yield rule, "hidden-test", f"{message}, who can tell that the rule selects {marked}"
                break


def expectation_warnings(
    base: PolicyBase, document: Document, accesses: list[Access]
) -> Iterator[tuple[Rule, Kind, str]]:
    """A write that would break an expectation is refused, which tells the writer whether its path would match."""
    expectations = base.expectations_on(document.id, document.doctype, document.tree)
    writers = list(filter(is_writer, accesses)) if expectations else []
    for selector in (each.selector for each in expectations if writers):
        tested = nodes_tested(selector, document.tree)
        secrets = ((access, node) for access in writers for node in tested if _is_secret(access, node))
        if first := next(secrets, None):
            writer, node = first
            where = f"{Paths(document.tree).of(node)} in {document.id}"
            message = f"tests {where}, which {writer.user} cannot read, but can learn of from which writes are refused"
            yield selector, "expectation-guess", message


class _Likeness:
    """Nodes fare alike with all of some readers if the same rules select them, their ancestors and what is beneath."""

    def __init__(self, accesses: list[Access]) -> None:
        self._accesses = accesses
        self._class_of: dict[Node, int] = {None: 0}
        self._classes: dict[Hashable, int] = {}

    def one_of_each(self, matches: list[StepMatch]) -> list[StepMatch]:
        """The first of those that read and select like nodes. Records in their thousands come down to a few."""
        if len(matches) < _FEW_MATCHES:
            return matches
        first: dict[Hashable, StepMatch] = {}
        for match in matches:
            first.setdefault((*map(self._of, match.read), None, *map(self._of, match.selected)), match)
        return list(first.values())

    @cached_property
    def _index(self) -> SelectionIndex:
        selected = {
            (rule, access.user if rule.per_user else None): access.selections.of(rule, access.user)
            for access in self._accesses
            for rule in on_reading(access.rules)
        }
        return indexed(enumerate(selected.values()))

    def _of(self, node: Node) -> int:
        if (known := self._class_of.get(node)) is None:
            kind = attribute_name(node) if is_attribute(node) else is_element(node)  # a name may be searchable
            selecting, above = self._index.selecting.get(node, ()), self._index.above.get(node, ())
            key = self._of(parent_of(node)), kind, tuple(selecting), frozenset(above)
            known = self._class_of[node] = self._classes.setdefault(key, len(self._classes) + 1)
        return known


def _selects_for_some(rule: Rule, accesses: list[Access]) -> bool:
    tried = [access for access in accesses if rule in access.rules] if rule.per_user else accesses[:1]
    return any(access.selections.of(rule, access.user) for access in tried)


@lru_cache(maxsize=8192)
def _tests_data(path: str) -> bool:
    return any(any(nested_operands(plain)) for branch in path_branches(path) for plain in plain_paths(branch))


def _is_secret(access: Access, node: Node) -> bool:
    searchable = (
        is_attribute(node) and access.base.is_searchable(attribute_name(node)) and access.sight(holder_of(node))
    )
    return access.sight(node) != Sight.READ and not searchable


def _untestable_attribute(access: Access, found: list[StepMatch]) -> Node:
    tested = (node for step in found for node in step.read if is_attribute(node) and access.sight(holder_of(node)))
    return next((node for node in tested if _is_secret(access, node)), None)


def _hidden_test(access: Access, found: list[StepMatch]) -> tuple[Node, Node] | None:
    for step in found:
        for read in step.read:
            if _is_secret(access, read):
                for marked in filter(access.sight, step.selected):
                    return read, marked
                break
    return None
