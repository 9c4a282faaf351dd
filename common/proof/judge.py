"""Judges a document's nodes one at a time: how each shows to the subject, and how much the plan wants because of it.

The publisher follows a `Judge` to cut a reply, and the subject follows another to check it. They are given the same
signed inputs, so an honest reply holds exactly what the subject's judge calls for.

The judge also counts the nodes that meet each demand, which step 7 of the verifier compares with the signed counts.
What the subject's $USER rules add to its view is in no count. The user map lists it instead, as trails, and each
node on a trail is always called for.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from lxml import etree

from ..xml.attributes import attribute_items
from ..xml.escape import escape_value
from ..xml.parsing import parse_plain
from .access import Viewer
from .anchors import WHOLE_VIEW, Anchor
from .demands import Demand, Demands
from .ends import End, EndWatch
from .lifts import NODE_ALONE, NOT_WANTED, OWN_SUBTREE, Lift, lift_of_parent, subtree_above
from .marks import ATTRIBUTE, ELEMENT, RESTRICTED, TEXT, Marks, Reach, Sight
from .structure import PathNode
from .users import Trail


class ParentContext(NamedTuple):
    """All that the children of one element, or of the document, need to know of what is above them."""

    path: PathNode | None  # None where nothing beneath is demanded
    trail: Trail | None  # None off the subject's trails
    inherited: tuple[Reach, ...]  # the subject's $USER rules that cascade to here
    added: bool  # no structure counts all that the view has here: $USER rules may add to it, or the reply has none
    declarations: tuple[str, ...] = ()  # of prefixes, from the root down
    default_namespace: str = ""


class Judgement(NamedTuple):
    """What a plan and a subject's rules make of one node. The last three fields are as in `ParentContext`."""

    sight: Sight
    lift: Lift
    path: PathNode | None
    trail: Trail | None
    added: bool


