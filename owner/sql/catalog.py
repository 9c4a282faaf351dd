"""The tables that say what a database holds: its mappings and its documents."""

import base64
import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.store.engine import database_errors, open_engine
from .dewey import child_orders, dewey_paths
from .mapping import Mapping, TableLayout, Usage, build_mapping, fitting_layout
from .names import SqlNames
from .xschema import XSchema, parse_xschema

# Each mapping is stored in the oldest format that can hold it, so that older versions read what they can.
_PAPER_FORMAT, _COMPACT_FORMAT = 1, 2
FORMAT = _COMPACT_FORMAT
RULES, LOCAL_RULES = "access_rules", "local_rules"

_WRITE_LOCK = 0x50505351  # any number that nothing else uses for an advisory lock

metadata = sa.MetaData()
mappings = sa.Table(
    "xml_mappings",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("format", sa.Integer, nullable=False),
    sa.Column("definition", sa.Text, nullable=False),
)
documents = sa.Table(
    "xml_documents",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("mapping", sa.ForeignKey(mappings.c.id), nullable=False),
    sa.Column("root", sa.Text, nullable=False),
    sa.Column("root_code", sa.Integer, nullable=False),
    sa.Column("doctype", sa.Text),
    sa.Column("system_id", sa.Text),
)
# Comments and processing instructions. Each follows so many child elements, and then so many characters.
notes = sa.Table(
    "xml_notes",
    metadata,
    sa.Column("table_name", sa.Text, primary_key=True),
    sa.Column("row_code", sa.Integer, primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("document", sa.ForeignKey(documents.c.id, ondelete="CASCADE"), nullable=False),
    sa.Column("place", sa.Text, nullable=False),
    sa.Column("children", sa.Integer, nullable=False),
    sa.Column("characters", sa.Integer, nullable=False),
    sa.Column("markup", sa.Text, nullable=False),
)
OUTSIDE_ROOT = ".."  # as a note's place
paths = sa.Table(
    "xml_paths",
    metadata,
    sa.Column("mapping", sa.ForeignKey(mappings.c.id), nullable=False),
    sa.Column("path_id", sa.Text, nullable=False),
    sa.Column("ele_name", sa.Text, nullable=False),
    sa.Column("parent_id", sa.Text),
)
orders = sa.Table(
    "xml_order",
    metadata,
    sa.Column("mapping", sa.ForeignKey(mappings.c.id), nullable=False),
    sa.Column("parent", sa.Text, nullable=False),
    sa.Column("sub_ele", sa.Text, nullable=False),
    sa.Column("position", sa.Integer, nullable=False),
)


@contextmanager
def transaction(url: str, *, write: bool) -> Iterator[sa.Connection]:
    """Readers see one state of the database throughout, and writers take turns."""
    engine = open_engine(url)
    is_sqlite = engine.name == "sqlite"
    if is_sqlite and not write and not Path(engine.url.database or "").is_file():
        raise InputError(f"{engine.url.database}: no such database")
    options: dict[str, Any] = {"exclusive": write} if is_sqlite or write else {"isolation_level": "REPEATABLE READ"}
    try:
        with database_errors(), engine.execution_options(**options).begin() as connection:
            if write and not is_sqlite:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_WRITE_LOCK)))
            _check_format(connection)
            yield connection
    finally:
        engine.dispose()


def has_table(connection: sa.Connection, table: sa.Table) -> bool:
    return sa.inspect(connection).has_table(table.name)


def _check_format(connection: sa.Connection) -> None:
    newest = connection.scalar(sa.select(sa.func.max(mappings.c.format))) if has_table(connection, mappings) else None
    if newest is not None and newest > FORMAT:
        raise InputError(f"these tables are in format {newest}, and this Proofpress knows {FORMAT}; upgrade Proofpress")


def mapping_id(layout: TableLayout) -> str:
    """Documents share tables when they have the same declarations."""
    inputs = [layout.xschema.dtd, layout.tops, *(["compact"] if layout.compact else [])]
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:16]


def new_mapping(layout: TableLayout, usage: Usage, other_tables: list[str], old: Mapping | None = None) -> Mapping:
    """A mapping that keeps the names in `old`, and takes none of `other_tables`."""
    names = SqlNames(old.names.given if old else {}, [*other_tables, *metadata.tables, RULES, LOCAL_RULES])
    return build_mapping(layout, usage, names)


def stored_mapping(connection: sa.Connection, key: str, xschema: XSchema | None = None) -> Mapping | None:
    """A caller that has the mapping's `xschema` saves the parsing of its DTD."""
    entry = connection.execute(mappings.select().where(mappings.c.id == key)).first()
    if entry is None:
        return None
    try:
        stored, compact = json.loads(entry.definition), entry.format == _COMPACT_FORMAT
        dtd = zlib.decompress(base64.b64decode(stored["packed_dtd"])).decode() if compact else stored["dtd"]
        layout = TableLayout(xschema or parse_xschema(dtd), stored["tops"], compact)
        usage = Usage(frozenset(stored["elements"] if compact else ()), stored["targets"])
        return build_mapping(layout, usage, SqlNames(stored["names"]))
    except (ValueError, LookupError, TypeError, zlib.error):
        raise InputError(f"the mapping {key} in {mappings.name} is damaged") from None


