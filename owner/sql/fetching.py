"""Reads the rows under one element, and no others, by following their keys downwards."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import sqlalchemy as sa

from ...common.errors import InputError
from . import catalog
from .mapping import CODE, Mapping, ParentKey, TablePlacement

Row = dict[str, Any]

_CODES_PER_QUERY = 5000


@dataclass(frozen=True)
class RowBatch:
    """Rows of one element's table that lie at one depth."""

    place: TablePlacement
    rows: list[Row]

    @property
    def codes(self) -> list[int]:
        return [row[CODE] for row in self.rows]


@dataclass(frozen=True)
class SubtreeRows:
    """The rows of one element and of everything beneath it."""

    batches: list[RowBatch] = field(default_factory=list)  # each after those that hold its parents
    # By key and parent's code: the rows of child elements and of IDREFS attributes.
    children: dict[tuple[ParentKey, int], list[Row]] = field(default_factory=lambda: defaultdict(list))

    def under(self, key: ParentKey, row: Row) -> list[Row]:
        return self.children.get((key, row[CODE]), [])


def among(column: sa.Column[int], codes: Iterable[int]) -> Iterator[sa.ColumnElement[bool]]:
    """Conditions that between them select these codes."""
    ordered = sorted(codes)
    for start in range(0, len(ordered), _CODES_PER_QUERY):
        some = ordered[start : start + _CODES_PER_QUERY]
        in_range = column.between(some[0], some[-1])  # gets the index used before a table has statistics
        yield in_range if some[-1] - some[0] == len(some) - 1 else in_range & column.in_(some)


def select_rows(connection: sa.Connection, query: sa.Select[Any]) -> list[Row]:
    result = connection.execute(query)
    names = list(result.keys())
    return [dict(zip(names, row, strict=True)) for row in result]


def has_rows(connection: sa.Connection, table: sa.Table) -> bool:
    return connection.scalar(sa.select(table.c[CODE]).limit(1)) is not None


def fetch(connection: sa.Connection, mapping: Mapping, place: TablePlacement, row: Row) -> SubtreeRows:
    fetched = SubtreeRows()
    seen = {(place.table.name, row[CODE])}
    is_used = cache(partial(has_rows, connection))

    def follow(key: ParentKey, codes: list[int]) -> list[Row]:
        if not is_used(key.table):  # an empty table of a large DTD would be asked at every depth
            return []
        query = key.table.select().where(key.in_this_place())
        rows = [row for some in among(key.column, codes) for row in select_rows(connection, query.where(some))]
        for row in rows:
            if (key.table.name, row[CODE]) in seen:
                raise row_error(key.table, row, "it has more than one parent")
            seen.add((key.table.name, row[CODE]))
            fetched.children[key, row[key.column.name]].append(row)
        return rows

    level = [RowBatch(place, [row])]
    while level:
        fetched.batches.extend(level)
        below: dict[str, list[Row]] = defaultdict(list)
        for batch in level:
            codes = batch.codes
            for inner in batch.place.walk():
                for name, key in inner.collections.items():
                    below[name] += follow(key, codes)
                for reference in inner.references.values():
                    if reference.rows is not None:
                        follow(reference.rows, codes)
        level = [RowBatch(mapping.rows[name], rows) for name, rows in below.items() if rows]
    return fetched


def fetch_ids(connection: sa.Connection, mapping: Mapping, fetched: SubtreeRows) -> dict[tuple[str, int], str | None]:
    """The ID of each element that the fetched rows refer to, by its name and the code of its row."""
    wanted: dict[str, set[Any]] = defaultdict(set)
    for batch in fetched.batches:
        for reference in (reference for inner in batch.place.walk() for reference in inner.references.values()):
            key = reference.rows
            referring = batch.rows if key is None else [link for row in batch.rows for link in fetched.under(key, row)]
            for target, column in reference.columns.items():
                wanted[target].update(row[column] for row in referring if isinstance(row[column], int))

    ids = {}
    for target, codes in wanted.items():
        place = mapping.ids[target]
        code, value = place.table.c[CODE], place.table.c[place.attributes[place.element.id_attribute or ""]]
        for some in among(code, codes):
            for row in select_rows(connection, sa.select(code, value).where(some)):
                ids[target, row[CODE]] = row[value.name]
    return ids


def fetch_notes(connection: sa.Connection, fetched: SubtreeRows) -> dict[tuple[str, int, str], list[Row]]:
    """Comments and processing instructions in their order, by table, code and place."""
    notes = catalog.notes
    codes: dict[str, list[int]] = defaultdict(list)
    for batch in fetched.batches:
        codes[batch.place.table.name] += batch.codes
    found = defaultdict(list)
    for table in codes:
        for some in among(notes.c.row_code, codes[table]):
            query = notes.select().where(notes.c.table_name == table, some).order_by(notes.c.number)
            for note in select_rows(connection, query):
                found[table, note["row_code"], note["place"]].append(note)
    return found


def row_error(table: sa.Table, row: Row, cause: str) -> InputError:
    return InputError(f"table {table.name}, code {row[CODE]}: {cause}")
