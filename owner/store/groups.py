"""Reads the names in a table a group at a time, and of each group only as many as are asked for."""

from collections.abc import Collection, Iterator
from itertools import count
from typing import Any

import sqlalchemy as sa

from ...common.store.database import IDS_PER_STATEMENT

_FIRST_READ = 32
_MOST_LOOKUPS = 50  # after which it is cheaper to read every name


class Groups:
    """The rows that meet `conditions`, grouped by `key`. It needs an index on the key and then the name.

    Names come in the order of their code points, and that must be the index's order.
    """

    def __init__(
        self, db: sa.Connection, key: sa.ColumnElement[Any], name: sa.Column[str], *conditions: sa.ColumnElement[bool]
    ) -> None:
        self._db, self._key, self._name = db, key, name
        self._ordered_name = name if db.dialect.name == "sqlite" else name.collate("C")
        self._rows = sa.select(key, name).where(*conditions)
        self._in_order = self._rows.order_by(key, self._ordered_name)
        self._names: dict[Any, list[str]] = {}
        self._unfinished: set[Any] = set()  # the groups that may have more names than have been read
        self._key_of: dict[str, Any] = {}  # None for a name that has no row
        self._lookups, self._is_whole = 0, False

        first = self._in_order.limit(_FIRST_READ)
        following, rows = first.where(key > sa.bindparam("last")), db.execute(first).all()
        while True:
            for group, each in rows:
                self._names.setdefault(group, []).append(each)
            if len(rows) < _FIRST_READ:
                break
            self._unfinished.add(last := rows[-1][0])
            rows = db.execute(following, {"last": last}).all()

    @property
    def firsts(self) -> dict[Any, str]:
        """The first name of each group, by its key."""
        return {key: names[0] for key, names in self._names.items()}

    def names(self, key: object) -> Iterator[str]:
        for place in count():
            if place == len(self._names[key]) and not self._read_more(key):
                return
            yield self._names[key][place]

    def keys_of(self, names: Collection[str]) -> dict[str, Any]:
        """For those of the names that have a row."""
        if not self._is_whole and (unknown := [name for name in names if name not in self._key_of]):
            self._lookups += 1
            if self._lookups > _MOST_LOOKUPS or len(unknown) > IDS_PER_STATEMENT:
                self.read_all()
            else:
                found = self._db.execute(self._rows.where(self._name.in_(unknown)))
                self._key_of |= dict.fromkeys(unknown) | {name: key for key, name in found}
        return {name: key for name in names if (key := self._key_of.get(name)) is not None}

    def read_all(self) -> None:
        """After this, nothing here uses the store."""
        if not self._is_whole:
            self._names, self._unfinished, self._is_whole = {}, set(), True
            for key, name in self._db.execute(self._in_order).all():
                self._names.setdefault(key, []).append(name)
                self._key_of[name] = key

    def _read_more(self, key: object) -> bool:
        if key not in self._unfinished:
            return False
        names = self._names[key]
        wanted = max(8 * len(names), _FIRST_READ)
        rest = self._rows.where(self._key == key, self._ordered_name > names[-1]).order_by(self._ordered_name)
        more = [name for _, name in self._db.execute(rest.limit(wanted))]
        if len(more) < wanted:
            self._unfinished.remove(key)
        names += more
        return bool(more)