def _mapping_rows(mapping: Mapping) -> dict[sa.Table, list[dict[str, Any]]]:
    """What the catalogue's tables hold for a mapping."""
    layout = mapping.layout
    key = mapping_id(layout)
    values: dict[sa.Table, list[Any]] = {
        mappings: [(_COMPACT_FORMAT if layout.compact else _PAPER_FORMAT, _definition(mapping))]
    }
    if not layout.compact:  # these have a row for every pair of parent and child, and only people read them
        values |= {paths: dewey_paths(layout), orders: child_orders(layout)}
    return {
        table: [dict(zip(table.c.keys(), (key, *row), strict=True)) for row in rows]
        for table, rows in values.items()
        if rows
    }


def script(mapping: Mapping, dialect: str) -> str:
    """SQL that does to an empty database what `ensure_tables` would."""
    ddl: list[Any] = []
    recorder = sa.create_mock_engine(f"{dialect}://", lambda each, *_, **__: ddl.append(each), paramstyle="named")
    mapping.metadata.create_all(recorder, checkfirst=False)

    def texts(statements: Iterable[Any]) -> list[str]:
        options = {"dialect": recorder.dialect, "compile_kwargs": {"literal_binds": True}}
        return [str(statement.compile(**options)).strip() + ";\n" for statement in statements]

    def tables(statements: Iterable[Any]) -> list[str]:
        return [text.replace(" \n", "\n").replace("\t", "    ") for text in texts(statements)]

    parts = [
        *tables(each for each in ddl if isinstance(each, sa.schema.CreateTable)),
        "".join(sorted(texts(each for each in ddl if not isinstance(each, sa.schema.CreateTable)))),
        *tables(sa.schema.CreateTable(table, if_not_exists=True) for table in metadata.sorted_tables),
        *texts(table.insert().values(rows) for table, rows in _mapping_rows(mapping).items()),
    ]
    return "\n".join(parts)


def ensure_tables(connection: sa.Connection, paper: TableLayout, usage: Usage) -> Mapping:
    """The database's mapping for a DTD: found or made, and widened to hold all of `usage`.

    Tables in the paper's layout are used wherever they exist, however large they are.
    """
    metadata.create_all(connection)
    layout = fitting_layout(paper)
    for candidate in (paper, layout):
        if old := stored_mapping(connection, mapping_id(candidate), paper.xschema):
            return _widened(connection, old, old.usage.joined(usage))
    mapping = new_mapping(layout, usage, _table_names(connection))
    mapping.metadata.create_all(connection, checkfirst=False)
    for table, rows in _mapping_rows(mapping).items():
        connection.execute(table.insert(), rows)
    return mapping


def _widened(connection: sa.Connection, old: Mapping, usage: Usage) -> Mapping:
    if usage == old.usage:
        return old
    mapping = new_mapping(old.layout, usage, _table_names(connection), old)
    tables = mapping.metadata.tables
    added = [table for name, table in tables.items() if name not in old.metadata.tables]
    mapping.metadata.create_all(connection, added, checkfirst=False)
    for name, old_table in old.metadata.tables.items():
        for column in tables[name].c:
            if column.name not in old_table.c:
                _add_foreign_key(connection, column)
    entry = mappings.update().where(mappings.c.id == mapping_id(old.layout))
    connection.execute(entry.values(definition=_definition(mapping)))
    return mapping


def _table_names(connection: sa.Connection) -> list[str]:
    inspector = sa.inspect(connection)
    return inspector.get_table_names() + inspector.get_view_names()


def _definition(mapping: Mapping) -> str:
    layout, usage = mapping.layout, mapping.usage
    stored = {"tops": layout.tops, "targets": usage.targets, "names": mapping.names.given}
    if not layout.compact:
        return json.dumps({"dtd": layout.xschema.dtd, **stored})
    # With its parameter entities replaced, such a DTD repeats its lists of names hundreds of times.
    packed = base64.b64encode(zlib.compress(layout.xschema.dtd.encode())).decode()
    return json.dumps({"packed_dtd": packed, "elements": sorted(usage.elements), **stored})


def _add_foreign_key(connection: sa.Connection, column: sa.Column[Any]) -> None:
    (key,) = column.foreign_keys
    quote = connection.dialect.identifier_preparer.quote
    connection.exec_driver_sql(
        f"ALTER TABLE {quote(column.table.name)} ADD COLUMN {quote(column.name)} INTEGER "
        f"REFERENCES {quote(key.column.table.name)} ({key.column.name}) "
        f"ON DELETE {key.ondelete or 'NO ACTION'} DEFERRABLE INITIALLY DEFERRED"
    )
    for index in column.table.indexes:
        if column.name in index.columns:
            index.create(connection)
