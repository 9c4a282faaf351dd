"""The tables that say what a database holds: its mappings and its documents."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.store.engine import database_errors, open_engine
from .dewey import child_orders, dewey_paths
from .mapping import Mapping, Targets, build_mapping
from .names import SqlNames
from .xschema import XSchema, parse_xschema

FORMAT = 1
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


def mapping_id(xschema: XSchema, tops: list[str]) -> str:
    """Documents share tables when they have the same declarations."""
    return hashlib.sha256(json.dumps([xschema.dtd, tops]).encode()).hexdigest()[:16]


def new_mapping(xschema: XSchema, tops: list[str], targets: Targets, other_tables: list[str]) -> Mapping:
    return build_mapping(xschema, tops, targets, SqlNames({}, [*other_tables, *metadata.tables, RULES, LOCAL_RULES]))


def stored_mapping(connection: sa.Connection, key: str) -> Mapping | None:
    definition = connection.scalar(sa.select(mappings.c.definition).where(mappings.c.id == key))
    if definition is None:
        return None
    try:
        stored = json.loads(definition)
        return build_mapping(parse_xschema(stored["dtd"]), stored["tops"], stored["targets"], SqlNames(stored["names"]))
    except (ValueError, LookupError, TypeError):
        raise InputError(f"the mapping {key} in {mappings.name} is damaged") from None


def _mapping_rows(mapping: Mapping, tops: list[str]) -> dict[sa.Table, list[dict[str, Any]]]:
    """What the catalogue's tables hold for a mapping."""
    key = mapping_id(mapping.xschema, tops)
    values: dict[sa.Table, list[Any]] = {
        mappings: [(FORMAT, _definition(mapping, tops))],
        paths: dewey_paths(mapping.xschema, tops),
        orders: child_orders(mapping.xschema, tops),
    }
    return {
        table: [dict(zip(table.c.keys(), (key, *row), strict=True)) for row in rows]
        for table, rows in values.items()
        if rows
    }


def script(mapping: Mapping, tops: list[str], dialect: str) -> str:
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
        *texts(table.insert().values(rows) for table, rows in _mapping_rows(mapping, tops).items()),
    ]
    return "\n".join(parts)


def ensure_tables(connection: sa.Connection, xschema: XSchema, tops: list[str], targets: Targets) -> Mapping:
    """The database's mapping for this XSchema: found or made, and widened to refer to all these targets."""
    metadata.create_all(connection)
    key = mapping_id(xschema, tops)
    old = stored_mapping(connection, key)
    if old is None:
        inspector = sa.inspect(connection)
        mapping = new_mapping(xschema, tops, targets, inspector.get_table_names() + inspector.get_view_names())
        mapping.metadata.create_all(connection, checkfirst=False)
        for table, rows in _mapping_rows(mapping, tops).items():
            connection.execute(table.insert(), rows)
        return mapping

    wider = {name: list(dict.fromkeys([*known, *targets.get(name, [])])) for name, known in old.targets.items()}
    if wider == old.targets:
        return old
    mapping = build_mapping(xschema, tops, wider, old.names)
    for table in mapping.metadata.tables.values():
        for column in table.c:
            if column.name not in old.metadata.tables[table.name].c:
                _add_foreign_key(connection, column)
    connection.execute(mappings.update().where(mappings.c.id == key).values(definition=_definition(mapping, tops)))
    return mapping


def _definition(mapping: Mapping, tops: list[str]) -> str:
    stored = {"dtd": mapping.xschema.dtd, "tops": tops, "targets": mapping.targets, "names": mapping.names.given}
    return json.dumps(stored)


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
