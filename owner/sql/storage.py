"""Documents in a relational database: print a DTD's tables, load a document into them, and dump it again."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from lxml import etree

from ...common import limits
from ...common.errors import InputError
from ...common.xml.escape import is_xml_text
from ...common.xml.reading import Doctype, Source, read_bytes, read_dtd, read_file
from . import catalog
from .fetching import Row, among, fetch, has_rows, row_error, select_rows
from .mapping import CODE, Mapping, ParentKey, TablePlacement, Usage, fitting_layout, paper_layout
from .rebuilding import rebuild_document, rebuild_subtree
from .shredding import shred, usage_of
from .subtree import locate
from .validation import first_fault, qualified_name
from .xschema import XSchema, parse_xschema

__all__ = ["Loaded", "dump", "dump_subtree", "load", "schema"]

_ROWS_PER_INSERT = 10_000
_SCHEMA_INSTANCE = "{http://www.w3.org/2001/XMLSchema-instance}"


@dataclass(frozen=True)
class Loaded:
    rows: dict[str, int]  # how many each table was given
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _StoredDocument:
    mapping: Mapping
    root: TablePlacement
    root_code: int
    doctype: Doctype


def schema(dtd: Path, *, dialect: str = "sqlite", sample: Path | None = None) -> str:
    """The SQL that prepares a database for documents of this DTD, with a table for every element that can have one.

    A `sample` document shows what each IDREF refers to.
    """
    if sample is None:
        xschema, root, targets = _xschema(read_dtd(dtd), f"{dtd} declares no elements"), None, {}
    else:
        source, xschema = _read_valid(sample, dtd, external_entities=False)
        root, targets = qualified_name(source.tree.getroot()), usage_of(xschema, source.tree).targets
    layout = fitting_layout(paper_layout(xschema, root))
    return catalog.script(catalog.new_mapping(layout, Usage(frozenset(xschema.elements), targets), []), dialect)


def load(
    database: str, path: Path, document_id: str, *, dtd: Path | None = None, external_entities: bool = False
) -> Loaded:
    """Store a valid document in place of any that has this id, making its tables if need be. All or nothing."""
    _check_id(document_id)
    source, xschema = _read_valid(path, dtd, external_entities)
    root = qualified_name(source.tree.getroot())
    usage = usage_of(xschema, source.tree)

    with catalog.transaction(database, write=True) as connection:
        mapping = catalog.ensure_tables(connection, paper_layout(xschema, root), usage)
        if old := _stored(connection, document_id, at_hand=mapping):
            _delete(connection, old, document_id)
        rows = shred(mapping, source.tree, document_id, partial(_next_code, connection))
        connection.execute(
            catalog.documents.insert().values(
                id=document_id,
                mapping=catalog.mapping_id(mapping.layout),
                root=root,
                root_code=rows[mapping.rows[root].table][0][CODE],
                doctype=source.doctype.name,
                system_id=source.doctype.system_id,
            )
        )
        for table, table_rows in rows.items():
            _insert(connection, table, table_rows)
    counts = {table.name: len(rows[table]) for table in mapping.metadata.tables.values() if table in rows}
    return Loaded(counts, source.warnings)


def dump(database: str, document_id: str) -> Source:
    """The document as its tables hold it now. Rows that no longer make a valid document are refused."""
    with catalog.transaction(database, write=False) as connection:
        stored = _required(connection, document_id)
        row = _root_row(connection, stored)
        if row is None:
            raise InputError(f"{document_id}: its root's row has been deleted from {stored.root.table.name}")
        rebuilt = rebuild_document(connection, stored.mapping, stored.root, row)
    tree = read_bytes(rebuilt.xml, f"{document_id}, as its tables hold it").tree
    if fault := first_fault(stored.mapping.layout.xschema, tree):
        origins = zip(tree.iter(etree.Element), rebuilt.origins, strict=False)
        origin = next((origin for element, origin in origins if element is fault.element), rebuilt.origins[0])
        raise row_error(origin.table, origin.row, f"{document_id} is no longer valid against its DTD: {fault.cause}")
    return Source(tree, stored.doctype)


def dump_subtree(database: str, document_id: str, path: str) -> etree._ElementTree:
    """One element, named as in `/conf/paper[@id='p1']/author/person[2]`. The rest of the document is not read."""
    with catalog.transaction(database, write=False) as connection:
        stored = _required(connection, document_id)
        found = locate(connection, stored.mapping, stored.root, stored.root_code, path)
        rebuilt = None
        if found is not None:
            rebuilt = rebuild_subtree(connection, stored.mapping, found.place, found.row, found.namespaces)
    if rebuilt is None:
        raise InputError(f"{document_id} has no element at {path}")
    return read_bytes(rebuilt.xml, f"{document_id}, as its tables hold it").tree


def _xschema(declarations: str, if_empty: str) -> XSchema:
    xschema = parse_xschema(declarations)
    if not xschema.elements:
        raise InputError(if_empty)
    return xschema


def _read_valid(path: Path, dtd: Path | None, external_entities: bool) -> tuple[Source, XSchema]:
    source = read_file(path, dtd=dtd, external_entities=external_entities)
    gaps = "".join(f" ({warning})" for warning in source.warnings[:1] if not source.dtd_is_whole)
    names_xsd = any(name.startswith(_SCHEMA_INSTANCE) for name in source.tree.getroot().attrib)
    advice = "name one with --dtd" + names_xsd * ", converting its XML Schema (XSD) to a DTD if that is all it has"
    xschema = _xschema(source.declarations, f"{path}: no DTD declares its elements; {advice}{gaps}")
    if fault := first_fault(xschema, source.tree):
        raise InputError(f"{path}, line {fault.element.sourceline}: not valid against its DTD: {fault.cause}{gaps}")
    return source, xschema


def _check_id(document_id: str) -> None:
    if not 0 < len(document_id) <= limits.NAME_CHARACTERS or not is_xml_text(document_id):
        raise InputError(f"a document's id must be text of 1 to {limits.NAME_CHARACTERS} characters")


def _stored(connection: sa.Connection, document_id: str, at_hand: Mapping | None = None) -> _StoredDocument | None:
    documents = catalog.documents
    if not catalog.has_table(connection, documents):
        return None
    entry = connection.execute(documents.select().where(documents.c.id == document_id)).first()
    if entry is None:
        return None
    is_at_hand = at_hand is not None and catalog.mapping_id(at_hand.layout) == entry.mapping
    mapping = at_hand if is_at_hand else catalog.stored_mapping(connection, entry.mapping)
    if mapping is None or entry.root not in mapping.rows:
        raise InputError(f"the entry for {document_id} in {documents.name} is damaged")
    return _StoredDocument(mapping, mapping.rows[entry.root], entry.root_code, Doctype(entry.doctype, entry.system_id))


def _required(connection: sa.Connection, document_id: str) -> _StoredDocument:
    _check_id(document_id)
    stored = _stored(connection, document_id)
    if stored is None:
        raise InputError(f"the database holds no document {document_id!r}; `owner sql load` puts one there")
    return stored


def _root_row(connection: sa.Connection, stored: _StoredDocument) -> Row | None:
    table = stored.root.table
    return next(iter(select_rows(connection, table.select().where(table.c[CODE] == stored.root_code))), None)


def _delete(connection: sa.Connection, stored: _StoredDocument, document_id: str) -> None:
    row = _root_row(connection, stored)
    batches = [] if row is None else fetch(connection, stored.mapping, stored.root, row).batches
    # Children first: SQLite limits how deep a cascade may go.
    for batch in reversed(batches):
        for some in among(batch.place.table.c[CODE], batch.codes):
            connection.execute(batch.place.table.delete().where(some))
    if connection.dialect.name == "sqlite" or stored.mapping.layout.compact:
        _delete_orphans(connection, stored.mapping)
    connection.execute(catalog.documents.delete().where(catalog.documents.c.id == document_id))


def _delete_orphans(connection: sa.Connection, mapping: Mapping) -> None:
    """Delete the rows whose parents are gone.

    No foreign key removes them if they have a shared key, or if SQLite's are off, as they are when its tools start.
    """
    tables = [table for table in mapping.metadata.tables.values() if has_rows(connection, table)]
    if connection.dialect.name == "sqlite":
        for key in (key for table in tables for key in table.foreign_keys if key.ondelete == "CASCADE"):
            _delete_orphans_by(connection, ParentKey(key.parent, key.column.table))

    keys = [key for row in mapping.rows.values() for place in row.walk() for key in place.collections.values()]
    label_columns = {key.table: key.label_column for key in keys if key.label_column is not None}
    labels = {
        table: set(connection.scalars(sa.select(label_columns[table]).distinct()))
        for table in tables
        if table in label_columns
    }
    in_use = [key for key in keys if key.label in labels.get(key.table, ())]
    while sum(_delete_orphans_by(connection, key) for key in in_use):
        pass  # the rows just deleted may have left orphans of their own


def _delete_orphans_by(connection: sa.Connection, key: ParentKey) -> int:
    parents = key.parent_table.alias()
    has_parent = sa.exists().where(parents.c[CODE] == key.column).correlate(key.table)
    orphans = key.table.delete().where(key.in_this_place(), key.column.is_not(None), ~has_parent)
    return connection.execute(orphans).rowcount


def _next_code(connection: sa.Connection, table: sa.Table) -> int:
    """A code above all that were ever used. Nobody else may insert until this transaction ends."""
    if connection.dialect.name == "sqlite":
        used = connection.scalar(sa.text("SELECT seq FROM sqlite_sequence WHERE name = :name"), {"name": table.name})
    else:
        connection.exec_driver_sql(f"LOCK TABLE {_quoted(connection, table)} IN SHARE ROW EXCLUSIVE MODE")
        used = connection.scalar(sa.select(sa.func.pg_sequence_last_value(_sequence(connection, table))))
    highest = connection.scalar(sa.select(sa.func.max(table.c[CODE])))
    return 1 + int(max(used or 0, highest or 0))


def _insert(connection: sa.Connection, table: sa.Table, rows: list[Row]) -> None:
    for start in range(0, len(rows), _ROWS_PER_INSERT):
        some = rows[start : start + _ROWS_PER_INSERT]
        blank = dict.fromkeys(name for row in some for name in row)
        connection.execute(table.insert(), [blank | row for row in some])
    if connection.dialect.name != "sqlite" and table is not catalog.notes:
        connection.execute(sa.select(sa.func.setval(_sequence(connection, table), rows[-1][CODE])))


def _sequence(connection: sa.Connection, table: sa.Table) -> sa.ColumnElement[Any]:
    return sa.func.pg_get_serial_sequence(_quoted(connection, table), CODE)


def _quoted(connection: sa.Connection, table: sa.Table) -> str:
    return connection.dialect.identifier_preparer.format_table(table)
