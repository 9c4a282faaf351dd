"""From rows to XML text. Plain SQL may have put anything in them, so each fault is traced to its row."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from ...common import limits
from ...common.system.recursion import allow_deep_recursion
from ...common.xml.escape import attributes, escape_text, is_xml_text
from . import catalog
from .fetching import Row, SubtreeRows, fetch, fetch_ids, fetch_notes, row_error
from .mapping import CODE, POSITION, TAIL, Mapping, Reference, TablePlacement
from .xschema import DeclaredAttribute

_BEFORE_ROOT, _AFTER_ROOT = 0, 1  # how many elements precede a comment that stands outside the root


class RowInTable(NamedTuple):
    table: sa.Table
    row: Row


class _ChildElement(NamedTuple):
    order: tuple[float, ...]  # its rank in the content model, and then its place among the rows of that rank
    place: TablePlacement
    row: Row


@dataclass(frozen=True)
class Rebuilt:
    xml: bytes
    origins: list[RowInTable]  # of each element, in document order


def rebuild_document(connection: sa.Connection, mapping: Mapping, place: TablePlacement, row: Row) -> Rebuilt:
    rebuilder = _Rebuilder(connection, mapping, fetch(connection, mapping, place, row))
    outside = rebuilder.notes_at(place.table, row, catalog.OUTSIDE_ROOT, children=1)
    rebuilder.write_text("", outside[_BEFORE_ROOT])
    rebuilder.write_element(place, row, {}, 1)
    rebuilder.write_text("", outside[_AFTER_ROOT])
    return rebuilder.result()


def rebuild_subtree(
    connection: sa.Connection, mapping: Mapping, place: TablePlacement, row: Row, namespaces: dict[str, str]
) -> Rebuilt | None:
    """The element under the declarations in `namespaces`, or None if it is an optional one that the row lacks."""
    rebuilder = _Rebuilder(connection, mapping, fetch(connection, mapping, place, row))
    if not rebuilder.is_present(place, row):
        return None
    rebuilder.write_element(place, row, namespaces, 1)
    return rebuilder.result()


def text_in(table: sa.Table, row: Row, column: str) -> str | None:
    value = row[column]
    if value is None or (isinstance(value, str) and is_xml_text(value)):
        return value
    raise row_error(table, row, f"{column} holds a control character or binary data, which XML cannot")


class _Rebuilder:
    def __init__(self, connection: sa.Connection, mapping: Mapping, fetched: SubtreeRows) -> None:
        allow_deep_recursion()
        self.mapping, self.fetched = mapping, fetched
        self.ids = fetch_ids(connection, mapping, fetched)
        self.notes = fetch_notes(connection, fetched)
        self.parts: list[str] = []
        self.origins: list[RowInTable] = []

    def result(self) -> Rebuilt:
        return Rebuilt("".join(self.parts).encode(), self.origins)

    def write_element(self, place: TablePlacement, row: Row, inherited: dict[str, str], depth: int) -> None:
        if depth > limits.DOCUMENT_DEPTH:
            raise row_error(place.table, row, f"it lies deeper than the limit of {limits.DOCUMENT_DEPTH:,}")
        values = dict(inherited)
        for attribute in place.element.attributes:
            value = self.value(place, row, attribute)
            if (value := attribute.default if value is None else value) is not None:
                values[attribute.name] = value
        self.origins.append(RowInTable(place.table, row))
        self.parts.append(f"<{place.element.name}{attributes(values)}>")

        children = self.children(place, row)
        notes = self.notes_at(place.table, row, place.path, len(children))
        self.write_text(place.text and text_in(place.table, row, place.text), notes[0])
        for number, child in enumerate(children, 1):
            self.write_element(child.place, child.row, {}, depth + 1)
            self.write_text(place.text and text_in(child.place.table, child.row, TAIL), notes[number])
        self.parts.append(f"</{place.element.name}>")

    def write_text(self, text: str | None, notes: list[Row]) -> None:
        """The text between two tags, with the comments and processing instructions in it."""
        text, start = text or "", 0
        for note in notes:
            end = max(start, note["characters"])
            self.parts += [escape_text(text[start:end]), note["markup"]]
            start = end
        self.parts.append(escape_text(text[start:]))

    def notes_at(self, table: sa.Table, row: Row, path: str, children: int) -> dict[int, list[Row]]:
        """Notes by the number of children before them, of which some may have been deleted since."""
        found = defaultdict(list)
        for note in self.notes.get((table.name, row[CODE], path), ()):
            found[min(note["children"], children)].append(note)
        return found

    def children(self, place: TablePlacement, row: Row) -> list[_ChildElement]:
        ranked: list[_ChildElement] = []
        for child in place.element.children:
            if inner := place.inlined.get(child.name):
                if child.required or self.is_present(inner, row):
                    ranked.append(_ChildElement((child.rank,), inner, row))
            elif child.name in place.collections:
                inner = self.mapping.rows[child.name]
                rows = self.fetched.under(place.collections[child.name], row)
                ranked += [_ChildElement((child.rank, *_order(inner.table, each)), inner, each) for each in rows]
        return sorted(ranked, key=lambda child: child.order)

    def is_present(self, place: TablePlacement, row: Row) -> bool:
        """An inlined element is there if anything in it is."""
        if place.flag:
            return bool(row[place.flag] == place.element.name)
        return (
            place.always
            or bool(place.marker and row[place.marker])
            or (place.text is not None and row[place.text] is not None)
            or any(self.value(place, row, attribute) is not None for attribute in place.element.attributes)
            or any(self.fetched.under(key, row) for key in place.collections.values())
            or any(self.is_present(inner, row) for inner in place.inlined.values())
        )

    def value(self, place: TablePlacement, row: Row, attribute: DeclaredAttribute) -> str | None:
        reference = place.references.get(attribute.name)
        if reference is None:
            return text_in(place.table, row, place.attributes[attribute.name])
        key = reference.rows
        if key is None:
            return self.target(place.table, row, reference, attribute.required)
        links = sorted(self.fetched.under(key, row), key=lambda link: _order(key.table, link))
        return " ".join(filter(None, (self.target(key.table, link, reference, False) for link in links))) or None

    def target(self, table: sa.Table, row: Row, reference: Reference, required: bool) -> str | None:
        """The ID that a row refers to."""
        filled = [(name, column) for name, column in reference.columns.items() if row[column] is not None]
        if len(filled) > 1:
            raise row_error(table, row, f"only one of {' and '.join(column for _, column in filled)} may be set")
        for name, column in filled:
            value = self.ids.get((name, row[column]))
            # With SQLite's foreign keys off, do as they would have: let an optional reference go with its target.
            if value is None and not required and isinstance(row[column], int) and (name, row[column]) not in self.ids:
                return None
            if not isinstance(value, str) or not is_xml_text(value):
                raise row_error(table, row, f"{column} is {row[column]!r}, and no {name} with an ID has that code")
            return value
        return None


def _order(table: sa.Table, row: Row) -> tuple[float, int]:
    """Rows without a position come last, oldest first."""
    position = math.inf if row[POSITION] is None else row[POSITION]
    if not isinstance(position, int | float):
        raise row_error(table, row, f"{POSITION} is not a number")
    return position, row[CODE]
