"""Steps 3 to 7: from an XSchema to tables, and to the place that each element has in their rows.

The paper gives an element a foreign key for every place where it can stand. In a DTD whose elements may nearly all
hold each other, that is the square of their number. Such a DTD gets the compact layout, in which each element and
each attribute is kept in one place, each table has one key to its parents, and a table is made only when a
document needs it.

`docs/sql.md` describes both layouts, and where they go past the paper so that nothing is lost. A database stores a
mapping's inputs and builds it again, so what this module makes of given inputs must never change.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from .names import TABLES, SqlNames
from .xschema import Child, DeclaredAttribute, ElementType, XSchema

CODE, POSITION, TAIL = "code", "position", "tail"

# The most columns that the paper's layout may spend on repeats: for each element of the DTD, and in all.
_REPEATS_PER_ELEMENT, _REPEATS_IN_ALL = 12, 1000

Targets = dict[str, list[str]]
"""For each `element/@attribute` of type IDREF or IDREFS, the elements that it refers to. A DTD does not say."""


@dataclass(frozen=True)
class Usage:
    """What documents have used of a DTD."""

    elements: frozenset[str]  # in the compact layout, no others have tables
    targets: Targets

    def joined(self, other: "Usage") -> "Usage":
        targets = {
            name: list(dict.fromkeys([*self.targets.get(name, []), *other.targets.get(name, [])]))
            for name in self.targets | other.targets
        }
        return Usage(self.elements | other.elements, targets)


@dataclass(frozen=True)
class TableLayout:
    """Which elements of a DTD have tables, and how their rows find their parents."""

    xschema: XSchema
    tops: list[str]  # the elements that are never inlined
    compact: bool


@dataclass(frozen=True, eq=False)
class ParentKey:
    """How the rows of one table say that they stand in one place."""

    column: sa.Column[int]  # holds the code of the parent's row
    parent_table: sa.Table
    # Where several places share `column`, it is no foreign key, and `label_column` holds this place's `label`.
    label_column: sa.Column[str] | None = None
    label: str = ""

    @property
    def table(self) -> sa.Table:
        return self.column.table

    def in_this_place(self) -> sa.ColumnElement[bool]:
        return sa.true() if self.label_column is None else self.label_column == self.label

    def values_for(self, parent_code: int) -> dict[str, Any]:
        label = {} if self.label_column is None else {self.label_column.name: self.label}
        return {self.column.name: parent_code, **label}


@dataclass(frozen=True)
class Reference:
    """An IDREF attribute, in its element's row, or an IDREFS attribute, in rows of its own."""

    columns: dict[str, str]  # by the element that they refer to
    rows: ParentKey | None  # for IDREFS, the key of those rows


@dataclass(frozen=True)
class TablePlacement:
    """Where an element is kept: it is a row of `table`, or is inlined in one."""

    element: ElementType
    table: sa.Table
    path: str  # from the row's own element
    always: bool  # every row has it
    text: str | None  # the column with its text, up to its first child element
    flag: str | None  # for an alternative, the column that holds its name when it is the one
    marker: str | None  # the column that says it is there, if no other would
    attributes: dict[str, str]
    references: dict[str, Reference]
    inlined: dict[str, "TablePlacement"]
    collections: dict[str, ParentKey] = field(default_factory=dict)  # the key of each other child

    def walk(self) -> Iterator["TablePlacement"]:
        yield self
        for inner in self.inlined.values():
            yield from inner.walk()


@dataclass(frozen=True)
class Mapping:
    layout: TableLayout
    metadata: sa.MetaData
    rows: dict[str, TablePlacement]  # of each element that has a table
    ids: dict[str, TablePlacement]  # of each element that has an ID; there is only one
    usage: Usage  # all that these tables can hold
    names: SqlNames


def paper_layout(xschema: XSchema, root: str | None) -> TableLayout:
    return TableLayout(xschema, _top_elements(xschema, root), compact=False)


def fitting_layout(paper: TableLayout) -> TableLayout:
    """The paper's layout if it is small, and otherwise the compact one."""
    elements = paper.xschema.elements
    parents = Counter(child.name for element in elements.values() for child in element.children)
    if _repeats(paper) <= min(_REPEATS_PER_ELEMENT * len(elements), _REPEATS_IN_ALL):
        return paper
    return TableLayout(paper.xschema, [name for name in elements if name in paper.tops or parents[name] > 1], True)


def _repeats(paper: TableLayout) -> int:
    """About how many columns go to elements' second and later places, and to IDREFs' second and later targets."""
    elements, tops = paper.xschema.elements, set(paper.tops)
    seen: set[str] = set()
    repeats = 0
    for child in (child for element in elements.values() for child in element.children):
        if child.name in seen:
            is_row = child.collection or child.name in tops
            repeats += 1 if is_row else 1 + len(elements[child.name].attributes)
        seen.add(child.name)
    references = sum(each.type.startswith("IDREF") for element in elements.values() for each in element.attributes)
    with_id = sum(element.id_attribute is not None for element in elements.values())
    return repeats + references * max(with_id - 1, 0)


