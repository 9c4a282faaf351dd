"""Tests a policy's expectations on a document, for some readers.

The answer is exact: every reader is tested, though those on whom the rules fall alike are tested once. Two facts keep
that cheap where many have `$USER` nodes. Such a rule on reading is always a grant, and in every conflict mode a view
only grows with a grant. So each user sees all that a holder with no such nodes does, and more only around its own.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from ...common.proof.marks import Sight
from .access import Access, Document
from .audiences import Audience, Holdings, audiences, holdings
from .model import Expectation, PolicyBase, reader_called
from .nodes import Node, Paths, attribute_name, attributes_of, children_of, is_attribute, is_element
from .numbered import on_reading
from .operands import CONTENT, reads_values
from .paths import USER
from .roll import Cohort, Readers, Roll
from .selection import SelectionIndex
from .variables import Values

_NO_USER = ""  # no $USER rule selects anything for it


@dataclass(frozen=True)
class Breach:
    """An expectation that fails on one document, in the same way for each of some readers."""

    expectation: Expectation
    document: str
    readers: frozenset[str]
    how: str
    """Follows a reader's name, and names a node."""

    def message(self, reader: str | None = None) -> str:
        who = reader_called(min(self.readers) if reader is None else reader)
        return f"{self.expectation} fails: {who} {self.how} in {self.document}"


@dataclass(frozen=True)
class Failure:
    """An expectation that fails. `message` names one reader, node and document, and counts the rest."""

    expectation: str
    line: int
    documents: tuple[str, ...]
    readers: tuple[str, ...]
    """An empty name stands for anonymous readers."""
    message: str

    def __str__(self) -> str:
        return self.message


def failures(breaches: Iterable[Breach]) -> list[Failure]:
    by_expectation: defaultdict[Expectation, list[Breach]] = defaultdict(list)
    for breach in breaches:
        by_expectation[breach.expectation].append(breach)
    found = []
    for expectation, some in by_expectation.items():
        documents = sorted({breach.document for breach in some})
        readers = sorted(frozenset().union(*{breach.readers for breach in some}))
        counts = [
            f"{len(each):,} {noun}" for noun, each in (("readers", readers), ("documents", documents)) if each[1:]
        ]
        message = some[0].message() + (f" (it fails for {' and '.join(counts)})" if counts else "")
        found.append(Failure(expectation.id, expectation.line, tuple(documents), tuple(readers), message))
    return sorted(found, key=lambda failure: (failure.line, failure.expectation))


def leaves_alone(base: PolicyBase, slots: Collection[str] | None) -> bool:
    """Whether new values in these slots change nothing that a rule or an expectation selects. None is any change."""
    if slots is None:
        return False
    changed = {slot if slot.startswith("@") else CONTENT for slot in slots}
    rules = (*base.rules, *(each.selector for each in base.expectations))
    return not any(reads_values(rule.path, rule.namespaces, changed) for rule in rules)


class Panel:
    """Readers on whom a policy's expectations are to be tested."""

    def __init__(self, base: PolicyBase, readers: Readers) -> None:
        self.base, roll = replace(base, rules=tuple(on_reading(base.rules))), Roll.of(readers)
        bound: defaultdict[tuple[int, ...], list[Cohort]] = defaultdict(list)
        for cohort in roll.cohorts:
            reader = cohort.reader
            if places := tuple(place for place, each in enumerate(base.expectations) if each.binds(reader)):
                bound[places].append(cohort)
        self._by_expectations: dict[tuple[Expectation, ...], Holdings] = {
            tuple(base.expectations[place] for place in places): holdings([self.base], Roll(some, roll.find))
            for places, some in bound.items()
        }
        self._interned: dict[frozenset[str], frozenset[str]] = {}

    def concerns(self, document_id: str) -> bool:
        """False if it is plain from the id that there is nothing to test."""
        return any(each.selector.targets(document_id) for some in self._by_expectations for each in some)

    def breaches(self, document: Document) -> list[Breach]:
        on_document = self.base.expectations_on(document.id, document.doctype, document.tree)
        tests = {
            each: _ExpectationTest(each, document) for each in on_document if document.selections.of(each.selector)
        }
        found = []
        for expectations, held in self._by_expectations.items():
            binding = [tests[each] for each in expectations if each in tests]
            for group in audiences([self.base], held, document) if binding else ():
                plain = Access(self.base, group[0].rules[0], document.selections, _NO_USER)
                for test in binding:
                    for names, how in test.failures(plain, group):
                        readers = self._interned.setdefault(names, names)
                        found.append(Breach(test.expectation, document.id, readers, how))
        return found

    def unable_to_test(self, document_id: str, cause: str) -> list[Breach]:
        """What cannot be tested counts as failing."""
        return [
            Breach(each, document_id, frozenset().union(*held.names), f"cannot be tested ({cause})")
            for expectations, held in self._by_expectations.items()
            for each in expectations
            if each.selector.targets(document_id)
        ]

    def differences_from(self, other: "Panel") -> list[tuple[str, Values]] | None:
        """Members and `$USER` rules, such that where none selects a node, each reader here fares as one in `other`.

        None if some reader has no such peer.
        """
        found: list[tuple[str, Values]] = []
        for expectations, held in self._by_expectations.items():
            peers = other._by_expectations.get(expectations)
            for fixed, places in held.alike_but_for_members.items():
                if peers is None or fixed not in peers.alike_but_for_members:
                    return None
                peers_place = {peers.rules[place]: place for place in peers.alike_but_for_members[fixed]}
                for place in places:
                    peer = peers_place.get(held.rules[place], peers.alike_but_for_members[fixed][0])
                    (own,), (theirs,) = held.rules[place], peers.rules[peer]
                    users: Values = ((USER.name, (*held.names[place], peers.names[peer][0])),)
                    for rule in {*own, *theirs}:
                        if rule.family and (rule.per_user or own != theirs):
                            found.append((rule.id, rule.values))
                        elif rule.per_user:
                            found.append((rule.id, users))
        return found


