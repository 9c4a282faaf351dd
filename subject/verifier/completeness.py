"""Step 7 checks that authentic content leaves nothing out, and shows each node as the subject is due.

There are two ways to leave something out, and a check for each.

- **A whole match may be missing.** The structure counts the nodes that meet each demand. Step 6 has tied each node to
  one place in the signed tree, so none can occur twice. If the reply holds as many as were counted, it holds them all.
- **A part of a match may be missing.** It must then have a stub, or the hash would fail. In a subtree that is wanted
  whole, each stub must come with its signed marks, and those must hide it from this subject.

Whether a subtree is wanted whole can depend on its last child. So each element notes its first doubtful stub as a
`gap`, and the verdict comes when the element is closed.
"""

import sys
from collections import Counter
from collections.abc import Iterator, Mapping

import msgspec

from ...common.errors import IncompleteError, TamperedError
from ...common.proof import digests
from ...common.proof.demands import Demand
from ...common.proof.judge import Judge, ParentContext
from ...common.proof.lifts import NODE_ALONE, NOT_WANTED, OWN_SUBTREE, Lift, lift_of_parent
from ...common.proof.marks import ATTRIBUTE, ELEMENT, RESTRICTED, RUN, TEXT, Marks, Reach, Sight
from ...common.proof.shapes import LIKE
from ...common.xml.escape import expanded_name
from ..wording.demands import describe_demand
from .items import END_TAG, SEALED, STUB, Content, ReplyItem, texts_of
from .view import search_passed


class _OpenElement(msgspec.Struct):
    """What has been seen among one element's children."""

    context: ParentContext
    parent: "_OpenElement | None" = None
    name: str = ""
    on_trails: set[str] | None = None  # the identities of those that the user map names
    lift: Lift = NOT_WANTED
    gap: "_OpenElement | None" = None  # the first element, this or beneath, in which something visible may be left out
    # The first node beneath that nothing calls for, unless an ancestor is wanted whole; and its parent.
    extra: "tuple[ReplyItem, _OpenElement] | None" = None
    withholds: bool = False

    @property
    def place(self) -> str:
        names, element = [], self
        while element.parent:
            names.append(element.name)
            element = element.parent
        return "/" + "/".join(reversed(names))


def check_content(content: Content, judge: Judge, counts: Mapping[Demand, int]) -> dict[str, int]:
    """Gives the paths in whole subtrees, and how many elements there have children that this subject may not see."""
    check = _ContentCheck(content, judge)
    document = _OpenElement(judge.top)
    check.children(document, iter(content.items))
    check.close(document, judge.wants_whole_view, 0)
    if not check.has_root:
        raise IncompleteError("the reply does not show the root element")
    for demand, count in counts.items():
        if (shown := judge.met[demand]) != count:
            raise IncompleteError(f"the reply holds {shown} of the {count} {describe_demand(judge, content, demand)}")
    for watch in judge.watches:
        watch.check()
    if document.extra:
        item, parent = document.extra
        what = {ELEMENT: f"the element {item.name or RESTRICTED}", ATTRIBUTE: "an attribute"}.get(item.kind, "content")
        raise TamperedError(f"the reply holds {what} in {parent.place}, which the query does not call for")
    return dict(sorted(check.withheld.items()))


