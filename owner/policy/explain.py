"""Why a subject does or does not see a node, and what it may write there."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal, NamedTuple

from ...common.errors import InputError
from ...common.proof.marks import BARE, Sight, prevailing
from ...common.xpath.query import compile_query
from .access import Access
from .dependencies import StepMatch, step_matches
from .model import DELETE, INSERT, POSITION, READ, UPDATE, WRITE_PRIVILEGES, Rule
from .nodes import Node, Paths, ancestors_of, as_nodes, attribute_name, is_attribute

Outcome = Literal["readable", "bare", "restricted", "hidden"]


@dataclass(frozen=True)
class Citation:
    """A rule's say on one privilege. With `bare`, it reaches only the element's name."""

    rule: str
    line: int
    privilege: str
    grant: bool
    bare: bool


@dataclass(frozen=True)
class Verdict:
    privilege: str
    granted: bool
    decided_by: Citation | None  # None if no rule reaches the node, which denies
    lost: tuple[Citation, ...]


@dataclass(frozen=True)
class Dependency:
    """A deny that reaches the node, and the paths of the nodes on which that depends."""

    rule: str
    paths: tuple[str, ...]


@dataclass(frozen=True)
class Explanation:
    path: str
    outcome: Outcome
    decided_by: Citation | None  # None if the node is cut off, or no rule reaches it
    lost: tuple[Citation, ...]
    cut_off_by: str | None  # the path of the hidden ancestor
    searchable: bool
    writes: tuple[Verdict, ...]  # insert, update, delete
    read_label: str | None  # Chatvichienchai's, such as "<+,1>"
    write_label: str | None
    depends_on: tuple[Dependency, ...]
    supports: tuple[str, ...]  # the denies whose paths depend on this node


def outcome(access: Access, node: Node) -> Outcome:
    sight = access.sight(node)
    if sight != Sight.READ:
        return "restricted" if sight == Sight.RESTRICTED else "hidden"
    in_full = prevailing(access.base.conflicts, (claim for claim in access.claims(node, READ) if claim.rank != BARE))
    return "readable" if node is None or (in_full and in_full.grant) else "bare"


def explain(access: Access, xpath: str, namespaces: Mapping[str, str] | None = None) -> list[Explanation]:
    """Explains each node that `xpath` selects in the source."""
    query = compile_query(xpath, namespaces=namespaces, variables={"USER": access.user}, from_document=True)
    result = query.evaluate(access.tree)
    if not isinstance(result, list):
        raise InputError(f"the XPath must select nodes, and {xpath!r} gives no node-set")
    return list(map(Explainer(access).explain, as_nodes(result)))


class Explainer:
    """Keeps what one subject's explanations on one document have in common."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._paths = Paths(access.tree)

    def explain(self, node: Node) -> Explanation:
        access = self._access
        ancestor = access.hidden_ancestor(node)
        decided_by, lost = self._view_citations(node)
        if ancestor is not None:
            decided_by, lost = None, ()
        supports = tuple(rule.id for rule, denial in self._denials.items() if node in denial.supporting)
        selecting = [access.rules[place] for place in self._selecting.get(node, ())]
        write_labels = [_label(rule) for rule in selecting if rule.privileges & WRITE_PRIVILEGES]
        return Explanation(
            path=self._paths.of(node),
            outcome=outcome(access, node),
            decided_by=decided_by,
            lost=lost,
            cut_off_by=None if ancestor is None else self._paths.of(ancestor),
            searchable=is_attribute(node) and ancestor is None and access.base.is_searchable(attribute_name(node)),
            writes=tuple(self._verdict(node, privilege) for privilege in (INSERT, UPDATE, DELETE)),
            read_label=_combined([_label(rule) for rule in selecting if READ in rule.privileges]),
            write_label=_combined(write_labels + [_Label("-", 0)] * bool(supports)),
            depends_on=self._dependencies(node),
            supports=supports,
        )

    def _verdict(self, node: Node, privilege: str) -> Verdict:
        def cite(place: int, rank: int, grant: bool) -> Citation:
            rule = self._access.rules[place]
            return Citation(rule.id, rule.line, privilege, grant, rank == BARE)

        deciding = self._access.deciding(node, privilege)
        if deciding is None:
            return Verdict(privilege, False, None, ())
        against = {claim.order: claim for claim in reversed(self._access.claims(node, privilege))}
        lost = tuple(cite(*claim) for claim in sorted(against.values()) if claim.grant != deciding.grant)
        return Verdict(privilege, deciding.grant, cite(*deciding), lost)

    def _view_citations(self, node: Node) -> tuple[Citation | None, tuple[Citation, ...]]:
        read = self._verdict(node, READ)
        if read.granted:
            return read.decided_by, read.lost
        position = self._verdict(node, POSITION)
        first, second = (position, read) if position.granted else (read, position)
        return first.decided_by or second.decided_by, read.lost + position.lost

    def _dependencies(self, node: Node) -> tuple[Dependency, ...]:
        line: list[Node] = [node, *ancestors_of(node)]
        found = []
        for rule, denial in self._denials.items():
            claims = self._access.claims(node, min(rule.privileges))
            if any(self._access.rules[claim.order] is rule for claim in claims):
                leading = [step for start in line for step in denial.leading_to.get(start, ())]
                nodes = dict.fromkeys(each for step in leading for each in _support(step))
                if nodes:
                    found.append(Dependency(rule.id, tuple(map(self._paths.of, nodes))))
        return tuple(found)

    @cached_property
    def _selecting(self) -> dict[Node, list[int]]:
        return self._access.selections.index(tuple(enumerate(self._access.rules)), self._access.user).selecting

    @cached_property
    def _denials(self) -> dict[Rule, "_Denial"]:
        denials = {rule: _Denial({}, set()) for rule in self._access.rules if not rule.grant}
        for rule, denial in denials.items():
            for step in step_matches(rule, self._access.selections, self._access.user):
                denial.supporting.update(_support(step))
                for node in step.selected:
                    denial.leading_to.setdefault(node, []).append(step)
        return denials


class _Denial(NamedTuple):
    leading_to: dict[Node, list[StepMatch]]
    supporting: set[Node]


def _support(step: StepMatch) -> tuple[Node, ...]:
    return step.read if step.matched in step.selected else (step.matched, *step.read)


class _Label(NamedTuple):
    """Chatvichienchai's definition 4.1. The flag is 1 for cascade, 0 for none, and -1 where the two conflict."""

    sign: str
    flag: int


def _label(rule: Rule) -> _Label:
    return _Label("+" if rule.grant else "-", int(rule.prop == "cascade"))


def _combined(labels: list[_Label]) -> str | None:
    def compare(first: _Label, second: _Label) -> _Label:
        """The paper's CompareLabel."""
        if {first, second} == {_Label("+", 0), _Label("-", 1)}:
            return _Label("-", -1)
        return second if (first.sign, second.sign) == ("+", "-") or second == ("-", 1) else first

    return "<{},{}>".format(*reduce(compare, labels)) if labels else None
