"""Evaluates a bound XPath 1.0 query with libxml2.

`conformance.py` corrects the query first. It is then rewritten to keep clear of libxml2's slow paths, and to recover
the document node, which lxml leaves out of a result. Each such rewriting selects the same nodes as the original, in
document order. One changes the meaning on purpose: `@name = 'value'` also holds of an element whose hidden attribute
the reply proves to match.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

from lxml import etree

from ..errors import InputError
from .binding import BoundQuery
from .conformance import Extensions
from .expressions import attribute_equality, expanded_name, is_positional, rewrite, walk
from .syntax import (
    ANY_DEPTH,
    ANY_NODE,
    AXES,
    Call,
    Expression,
    Filter,
    Literal,
    NameTest,
    Number,
    Operation,
    Origin,
    Path,
    Step,
    Variable,
    parse,
    unparse,
)

Found = Mapping[tuple[str, str], Collection[etree._Element]]

_ANY_ELEMENT = NameTest(None, None)
_ONLY_DOCUMENT = Step("self", ANY_NODE, (parse("not(..)"),))


# libxml2 takes quadratic time to merge what these axes give from many nodes, so it gets the nodes in batches.
_MERGING_AXES = AXES - {"child", "attribute", "self", "namespace"}
_BATCH = 64


class PreparedQuery:
    """A query that has been through `conforming`. Its rewriting is worked out once, for any number of views."""

    def __init__(self, query: BoundQuery) -> None:
        self._query = query
        self._searching_nothing: _Program | None = None

    def on(self, view: etree._ElementTree, found: Found) -> Any:
        if found:
            return _Program(self._query, found).run(_View(view))
        self._searching_nothing = self._searching_nothing or _Program(self._query, {})
        return self._searching_nothing.run(_View(view))


class _View:
    def __init__(self, tree: etree._ElementTree) -> None:
        self.tree = tree

    @cached_property
    def functions(self) -> dict[tuple[str | None, str], Callable[..., Any]]:
        return Extensions(self.tree).table()


_FUNCTIONS = [*Extensions(etree.Element("any").getroottree()).table(), (None, "found")]

# Gives lists of nodes whose union is a node-set, from a view and the value of `$batch`.
_Pieces = Callable[[_View, Sequence[Any]], Iterator[list[Any]]]


class _Program:
    """The calls of libxml2 that evaluate a query."""

    def __init__(self, query: BoundQuery, found: Found) -> None:
        self.query, self.found = query, found
        self.hidden: list[frozenset[etree._Element]] = []  # what `found(index)` holds of
        self.run = self.value(rewrite(query.expression, self.adapt))

    def adapt(self, part: Expression) -> Expression:
        if isinstance(part, Path):
            return _without_any_depth(part)
        if self.found and (comparison := attribute_equality(part)):
            owners, name, value = comparison
            if elements := self.found.get((expanded_name(name, self.query.namespaces) or "", value)):
                self.hidden.append(frozenset(elements))
                return _searching(owners, name, value, len(self.hidden) - 1)
        return part

    def is_found(self, at: Any, index: float) -> bool:
        return at.context_node in self.hidden[int(index)]

    def value(self, expression: Expression) -> Callable[[_View], Any]:
        match expression:
            case Call("count", (argument,)) if _merges(argument):
                nodes = self.value(argument)
                return lambda view: float(len(nodes(view)))
        alternatives = _alternatives(expression)
        merged = list(map(self.pieces, alternatives)) if _merges(expression) else []
        whole = None if merged else self.call(expression)
        documents = [self.pieces(_root_if_document(each)) for each in filter(_may_be_document, alternatives)]

        def evaluate(view: _View) -> Any:
            node_sets = chain.from_iterable(pieces(view, ()) for pieces in merged)
            result = whole(view, ()) if whole else _in_document_order(view.tree, node_sets)
            return [view.tree, *result] if any(any(pieces(view, ())) for pieces in documents) else result

        return evaluate

    def pieces(self, expression: Expression) -> _Pieces:
        halves = _split_before_merging(expression)
        call, rest = (self.call(halves[0]), self.pieces(halves[1])) if halves else (self.call(expression), None)

        def evaluate(view: _View, batch: Sequence[Any]) -> Iterator[list[Any]]:
            nodes = call(view, batch)
            if rest is None:
                yield nodes
                return
            for first in range(0, len(nodes), _BATCH):
                yield from rest(view, nodes[first : first + _BATCH])

        return evaluate

    def call(self, expression: Expression) -> Callable[[_View, Sequence[Any]], Any]:
        xpath, namespaces = unparse(expression), self.query.namespaces
        # lxml pays for each function that it is given. Ours belong to one view, so a call with any is compiled anew.
        wanted = [key for key in _FUNCTIONS if f"{key[1]}(" in xpath]
        compiled: etree.XPath | None = None

        def evaluate(view: _View, batch: Sequence[Any]) -> Any:
            nonlocal compiled
            variables: dict[str, Any] = {"batch": list(batch), **self.query.variables}
            try:
                if wanted:
                    functions = {key: view.functions.get(key, self.is_found) for key in wanted}
                    return view.tree.xpath(xpath, namespaces=namespaces, extensions=functions, **variables)
                compiled = compiled or etree.XPath(xpath, namespaces=namespaces, regexp=False)
                return compiled(view.tree, **variables)
            except (etree.XPathError, MemoryError) as error:
                cause = f"{error} (libxml2 allows a step ten million nodes, and a chain 5,000 operators)"
                raise InputError(f"the XPath could not be evaluated on this document: {cause}") from None

        return evaluate


def _searching(owners: Path, name: NameTest, value: str, index: int) -> Expression:
    """`owners/@name = 'value'` as `boolean(owners/self::*[@name = 'value' or found(index)])`."""
    shown = Operation("=", (Path(Origin.CONTEXT, (Step("attribute", name),)), Literal(value)))
    either = Operation("or", (shown, Call("found", (Number(str(index)),))))
    return Call("boolean", (replace(owners, steps=(*owners.steps, Step("self", _ANY_ELEMENT, (either,)))),))


def _without_any_depth(path: Path) -> Path:
    """For `//a[b]` libxml2 lists every node first, and it fails at ten million. `descendant::a[b]` lists the `a`s."""
    steps: list[Step] = []
    for step in path.steps:
        at_any_depth = bool(steps) and steps[-1] == ANY_DEPTH
        if at_any_depth and step.axis == "child" and not any(map(is_positional, step.predicates)):
            steps[-1] = Step("descendant", step.test, step.predicates)
        elif at_any_depth and step.axis == "attribute":
            steps[-1:] = Step(ANY_DEPTH.axis, _ANY_ELEMENT), step
        else:
            steps.append(step)
    return Path(path.start, tuple(steps))


def _merges(expression: Expression) -> bool:
    """Whether to merge a node-set here. lxml gives a namespace node as a bare pair, which cannot be put in order."""
    if len(_alternatives(expression)) == 1 and not _split_before_merging(expression):
        return False
    paths = (part for part in walk(expression) if isinstance(part, Path))
    return all(step.axis != "namespace" for path in paths for step in path.steps)


def _split_before_merging(expression: Expression) -> tuple[Path, Path] | None:
    """A path to elements, and the rest of the way from `$batch`, if the rest has a merging axis."""
    if isinstance(expression, Path):
        taken = 0
        for index, step in enumerate(expression.steps):
            if taken and step.axis in _MERGING_AXES:
                return Path(expression.start, expression.steps[:taken]), Path(
                    Variable("batch"), expression.steps[taken:]
                )
            if isinstance(step.test, NameTest) and step.axis not in ("attribute", "namespace"):
                taken = index + 1
    return None


def _alternatives(expression: Expression) -> list[Expression]:
    """Expressions whose union this is. libxml2 takes quadratic time over a union."""
    match expression:
        case Operation("|", operands):
            return [alternative for operand in operands for alternative in _alternatives(operand)]
        case Path(start, steps) if not isinstance(start, Origin):
            return [Path(alternative, steps) for alternative in _alternatives(start)]
        case Filter(source, predicates) if not any(map(is_positional, predicates)):
            return [Filter(alternative, predicates) for alternative in _alternatives(source)]
    return [expression]


def _may_be_document(expression: Expression) -> bool:
    match expression:
        case Path(_, (*_, last)):
            return last.test == ANY_NODE and last.axis.endswith(("self", "parent", "ancestor"))
        case Path(source) | Filter(source):
            return isinstance(source, Origin) or any(map(_may_be_document, _alternatives(source)))
    return False


def _root_if_document(nodes: Expression) -> Path:
    """Selects the root element if `nodes` holds the document node, which lxml would leave out."""
    path = nodes if isinstance(nodes, Path) else Path(nodes)
    return Path(path.start, (*path.steps, _ONLY_DOCUMENT, Step("child", _ANY_ELEMENT)))


def _in_document_order(view: etree._ElementTree, node_sets: Iterable[list[Any]]) -> list[Any]:
    filled = filter(None, node_sets)
    first, second = next(filled, []), next(filled, [])
    if not second:
        return first
    # For each element, comment or instruction: the selected nodes that lxml hangs on it.
    selected: dict[etree._Element, dict[str, Any]] = {}
    for nodes in chain((first, second), filled):
        for node in nodes:
            if isinstance(node, etree._ElementUnicodeResult):
                role = node.attrname or ("#tail" if node.is_tail else "#text")
                selected.setdefault(node.getparent(), {})[role] = node  # type: ignore[arg-type]
            else:
                selected.setdefault(node, {})["#self"] = node
    ordered = []
    for event, node in _events(view):
        if roles := selected.get(node):
            order = ("#tail",) if event == "end" else ("#self", *node.keys(), "#text")
            ordered += [roles[role] for role in order if role in roles]
    return ordered


def _events(view: etree._ElementTree) -> Iterator[tuple[str, Any]]:
    for event, node in etree.iterwalk(view, events=("start", "end", "comment", "pi")):
        yield event, node
        if event in ("comment", "pi"):
            yield "end", node
