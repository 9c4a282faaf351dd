"""Reads subjects by cohorts (`policy/roll.py`), at a cost that follows the number of cohorts and not of subjects."""

from collections.abc import Collection
from functools import cached_property

import sqlalchemy as sa

from ...common.store.database import Row, rows_where
from ..policy.model import ANONYMOUS, PolicyBase, Subscriber
from ..policy.roll import Cohort, Names, Roll
from .groups import Groups
from .schema import published_subjects, subjects
from .tracking import cohort_key


def subscriber_in(row: Row) -> Subscriber:
    return Subscriber(row.name, tuple(row.roles), tuple(each.encode() for each in row.credentials))


class Cohorts:
    """Of `subjects` or of `published_subjects`. It is good until the table changes or the transaction ends."""

    def __init__(self, db: sa.Connection, table: sa.Table) -> None:
        self._db, self._table = db, table
        self._current = [~subjects.c.revoked] if table is subjects else []
        self._groups = Groups(db, sa.literal_column(f"({cohort_key(db)})"), table.c.name, *self._current)

    @cached_property
    def firsts(self) -> list[Row]:
        """The first subject of each, in order of name, with its roles, credentials and rules."""
        return sorted(self._rows(self._groups.firsts.values()), key=lambda row: row.name)

    def names_with(self, first: str) -> Names:
        """Those of the cohort that this subject is the first of."""
        return Names(self._groups.names(self._key_by_first[first]))

    def roll(self, base: PolicyBase, without: Collection[str] = ()) -> Roll:
        """The subscribers. Their stored rules must be those that they hold under a policy with this one's rules."""
        left_out = {ANONYMOUS.name, *without}
        named = self._groups.keys_of({name for each in base.expectations for name in each.names} - left_out)
        singles = Roll.of(map(subscriber_in, self._rows(named)))
        left_out |= named.keys()
        by_key = {}
        for row in self.firsts:
            names = Names(name for name in self.names_with(row.name) if name not in left_out)
            if next(iter(names), None) is not None:
                by_key[self._key_by_first[row.name]] = Cohort(subscriber_in(row), names)

        def find(names: Collection[str]) -> dict[str, Cohort]:
            return {name: by_key[key] for name, key in self._groups.keys_of(names).items() if name not in left_out}

        whole = Roll(list(by_key.values()), find) + singles
        return Roll(sorted(whole.cohorts, key=lambda cohort: cohort.names[0]), whole.find)

    def read_all(self) -> None:
        """After this, no roll of these uses the store."""
        self._groups.read_all()

    @cached_property
    def _key_by_first(self) -> dict[str, object]:
        return {name: key for key, name in self._groups.firsts.items()}

    def _rows(self, names: Collection[str]) -> list[Row]:
        columns = self._table.c["name", "roles", "credentials", "rules"]
        return rows_where(self._db, self._table.c.name, names, *columns)


def published_roll(db: sa.Connection, base: PolicyBase, without: Collection[str] = ()) -> Roll:
    """The anonymous reader and the published subscribers, for a policy that has the published one's rules."""
    return Roll.of([ANONYMOUS]) + Cohorts(db, published_subjects).roll(base, without)