def _top_elements(xschema: XSchema, root: str | None) -> list[str]:
    """The elements that are never inlined, by the paper's four rules. A document's root is always one."""
    children = [child for element in xschema.elements.values() for child in element.children]
    parents = Counter(child.name for child in children)
    repeated = {child.name for child in children if child.collection}
    tops = {
        name
        for name, element in xschema.elements.items()
        if parents[name] == 0
        or (element.content != "text" and name in repeated)
        or (parents[name] + (name in repeated) > 1 and (element.content != "text" or element.id_attribute))
    }
    # What is out of reach now lies on or under a recursion that nothing leads into.
    reached: set[str] = set()
    for name in (*tops, *xschema.elements):
        pending = [] if name in reached else [name]
        tops.update(pending)
        while pending:
            reached.add(current := pending.pop())
            pending += [child.name for child in xschema.elements[current].children if child.name not in reached]
    return [name for name in xschema.elements if name in tops or name == root]


def build_mapping(layout: TableLayout, usage: Usage, names: SqlNames) -> Mapping:
    """The same arguments give the same mapping, and a wider usage gives only more tables and columns."""
    return _MappingBuilder(layout, usage, names).build()


class _MappingBuilder:
    def __init__(self, layout: TableLayout, usage: Usage, names: SqlNames) -> None:
        self.layout, self.xschema, self.tops, self.names = layout, layout.xschema, set(layout.tops), names
        self.with_id = [name for name, element in self.xschema.elements.items() if element.id_attribute]
        self.shared_keys: dict[str, tuple[sa.Column[int], sa.Column[str]]] = {}
        self.targets = dict(usage.targets)
        self.used = usage.elements if layout.compact else frozenset(self.xschema.elements)
        self.metadata = sa.MetaData()
        # Foreign keys wait until every table and every ID has its place.
        self.references: list[tuple[sa.Column[int], str, str | None]] = []

    def build(self) -> Mapping:
        elements = self.xschema.elements
        edges = [(parent, child) for parent in elements.values() for child in parent.children if self.is_row(child)]
        nested = Counter(child.name for _, child in edges)
        in_text = {child.name for parent, child in edges if parent.content == "mixed"}
        tables = {
            name: self.table(self.names.give(TABLES, name, name), ordered=name in nested, tail=name in in_text)
            for name in elements
            if name in self.used and (name in self.tops or name in nested)
        }
        if self.layout.compact:
            self.shared_keys = {name: self.shared_key(table) for name, table in tables.items() if nested[name] > 1}
        rows = {name: self.inline(elements[name], table, "", always=True) for name, table in tables.items()}
        places = [place for row in rows.values() for place in row.walk()]
        for place in places:
            self.collect(place, tables)
        ids = {place.element.name: place for place in places if place.element.id_attribute}
        for column, target, on_delete in self.references:
            _foreign_key(column, ids[target].table, on_delete)
        return Mapping(self.layout, self.metadata, rows, ids, Usage(self.used, self.targets), self.names)

    def is_row(self, child: Child) -> bool:
        return child.collection or child.name in self.tops

    def table(self, name: str, *, ordered: bool, tail: bool = False) -> sa.Table:
        """Step 4, and the part of step 8 that a row holds: the last number of its Dewey vector."""
        # No code is used twice, or a new row would adopt the children of one deleted with foreign keys off.
        table = sa.Table(name, self.metadata, sqlite_autoincrement=True)
        self.column(table, CODE, [CODE], sa.Integer, primary_key=True)
        if ordered:
            self.column(table, POSITION, [POSITION], sa.Integer)
        if tail:
            self.column(table, TAIL, [TAIL])
        return table

    def column(
        self, table: sa.Table, purpose: str, wishes: Iterable[str], kind: Any = sa.Text, **options: Any
    ) -> sa.Column[Any]:
        column: sa.Column[Any] = sa.Column(self.names.give(table.name, purpose, *wishes), kind, **options)
        table.append_column(column)
        return column

    def shared_key(self, table: sa.Table) -> tuple[sa.Column[int], sa.Column[str]]:
        """Two columns that stand for the keys of all the places where an element can be."""
        label = self.column(table, "parent's table", ["parent_table"])
        code = self.column(table, "parent's code", ["parent_code"], sa.Integer)
        sa.Index(_index_name(code), label, code)
        return code, label

    def inline(self, element: ElementType, table: sa.Table, path: str, *, always: bool) -> TablePlacement:
        """Step 3."""
        plain = [attribute for attribute in element.attributes if not attribute.type.startswith("IDREF")]
        clash = bool(path) and not all(self.names.is_free(table.name, attribute.name) for attribute in plain)
        attributes = {}
        for attribute in plain:
            wishes = [*([] if clash else [attribute.name]), f"{element.name}_{attribute.name}"]
            nullable = not (always and attribute.required)
            attributes[attribute.name] = self.column(table, f"{path}/@{attribute.name}", wishes, nullable=nullable).name

        text = None
        if element.content != "elements":
            wishes = [element.name, path[1:], f"{element.name}_text"] if path else ["text", f"{element.name}_text"]
            text = self.column(table, f"{path}/text()", wishes, nullable=not (always and path)).name

        references = {
            attribute.name: self.reference(element, attribute, table, path)
            for attribute in element.attributes
            if attribute not in plain
        }
        inlined = self.unions(element, table, path)
        for child in element.children:
            if not self.is_row(child) and child.name not in inlined:
                inner = self.xschema.elements[child.name]
                inlined[child.name] = self.inline(
                    inner, table, f"{path}/{inner.name}", always=always and child.required
                )

        marker = None
        if not always and not self.shows_itself(element):
            marker = self.column(table, f"{path}?", [f"has_{element.name}"], sa.Boolean).name
        return TablePlacement(element, table, path, always, text, None, marker, attributes, references, inlined)

    def shows_itself(self, element: ElementType) -> bool:
        """Whether the element always fills some column, so that empty and absent differ."""
        return (
            element.content != "elements"
            or any(attribute.required for attribute in element.attributes)
            or any(child.required for child in element.children)
        )

    def collect(self, place: TablePlacement, tables: dict[str, sa.Table]) -> None:
        """Step 5: each child that is a row refers to the row that holds its parent."""
        holder = place.table.name
        wishes = [holder, f"{holder.rstrip('_')}{place.path}" if place.path else f"parent_{holder}"]
        for child in (child for child in place.element.children if child.name in tables and self.is_row(child)):
            if child.name in self.shared_keys:
                column, label_column = self.shared_keys[child.name]
                place.collections[child.name] = ParentKey(column, place.table, label_column, holder + place.path)
            else:
                column = self.column(tables[child.name], f"in {holder}{place.path}", wishes, sa.Integer)
                _foreign_key(column, place.table, "CASCADE")
                place.collections[child.name] = ParentKey(column, place.table)

    def reference(self, element: ElementType, attribute: DeclaredAttribute, table: sa.Table, path: str) -> Reference:
        """Step 6, with a foreign key for each element that the attribute refers to."""
        key, purpose = f"{element.name}/@{attribute.name}", f"{path}/@{attribute.name}"
        guessed = [attribute.name] if attribute.name in self.with_id else self.with_id
        targets = self.targets.setdefault(key, [] if self.layout.compact else guessed)
        long_name = f"{element.name}_{attribute.name}"
        # As in the paper, an inlined element with a single attribute lends it its name.
        lent = [element.name] if path and len(element.attributes) == 1 else []

        rows = None
        if attribute.type == "IDREFS":
            holder = table
            table = self.table(self.names.give(TABLES, holder.name + purpose, *lent, long_name), ordered=True)
            rows = ParentKey(self.column(table, "holder", [holder.name], sa.Integer, nullable=False), holder)
            _foreign_key(rows.column, holder, "CASCADE")

        columns = {}
        for target in targets:
            if rows is not None:
                wishes = [target, f"{attribute.name}_{target}"]
            else:
                ending = f"_{target}" if len(targets) > 1 else ""
                wishes = [name + ending for name in (*lent, long_name if path else attribute.name, long_name)]
            column = self.column(table, f"{purpose} to {target}", wishes, sa.Integer)
            on_delete = "CASCADE" if rows is not None else None if attribute.required else "SET NULL"
            self.references.append((column, target, on_delete))
            columns[target] = column.name
        return Reference(columns, rows)

    def unions(self, element: ElementType, table: sa.Table, path: str) -> dict[str, TablePlacement]:
        """Step 7, for alternatives that really exclude each other and hold nothing but text."""
        choices: dict[int, list[ElementType]] = {}
        for child in element.children:
            inner = self.xschema.elements[child.name]
            if child.choice is not None and not self.is_row(child) and inner.content == "text" and not inner.attributes:
                choices.setdefault(child.choice, []).append(inner)

        places = {}
        for alternatives in (choice for choice in choices.values() if len(choice) > 1):
            names = [inner.name for inner in alternatives]
            joined, purpose = "_".join(names), f"{path}/{'|'.join(names)}"
            flag = self.column(table, f"{purpose}?", ["flag", f"flag_{joined}"])
            value = self.column(table, purpose, [joined])
            table.append_constraint(sa.CheckConstraint(flag.in_(names) & (flag.is_not(None) | value.is_(None))))
            for inner in alternatives:
                inner_path = f"{path}/{inner.name}"
                places[inner.name] = TablePlacement(
                    inner, table, inner_path, False, value.name, flag.name, None, {}, {}, {}
                )
        return places


def _foreign_key(column: sa.Column[int], target: sa.Table, on_delete: str | None) -> None:
    # Deferred, since rows refer to each other in every direction.
    column.table.append_constraint(
        sa.ForeignKeyConstraint([column], [target.c[CODE]], ondelete=on_delete, deferrable=True, initially="DEFERRED")
    )
    # Most rows have NULL in all but one of their parents' columns, and those are left out of the index.
    filled = column.is_not(None)
    sa.Index(_index_name(column), column, sqlite_where=filled, postgresql_where=filled)


def _index_name(column: sa.Column[int]) -> str:
    return "xml_index_" + hashlib.sha256(f"{column.table.name}.{column.name}".encode()).hexdigest()[:16]
