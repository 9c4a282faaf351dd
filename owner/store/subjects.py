"""Subscriptions and invitations, and which rules each subject holds.

A new or changed subscription is a draft until it is published. The loss of a key counts at once.
"""

import json
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

import sqlalchemy as sa

from ...common.errors import DeniedError, InputError, RevokedError
from ...common.proof.directory import ANONYMOUS_KEY
from ...common.proof.keychain import fingerprint
from ...common.proof.statements import Configuration, Signed, sign
from ...common.protocol.enrolment import enrolment_file, new_invitation
from ...common.protocol.names import check_name
from ...common.store.database import Row
from ...common.system.keys import public_bytes
from ..policy.model import ANONYMOUS, PolicyBase, Subscriber
from ..policy.numbered import NumberedBase
from .schema import invitations, published_subjects, subjects
from .state import State, check_life

_MEMBERSHIP = (subjects.c.name, subjects.c.roles, subjects.c.credentials)
_PUBLISHED = published_subjects.c


@dataclass(frozen=True)
class SubjectStatus:
    name: str
    key: str
    """Its fingerprint."""
    roles: tuple[str, ...]
    rules: tuple[str, ...]
    revoked: bool


def subscribe(state: State, subscriber: Subscriber, key: bytes) -> bytes:
    """Adds a subject, or replaces its key, roles and credentials. Gives its enrolment file."""
    _check_names(state, subscriber)
    return _enrolment(state, subscriber.name, key, _save(state, subscriber, key))


def publish_drafts(db: sa.Connection) -> None:
    drafts, columns = subjects.c.is_draft & ~subjects.c.revoked, ("name", "key", "roles", "credentials", "rules")
    db.execute(published_subjects.delete().where(_PUBLISHED.name.in_(sa.select(subjects.c.name).where(drafts))))
    db.execute(published_subjects.insert().from_select(columns, sa.select(*subjects.c[columns]).where(drafts)))
    db.execute(subjects.update().where(subjects.c.is_draft).values(is_draft=False))


def publish_anonymous(state: State) -> None:
    """The anonymous reader is a published subject for just as long as the published policy grants it something."""
    policy, named = state.published_policy, _PUBLISHED.name == ANONYMOUS.name
    rules = _held(policy, ANONYMOUS) if policy.base.has_public_grants else None
    if rules != state.db.scalar(sa.select(_PUBLISHED.rules).where(named)):
        state.db.execute(published_subjects.delete().where(named))
        if rules:
            state.db.execute(published_subjects.insert(), {"key": ANONYMOUS_KEY, "rules": rules, **_columns(ANONYMOUS)})


def revoke(state: State, name: str) -> None:
    check_name(name, "a subject's name")
    state.db.execute(published_subjects.delete().where(_PUBLISHED.name == name))
    ended = state.db.execute(subjects.update().where(subjects.c.name == name).values(revoked=True)).rowcount
    if not ended + state.db.execute(invitations.delete().where(invitations.c.name == name)).rowcount:
        raise InputError(f"there is no subject named {name!r}")


def invite(state: State, subscriber: Subscriber, seconds: float) -> str:
    check_life(seconds, "an invitation")
    _check_names(state, subscriber)
    invitation = new_invitation(state.keychain.current)
    values = {"key": public_bytes(invitation.key), "expires": math.ceil(time.time() + seconds), **_columns(subscriber)}
    state.db.execute(invitations.delete().where(invitations.c.name == subscriber.name))
    state.db.execute(invitations.insert(), values)
    return invitation.code


def open_invitation(db: sa.Connection, invitation_key: bytes) -> Row:
    row = db.execute(sa.select(invitations).where(invitations.c.key == invitation_key)).first()
    if row is None or row.expires < time.time():
        raise DeniedError("the invitation is unknown, withdrawn or expired; ask the owner for another")
    return row


def redeem(state: State, invitation_key: bytes, subject_key: bytes) -> bytes:
    """Publishes the invited subscription and no other. Its subject may ask again, in case the answer was lost."""
    db, invitation = state.db, open_invitation(state.db, invitation_key)
    named = _PUBLISHED.name == invitation.name
    if invitation.used_by is None:
        subscriber = _subscriber(invitation)
        db.execute(invitations.update().where(invitations.c.key == invitation_key).values(used_by=subject_key))
        _save(state, subscriber, subject_key)
        db.execute(published_subjects.delete().where(named))
        rules = _held(state.published_policy, subscriber)
        db.execute(published_subjects.insert(), {"key": subject_key, "rules": rules, **_columns(subscriber)})
    row = db.execute(sa.select(published_subjects).where(named)).first()
    if row is None or row.key != subject_key or invitation.used_by not in (None, subject_key):
        raise DeniedError("the invitation has been used; ask the owner for another")
    return _enrolment(state, row.name, row.key, row.rules)


def apply_policy(state: State) -> None:
    """Works out afresh which rules each subject holds."""
    for name in state.db.scalars(sa.select(invitations.c.name).where(_is_open())):
        _check_not_role(name, state.numbered.base)
    changes = []
    for row in state.db.execute(sa.select(*_MEMBERSHIP, subjects.c.rules).where(~subjects.c.revoked)):
        _check_not_role(row.name, state.numbered.base)
        if (rules := _held(state.numbered, _subscriber(row))) != row.rules:
            changes.append({"subject": row.name, "rules": rules, "is_draft": True})
    if changes:
        state.db.execute(subjects.update().where(subjects.c.name == sa.bindparam("subject")), changes)


