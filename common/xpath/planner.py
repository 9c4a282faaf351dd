"""Turns an XPath 1.0 query into anchors, such that any reply that holds what they take gives the view's own result.

A reply is proved to hold what the anchors take and nothing more is promised, so completeness rests on this module.
`docs/planner.md` specifies it. It follows the query over regions (`regions.py`) in place of nodes, and notes what each
operator needs of the nodes there. It may ask for too much, but never too little. It relies on four facts.

1. A reply is the view with parts cut out. Its elements and attributes are real, but an element's string value is
   right only if its subtree is whole, and a text node only if its parent's is.
2. A node comes with its ancestors. So a downward step needs nothing of the nodes that it passes through, while any
   other step, and any count of positions, needs the nodes that it starts from.
3. A predicate is planned for every node on which it may be tried, so it is right on whichever of them a reply holds.
4. An element that fails a test in the view fails it in a reply too. So where a predicate cannot hold without a test,
   the test *guards* the region, and nothing is needed of the elements that fail it. For text this relies on the proof,
   which uses a test only where the tested elements hold one text node each, and otherwise takes them all. Such an
   element is either whole or empty in a reply, and the empty string is never a test.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import takewhile

from .. import limits
from ..errors import InputError
from ..proof.anchors import WHOLE_VIEW, Anchor, Equals
from ..proof.anchors import Step as AnchorStep
from .expressions import CONTEXT, attribute_equality, is_positional, string_equality, takes_context
from .regions import ANY_DESCENDANT, ANYWHERE, DOCUMENT, ROOT, Guard, Region, along, with_name
from .syntax import (
    ANY_DEPTH,
    SELF,
    Call,
    Expression,
    Filter,
    KindTest,
    NameTest,
    Operation,
    Origin,
    Path,
    Step,
    Variable,
    parse,
)
from .syntax import parts as parts_of

Regions = tuple[Region, ...]

_DOWNWARD = frozenset({"self", "child", "attribute", "descendant", "descendant-or-self"})
_BLIND_TO_VALUES = frozenset({"count", "boolean", "not", "name", "local-name", "namespace-uri"})
_TEXT = Step("child", KindTest("text"))
_LANGUAGES = parse("ancestor-or-self::*/@xml:lang")


def plan(query: Expression, namespaces: Mapping[str, str]) -> tuple[Anchor, ...]:
    """`query` has been through `bind`, and its context is the root element."""
    planner = _Planner(namespaces)
    planner.need_values(planner.select(query, (ROOT,)))
    anchors = _without_redundant(planner.anchors) or [Anchor(ROOT.steps, take="name")]
    return within_limits(anchors, planner.searches)


def within_limits(anchors: list[Anchor], searches: Iterable[Anchor]) -> tuple[Anchor, ...]:
    """Joins anchors and searches, and widens first the one and then the other until a request can carry them."""
    anywhere = (replace(search, steps=(ANY_DESCENDANT,)) for search in searches)
    for taken, sought in ((anchors, searches), ([WHOLE_VIEW], searches), ([WHOLE_VIEW], anywhere)):
        tested = {(anchor.steps, anchor.test) for anchor in taken}
        joined = (*taken, *dict.fromkeys(search for search in sought if (search.steps, search.test) not in tested))
        if len(joined) <= limits.ANCHORS_PER_REQUEST:
            return joined
    raise InputError(
        f"the XPath compares attributes with more than {limits.ANCHORS_PER_REQUEST - 1} different values; "
        "split it into several queries"
    )


def expanded_name(test: NameTest, namespaces: Mapping[str, str]) -> str | None:
    """None for a wildcard."""
    return f"{{{namespaces[test.prefix]}}}{test.local}" if test.prefix and test.local else test.local


class _Planner:
    def __init__(self, namespaces: Mapping[str, str]) -> None:
        self.namespaces = namespaces
        # Dicts serve as ordered sets: the order of the anchors fixes the order of a reply's lookups.
        self.anchors: dict[Anchor, None] = {}
        self.searches: dict[Anchor, None] = {}

    def select(self, expression: Expression, context: Regions) -> Regions:
        """Where the nodes of an expression may lie, if it gives any. The caller says what it needs of them."""
        match expression:
            case Path():
                return self.follow(expression, context)
            case Filter(source, predicates):
                return self.filter(self.select(source, context), predicates)
            case Operation("|", operands):
                return self.bounded(region for operand in operands for region in self.select(operand, context))
            case Variable() | Call("id"):
                self.read_operands(expression, context)
                return self.need_whole_view()
            case Call("number", (Variable(),)):  # how `bind` passes a number
                pass
            case Call(name) if takes_context(expression):
                self.select(Call(name, (CONTEXT,)), context)
            case Call("lang"):
                self.read_operands(expression, context)
                self.need_values(self.select(_LANGUAGES, context))
            case Operation("and" | "or", operands):
                for operand in operands:
                    self.need_nodes(self.select(operand, context))
            case Call(name, (argument,)) if name in _BLIND_TO_VALUES:
                self.need_nodes(self.select(argument, context))
            case _ if comparison := attribute_equality(expression):
                owners, attribute, value = comparison
                self.need_matches(self.follow(owners, context), Equals("attribute", self.name(attribute), value))
            case _:
                self.read_operands(expression, context)
        return ()

    def read_operands(self, expression: Expression, context: Regions) -> None:
        for operand in parts_of(expression):
            self.need_values(self.select(operand, context))

    def follow(self, path: Path, context: Regions) -> Regions:
        if isinstance(path.start, Origin):
            regions = context if path.start is Origin.CONTEXT else (DOCUMENT,)
        else:
            regions = self.select(path.start, context)
        steps = list(reversed(path.steps))
        while steps:
            step = steps.pop()
            if steps and steps[-1].axis == "child" and step == ANY_DEPTH:
                step = replace(steps.pop(), axis="descendant")  # the same nodes, though positions count differently
            regions = self.filter(self.move(regions, step), step.predicates)
        return regions

    def move(self, regions: Regions, step: Step) -> Regions:
        if step.axis == "namespace":
            return self.need_whole_view()
        if step.axis not in _DOWNWARD:
            self.need_nodes(regions)  # fact 2
        reached = (there for here in regions for there in along(step.axis, here))
        if isinstance(step.test, NameTest):
            name = expanded_name(step.test, self.namespaces)
            return self.bounded(
                match for region in reached if (match := with_name(region, step.axis, name)) is not None
            )
        return self.bounded(region for region in reached if step.test.kind == "node" or region.kind == "leaf")

    def filter(self, regions: Regions, predicates: tuple[Expression, ...]) -> Regions:
        for index, predicate in enumerate(predicates):
            positional = is_positional(predicate)
            if positional:
                self.need_nodes(regions)  # fact 2
            if positional or index == 0:
                # Until positions are next counted, it makes no difference which predicate drops an element.
                run = (predicate, *takewhile(lambda later: not is_positional(later), predicates[index + 1 :]))
                regions = _guarded(regions, self.tests(Operation("and", run)))  # fact 4
            tried = tuple([region._replace(in_reply=True) for region in regions])
            self.need_nodes(self.select(predicate, tried))  # fact 3
        return regions

    def tests(self, predicate: Expression) -> list[Equals]:
        """Tests of which an element must pass at least one for the predicate to hold. Empty if none are known."""
        match predicate:
            case Operation("and", operands):
                known = [tests for tests in map(self.tests, operands) if tests]
                return min(known, key=lambda tests: any(test.on != "attribute" for test in tests), default=[])
            case Operation("or", operands):
                alternatives = list(map(self.tests, operands))
                return [test for tests in alternatives for test in tests] if all(alternatives) else []
        match string_equality(predicate):
            case Path(Origin.CONTEXT, steps), str(value):
                moves = [step for step in steps if step != SELF]
                # Where a test on text is used, an element's one text node is its string value.
                match moves[:-1] if moves[-1:] == [_TEXT] and moves[0].axis == "child" else moves:
                    case [Step("attribute", NameTest(_, str()) as name, ())]:
                        return [Equals("attribute", self.name(name), value)]
                    case [Step("child", NameTest(_, str()) as name, ())] if value:
                        return [Equals("child", self.name(name), value)]
                    case [] if value:
                        return [Equals("self", "", value)]
        return []

    def need_matches(self, owners: Regions, test: Equals) -> None:
        """Plans `owners/@name = 'value'`, which attributes with other values cannot affect."""
        for owner in owners:
            if owner.is_element:
                self.searches[Anchor(owner.steps, test, "search")] = None
                guard = owner.guard or Guard(len(owner.steps), test)
                self.need_values((Region(owner.steps, "attribute", test.name, guard),))

    def need_nodes(self, regions: Regions) -> None:
        """The selected nodes must be in the reply, though elements may be bare."""
        for region in regions:
            if not region.in_reply and (region.steps or region.kind != "element"):
                self.anchors[_anchor(region, whole=False)] = None

    def need_values(self, regions: Regions) -> None:
        """The selected nodes must be in the reply, and whole."""
        for region in regions:
            self.anchors[_anchor(region, whole=True)] = None

    def need_whole_view(self) -> Regions:
        self.anchors[WHOLE_VIEW] = None
        return ANYWHERE

    def bounded(self, regions: Iterable[Region]) -> Regions:
        distinct = tuple(dict.fromkeys(regions))
        too_long = any(len(region.steps) > limits.STEPS_PER_ANCHOR for region in distinct)
        return self.need_whole_view() if too_long or len(distinct) > limits.ANCHORS_PER_REQUEST else distinct

    def name(self, test: NameTest) -> str:
        return expanded_name(test, self.namespaces) or ""


def _guarded(regions: Regions, tests: list[Equals]) -> Regions:
    """An anchor has room for one test. The outermost is kept, unless it is on the root and so narrows nothing."""
    if not tests or len(regions) * len(tests) > limits.ANCHORS_PER_REQUEST:
        return regions
    guarded: list[Region] = []
    for region in regions:
        on_root = region.guard and region.guard.depth == 1 < len(region.steps) and not region.steps[0].descendant
        if region.is_element and (region.guard is None or on_root):
            guarded += [region._replace(guard=Guard(len(region.steps), test)) for test in tests]
        else:
            guarded.append(region)
    return tuple(guarded)


def _anchor(region: Region, *, whole: bool) -> Anchor:
    bare = region.kind == "element" and not whole
    if region.guard:
        # An anchor ends at its test, so anything more than the tested element and attribute takes the subtree.
        depth, test = region.guard
        tested = region.kind == "attribute" and (test.on, test.name) == ("attribute", region.attribute)
        name_will_do = depth == len(region.steps) and test.on == "attribute" and (bare or tested)
        return Anchor(region.steps[:depth], test, "name" if name_will_do else "subtree")
    if region.kind == "attribute":
        return Anchor(region.steps, take="attribute", attribute=region.attribute)
    return Anchor(region.steps, take="name" if bare else "subtree")  # a leaf takes its parent's subtree: fact 1


def _without_redundant(anchors: Mapping[Anchor, None]) -> list[Anchor]:
    if WHOLE_VIEW in anchors or len(anchors) > 4 * limits.ANCHORS_PER_REQUEST:
        return [WHOLE_VIEW]
    subtrees = [anchor for anchor in anchors if anchor.take == "subtree"]
    return [one for one in anchors if not any(other is not one and _includes(other, one) for other in subtrees)]


def _includes(subtree: Anchor, other: Anchor) -> bool:
    if subtree.test:
        return subtree.test == other.test and subtree.steps == other.steps
    return len(subtree.steps) <= len(other.steps) and all(map(_covers, subtree.steps, other.steps))


def _covers(wide: AnchorStep, narrow: AnchorStep) -> bool:
    return wide.name in (None, narrow.name) and (wide.descendant or not narrow.descendant)
