"""Which names a new subject and its roles may have.

A rule's `subject` may be a user or a role, so no name may be both. Nor may two subjects' names look the same, or an
operator would revoke one and leave the other. Open invitations count too, so that a clash is the operator's to see,
and never an invited subject's.
"""

import json
import time
from collections.abc import Callable, Collection, Iterator, Sequence

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.protocol.names import check_name
from ..policy.likeness import appearance, spelt_apart
from ..policy.model import PolicyBase, Subscriber
from .schema import invitations, subjects
from .state import State

_AT_ONCE = 500  # values in one statement


class SubscriberError(InputError):
    """Says whose subscription is at fault, so that a staff list can name the row."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


def is_open() -> sa.ColumnElement[bool]:
    return invitations.c.used_by.is_(None) & (invitations.c.expires >= time.time())


def check_names(state: State, newcomers: Sequence[Subscriber]) -> None:
    """Each newcomer takes the place of any subject of its own name."""
    _for_each(newcomers, _check_spelling)
    names, roles = {each.name for each in newcomers}, {role for each in newcomers for role in each.roles}
    as_roles = roles | _roles_of_others(state.db, names)
    as_subjects = set(_current(state.db, "name", roles))
    by_appearance: dict[str, list[str]] = {}
    for name in _current(state.db, "appearance", set(map(appearance, names))):
        by_appearance.setdefault(appearance(name), []).append(name)

    def check(newcomer: Subscriber) -> None:
        name = newcomer.name
        check_not_role(name, state.numbered.base)
        if name in as_roles:
            raise InputError(f"{name!r} is the name of a role, and so cannot be a subject's")
        for role in as_subjects.intersection(newcomer.roles):
            raise InputError(f"{role!r} is the name of a subject, and so cannot be a role's")
        alike = by_appearance.setdefault(appearance(name), [name])
        if name not in alike:
            new, old = spelt_apart(name, alike[0])
            raise InputError(f"the name {new} looks the same as the subject {old}; use that spelling, or another name")

    _for_each(newcomers, check)


def check_not_role(name: str, base: PolicyBase) -> None:
    if name in base.role_names:
        raise InputError(f"{name!r} cannot be both a role in the policy and the name of a subject")


def _for_each(newcomers: Sequence[Subscriber], check: Callable[[Subscriber], None]) -> None:
    for newcomer in newcomers:
        try:
            check(newcomer)
        except InputError as error:
            raise SubscriberError(newcomer.name, str(error)) from None


def _check_spelling(newcomer: Subscriber) -> None:
    check_name(newcomer.name, "a subject's name")
    for role in newcomer.roles:
        check_name(role, "a role's name")


def _tables() -> list[tuple[sa.Table, sa.ColumnElement[bool]]]:
    """Each table of names, and which of its rows count."""
    return [(subjects, ~subjects.c.revoked), (invitations, is_open())]


def _current(db: sa.Connection, column: str, wanted: Collection[str]) -> Iterator[str]:
    """The names of the subjects and the invited who have one of these values in a column."""
    values = list(wanted)
    for table, counts in _tables():
        for start in range(0, len(values), _AT_ONCE):
            some = table.c[column].in_(values[start : start + _AT_ONCE])
            yield from db.scalars(sa.select(table.c.name).where(some, counts))


def _roles_of_others(db: sa.Connection, names: set[str]) -> set[str]:
    """Those of the names that someone else has as a role."""
    found: set[str] = set()
    for table, counts in _tables():
        roles = sa.cast(table.c.roles, sa.Text)
        for listed in db.scalars(sa.select(roles).distinct().where(counts)).all():
            clashing = names.intersection(json.loads(listed))
            if clashing and not names.issuperset(db.scalars(sa.select(table.c.name).where(counts, roles == listed))):
                found |= clashing
    return found
