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
   element is either whole or empty in a reply. The empty string is never a test, and in a range it is always whole.

The planner has two modes. A *basic* plan has only the anchors that every publisher answers, and so one guard at most
on a region. A *narrow* plan has every guard that `conditions.py` finds, and leaves the choice to the publisher.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

from .. import limits
from ..proof.anchors import WHOLE_VIEW, Anchor, AnyAnchor, CountOf, Equals, Few, Option, PathTest
from .conditions import Conditions, Steps, as_equality, is_exact
from .expressions import CONTEXT, attribute_equality, expanded_name, is_positional, takes_context
from .needs import any_of, options_for, within_limits, without_redundant
from .regions import ANYWHERE, DOCUMENT, ROOT, Guard, Region, along, with_name
from .syntax import ANY_DEPTH, Call, Expression, Filter, NameTest, Operation, Origin, Path, Step, Variable, parse
from .syntax import parts as parts_of

Regions = tuple[Region, ...]
_Tests = tuple[Equals | PathTest, ...]

_DOWNWARD = frozenset({"self", "child", "attribute", "descendant", "descendant-or-self"})
_BLIND_TO_VALUES = frozenset({"count", "boolean", "not", "name", "local-name", "namespace-uri"})
_LANGUAGES = parse("ancestor-or-self::*/@xml:lang")


class Plan(NamedTuple):
    anchors: tuple[AnyAnchor, ...]
    counts: dict[Expression, CountOf]  # calls of `count()`, in no predicate, whose numbers a reply may give


