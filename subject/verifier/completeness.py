"""Step 7 checks that authentic content leaves nothing out, and writes it as the pruned view.

There are two ways to leave something out, and a check for each.

- **A whole match may be missing.** The structure counts the nodes that meet each demand. Step 6 has tied each node to
  one place in the signed tree, so none can occur twice. If the reply holds as many as were counted, it holds them all.
- **A part of a match may be missing.** It must then have a stub, or the hash would fail. In a subtree that is wanted
  whole, each stub must come with its signed marks, and those must hide it from this subject.

Whether a subtree is wanted whole can depend on its last child. So each element notes its first doubtful stub as a
`gap`, and the verdict comes when the element is closed.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from lxml import etree

from ...common.errors import IncompleteError, TamperedError
from ...common.proof import digests
from ...common.proof.demands import Demand
from ...common.proof.judge import Judge, Judgement, ParentContext
from ...common.proof.lifts import NODE_ALONE, NOT_WANTED, OWN_SUBTREE, Lift, lift_of_parent
from ...common.proof.marks import ATTRIBUTE, COMMENT, ELEMENT, GROUP, INSTRUCTION, RESTRICTED, RUN, TEXT, Marks, Sight
from ...common.xml.escape import escape_value, expanded_name
from ...common.xml.parsing import parse_plain
from ..wording.demands import describe_demand
from .authenticity import SEALED, STUB, ReplyItem

_MASKS = {TEXT: RESTRICTED, COMMENT: f"<!--{RESTRICTED}-->", INSTRUCTION: f"<?{RESTRICTED}?>"}


@dataclass(frozen=True)
class PrunedView:
    tree: etree._ElementTree
    found: dict[tuple[str, str], list[etree._Element]]  # the elements whose unreadable attribute passes each search
    withheld: dict[str, int]  # paths, and how many elements there have children that this subject may not see


@dataclass
class _OpenElement:
    """What has been seen among one element's children."""

    context: ParentContext
    place: str
    attributes: list[str] = field(default_factory=list)
    on_trails: set[str] = field(default_factory=set)  # the identities of those that the user map names
    lift: Lift = NOT_WANTED
    gap: str | None = None  # the first place beneath where something visible may be left out
    extra: str | None = None  # the first node beneath that nothing calls for, unless an ancestor is wanted whole
    withholds: bool = False


def check_content(top: ReplyItem, judge: Judge, counts: Mapping[Demand, int], marker: str) -> PrunedView:
    """`marker` is a name that the document cannot hold, with which to mark elements that pass a search."""
    check = _ContentCheck(judge, marker)
    document = _OpenElement(judge.top, "")
    check.children(top.children, document)
    check.close(document, judge.wants_whole_view, 0)
    if not check.has_root:
        raise IncompleteError("the reply does not show the root element")
    for demand, count in counts.items():
        if (shown := judge.met[demand]) != count:
            raise IncompleteError(f"the reply holds {shown} of the {count} {describe_demand(judge, top, demand)}")
    for watch in judge.watches:
        watch.check()
    if document.extra:
        raise TamperedError(f"the reply holds {document.extra}, which the query does not call for")

    tree = parse_plain("".join(check.xml).encode(), "the signed content")
    found = {}
    for index in check.searches_passed:
        found[judge.searches[index]] = elements = tree.xpath(f"/descendant::*[@{marker}{index}]")
        for element in elements:
            del element.attrib[f"{marker}{index}"]
    return PrunedView(tree, found, dict(sorted(check.withheld.items())))