class Judge:
    """Applies one plan, for one subject, to one document. `met` counts the nodes that have met each demand."""

    def __init__(
        self,
        anchors: Sequence[Anchor],
        viewer: Viewer,
        structure: PathNode | None,
        demands: Demands,
        trail: Trail,
        ends: Sequence[End] = (),
    ) -> None:
        tests = [anchor.test for anchor in anchors if anchor.test]
        self.anchors, self.viewer = anchors, viewer
        self.searches = list(dict.fromkeys((test.name, test.value) for test in tests if test.on == "attribute"))
        self.wants_whole_view = WHOLE_VIEW in anchors or bool(trail.cascades)
        is_uncounted = structure is None or bool(trail.cascades)
        self.top = ParentContext(structure, trail, tuple(sorted(trail.cascades)), is_uncounted)
        self.met: Counter[Demand] = Counter()
        self.watches = [EndWatch(end) for end in ends]
        self._demands = demands
        self._above_live = {path.parent for path in demands.live}
        self._ways = {way for end in ends for way in end.ways}
        self._tested = {(ATTRIBUTE if test.on == "attribute" else ELEMENT, test.name) for test in tests}

    def decide(
        self, context: ParentContext, kind: str, marks: Marks, identity: str, name: str, value: str | None
    ) -> Judgement:
        """Judge a node that is an item of its own. Its expanded name and its value are '' and None if unknown."""
        trail = context.trail.children.get(identity) if context.trail else None
        own = (*context.inherited, *sorted(trail.reaches | trail.cascades)) if trail else context.inherited
        sight = self.viewer.sight(marks, own)
        path = self._live_child(context.path, kind, name, marks) if kind in (ELEMENT, ATTRIBUTE) else None
        lift = self._count(path, value) if path else NOT_WANTED
        if context is self.top and kind == ELEMENT and sight != Sight.HIDDEN:
            lift = max(lift, NODE_ALONE)  # every reply shows the root
        if self._ways and (context.path, marks) in self._ways:
            lift = max(lift, NODE_ALONE)  # its stub could hide one of the first or last few
        added = False
        if trail:
            if path in self._demands.whole_if_on_trail:
                lift = max(lift, OWN_SUBTREE)
            added = sight != Sight.HIDDEN and (bool(trail.cascades) or sight != self.viewer.sight(marks))
            # What $USER adds may make its parent pass a test, and no value tree would say so.
            shown_name = RESTRICTED if kind == ELEMENT and sight == Sight.RESTRICTED else name
            is_tested = (kind, shown_name) in self._tested
            lift = max(lift, NODE_ALONE if not added else subtree_above(1) if is_tested else OWN_SUBTREE)
        return Judgement(sight, lift, path, trail, added)

    def enter(
        self,
        context: ParentContext,
        element: Judgement,
        name: str,
        namespace: str,
        default: str | None,
        declarations: str,
    ) -> ParentContext:
        """The context inside an element, given its start tag."""
        is_read = element.sight == Sight.READ
        default = default_namespace_inside(name, namespace, default, context.default_namespace) if is_read else ""
        cascades = element.trail.cascades if element.trail else ()
        return ParentContext(
            element.path if element.path in self._above_live else None,
            element.trail,
            (*context.inherited, *sorted(cascades)) if cascades else context.inherited,
            context.added or element.added,
            (*context.declarations, declarations) if declarations else context.declarations,
            default,
        )

    def must_probe(self, context: ParentContext, marks: Marks) -> bool:
        """Whether a hidden attribute with these marks must be shown in a form that the subject can test."""
        return context.added and bool(self.searches) and any(member.searchable for member in marks.members)

    def may_withhold(self, context: ParentContext, marks: Marks) -> bool:
        """Whether a stub with these marks may stand in a subtree that is wanted whole."""
        return self.viewer.denies(marks, context.inherited) and not self.must_probe(context, marks)

    def pass_stub(self, context: ParentContext, marks: Marks | None) -> None:
        """The watches must be told of every stub, in its turn among the nodes. None is for marks that are withheld."""
        for watch in self.watches:
            watch.pass_stub(context.path, marks)

    def count_run(self, context: ParentContext, marks: Marks, xml: str) -> Lift:
        """Count what a readable run holds. The result is the lift that its parent takes."""
        if context.path is None or (context.path, marks) not in self._demands.live_runs:
            return NOT_WANTED
        least = NODE_ALONE if (context.path, marks) in self._ways else NOT_WANTED
        if "<" not in xml and not self._live_child(context.path, TEXT, "", marks):
            return least
        scopes = (*context.declarations, f' xmlns="{escape_value(context.default_namespace)}"')
        wrapped = "".join(f"<w{scope}>" for scope in scopes) + xml + "</w>" * len(scopes)
        parent = parse_plain(wrapped.encode(), "the signed content").getroot()
        for _ in scopes[1:]:
            parent = parent[0]
        return max(least, self._count_children(parent, context.path, marks))

    def lift_of_run_holding(self, context: ParentContext, demand: Demand) -> Lift:
        """What `count_run` would give for a node that meets this demand. Only a publisher knows of one unseen."""
        lift, path = self._demands.lifts[demand], demand.path
        while path is not context.path and path.parent:
            lift, path = lift_of_parent(lift), path.parent
        return lift

    def _count_children(self, element: etree._Element, path: PathNode, marks: Marks) -> Lift:
        lift = NOT_WANTED
        if element.text and (text := self._live_child(path, TEXT, "", marks)):
            lift = lift_of_parent(self._count(text, element.text))
        for name, value in attribute_items(element):
            if attribute := self._live_child(path, ATTRIBUTE, name, marks):
                lift = max(lift, lift_of_parent(self._count(attribute, value)))
        if (path, marks) not in self._demands.live_runs:
            return lift  # no child element has a live path node, so none is looked at
        for child in element.iterchildren("*"):
            if child_path := self._live_child(path, ELEMENT, str(child.tag), marks):
                child_lift = max(self._count(child_path, None), self._count_children(child, child_path, marks))
                lift = max(lift, lift_of_parent(child_lift))
        return lift

    def _live_child(self, parent: PathNode | None, kind: str, name: str, marks: Marks) -> PathNode | None:
        path = parent.child(kind, name, marks) if parent else None
        return path if path in self._demands.live else None

    def _count(self, path: PathNode, value: str | None) -> Lift:
        for watch in self.watches:
            watch.pass_node(path)
        lift = OWN_SUBTREE if path in self._demands.whole_if_shown else NOT_WANTED
        candidates = {Demand(path), Demand(path, value)}
        if value is not None and path in self._demands.spans:
            candidates.update(Demand(path, span) for span in self._demands.spans[path] if span.holds(value))
        for demand in candidates:
            if demand in self._demands.lifts:
                self.met[demand] += 1
                lift = max(lift, self._demands.lifts[demand])
        return lift


def default_namespace_inside(name: str, namespace: str, declared: str | None, outside: str) -> str:
    """Of an element with this qualified name. One that shows no name has none."""
    return declared if declared is not None else outside if ":" in name else namespace