class Planner:
    """Plans one query, which has been through `bind`. `start` is its context."""

    def __init__(self, conditions: Conditions, narrow: bool, start: Region = ROOT) -> None:
        self.conditions, self.narrow, self.top = conditions, narrow, (start,)
        # Dicts serve as ordered sets: the order of the anchors fixes the order of a reply's lookups.
        self.anchors: dict[AnyAnchor, None] = {}
        self.searches: dict[AnyAnchor, None] = {}
        self.counts: dict[Expression, CountOf] = {}
        self._instead: tuple[Option, ...] = ()  # will do in place of whatever is needed at present

    def plan(self, query: Expression) -> Plan:
        self.need_values(self.select(query, self.top))
        anchors = without_redundant(self.anchors) or [Anchor(ROOT.steps, take="name")]
        return Plan(within_limits(anchors, self.searches), self.counts)

    def select(self, expression: Expression, context: Regions) -> Regions:
        """Where the nodes of an expression may lie, if it gives any. The caller says what it needs of them."""
        match expression:
            case Path():
                return self.follow(expression, context)
            case Filter(source, predicates):
                regions = self.select(source, context)
                start = self.exact_start(source, context) if isinstance(source, Path) else None
                if start is not None and isinstance(source, Path) and self.conditions.steps(source.steps):
                    regions = self.bound(regions, predicates[0], siblings=False)
                return self.filter(regions, predicates)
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
            case Call("count", (Path() as path,)) if self.narrow and context is self.top:
                self.need_count(expression, path)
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
                step = steps.pop()
                regions = self.move(regions, replace(step, axis="descendant"))  # the same nodes
            else:
                regions = self.move(regions, step)
            if step.axis == "child" and step.predicates and is_exact(step.test):
                regions = self.bound(regions, step.predicates[0], siblings=True)
            regions = self.filter(regions, step.predicates)
        return regions

    def move(self, regions: Regions, step: Step) -> Regions:
        if step.axis == "namespace":
            return self.need_whole_view()
        if step.axis not in _DOWNWARD:
            self.need_nodes(regions)  # fact 2
        reached = (there for here in regions for there in along(step.axis, here))
        if isinstance(step.test, NameTest):
            name = expanded_name(step.test, self.conditions.namespaces)
            return self.bounded(
                match for region in reached if (match := with_name(region, step.axis, name)) is not None
            )
        return self.bounded(region for region in reached if step.test.kind == "node" or region.kind == "leaf")

    def bound(self, regions: Regions, predicate: Expression, *, siblings: bool) -> Regions:
        """Guards regions whose steps lead to all that a predicate counts, and in one row to nothing else."""
        if not self.narrow or not (bound := self.conditions.bound(predicate)):
            return regions
        fews = (Few(region.steps, bound.number, bound.end, siblings) for region in regions)
        return tuple([_with_guards(region, (few,)) for region, few in zip(regions, fews, strict=True)])

    def filter(self, regions: Regions, predicates: tuple[Expression, ...]) -> Regions:
        for index, predicate in enumerate(predicates):
            positional = is_positional(predicate)
            if positional:
                self.need_nodes(regions)  # fact 2
            if positional or index == 0:
                # Until positions are next counted, it makes no difference which predicate drops an element.
                run = (predicate, *takewhile(lambda later: not is_positional(later), predicates[index + 1 :]))
                regions = self.guard(regions, Operation("and", run))  # fact 4
            if self.conditions.may_raise(predicate):
                self.need_nodes(regions)  # or its error would be lost with them
            tried = tuple([region._replace(in_reply=True) for region in regions])
            self.need_nodes(self.select(predicate, tried))  # fact 3
        return regions

    def guard(self, regions: Regions, predicate: Expression) -> Regions:
        """Gives each region of elements one copy for each alternative."""
        alternatives: list[_Tests]
        if self.narrow:
            found = self.conditions.alternatives(predicate)
            alternatives = [tuple(as_equality(test) or test for test in tests) for tests in found]
        else:
            alternatives = [(test,) for test in self.basic_tests(predicate)]
        if not alternatives or len(regions) * len(alternatives) > limits.ANCHORS_PER_REQUEST:
            return regions
        guarded: list[Region] = []
        for region in regions:
            if region.is_element and (self.narrow or not _off_root(region)):
                guarded += [_with_guards(region, tests) for tests in alternatives]
            else:
                guarded.append(region)
        return tuple(guarded)

    def basic_tests(self, predicate: Expression) -> list[Equals]:
        """Tests of which an element must pass at least one for the predicate to hold. Empty if none are known."""
        match predicate:
            case Operation("and", operands):
                known = [tests for tests in map(self.basic_tests, operands) if tests]
                return min(known, key=lambda tests: any(test.on != "attribute" for test in tests), default=[])
            case Operation("or", operands):
                alternatives = list(map(self.basic_tests, operands))
                return [test for tests in alternatives for test in tests] if all(alternatives) else []
        equality = self.conditions.equality(predicate)
        return [equality] if equality else []

    def exact_start(self, path: Path, context: Regions) -> Steps | None:
        """The steps to the one node from which a path starts, if it is known."""
        if path.start is Origin.DOCUMENT:
            return ()
        return self.top[0].steps if path.start is Origin.CONTEXT and context is self.top else None

    def need_count(self, call: Call, path: Path) -> None:
        start = self.exact_start(path, self.top)
        if start is not None and (count := self.conditions.count_of(path, start)):
            self.counts[call], self._instead = count, (count,)
        self.need_nodes(self.select(path, self.top))
        self._instead = ()

    def need_matches(self, owners: Regions, test: Equals) -> None:
        """Plans `owners/@name = 'value'`, which attributes with other values cannot affect."""
        for owner in owners:
            if owner.is_element:
                self.searches[any_of((*self._instead, Anchor(owner.steps, test, "search")))] = None
                guards = owner.guards if owner.has_basic_guard else (*owner.guards, Guard(len(owner.steps), test))
                self.need_values((Region(owner.steps, "attribute", test.name, guards),))

    def need_nodes(self, regions: Regions) -> None:
        """The selected nodes must be in the reply, though elements may be bare."""
        for region in regions:
            if not region.in_reply and (region.steps or region.kind != "element"):
                self.anchors[any_of((*self._instead, *options_for(region, whole=False)))] = None

    def need_values(self, regions: Regions) -> None:
        """The selected nodes must be in the reply, and whole."""
        for region in regions:
            self.anchors[any_of((*self._instead, *options_for(region, whole=True)))] = None

    def need_whole_view(self) -> Regions:
        self.anchors[WHOLE_VIEW] = None
        return ANYWHERE

    def bounded(self, regions: Iterable[Region]) -> Regions:
        distinct = tuple(dict.fromkeys(regions))
        too_long = any(len(region.steps) > limits.STEPS_PER_ANCHOR for region in distinct)
        return self.need_whole_view() if too_long or len(distinct) > limits.ANCHORS_PER_REQUEST else distinct

    def name(self, test: NameTest) -> str:
        return expanded_name(test, self.conditions.namespaces) or ""


def _off_root(region: Region) -> tuple[Guard, ...]:
    """A guard on the root element narrows nothing, and so gives way to a deeper one."""
    is_deeper = len(region.steps) > 1 and not region.steps[0].descendant
    return tuple(guard for guard in region.guards if not (is_deeper and guard.depth == 1))


def _with_guards(region: Region, tests: Iterable[Equals | PathTest | Few]) -> Region:
    guards = (*_off_root(region), *(Guard(len(region.steps), test) for test in tests))
    return region._replace(guards=tuple(dict.fromkeys(guards)))