class _ContentCheck:
    def __init__(self, judge: Judge, marker: str) -> None:
        self._judge, self._marker = judge, marker
        self.xml: list[str] = []
        self.has_root = False
        self.searches_passed: set[int] = set()
        # Outside a whole subtree a publisher may choose which stubs to show, so only those inside one are told of.
        self.hiding_places: list[str] = []
        self.withheld: Counter[str] = Counter()

    def children(self, items: Sequence[ReplyItem], parent: _OpenElement) -> None:
        judge, context = self._judge, parent.context
        for item in items:
            kind, marks = item.kind, item.marks
            if kind == GROUP:
                self.children(item.children, parent)
            elif kind == STUB:
                judge.pass_stub(context, marks)
                # A stub may stand in a whole subtree only if its marks show that it is hidden from this subject.
                if marks is not None and judge.may_withhold(context, marks):
                    parent.withholds = True
                elif parent.gap is None:
                    parent.gap = parent.place or "/"
            elif marks is None:
                raise TamperedError(f"a node in {parent.place or '/'} comes without its marks")
            elif kind == RUN:
                _check_sight(Sight.READ, judge.viewer.sight(marks, context.inherited), parent)
                self.xml.append(item.text or "")
                _note_lift(parent, judge.count_run(context, marks, item.text or ""), "content")
            else:
                self._node(item, marks, parent)

    def close(self, parent: _OpenElement, whole: bool, first_hiding_place: int) -> None:
        if parent.context.trail and len(parent.on_trails) != len(parent.context.trail.children):
            raise IncompleteError(f"the reply leaves out a node in {parent.place or '/'} that the user map names")
        if whole and parent.gap:
            raise IncompleteError(f"the reply withholds something in {parent.gap} that this subject may see")
        if whole:
            parent.extra = None
            while len(self.hiding_places) > first_hiding_place:
                self.withheld[self.hiding_places.pop()] += 1

    def _node(self, item: ReplyItem, marks: Marks, parent: _OpenElement) -> None:
        judge, context, kind = self._judge, parent.context, item.kind
        name = expanded_name(item.name, item.namespace)
        value = item.text if kind == ATTRIBUTE else name or None
        passed = self._search(item)
        if passed is not None:
            name, value = judge.searches[passed]
        identity = digests.identity(item.label) if context.trail else ""
        judgement = judge.decide(context, kind, marks, identity, name, value)
        if judgement.trail:
            parent.on_trails.add(identity)

        masked = kind != SEALED and (kind != ATTRIBUTE or bool(item.name))
        _check_sight(
            Sight.READ if item.text is not None else Sight.RESTRICTED if masked else Sight.HIDDEN,
            judgement.sight,
            parent,
        )
        if judgement.sight == Sight.HIDDEN:
            if not item.salt and judge.must_probe(context, marks):
                raise IncompleteError(f"the reply withholds a searchable attribute of {parent.place}")
            parent.withholds = True
        if passed is not None:
            self.searches_passed.add(passed)
            parent.attributes.append(f' {self._marker}{passed}=""')

        lift = lift_of_parent(judgement.lift)
        if kind == ELEMENT:
            self._element(item, judgement, parent)
            return
        if kind == ATTRIBUTE and item.name:
            parent.attributes.append(f' {item.name}="{RESTRICTED if item.text is None else escape_value(item.text)}"')
        elif kind in _MASKS:
            self.xml.append(_MASKS[kind] if item.text is None else item.text)
            if kind == TEXT and item.text is not None:
                lift = max(lift, judge.count_run(context, marks, item.text))
        _note_lift(parent, lift, "an attribute" if kind == ATTRIBUTE else "content")

    def _element(self, item: ReplyItem, judgement: Judgement, parent: _OpenElement) -> None:
        context = self._judge.enter(
            parent.context, judgement, item.name, item.namespace, item.default_namespace, item.declarations
        )
        name, default = item.name or RESTRICTED, context.default_namespace
        inner = _OpenElement(context, f"{parent.place}/{name}")
        self.has_root = True
        start, first_hiding_place = len(self.xml), len(self.hiding_places)
        self.xml.append("")
        self.children(item.children, inner)
        declared = f' xmlns="{escape_value(default)}"' if default != parent.context.default_namespace else ""
        self.xml[start] = f"<{name}{declared}{item.declarations}{''.join(inner.attributes)}>"
        self.xml.append(f"</{name}>")

        lift = max(judgement.lift, inner.lift)
        if inner.withholds:
            self.hiding_places.append(inner.place)
        self.close(inner, lift >= OWN_SUBTREE, first_hiding_place)
        _note_lift(parent, lift_of_parent(lift), f"the element {name}")
        parent.gap, parent.extra = parent.gap or inner.gap, parent.extra or inner.extra

    def _search(self, item: ReplyItem) -> int | None:
        """Which of the plan's searches an unreadable attribute passes."""
        if item.salt and item.text is None:
            for index, (name, value) in enumerate(self._judge.searches):
                if digests.label_digest(item.salt, name, value) == item.label:
                    return index
        return None


def _note_lift(parent: _OpenElement, lift: Lift, what: str) -> None:
    if lift >= NODE_ALONE:
        parent.lift = max(parent.lift, lift)
    elif parent.extra is None:
        parent.extra = f"{what} in {parent.place or '/'}"


def _check_sight(shown: Sight, due: Sight, parent: _OpenElement) -> None:
    if shown > due:
        raise TamperedError(f"the reply shows something in {parent.place or '/'} that this subject may not see")
    if shown < due:
        raise IncompleteError(
            f"the reply withholds, or shows as {RESTRICTED}, something visible in {parent.place or '/'}"
        )
