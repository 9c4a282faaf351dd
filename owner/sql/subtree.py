"""Finds the row of the element that a simple path names, reading one row for each step."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.xpath.syntax import Expression, Literal, NameTest, Number, Operation, Origin, Path, Step, parse
from .fetching import Row, select_rows
from .mapping import CODE, POSITION, Mapping, TablePlacement
from .rebuilding import text_in
from .xschema import declared_prefix

_FORM = "a subtree is named by child steps from the root, each with at most one [2] or [@name='value']"


@dataclass(frozen=True)
class Located:
    place: TablePlacement
    row: Row
    namespaces: dict[str, str]  # the declarations in scope there


def locate(
    connection: sa.Connection, mapping: Mapping, root: TablePlacement, root_code: int, path: str
) -> Located | None:
    """Each step takes the first element that it matches."""
    parsed = parse(path)
    if not (isinstance(parsed, Path) and isinstance(parsed.start, Origin) and parsed.steps):
        raise InputError(_FORM)
    steps = [(_child_name(step), step.predicates) for step in parsed.steps]

    found: Located | None = None
    namespaces: dict[str, str] = {}
    for name, predicates in steps:
        if found is None and name == root.element.name:
            place, query = root, root.table.select().where(root.table.c[CODE] == root_code)
        elif found is not None and name in found.place.inlined:
            place = found.place.inlined[name]
            query = place.table.select().where(place.table.c[CODE] == found.row[CODE])
        elif found is not None and name in found.place.collections:
            place, key = mapping.rows[name], found.place.collections[name]
            order = (key.table.c[POSITION].nulls_last(), key.table.c[CODE])
            query = key.table.select().where(key.in_this_place(), key.column == found.row[CODE]).order_by(*order)
        else:
            return None
        rows = select_rows(connection, _narrowed(query, place, predicates).limit(1))
        if not rows:
            return None
        namespaces |= _declarations(place, rows[0])
        found = Located(place, rows[0], namespaces)
    return found


def _child_name(step: Step) -> str:
    match step:
        case Step("child", NameTest(prefix, str(local))):
            return f"{prefix}:{local}" if prefix else local
    raise InputError(_FORM)


def _narrowed(query: sa.Select[Any], place: TablePlacement, predicates: tuple[Expression, ...]) -> sa.Select[Any]:
    match predicates:
        case ():
            return query
        case (Number(text),) if text.isdigit() and len(text) < 10 and int(text) > 0:
            return query.offset(int(text) - 1)
        case (Operation("=", (Path(Origin.CONTEXT, (Step("attribute", NameTest() as test, ()),)), Literal(value))),):
            name = _child_name(Step("child", test))
            if name not in place.attributes:
                raise InputError(f"<{place.element.name}> has no attribute {name} that is kept as text")
            default = next(each.default for each in place.element.attributes if each.name == name)
            return query.where(sa.func.coalesce(place.table.c[place.attributes[name]], default) == value)
    raise InputError(_FORM)


def _declarations(place: TablePlacement, row: Row) -> dict[str, str]:
    declared = {}
    for attribute in place.element.attributes:
        if declared_prefix(attribute.name) is not None:
            value = text_in(place.table, row, place.attributes[attribute.name])
            declared[attribute.name] = attribute.default if value is None else value
    return {name: value for name, value in declared.items() if value is not None}
