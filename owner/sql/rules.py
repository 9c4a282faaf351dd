"""Rules in SQL: the paper's table I, which an administrator writes, and table II, in which every rule is local."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa
from lxml import etree

from ...common import limits
from ...common.errors import InputError
from ...common.xml.escape import attributes, is_xml_text
from ...common.xml.reading import Source, read_bytes
from ...common.xpath.syntax import (
    ANY_DEPTH,
    ANY_NODE,
    SELF,
    Call,
    Expression,
    Filter,
    Literal,
    NameTest,
    Operation,
    Origin,
    Path,
    Step,
    unparse,
)
from ..policy.paths import compile_path, mentions_user, path_branches
from . import catalog

__all__ = ["create_rule_tables", "expand_rules", "read_rules"]

_PRIVILEGES = {"R": "read", "W": "write", "U": "update"}
_ROLE = re.compile(r"(?P<privilege>[RWU])\s*(?P<sign>[+-])")
_BLANK = (None, "", ".")  # the paper prints a dot in an empty cell
_ANY_CHILD = Step("child", NameTest(None, None))

_metadata = sa.MetaData()


def _table(name: str, *more: sa.Column[Any]) -> sa.Table:
    return sa.Table(
        name,
        _metadata,
        sa.Column("rule_id", sa.Integer, primary_key=True),
        *(sa.Column(column, sa.Text, nullable=False) for column in ("subj", "role", "type", "path")),
        sa.Column("att", sa.Text),
        sa.Column("value", sa.Text),
        *more,
        sa.Column("negated", sa.Boolean),
        sa.Column("target", sa.Text),
    )


_TABLE_I = _table(catalog.RULES, sa.Column("level", sa.Integer))
_TABLE_II = _table(catalog.LOCAL_RULES, sa.Column("from_rule", sa.Integer))


@dataclass(frozen=True)
class _RuleRow:
    cells: dict[str, Any]
    privilege: str
    sign: str
    branches: list[Expression]  # of its path, each with the rule's condition
    levels: int | None  # None reaches the whole subtree


def create_rule_tables(database: str) -> None:
    """Make whichever of the two tables is not there yet."""
    with catalog.transaction(database, write=True) as connection:
        _metadata.create_all(connection)


def read_rules(database: str, *, local: bool = False) -> Source:
    """Table I, or table II if `local`, as a policy base."""
    table = _TABLE_II if local else _TABLE_I
    with catalog.transaction(database, write=False) as connection:
        rules = _read(connection, table)
    specs = "".join(f"  <policy_spec{attributes(_specification(rule))}/>\n" for rule in rules)
    return read_bytes(f"<policy_base>\n{specs}</policy_base>".encode(), table.name)


def expand_rules(database: str, documents: Iterable[etree._ElementTree] = ()) -> int:
    """Write table II afresh from table I, and return how many rules it has.

    Each name that `documents` have beneath a recursive rule gets a rule, and one more rule covers all other
    names. So the two tables mean the same for every document, and not only for these.
    """
    with catalog.transaction(database, write=False) as connection:
        rules = _read(connection, _TABLE_I)
    # Outside any transaction, since `documents` may be read from this same database.
    reaches: list[dict[Path, set[str]]] = []
    for rule in rules:
        with _blaming(_TABLE_I, rule.cells):
            reaches.append({path: set() for path in _paths_beneath(rule)})
    for tree in documents:
        for reach in reaches:
            for path, names in reach.items():
                names.update(_names_at(path, tree))

    rows = [row for rule, reach in zip(rules, reaches, strict=True) for row in _local_rows(rule, reach)]
    with catalog.transaction(database, write=True) as connection:
        _metadata.create_all(connection)
        connection.execute(_TABLE_II.delete())
        connection.execute(_TABLE_II.insert(), [row | {"rule_id": number} for number, row in enumerate(rows, 1)])
        if connection.dialect.name != "sqlite":
            sequence = sa.func.pg_get_serial_sequence(_TABLE_II.name, "rule_id")
            connection.execute(sa.select(sa.func.setval(sequence, len(rows))))
    return len(rows)


@contextmanager
def _blaming(table: sa.Table, cells: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"table {table.name}, rule {cells['rule_id']}: {error}") from None


def _read(connection: sa.Connection, table: sa.Table) -> list[_RuleRow]:
    if not catalog.has_table(connection, table):
        raise InputError(f"the database has no table {table.name}; `owner sql rules init` makes it")
    # SQLite lets a Boolean column hold the text 'false', which would be converted to true.
    columns = [sa.type_coerce(column, sa.types.NullType()).label(column.name) for column in table.c]
    rules = []
    for row in connection.execute(sa.select(*columns).order_by(table.c.rule_id)).mappings():
        cells = dict(row)
        with _blaming(table, cells):
            rules.append(_rule(cells))
    if not rules:
        raise InputError(f"the table {table.name} holds no rules")
    return rules


def _rule(cells: dict[str, Any]) -> _RuleRow:
    for column in ("subj", "role", "type", "path", "att", "value", "target"):
        if cells[column] is not None and not (isinstance(cells[column], str) and is_xml_text(cells[column])):
            raise InputError(f"{column} holds a control character or binary data")
    if not cells["subj"].strip():
        raise InputError("subj is empty")
    role = _ROLE.fullmatch(cells["role"].strip().upper().replace("\N{MINUS SIGN}", "-"))
    if role is None:
        raise InputError(f"role is {cells['role']!r}; it must be R, W or U, and then + or -")

    compile_path(cells["path"], ())
    branches = [_from_document(branch) for branch in path_branches(cells["path"])]
    if condition := _condition(cells):
        branches = [_with_predicate(branch, condition) for branch in branches]
    return _RuleRow(cells, _PRIVILEGES[role["privilege"]], role["sign"], branches, _levels(cells))


def _levels(cells: dict[str, Any]) -> int | None:
    kind, level = cells["type"].strip().upper(), None if cells.get("level") in _BLANK else cells["level"]
    if kind not in ("L", "R"):
        raise InputError(f"type is {cells['type']!r}; it must be L (local) or R (recursive)")
    if level is not None and not (isinstance(level, int) and 1 <= level <= limits.DOCUMENT_DEPTH):
        raise InputError(f"level is {level!r}; it must be empty, or from 1 to {limits.DOCUMENT_DEPTH}")
    if kind == "L" and level not in (None, 1):
        raise InputError(f"a local rule cannot reach {level} levels; give it the type R")
    return 1 if kind == "L" else level


def _condition(cells: dict[str, Any]) -> Expression | None:
    """The test that `att` and `value` make. It is built as a tree, so no value can become XPath."""
    name, value, negated = (cells["att"] or "").strip(), cells["value"], cells["negated"]
    if negated not in (None, False, True):
        raise InputError(f"negated is {negated!r}; it must be true, false or empty")
    if name in _BLANK:
        if value not in _BLANK or negated:
            raise InputError("value and negated need att, the attribute or child element to test")
        return None
    if negated is None and value and value.lower().startswith("not "):
        raise InputError(
            f"the value {value!r} is ambiguous: for any value but {value[4:]!r}, write that and set negated "
            "to true; for these very words, set negated to false"
        )
    local = name.removeprefix("@")
    try:
        etree.QName(None, local.replace("{", " "))
    except ValueError:
        raise InputError(f"att is {name!r}; it must be the name of an attribute or a child element") from None

    axes = ("attribute",) if name.startswith("@") else ("attribute", "child")
    tests: list[Expression] = [Path(Origin.CONTEXT, (Step(axis, NameTest(None, local)),)) for axis in axes]
    if value is not None:
        tests = [Operation("=", (test, Literal(value))) for test in tests]
    return Call("not", (_any_of(tests),)) if negated else _any_of(tests)


def _any_of(tests: list[Expression]) -> Expression:
    return tests[0] if len(tests) == 1 else Operation("or", tuple(tests))


def _from_document(branch: Expression) -> Expression:
    return (
        replace(branch, start=Origin.DOCUMENT)
        if isinstance(branch, Path) and branch.start is Origin.CONTEXT
        else branch
    )


def _with_predicate(branch: Expression, predicate: Expression) -> Expression:
    if not (isinstance(branch, Path) and branch.steps):
        return Filter(branch, (predicate,))
    *steps, last = branch.steps
    if mentions_user(unparse(Path(Origin.CONTEXT, (last,)))):  # whose test must stay the step's last
        return _extended(branch, replace(SELF, predicates=(predicate,)))
    return replace(branch, steps=(*steps, replace(last, predicates=(*last.predicates, predicate))))


def _extended(branch: Expression, *steps: Step) -> Path:
    return replace(branch, steps=branch.steps + steps) if isinstance(branch, Path) else Path(branch, steps)


def _specification(rule: _RuleRow) -> dict[str, str]:
    target = (rule.cells["target"] or "").strip()
    return {
        "Id": str(rule.cells["rule_id"]),
        "subject": rule.cells["subj"],
        **({"target": target} if target else {}),
        "priv": rule.privilege,
        "sign": rule.sign,
        "prop": {None: "cascade", 1: "local"}.get(rule.levels, str(rule.levels)),
        "path": unparse(rule.branches[0] if len(rule.branches) == 1 else Operation("|", tuple(rule.branches))),
    }


def _paths_beneath(rule: _RuleRow) -> Iterator[Path]:
    """Paths to the elements that the rule reaches without selecting them. Each ends in `*`."""
    for branch in rule.branches:
        if rule.levels is None:
            yield _extended(branch, ANY_DEPTH, _ANY_CHILD)
        elif rule.levels > 1:
            first_level = _first_level(branch)
            yield from (_extended(first_level, *[_ANY_CHILD] * depth) for depth in range(1, rule.levels))


def _first_level(branch: Expression) -> Expression:
    """Levels count elements, so beneath the document node the root element is the first."""
    match branch:
        case Path(Origin.DOCUMENT, ()):
            return _extended(branch, _ANY_CHILD)
        case Path(_, (*_, last)) if last.test != ANY_NODE or last.axis in ("child", "descendant", "attribute"):
            return branch
        case Filter(source, _) if source != Path(Origin.DOCUMENT):
            _first_level(source)
            return branch
    raise InputError("to be expanded, a rule with a level must have the path / or one that ends in a name or *")


def _names_at(path: Path, tree: etree._ElementTree) -> set[str]:
    (query,) = compile_path(unparse(path), ())
    found = query.evaluate(tree)
    assert isinstance(found, list)
    # The tables declare no prefixes, so names in a namespace are left to the rule for all other names.
    return {element.tag for element in found if not element.tag.startswith("{")}


def _local_rows(rule: _RuleRow, reach: dict[Path, set[str]]) -> Iterator[dict[str, Any]]:
    own = {column.name: rule.cells.get(column.name) for column in _TABLE_II.c}
    own |= {"type": "L", "from_rule": rule.cells["rule_id"], "negated": own["negated"] and bool(own["negated"])}
    yield own
    for path, names in reach.items():
        tests = [NameTest(None, name) for name in sorted(names)]
        last_steps = [Step("child", test) for test in tests]
        named: list[Expression] = [Path(Origin.CONTEXT, (Step("self", test),)) for test in tests]
        last_steps.append(replace(_ANY_CHILD, predicates=(Call("not", (_any_of(named),)),) if named else ()))
        for step in last_steps:
            # The condition is about the element that the rule selected, so it has moved into the path.
            text = unparse(replace(path, steps=(*path.steps[:-1], step)))
            yield own | {"path": text, "att": None, "value": None, "negated": None}
