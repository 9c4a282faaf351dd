"""The owner's state, as one transaction sees it."""

import hmac
import json
from functools import cached_property, lru_cache

import sqlalchemy as sa

from ...common.errors import InputError, TransportError
from ...common.proof.directory import ANONYMOUS_NAME, ANONYMOUS_TOKEN
from ...common.proof.keychain import Keychain, load_keychain
from ...common.proof.statements import Checkpoint, Signed, SigningKey, load
from ...common.xml.reading import parse_own
from ...common.xml.wire import encode
from ..policy.families import Members
from ..policy.model import PolicyBase
from ..policy.numbered import NumberedBase
from ..policy.parse import parse_policy
from ..policy.variables import Values
from . import schema
from .folder import OwnerFolder

WEEK = 7 * 24 * 3600
_LONGEST_LIFE = 100 * 366 * 24 * 3600
_ROW = sa.select(schema.state)


def check_life(seconds: float, what: str) -> None:
    if not 1 <= seconds <= _LONGEST_LIFE:
        raise InputError(f"{what} must be valid for between a second and a hundred years")


class State:
    def __init__(self, db: sa.Connection, folder: OwnerFolder) -> None:
        self.db, self._folder = db, folder
        if (row := db.execute(_ROW).first()) is None:
            raise InputError(f"the store of the owner in {folder.path} is empty; restore it from a backup")
        self.row = row

    def change(self, **values: object) -> "State":
        self.db.execute(schema.state.update().values(**values))
        return State(self.db, self._folder)

    @cached_property
    def keychain(self) -> Keychain:
        return load_keychain(self.row.keychain)

    @property
    def key(self) -> SigningKey:
        return self._folder.key(self.keychain.current)

    @cached_property
    def checkpoint(self) -> Signed[Checkpoint] | None:
        return load(Checkpoint, self.row.checkpoint) if self.row.checkpoint else None

    @property
    def checkpoint_life(self) -> int:
        """For how many seconds the last checkpoint was valid."""
        return self.checkpoint.body.expires - self.checkpoint.body.issued if self.checkpoint else WEEK

    @cached_property
    def numbered(self) -> NumberedBase:
        """The policy as the operator last set it."""
        return NumberedBase(_stored_policy(self.row.policy), self.row.rule_numbers, self.row.secret)

    @cached_property
    def published_policy(self) -> NumberedBase:
        """The policy under which every edition is signed, and by which subjects' writes are decided."""
        if self.row.published_policy_serial is None:
            raise TransportError(
                "this store had unpublished changes when Proofpress was upgraded; run `proofpress owner publish` once"
            )
        return NumberedBase(_stored_policy(self.row.published_policy), self.row.rule_numbers, self.row.secret)

    @cached_property
    def published_members(self) -> Members:
        """The members of the published policy's families that published subjects hold."""
        if not self.published_policy.base.variables:
            return Members()
        rows = self.db.execute(sa.select(schema.published_members))
        return Members((row.rule, values_from_json(row.variables)) for row in rows)

    @property
    def indexed(self) -> list[str]:
        """The names to index as the operator last set them: expanded, with `@` before an attribute's."""
        return list(json.loads(self.row.index_names or "[]"))

    @property
    def published_indexed(self) -> list[str]:
        return list(json.loads(self.row.published_index_names or "[]"))

    def forget_members(self) -> None:
        """For whoever has changed their table."""
        vars(self).pop("published_members", None)

    def token(self, user: str) -> str:
        """Stands for a user's name, so that no subject can test for another."""
        return ANONYMOUS_TOKEN if user == ANONYMOUS_NAME else keyed_name(self.row.secret, "user", user)

    def shelf(self, description: str) -> str:
        return keyed_name(self.row.secret, "shelf", description)


def values_from_json(stored: list[tuple[str, list[str]]]) -> Values:
    return tuple((name, tuple(values)) for name, values in stored)


def keyed_name(secret: bytes, purpose: str, text: str) -> str:
    return encode(hmac.digest(secret, f"{purpose}\0{text}".encode(), "sha256")[:18])


@lru_cache(maxsize=4)
def _stored_policy(xml: bytes | None) -> PolicyBase:
    return parse_policy(parse_own(xml), "the policy") if xml else PolicyBase()