class _ExpectationTest:
    """One expectation on one document."""

    def __init__(self, expectation: Expectation, document: Document) -> None:
        self.expectation, self._document, self._paths = expectation, document, Paths(document.tree)
        self._nodes = document.selections.of(expectation.selector)
        self._index = document.selections.index(((0, expectation.selector),)) if expectation.is_hidden else None

    def failures(self, plain: Access, group: Sequence[Audience]) -> Iterator[tuple[frozenset[str], str]]:
        """`group` all hold the same rules, and `plain` is the access of such a holder with no `$USER` nodes."""
        if self._index is None:
            unread = self._unread(plain)
            for audience in group if unread else ():
                if how := self._unread(self._access(plain, audience)) if audience.is_own else unread:
                    yield frozenset(audience.names), how
        elif how := self._exposed(self._index, plain, None):
            yield frozenset(name for audience in group for name in audience.names), how
        else:
            for audience in group:
                if audience.is_own and (how := self._exposed(self._index, self._access(plain, audience), plain)):
                    yield frozenset(audience.names), how

    def _access(self, plain: Access, audience: Audience) -> Access:
        return Access(plain.base, plain.rules, plain.selections, audience.first)

    def _unread(self, access: Access) -> str | None:
        for selected in self._nodes:
            pending = [selected]
            while pending:
                node = pending.pop()
                if access.sight(node) != Sight.READ:
                    return f"cannot read {self._paths.of(node)}"
                if not isinstance(node, tuple) and not access.reads_all_of(node):
                    pending += reversed(children_of(node, access.tree))
        return None

    def _exposed(self, wanted: SelectionIndex, access: Access, plain: Access | None) -> str | None:
        """Walks the view down towards the selected nodes. With `plain`, which passes, only where the two may differ."""
        if not access.has_view:
            return None
        personal = tuple(pair for pair in enumerate(access.rules) if pair[1].per_user)
        own = access.selections.index(personal, access.user) if plain else SelectionIndex({}, {}, {})
        pending: list[tuple[Node, bool]] = [(None, plain is None)]
        while pending:
            node, is_all_new = pending.pop()
            if node in wanted.selecting:
                verb = "can read" if access.sight(node) == Sight.READ and not is_element(node) else "can see"
                return f"{verb} {self._paths.of(node)}"
            is_all_new = is_all_new or node in own.selecting or not (plain and plain.sight(node))
            for attribute in attributes_of(node) if is_element(node) and access.base.searchable else ():
                if attribute in wanted.selecting and _is_only_searchable(access, attribute):
                    return f"can search {self._paths.of(attribute)}"
            children = access.children_in_reach(node) if is_all_new else own.leading.get(node, [])
            on_the_way = [child for child in children if child in wanted.selecting or child in wanted.above]
            pending += [(child, is_all_new) for child in reversed(on_the_way) if access.own_sight(child)]
        return None


def _is_only_searchable(access: Access, node: Node) -> bool:
    return is_attribute(node) and access.base.is_searchable(attribute_name(node)) and not access.own_sight(node)
