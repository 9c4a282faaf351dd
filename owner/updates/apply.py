"""Runs an XUpdate request on a source document, under the policy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

from lxml import etree

from ...common.errors import DeniedError, NoSuchDocumentError, UnsecuredUpdateError
from ...common.protocol.xupdate import INSERTIONS, NAMESPACE
from ...common.system.recursion import allow_deep_recursion
from ...common.xml.reading import parse_own, serialize
from ..policy.access import Access, Document, access_for
from ..policy.model import ANONYMOUS, INSERT, READ, WRITE_PRIVILEGES, PolicyBase, Rule, Subscriber
from ..policy.nodes import Node, Paths, parent_of
from ..policy.selection import Selections
from ..policy.view import View, build_view
from ..store.lineage import Lineage, indexed_nodes, trace
from .disclosure import PublicWatch, Watch
from .edits import Edit, EditTrace, apply_edit
from .levels import Levels
from .numbering import Numbering
from .operations import EditPlanner
from .request import OPERATIONS, blaming, check_request, kind_of
from .templates import Templates

_EVERYTHING = Rule(
    "operator", 0, None, None, "*", None, "/", (), WRITE_PRIVILEGES | {READ}, True, "cascade", False, "everyone"
)
_OPERATOR_POLICY = PolicyBase((_EVERYTHING,), remove="root")

_LANDING = "the policy does not let you put this content there"
_MOST_ATTEMPTS = 16
_PATH_CHARACTERS = 1000


@dataclass(frozen=True)
class Change:
    """For the owner's log, never for a subject. An insertion names the new node, and the others the selected one."""

    operation: str
    number: str
    path: str


@dataclass(frozen=True)
class AppliedUpdate:
    document: Document  # its tree need not be the one that was passed in
    numbering: bytes
    changed: int  # selected nodes, as the requester's view counts them
    skipped: int
    changes: tuple[Change, ...]
    lineage: Lineage


def apply_update(
    document: Document,
    request: etree._ElementTree,
    *,
    base: PolicyBase,
    requester: Subscriber | None,
    partial: bool = False,
    numbering: bytes = b"",
    before_edit: Callable[[], None] = lambda: None,
    levels: Callable[[etree._ElementTree], Levels] = Levels,
) -> AppliedUpdate:
    """Edits the tree in memory. Go on with the outcome's `document`. Until `before_edit`, the tree is untouched.

    A `requester` of None is the operator, who may do anything. No error describes a node that the requester cannot see.
    Where the tree is an excerpt, `levels` says where its nodes stand in the whole document.
    """
    allow_deep_recursion()
    check_request(request)
    if requester is None:
        base = _OPERATOR_POLICY
    # Whether new content may stand where it lands shows only once it is there. To skip it, the request starts again.
    original = serialize(document.tree) if partial and requester is not None else None
    barred: set[tuple[etree._Element, int]] = set()
    for _ in range(_MOST_ATTEMPTS):
        try:
            numbers = Numbering.load(numbering, levels(document.tree))
            return _Attempt(document, request, base, requester, partial, numbers, barred, before_edit).run()
        except _LandingError as landing:
            if original is None:
                with blaming(landing.operation):
                    raise DeniedError(_LANDING) from None
            barred.update((landing.operation, target) for target in landing.targets)
            document = replace(document, selections=Selections(parse_own(original)))
    raise DeniedError(_LANDING)


def _denies_insert(rule: Rule) -> bool:
    return INSERT in rule.privileges and not rule.grant


def _abridged(path: str) -> str:
    """A path repeats all its ancestors' names, so long ones would make a log far larger than its document."""
    half = _PATH_CHARACTERS // 2
    return path if len(path) <= _PATH_CHARACTERS else f"{path[:half]}…{path[-half:]}"


@dataclass
class _LandingError(Exception):
    operation: etree._Element
    targets: set[int]


