"""SQL names for XML names: legal on both databases without quotes, distinct, and fixed once given."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain, count

from sqlalchemy.dialects.postgresql.base import RESERVED_WORDS
from sqlalchemy.dialects.sqlite.base import SQLiteIdentifierPreparer

TABLES = ""  # the scope of tables' names; a column's scope is its table's name

_NAME_BYTES = 58  # PostgreSQL's 63, less room for a number
_SYSTEM_COLUMNS = {"xmin", "xmax", "cmin", "cmax", "ctid", "tableoid", "oid", "rowid"}
_MORE_KEYWORDS = {"collation", "concurrently", "lateral", "nothing", "system_user", "tablesample"}
_RESERVED = {*RESERVED_WORDS, *SQLiteIdentifierPreparer.reserved_words, *_SYSTEM_COLUMNS, *_MORE_KEYWORDS}


class SqlNames:
    """Gives each purpose a name within a scope, and remembers it in `given`."""

    def __init__(self, given: Mapping[str, Mapping[str, str]], other_tables: Iterable[str] = ()) -> None:
        self.given = defaultdict(dict, {scope: dict(names) for scope, names in given.items()})
        self._taken = defaultdict(set, {scope: set(names.values()) for scope, names in given.items()})
        self._taken[TABLES].update(name.lower() for name in other_tables)

    def give(self, scope: str, purpose: str, *wishes: str) -> str:
        """The name that `purpose` already has, or the first free wish, or the last wish with a number."""
        if purpose not in self.given[scope]:
            names = [_identifier(wish) for wish in wishes]
            numbered = (f"{names[-1].rstrip('_')}_{number}" for number in count(2))
            name = next(name for name in chain(names, numbered) if name not in self._taken[scope])
            self.given[scope][purpose] = name
            self._taken[scope].add(name)
        return self.given[scope][purpose]

    def is_free(self, scope: str, wish: str) -> bool:
        return _identifier(wish) not in self._taken[scope]


def _identifier(wish: str) -> str:
    name = re.sub(r"\W", "_", wish.lower())
    if name.startswith(("pg_", "sqlite_")):
        name = "x_" + name
    name = name.encode()[:_NAME_BYTES].decode(errors="ignore")
    # PostgreSQL gives these two endings to the index and the sequence that it makes for a table.
    return name + "_" if name in _RESERVED or name.endswith(("_pkey", "_seq")) else name
