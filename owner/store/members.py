"""The members of rule families under which the editions are signed.

Every member that a published subject holds is here, and every edition carries those that select something in it. Were
a member of a deny missing from an edition, its holder would see what it denies. So when a member comes or goes, each
edition that it may touch is marked `STALE`, and is signed again before the transaction's checkpoint.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

import sqlalchemy as sa

from ...common.store.database import rows_where
from ..policy.families import Members, strings_of
from ..policy.model import PolicyBase, Rule
from ..policy.near_misses import forms, is_at_risk
from ..policy.selection import Selections
from ..policy.variables import Values
from .mentions import CODE_BYTES, code_of, editions_with, split
from .schema import editions, published_members
from .state import State, values_from_json

STALE = -1  # in place of an edition's policy serial

_ANY = ""  # stands for every value, being none itself
_MOST_STRINGS = 10_000


def compared_codes(rules: Sequence[Rule], selections: Selections) -> bytes:
    """Short hashes of the strings that a document's rules compare with variables, `$USER` included. See `touched`."""
    codes: set[bytes] = set()
    for rule in (rule for rule in rules if rule.variables or rule.lists_users):
        strings = selections.compared(rule) if rule.variables else {name for name, _ in selections.by_user(rule)}
        codes |= _codes(rule.id, [_ANY] if strings is None or len(strings) > _MOST_STRINGS else strings)
        if rule.variables and is_at_risk(rule) and strings and len(strings) <= _MOST_STRINGS:
            codes |= _rough_codes(rule.id, strings)
    return b"".join(sorted(codes))


def with_codes(codes: bytes | None, more: bytes) -> bytes:
    """Both, in no order. It costs one search for each of `more`, and not a step for each of `codes`."""
    codes = codes or b""

    def is_there(code: bytes) -> bool:
        at = codes.find(code)
        while at > 0 and at % CODE_BYTES:
            at = codes.find(code, at + 1)
        return at >= 0

    return codes + b"".join(code for code in split(more) if not is_there(code))


class NearMembers:
    """Tells from an edition's codes which members' values it may nearly match, for the rules where that matters."""

    def __init__(self, base: PolicyBase, members: Members) -> None:
        self._by_code: dict[bytes, list[Values]] = {}
        for rule in (rule for rule in base.rules if rule.variables and is_at_risk(rule)):
            for values in members.of(rule):
                for code in _codes(rule.id, [_ANY]) | _rough_codes(rule.id, strings_of(values)):
                    self._by_code.setdefault(code, []).append(values)

    def __bool__(self) -> bool:
        return bool(self._by_code)

    def of(self, codes: bytes | None) -> list[list[Values]]:
        return [self._by_code[code] for code in split(codes) if code in self._by_code] if self._by_code else []


def numbers(db: sa.Connection) -> set[int]:
    return set(db.scalars(sa.select(published_members.c.number)))


def add(state: State, members: Mapping[int, Rule]) -> None:
    """Those that are there already change nothing."""
    known = numbers(state.db) if members else set()
    if new := {number: rule for number, rule in members.items() if number not in known}:
        rows = [{"number": number, "rule": rule.id, "variables": rule.values} for number, rule in new.items()]
        state.db.execute(published_members.insert(), rows)
        _mark_stale(state, [(rule.id, rule.values) for rule in new.values()])


def keep_only(state: State, held: Collection[int]) -> None:
    if gone := [row for row in state.db.execute(sa.select(published_members)) if row.number not in held]:
        this = published_members.c.number == sa.bindparam("gone")
        state.db.execute(published_members.delete().where(this), [{"gone": row.number} for row in gone])
        _mark_stale(state, [(row.rule, values_from_json(row.variables)) for row in gone])


def touched(state: State, members: Iterable[tuple[str, Values]]) -> set[str]:
    """The editions in which one of these rules may select something with these values, told without opening them."""
    wanted = {code for rule_id, values in members for code in codes_of(rule_id, values)}
    rows = rows_where(state.db, editions.c.id, editions_with(state, wanted), *editions.c["id", "compared"])
    return {row.id for row in rows if not wanted.isdisjoint(split(row.compared))}


def codes_of(rule_id: str, values: Values) -> set[bytes]:
    """An edition in which this member selects something has one of these."""
    return _codes(rule_id, [_ANY, *strings_of(values)])


def _mark_stale(state: State, members: Iterable[tuple[str, Values]]) -> None:
    if stale := [{"stale": document_id} for document_id in touched(state, members)]:
        this = editions.c.id == sa.bindparam("stale")
        state.db.execute(editions.update().where(this).values(policy_serial=STALE), stale)
    state.forget_members()


def _rough_codes(rule_id: str, strings: Iterable[str]) -> set[bytes]:
    return _codes(rule_id, (f"\0{form}" for text in strings for form in forms(text)))


def _codes(rule_id: str, strings: Iterable[str]) -> set[bytes]:
    return {code_of(f"{rule_id}\0{text}") for text in strings}