def subscribers(db: sa.Connection) -> list[Subscriber]:
    return [
        _subscriber(row)
        for row in db.execute(sa.select(*_MEMBERSHIP).where(~subjects.c.revoked).order_by(subjects.c.name))
    ]


def subscriber_named(db: sa.Connection, name: str) -> Subscriber:
    row = db.execute(
        sa.select(*_MEMBERSHIP).where(subjects.c.name == check_name(name, "a subject's name"), ~subjects.c.revoked)
    ).first()
    if row is None:
        raise InputError(f"there is no subject named {name!r}")
    return _subscriber(row)


def authenticate(db: sa.Connection, name: str, key: bytes) -> Subscriber:
    """The writer, with its roles and credentials as they are published."""
    row = db.execute(sa.select(subjects.c.key, subjects.c.revoked).where(subjects.c.name == name)).first()
    if row is None or row.key != key:
        raise DeniedError("the request is not signed with a subscriber's key")
    if row.revoked:
        raise RevokedError("the owner has revoked this subscription")
    if (published := as_published(db, name)) is None:
        raise DeniedError("this subscription is not published yet; the owner must publish first")
    return _subscriber(published)


def as_published(db: sa.Connection, name: str) -> Row | None:
    """All that a subject's right to write rests on, but for the policy."""
    columns = _PUBLISHED["name", "key", "roles", "credentials"]
    return db.execute(sa.select(*columns).where(_PUBLISHED.name == name)).first()


def is_known(db: sa.Connection, key: bytes) -> bool:
    return db.scalar(sa.select(subjects.c.name).where(subjects.c.key == key).limit(1)) is not None


def listing(state: State) -> list[SubjectStatus]:
    ids = {str(number): rule_id for rule_id, number in state.numbered.numbers.items()}
    columns = (subjects.c.name, subjects.c.key, subjects.c.roles, subjects.c.rules, subjects.c.revoked)
    return [
        SubjectStatus(
            name, fingerprint(key), tuple(roles), () if revoked else tuple(map(ids.__getitem__, rules.split())), revoked
        )
        for name, key, roles, rules, revoked in state.db.execute(sa.select(*columns).order_by(subjects.c.name))
    ]


def configure(
    state: State, name: str, key: bytes, rules: str, shelves: Iterable[str], serial: int
) -> Signed[Configuration]:
    return sign(
        Configuration(name, key, state.token(name), rules, " ".join(shelves), serial, int(time.time())), state.key
    )


def _save(state: State, subscriber: Subscriber, key: bytes) -> str:
    """Gives the numbers of the rules that it will hold."""
    db, rules = state.db, _held(state.numbered, subscriber)
    db.execute(published_subjects.delete().where(_PUBLISHED.name == subscriber.name, _PUBLISHED.key != key))
    db.execute(subjects.delete().where(subjects.c.name == subscriber.name))
    db.execute(
        subjects.insert(), {"key": key, "revoked": False, "rules": rules, "is_draft": True, **_columns(subscriber)}
    )
    return rules


def _enrolment(state: State, name: str, key: bytes, rules: str) -> bytes:
    return enrolment_file(state.keychain, configure(state, name, key, rules, (), state.row.sequence + 1))


def _held(policy: NumberedBase, subscriber: Subscriber) -> str:
    return " ".join(str(policy.numbers[rule.id]) for rule in policy.base.rules_for(subscriber))


def _is_open() -> sa.ColumnElement[bool]:
    return invitations.c.used_by.is_(None) & (invitations.c.expires >= time.time())


def _check_names(state: State, subscriber: Subscriber) -> None:
    """A rule's `subject` may be a user or a role, so no name may be both.

    Open invitations count too, so that a clash is the operator's to see, and never an invited subject's.
    """
    name = check_name(subscriber.name, "a subject's name")
    _check_not_role(name, state.numbered.base)
    for table, current in ((subjects, ~subjects.c.revoked), (invitations, _is_open())):
        others = (table.c.name != name) & current
        held = state.db.scalars(sa.select(sa.cast(table.c.roles, sa.Text)).distinct().where(others))
        if name in subscriber.roles or any(name in json.loads(roles) for roles in held):
            raise InputError(f"{name!r} is the name of a role, and so cannot be a subject's")
        for role in subscriber.roles:
            if state.db.scalar(
                sa.select(table.c.name).where(table.c.name == check_name(role, "a role's name"), others)
            ):
                raise InputError(f"{role!r} is the name of a subject, and so cannot be a role's")


def _check_not_role(name: str, base: PolicyBase) -> None:
    if name in base.role_names:
        raise InputError(f"{name!r} cannot be both a role in the policy and the name of a subject")


def _columns(subscriber: Subscriber) -> dict[str, object]:
    return {
        "name": subscriber.name,
        "roles": subscriber.roles,
        "credentials": [each.decode() for each in subscriber.credentials],
    }


def _subscriber(row: Row) -> Subscriber:
    return Subscriber(row.name, tuple(row.roles), tuple(each.encode() for each in row.credentials))
