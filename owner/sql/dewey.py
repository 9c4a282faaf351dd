"""Step 8: the paper's two tables, which tell a reader of the database where the DTD puts each element."""

from collections.abc import Iterator
from typing import NamedTuple

from .mapping import TableLayout
from .xschema import XSchema


class DeweyPath(NamedTuple):
    """A row of `xml_paths`."""

    vector: str
    element: str
    parent_vector: str | None


class ChildOrder(NamedTuple):
    """A row of `xml_order`."""

    parent: str
    child: str
    number: int


class _Visit(NamedTuple):
    vector: str
    element: str
    ancestors: tuple[str, ...]  # the root first


def dewey_paths(layout: TableLayout) -> list[DeweyPath]:
    """The children of an element that stands in several places are left out, and given by `child_orders`."""
    visits = _visits(layout)
    return [DeweyPath(visit.vector, visit.element, visit.vector.rpartition(".")[0] or None) for visit in visits]


def child_orders(layout: TableLayout) -> list[ChildOrder]:
    """The children of each element that `dewey_paths` does not open."""
    opened = {visit.ancestors[-1] for visit in _visits(layout) if visit.ancestors}
    return [
        ChildOrder(element.name, child.name, number)
        for element in layout.xschema.elements.values()
        if element.name not in opened
        for number, child in enumerate(element.children, 1)
    ]


def _visits(layout: TableLayout) -> Iterator[_Visit]:
    return _walk(layout.xschema, layout.tops, _shared(layout.xschema, layout.tops))


def _shared(xschema: XSchema, tops: list[str]) -> set[str]:
    """Elements met twice. Meeting one beneath itself does not count."""
    seen: set[str] = set()
    shared: set[str] = set()
    for visit in _walk(xschema, tops, set()):
        if visit.element in seen and visit.element not in visit.ancestors:
            shared.add(visit.element)
        seen.add(visit.element)
    return shared


def _walk(xschema: XSchema, tops: list[str], closed: set[str]) -> Iterator[_Visit]:
    """The DTD as a tree, from its roots downwards. No element is opened twice."""
    nested = {child.name for element in xschema.elements.values() for child in element.children}
    roots = [name for name in tops if name not in nested] or tops[:1]
    pending = [_Visit(str(number), name, ()) for number, name in enumerate(roots, 1)][::-1]
    closed = set(closed)
    while pending:
        yield (visit := pending.pop())
        if visit.element not in closed:
            closed.add(visit.element)
            children = enumerate(xschema.elements[visit.element].children, 1)
            ancestors = (*visit.ancestors, visit.element)
            pending += [_Visit(f"{visit.vector}.{number}", child.name, ancestors) for number, child in children][::-1]