class _ContentCheck:
    def __init__(self, content: Content, judge: Judge) -> None:
        self._marks, self._shapes, self._judge = content.marks, content.shapes, judge
        self._readable: set[tuple[int, tuple[Reach, ...]]] = set()  # shapes, each under the $USER rules that cascade
        self.has_root = False
        # Outside a whole subtree a publisher may choose which stubs to show, so only those inside one are told of.
        self._hiding_places: list[str] = []
        self.withheld: Counter[str] = Counter()

    def children(self, parent: _OpenElement, items: Iterator[ReplyItem]) -> None:
        """Takes items up to the parent's end."""
        judge, context = self._judge, parent.context
        # Where nothing is demanded and no trail leads, the judge has only a node's sight to give.
        is_unsought = context.path is None and context.trail is None
        for item in items:
            kind, marks = item.kind, self._marks.get(item.marks)
            if kind == END_TAG:
                return
            if kind == LIKE:
                # Where only sight matters, a shape that has passed once passes again, whatever its texts are.
                if not (is_unsought and parent.extra and (item.shape, context.inherited) in self._readable):
                    self.children(parent, self._shapes[item.shape].spelled_out(texts_of(item)))
                    self._readable.add((item.shape, context.inherited))
            elif kind == STUB:
                judge.pass_stub(context, marks)
                # A stub may stand in a whole subtree only if its marks show that it is hidden from this subject.
                if marks is not None and judge.may_withhold(context, marks):
                    parent.withholds = True
                elif parent.gap is None:
                    parent.gap = parent
            elif marks is None:
                raise TamperedError(f"a node in {parent.place} comes without its marks")
            elif item.text is not None and (is_unsought or kind == RUN):
                if judge.viewer.sight(marks, context.inherited) != Sight.READ:
                    raise _shows_too_much(parent)
                if kind == ELEMENT:
                    self._element(item, context, NOT_WANTED, parent, items)
                elif not is_unsought:
                    _note_lift(parent, judge.count_run(context, marks, item.text.decode()), item)
                elif parent.extra is None:
                    parent.extra = item, parent
            else:
                self._node(item, marks, parent, items)

    def close(self, element: _OpenElement, whole: bool, first_hiding_place: int) -> None:
        if element.context.trail and len(element.on_trails or ()) != len(element.context.trail.children):
            raise IncompleteError(f"the reply leaves out a node in {element.place} that the user map names")
        if whole and element.gap:
            raise IncompleteError(f"the reply withholds something in {element.gap.place} that this subject may see")
        if whole:
            element.extra = None
            self.withheld.update(self._hiding_places[first_hiding_place:])
            del self._hiding_places[first_hiding_place:]

    def _node(self, item: ReplyItem, marks: Marks, parent: _OpenElement, items: Iterator[ReplyItem]) -> None:
        judge, context, kind = self._judge, parent.context, item.kind
        name, text = expanded_name(item.name, item.namespace), None if item.text is None else item.text.decode()
        value = text if kind == ATTRIBUTE else name or None
        if (passed := search_passed(item, judge.searches)) is not None:
            name, value = judge.searches[passed]
        identity = digests.identity(item.label) if context.trail and item.label else ""
        judgement = judge.decide(context, kind, marks, identity, name, value)
        if judgement.trail:
            parent.on_trails = parent.on_trails or set()
            parent.on_trails.add(identity)

        masked = kind != SEALED and (kind != ATTRIBUTE or bool(item.name))
        shown = Sight.READ if text is not None else Sight.RESTRICTED if masked else Sight.HIDDEN
        if shown > judgement.sight:
            raise _shows_too_much(parent)
        if shown < judgement.sight:
            raise IncompleteError(f"the reply withholds, or shows as {RESTRICTED}, something visible in {parent.place}")
        if shown == Sight.HIDDEN:
            if not item.salt and judge.must_probe(context, marks):
                raise IncompleteError(f"the reply withholds a searchable attribute of {parent.place}")
            parent.withholds = True

        if kind == ELEMENT:
            inside = judge.enter(
                context, judgement, item.name, item.namespace, item.default_namespace, item.declarations
            )
            self._element(item, inside, judgement.lift, parent, items)
            return
        lift = lift_of_parent(judgement.lift)
        if kind == TEXT and text is not None:
            lift = max(lift, judge.count_run(context, marks, text))
        _note_lift(parent, lift, item)

    def _element(
        self, item: ReplyItem, inside: ParentContext, own_lift: Lift, parent: _OpenElement, items: Iterator[ReplyItem]
    ) -> None:
        element, first_hiding_place = _OpenElement(inside, parent, item.name or RESTRICTED), len(self._hiding_places)
        self.has_root = True
        self.children(element, items)
        lift = max(own_lift, element.lift)
        if element.withholds:
            self._hiding_places.append(sys.intern(element.place))
        self.close(element, lift >= OWN_SUBTREE, first_hiding_place)
        _note_lift(parent, lift_of_parent(lift), item)
        parent.gap, parent.extra = parent.gap or element.gap, parent.extra or element.extra
        element.gap = element.extra = None  # these may lead back to it, and the collector is paused


def _note_lift(parent: _OpenElement, lift: Lift, item: ReplyItem) -> None:
    if lift >= NODE_ALONE:
        parent.lift = max(parent.lift, lift)
    elif parent.extra is None:
        parent.extra = item, parent


def _shows_too_much(parent: _OpenElement) -> TamperedError:
    return TamperedError(f"the reply shows something in {parent.place} that this subject may not see")