class _Attempt:
    def __init__(
        self,
        document: Document,
        request: etree._ElementTree,
        base: PolicyBase,
        requester: Subscriber | None,
        partial: bool,
        numbering: Numbering,
        barred: set[tuple[etree._Element, int]],
        before_edit: Callable[[], None],
    ) -> None:
        self._document, self._request, self._base = document, request, base
        self._requester = requester or Subscriber("")
        self._partial, self._barred, self._before_edit = partial, barred, before_edit
        self._view = build_view(access_for(base, self._requester, document))
        if self._view is None:
            raise NoSuchDocumentError(f"there is no document {document.id!r}")
        operations = list(request.iter(*(f"{{{NAMESPACE}}}{kind}" for kind in OPERATIONS)))
        self._watch = Watch(self._view, several_operations=len(operations) > 1)
        self._public = PublicWatch(self._view, self._as_anonymous()) if base.has_public_grants else None
        self._templates = Templates(request, self._current_view, requester.name if requester else None)
        self._numbering = numbering
        self._added: list[Node] = []
        self._before: list[etree._Element] | None = None
        self._touched: set[Node] = set()
        self._changes: list[Change] = []
        self._changed = self._skipped = 0
        self._joined_protected_text = False

    def run(self) -> AppliedUpdate:
        self._run_all(self._request.getroot())
        if self._watch.exposed or (self._public and self._public.is_exposed_by(self._as_anonymous())):
            raise UnsecuredUpdateError("the update is refused: it would show you something that is hidden from you")
        if self._joined_protected_text:
            raise DeniedError("the update would join text to text that the policy does not let you update")
        if self._denied_landings(self._added):  # a later operation can bring new content under a deny
            raise DeniedError(_LANDING)
        lineage = trace(self._before, self._document.tree, self._touched)
        changes = tuple(self._changes)
        return AppliedUpdate(self._document, self._numbering.dump(), self._changed, self._skipped, changes, lineage)

    def _as_anonymous(self) -> Access:
        return access_for(self._base, ANONYMOUS, self._document)

    def _current_view(self) -> View:
        self._view = self._view or build_view(self._watch.access)
        if self._view is None:
            raise DeniedError("an earlier operation takes the whole document out of your view")
        return self._view

    def _run_all(self, parent: etree._Element) -> None:
        for instruction in parent.iterchildren(etree.Element):
            with blaming(instruction):
                kind = kind_of(instruction)
                if kind in OPERATIONS:
                    self._operate(instruction)
                elif kind == "variable":
                    self._templates.bind(instruction)
                elif kind == "if" and self._templates.holds(instruction):
                    self._run_all(instruction)

    def _operate(self, operation: etree._Element) -> None:
        kind = kind_of(operation)
        planner, written = self._plan(operation)
        if not written:
            return
        self._changed += len(written)
        if kind not in INSERTIONS:
            self._log(kind, written)
        edit, neighbours = planner.edit, planner.neighbours
        neighbours.note_removals(edit)
        edit_trace = self._apply(edit)
        self._joined_protected_text |= neighbours.joins_protected_text(edit_trace)
        refused = {edit_trace.added[node] for node in self._denied_landings(list(edit_trace.added))}
        if refused := refused | neighbours.refused_targets(edit_trace, self._watch):
            raise _LandingError(operation, refused)
        if kind in INSERTIONS:
            tops = [node for node in edit_trace.added if parent_of(node) not in edit_trace.added]
            tops.sort(key=lambda node: (edit_trace.added[node], Fraction(*self._numbering.number(node).code)))
            self._log(kind, tops + edit_trace.follow(edit.values))

    def _plan(self, operation: etree._Element) -> tuple[EditPlanner, list[Node]]:
        """The planner with its edit, and the source node of each selected node that it writes."""
        view = self._current_view()
        planner = EditPlanner(operation, self._templates, view, self._watch.holds)
        targets = self._templates.targets(operation)
        self._templates.budget.spend(planner.content, len(targets))
        written = []
        for target, node in enumerate(targets):
            if planner.is_dropped(node):
                continue
            try:
                if (operation, target) in self._barred:
                    raise DeniedError
                planner.plan(node, target)
                written.append(view.sources(node)[0])
            except DeniedError:
                if not self._partial:
                    where = _abridged(Paths(view.tree).of(node))
                    raise DeniedError(f"the policy does not allow you this {kind_of(operation)} at {where}") from None
                self._skipped += 1
        return planner, written

    def _apply(self, edit: Edit) -> EditTrace:
        only_values = edit.sets_only_values()
        at_risk = self._numbering.places_at_risk(edit)
        self._before_edit()
        if self._before is None and not only_values:
            self._before = list(indexed_nodes(self._document.tree))
        self._touched.update(edit.values, edit.names, edit.parents())
        edit_trace = apply_edit(edit, self._document.tree)
        self._touched.update(edit_trace.origins, edit_trace.added)
        if only_values:
            selections = self._document.selections.after_setting(edit.values)
        else:
            selections = Selections(edit_trace.tree)
            self._numbering = self._numbering.after(at_risk, edit_trace)
        self._document = replace(self._document, selections=selections)
        # The rules are chosen again, since renaming the root can change the document's type.
        self._watch.edited(edit_trace, access_for(self._base, self._requester, self._document), only_values)
        if self._public:
            self._public.edited(edit_trace)
        self._templates.follow(edit_trace)
        self._added = [*edit_trace.follow(self._added), *edit_trace.added]
        self._view = None
        return edit_trace

    def _denied_landings(self, nodes: list[Node]) -> list[Node]:
        access = self._watch.access
        if not any(map(_denies_insert, access.rules)):
            return []
        return [node for node in nodes if (claim := access.deciding(node, INSERT)) and not claim.grant]

    def _log(self, kind: str, nodes: list[Node]) -> None:
        paths = self._numbering.levels.paths()
        self._changes += [Change(kind, str(self._numbering.number(node)), _abridged(paths.of(node))) for node in nodes]
