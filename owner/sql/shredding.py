"""From a valid document to rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import sqlalchemy as sa
from lxml import etree

from ...common.system.recursion import allow_deep_recursion
from . import catalog
from .fetching import Row
from .mapping import CODE, POSITION, TAIL, Mapping, ParentKey, Reference, TablePlacement, Usage
from .validation import qualified_name
from .xschema import XSchema, declared_prefix


def usage_of(xschema: XSchema, tree: etree._ElementTree) -> Usage:
    """The elements that this document has, and those that each of its IDREF and IDREFS attributes refers to."""
    names: set[str] = set()
    holders: dict[str, str] = {}
    uses: dict[str, set[str]] = defaultdict(set)
    keyed = {
        name: [attribute for attribute in element.attributes if attribute.type.startswith("ID")]
        for name, element in xschema.elements.items()
    }
    for element in tree.iter(etree.Element):
        names.add(name := qualified_name(element))
        values = _attributes(element) if keyed[name] else {}
        for attribute in (attribute for attribute in keyed[name] if attribute.name in values):
            if attribute.type == "ID":
                holders[values[attribute.name]] = name
            else:
                uses[f"{name}/@{attribute.name}"].update(values[attribute.name].split(" "))
    targets = {key: sorted({holders[value] for value in values}) for key, values in uses.items()}
    return Usage(frozenset(names), targets)


def shred(
    mapping: Mapping, tree: etree._ElementTree, document_id: str, first_code: Callable[[sa.Table], int]
) -> dict[sa.Table, list[Row]]:
    """The rows of each table, with codes that count up from its `first_code`. The root's row is first in its table."""
    allow_deep_recursion()
    shredder = _Shredder(mapping, document_id, first_code)
    root = tree.getroot()
    place = mapping.rows[qualified_name(root)]
    row = shredder.new_row(place.table)
    shredder.fill(place, row, root)
    before: Iterable[etree._Element] = reversed(list(root.itersiblings(preceding=True)))
    for children, nodes in enumerate((before, root.itersiblings())):
        for node in nodes:
            shredder.note(place.table, row, catalog.OUTSIDE_ROOT, children, 0, node)
    for referring, reference, value in shredder.references:
        target, code = shredder.ids[value]
        referring[reference.columns[target]] = code
    return shredder.rows


class _Shredder:
    def __init__(self, mapping: Mapping, document_id: str, first_code: Callable[[sa.Table], int]) -> None:
        self.mapping, self.document_id, self.first_code = mapping, document_id, first_code
        self.rows: dict[sa.Table, list[Row]] = defaultdict(list)
        self.ids: dict[str, tuple[str, int]] = {}
        self.references: list[tuple[Row, Reference, str]] = []

    def new_row(self, table: sa.Table) -> Row:
        rows = self.rows[table]
        rows.append({CODE: rows[-1][CODE] + 1 if rows else self.first_code(table)})
        return rows[-1]

    def new_child(self, parent: Row, key: ParentKey, position: int) -> Row:
        row = self.new_row(key.table)
        row.update(key.values_for(parent[CODE]), **{POSITION: position})
        return row

    def fill(self, place: TablePlacement, row: Row, element: etree._Element) -> None:
        if place.flag:
            row[place.flag] = place.element.name
        if place.marker:
            row[place.marker] = True
        if place.element.attributes:
            self.fill_attributes(place, row, element)

        # Text goes to the element until its first child element, and then to the tail of each child.
        holder, column = row, place.text
        pieces = [element.text or ""]
        position, characters = 0, len(pieces[0])
        for node in element:
            if isinstance(node.tag, str):
                if column:
                    holder[column] = "".join(pieces)
                position += 1
                holder, column = self.fill_child(place, row, node, position), column and TAIL
                pieces, characters = [], 0
            else:
                self.note(place.table, row, place.path, position, characters if column else 0, node)
            pieces.append(node.tail or "")
            characters += len(pieces[-1])
        if column:
            holder[column] = "".join(pieces)

    def fill_child(self, place: TablePlacement, row: Row, child: etree._Element, position: int) -> Row:
        name = qualified_name(child)
        if name in place.inlined:
            self.fill(place.inlined[name], row, child)
        else:
            row = self.new_child(row, place.collections[name], position)
            self.fill(self.mapping.rows[name], row, child)
        return row

    def fill_attributes(self, place: TablePlacement, row: Row, element: etree._Element) -> None:
        values = _attributes(element)
        for name, column in place.attributes.items():
            prefix = declared_prefix(name)
            row[column] = values.get(name) if prefix is None else element.nsmap.get(prefix or None)
        if place.element.id_attribute in values:
            self.ids[values[place.element.id_attribute]] = (place.element.name, row[CODE])
        for name, reference in place.references.items():
            for position, value in enumerate(values[name].split(" ") if name in values else [], 1):
                referring = row if reference.rows is None else self.new_child(row, reference.rows, position)
                self.references.append((referring, reference, value))

    def note(self, table: sa.Table, row: Row, place: str, children: int, characters: int, node: etree._Element) -> None:
        notes = self.rows[catalog.notes]
        markup = etree.tostring(node, encoding="unicode", with_tail=False)
        values = (table.name, row[CODE], len(notes), self.document_id, place, children, characters, markup)
        notes.append(dict(zip(catalog.notes.c.keys(), values, strict=True)))


def _attributes(element: etree._Element) -> dict[str, str]:
    """Values by the names that a DTD knows. lxml shows an attribute's prefix only to XPath."""
    return {
        str(element.xpath("name(@*[$number])", number=number)) if name.startswith("{") else name: value
        for number, (name, value) in enumerate(element.items(), 1)
    }
