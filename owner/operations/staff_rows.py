"""What the rows of a staff list say: a name, a key's file, roles, and an attribute for each other column."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ...common.errors import InputError
from ...common.protocol.names import check_name
from ...common.spreadsheets.reading import read_table
from ...common.xml.files import file_bytes, unpacked
from ..policy.likeness import are_near
from ..policy.model import PolicyBase, Subscriber
from ..policy.variables import attributes_credential

NAME, KEY, ROLES = "name", "key", "roles"

_BETWEEN_ROLES = re.compile(r"[;,|\r\n]")
_BETWEEN_VALUES = re.compile(r"[;\r\n]")
_NOT_IN_A_NAME = re.compile(r"[^\w.\u0300-\u1fff-]+")


@dataclass(frozen=True)
class StaffRow:
    where: str  # the file and the row, for messages
    subscriber: Subscriber
    key: str


def read_rows(source: Path | bytes, base: PolicyBase, encoding: str | None, needs_keys: bool) -> list[StaffRow]:
    name = "the staff list" if isinstance(source, bytes) else str(source)
    table = read_table(
        unpacked(source if isinstance(source, bytes) else file_bytes(source), name), name, NAME, encoding
    )
    with blaming(name):
        columns = [_column(heading, base) for heading in table.headings]
        _check_columns(columns, needs_keys)
    known = {rule.subject for rule in base.rules} | base.role_names
    rows: dict[str, StaffRow] = {}
    for number, cells in table.rows.items():
        where = f"{name}, row {number}"
        if [cell.casefold() for cell in cells] == [heading.casefold() for heading in table.headings]:
            continue  # two lists have been joined
        with blaming(where):
            row = _row(where, list(zip(columns, cells, strict=True)), known)
            if (first := rows.setdefault(row.subscriber.name, row)) is not row:
                raise InputError(f"{row.subscriber.name!r} is already in row {first.where.rpartition(' ')[2]}")
    return list(rows.values())


@contextmanager
def blaming(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _column(heading: str, base: PolicyBase) -> str:
    """`name`, `key`, `roles`, or an attribute's name. A heading `Org` is the variable `org` if there is one."""
    if (folded := heading.casefold()) in (NAME, KEY, ROLES, "role", ""):
        return ROLES if folded == "role" else folded
    attribute = _NOT_IN_A_NAME.sub("-", heading).strip("-") or heading
    declared = [variable.name for variable in base.variables]
    if attribute not in declared:
        attribute = next((name for name in declared if are_near(name.replace("_", "-"), attribute)), attribute)
    attribute = f"_{attribute}" if attribute[0].isdigit() else attribute
    attributes_credential({attribute: ""})
    return attribute


def _check_columns(columns: list[str], needs_keys: bool) -> None:
    for column in (NAME, KEY):
        if columns.count(column) > 1:
            raise InputError(f"two columns are headed {column!r}")
    if needs_keys and KEY not in columns:
        raise InputError(f"no column is headed {KEY!r}, to name each subject's public key file; `invite` needs none")
    if KEY in columns and not needs_keys:
        raise InputError(f"a column is headed {KEY!r}, but an invited subject brings its own; use `subscribe`")


def _row(where: str, cells: list[tuple[str, str]], known_roles: Collection[str | None]) -> StaffRow:
    single = dict(cells)
    if not single[NAME]:
        raise InputError("the name is missing")
    roles = [role for column, cell in cells if column == ROLES for role in _roles(cell, known_roles)]
    attributes: dict[str, list[str]] = {}
    for column, cell in cells:
        if cell and column not in (NAME, KEY, ROLES):
            attributes.setdefault(column, []).extend(filter(None, map(str.strip, _BETWEEN_VALUES.split(cell))))
    credentials = (attributes_credential(attributes),) if attributes else ()
    name = check_name(single[NAME], "a subject's name")
    return StaffRow(where, Subscriber(name, tuple(dict.fromkeys(roles)), credentials), single.get(KEY, ""))


def _roles(cell: str, known: Collection[str | None]) -> Iterator[str]:
    """A space separates roles too, except within one that the policy names."""
    for part in map(str.strip, _BETWEEN_ROLES.split(cell)):
        is_one = " " in part and any(name and are_near(name, part) for name in known)
        yield from [part] if is_one else part.split()
