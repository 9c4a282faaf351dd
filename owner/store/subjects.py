"""Subscriptions and invitations, and which rules each subject holds.

A new or changed subscription is a draft until it is published. The loss of a key counts at once.
"""

import math
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from ...common.errors import DeniedError, InputError, RevokedError
from ...common.proof.directory import ANONYMOUS_KEY
from ...common.proof.keychain import fingerprint
from ...common.proof.statements import Configuration, Signed, sign
from ...common.protocol.enrolment import enrolment_file, new_invitation
from ...common.protocol.names import check_name
from ...common.sites.boxes import is_sound
from ...common.store.database import Row, rows_where
from ...common.system.keys import public_bytes
from ..policy.likeness import appearance
from ..policy.model import ANONYMOUS, Rule, Subscriber
from ..policy.numbered import FIRST_MEMBER_NUMBER, NumberedBase
from . import members
from .cohorts import Cohorts, subscriber_in
from .naming import SubscriberError, check_names, check_not_role, is_open
from .schema import invitations, published_members, published_subjects, subjects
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


@dataclass(frozen=True)
class Subscription:
    subscriber: Subscriber
    key: bytes
    revoked: bool


def subscribe(state: State, subscriber: Subscriber, key: bytes) -> bytes:
    """Adds a subject, or replaces its key, roles and credentials. Gives its enrolment file."""
    (enrolment,) = subscribe_all(state, {subscriber: key})
    return enrolment


def subscribe_all(state: State, keys: Mapping[Subscriber, bytes]) -> list[bytes]:
    """As `subscribe` for each in turn, with a few statements for them all."""
    held = save_all(state, keys)
    return [_enrolment(state, each.name, key, rules) for (each, key), rules in zip(keys.items(), held, strict=True)]


def save_all(state: State, keys: Mapping[Subscriber, bytes]) -> list[str]:
    """For subjects that need no enrolment file. Gives the numbers of the rules that each will hold."""
    check_names(state, list(keys))
    return _save(state, keys)


def subscriptions(db: sa.Connection) -> dict[str, Subscription]:
    """By name, revoked ones too."""
    rows = db.execute(sa.select(*_MEMBERSHIP, subjects.c.key, subjects.c.revoked))
    return {row.name: Subscription(subscriber_in(row), row.key, row.revoked) for row in rows}


def invited(db: sa.Connection) -> dict[str, Subscriber]:
    """By name, those whose invitations are open."""
    return {row.name: subscriber_in(row) for row in db.execute(sa.select(invitations).where(is_open()))}


def drafts(db: sa.Connection) -> dict[str, Subscriber]:
    rows = db.execute(sa.select(*_MEMBERSHIP).where(subjects.c.is_draft, ~subjects.c.revoked))
    return {row.name: subscriber_in(row) for row in rows}


def published_readers(db: sa.Connection, among: Iterable[str] | None = None) -> dict[str, Subscriber]:
    """By name, each as it is published: those `among` some names, or else all, and the anonymous reader with them."""
    columns = _PUBLISHED["name", "roles", "credentials"]
    if among is not None:
        return {row.name: subscriber_in(row) for row in rows_where(db, _PUBLISHED.name, among, *columns)}
    return {ANONYMOUS.name: ANONYMOUS} | {row.name: subscriber_in(row) for row in db.execute(sa.select(*columns))}


def publish_drafts(state: State, unsettled: Mapping[str, Subscriber | None]) -> None:
    """Those in `unsettled` stay drafts, and are published as given there. The rest need the newest policy published."""
    db = state.db
    _set_draft(db, unsettled, False)
    going, columns = subjects.c.is_draft & ~subjects.c.revoked, ("name", "key", "roles", "credentials", "rules")
    db.execute(published_subjects.delete().where(_PUBLISHED.name.in_(sa.select(subjects.c.name).where(going))))
    db.execute(published_subjects.insert().from_select(columns, sa.select(*subjects.c[columns]).where(going)))
    db.execute(subjects.update().where(subjects.c.is_draft).values(is_draft=False))
    _set_draft(db, unsettled, True)
    publish_as(state, unsettled)


def publish_as(state: State, terms: Mapping[str, Subscriber | None]) -> None:
    """Publishes each of these subjects on these terms, under the published policy, or with None not at all."""
    db, going = state.db, []
    for name, subscriber in terms.items():
        named, row = _PUBLISHED.name == name, None
        if subscriber:
            key = db.scalar(sa.select(subjects.c.key).where(subjects.c.name == name))
            row = {"key": key, "rules": _held(state.published_policy, subscriber), **_columns(subscriber)}
            old = db.execute(sa.select(published_subjects).where(named)).first()
            if old and (old.key, old.rules, subscriber_in(old)) == (key, row["rules"], subscriber):
                continue
            going.append(subscriber)
        db.execute(published_subjects.delete().where(named))
        if row:
            db.execute(published_subjects.insert(), row)
    members.add(state, _members_held(state.published_policy, going))


def _set_draft(db: sa.Connection, names: Iterable[str], is_draft: bool) -> None:
    if rows := [{"subject": name} for name in names]:
        db.execute(subjects.update().where(subjects.c.name == sa.bindparam("subject")).values(is_draft=is_draft), rows)


def publish_anonymous(state: State) -> None:
    """The anonymous reader is a published subject for just as long as the published policy grants it something."""
    policy, named = state.published_policy, _PUBLISHED.name == ANONYMOUS.name
    rules = _held(policy, ANONYMOUS) if policy.base.has_public_grants else None
    if rules != state.db.scalar(sa.select(_PUBLISHED.rules).where(named)):
        state.db.execute(published_subjects.delete().where(named))
        if rules:
            state.db.execute(published_subjects.insert(), {"key": ANONYMOUS_KEY, "rules": rules, **_columns(ANONYMOUS)})


def publish_members(state: State) -> None:
    """Makes the published members exactly those that the published subjects hold."""
    holders = _holders(state.db, published_subjects) if state.published_policy.base.variables else {}
    members.keep_only(state, holders)
    new = holders.keys() - members.numbers(state.db)
    members.add(state, _members_numbered(state.published_policy, holders, new))


def revoke(state: State, name: str) -> None:
    check_name(name, "a subject's name")
    state.db.execute(published_subjects.delete().where(_PUBLISHED.name == name))
    ended = state.db.execute(subjects.update().where(subjects.c.name == name).values(revoked=True)).rowcount
    if not ended + state.db.execute(invitations.delete().where(invitations.c.name == name)).rowcount:
        raise InputError(f"there is no subject named {name!r}")


def invite(state: State, subscriber: Subscriber, seconds: float) -> str:
    """Withdraws any earlier invitation to the name."""
    state.db.execute(invitations.delete().where(invitations.c.name == check_name(subscriber.name, "a subject's name")))
    (code,) = invite_all(state, [subscriber], seconds)
    return code


def invite_all(state: State, invited: Sequence[Subscriber], seconds: float) -> list[str]:
    """Gives a new code for each. An earlier code that is still open goes on working, on the new terms."""
    check_life(seconds, "an invitation")
    check_names(state, invited)
    made, expires = [new_invitation(state.keychain.current) for _ in invited], math.ceil(time.time() + seconds)
    rows = []
    for subscriber, invitation in zip(invited, made, strict=True):
        _held(state.numbered, subscriber)  # values that no rule can take are for the operator to see
        rows.append({"key": public_bytes(invitation.key), "expires": expires, **_named_columns(subscriber)})
    if rows:
        amend_invitations(state, invited)
        state.db.execute(invitations.insert(), rows)
    return [invitation.code for invitation in made]


def amend_invitations(state: State, invited: Sequence[Subscriber]) -> None:
    """Gives any open invitations to these names these roles and credentials."""
    if rows := [{"invited": each.name, **_columns(each)} for each in invited]:
        named = invitations.c.name == sa.bindparam("invited")
        state.db.execute(invitations.delete().where(named, invitations.c.expires < time.time()), rows)
        state.db.execute(invitations.update().where(named, invitations.c.used_by.is_(None)), rows)


def open_invitation(db: sa.Connection, invitation_key: bytes) -> Row:
    row = db.execute(sa.select(invitations).where(invitations.c.key == invitation_key)).first()
    if row is None or row.expires < time.time():
        raise DeniedError("the invitation is unknown, withdrawn or expired; ask the owner for another")
    return row


def redeem(state: State, invitation_key: bytes, subject_key: bytes) -> Subscriber | None:
    """Makes the invited subscription a draft. None if the invitation has been used."""
    db, invitation = state.db, open_invitation(state.db, invitation_key)
    if invitation.used_by is not None:
        return None
    subscriber = subscriber_in(invitation)
    db.execute(invitations.update().where(invitations.c.key == invitation_key).values(used_by=subject_key))
    db.execute(invitations.delete().where(invitations.c.name == subscriber.name, invitations.c.key != invitation_key))
    _save(state, {subscriber: subject_key})
    return subscriber


def enrolment_by(state: State, invitation_key: bytes, subject_key: bytes) -> bytes | None:
    """For the subject that used the invitation, as often as it asks. None while its subscription is held back."""
    db, invitation = state.db, open_invitation(state.db, invitation_key)
    key = db.scalar(sa.select(subjects.c.key).where(subjects.c.name == invitation.name, ~subjects.c.revoked))
    if not key == invitation.used_by == subject_key:
        raise DeniedError("the invitation has been used; ask the owner for another")
    rules = db.scalar(sa.select(_PUBLISHED.rules).where(_PUBLISHED.name == invitation.name))
    return None if rules is None else _enrolment(state, invitation.name, subject_key, rules)


def apply_policy(state: State) -> None:
    """Works out afresh which rules each subject holds."""
    for row in state.db.execute(sa.select(*invitations.c["name", "roles", "credentials"]).where(is_open())):
        check_not_role(row.name, state.numbered.base)
        if state.numbered.base.variables:  # or the invited subject would be the one to be told of a draft's rule
            _held(state.numbered, subscriber_in(row))
    changes = []
    for row in state.db.execute(sa.select(*_MEMBERSHIP, subjects.c.rules).where(~subjects.c.revoked)):
        check_not_role(row.name, state.numbered.base)
        if (rules := _held(state.numbered, subscriber_in(row))) != row.rules:
            changes.append({"subject": row.name, "rules": rules, "is_draft": True})
    if changes:
        state.db.execute(subjects.update().where(subjects.c.name == sa.bindparam("subject")), changes)


def subscribers(db: sa.Connection, alike: Iterable[str] | None = None) -> list[Subscriber]:
    """In order of name: all, or those whose names are or look like one of `alike`."""
    columns, looks = (*_MEMBERSHIP, subjects.c.revoked), subjects.c.appearance
    rows = (
        db.execute(sa.select(*columns))
        if alike is None
        else rows_where(db, looks, set(map(appearance, alike)), *columns)
    )
    return sorted((subscriber_in(row) for row in rows if not row.revoked), key=lambda subscriber: subscriber.name)


def subscriber_named(db: sa.Connection, name: str) -> Subscriber:
    row = db.execute(
        sa.select(*_MEMBERSHIP).where(subjects.c.name == check_name(name, "a subject's name"), ~subjects.c.revoked)
    ).first()
    if row is None:
        raise InputError(f"there is no subject named {name!r}")
    return subscriber_in(row)


def authenticate(db: sa.Connection, name: str, key: bytes) -> Subscriber:
    """The writer, with its roles and credentials as they are published."""
    row = db.execute(sa.select(subjects.c.key, subjects.c.revoked).where(subjects.c.name == name)).first()
    if row is None or row.key != key:
        raise DeniedError("the request is not signed with a subscriber's key")
    if row.revoked:
        raise RevokedError("the owner has revoked this subscription")
    if (published := as_published(db, name)) is None:
        raise DeniedError("this subscription is not published yet; the owner must publish first")
    return subscriber_in(published)


def as_published(db: sa.Connection, name: str) -> Row | None:
    """All that a subject's right to write rests on, but for the policy."""
    columns = _PUBLISHED["name", "key", "roles", "credentials"]
    return db.execute(sa.select(*columns).where(_PUBLISHED.name == name)).first()


def published_subscriber(db: sa.Connection, name: str) -> Subscriber:
    row = as_published(db, name)
    assert row is not None
    return subscriber_in(row)


def is_known(db: sa.Connection, key: bytes) -> bool:
    return db.scalar(sa.select(subjects.c.name).where(subjects.c.key == key).limit(1)) is not None


def rule_ids(state: State) -> dict[int, str]:
    """The Id behind each number that some subscriber holds, drafts included."""
    holders = _holders(state.db, subjects)
    ids = {number: rule_id for rule_id, number in state.numbered.numbers.items()}
    ids.update(state.db.execute(sa.select(published_members.c.number, published_members.c.rule)).all())
    drafted = _members_numbered(state.numbered, holders, holders.keys() - ids.keys())
    return {number: ids[number] if number in ids else drafted[number].id for number in holders}


def listing(state: State) -> list[SubjectStatus]:
    ids = {str(number): rule_id for number, rule_id in rule_ids(state).items()}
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


def _save(state: State, keys: Mapping[Subscriber, bytes]) -> list[str]:
    """Gives the numbers of the rules that each will hold."""
    for subscriber, subject_key in keys.items():
        if not is_sound(subject_key):
            raise SubscriberError(subscriber.name, f"the key for {subscriber.name!r} is not a sound Ed25519 public key")
    db, held = state.db, [_held(state.numbered, subscriber) for subscriber in keys]
    if rows := [
        {"key": key, "revoked": False, "rules": rules, "is_draft": True, **_named_columns(subscriber)}
        for (subscriber, key), rules in zip(keys.items(), held, strict=True)
    ]:
        old_key = (_PUBLISHED.name == sa.bindparam("name")) & (_PUBLISHED.key != sa.bindparam("key"))
        db.execute(published_subjects.delete().where(old_key), rows)
        db.execute(subjects.delete().where(subjects.c.name == sa.bindparam("name")), rows)
        db.execute(subjects.insert(), rows)
    return held


def _enrolment(state: State, name: str, key: bytes, rules: str) -> bytes:
    return enrolment_file(state.keychain, configure(state, name, key, rules, (), state.row.sequence + 1))


def _held(policy: NumberedBase, subscriber: Subscriber) -> str:
    try:
        return " ".join(str(policy.number(rule)) for rule in policy.base.rules_for(subscriber))
    except InputError as error:
        raise SubscriberError(subscriber.name, str(error)) from None


def _holders(db: sa.Connection, table: sa.Table) -> dict[int, Row]:
    """For each rule's number, someone in the table who holds it."""
    return {int(number): row for row in Cohorts(db, table).firsts for number in row.rules.split()}


def _members_numbered(policy: NumberedBase, holders: Mapping[int, Row], numbers: Collection[int]) -> dict[int, Rule]:
    """The members that these numbers stand for. A number is a hash, so each is worked out again from a holder."""
    wanted = [number for number in numbers if number >= FIRST_MEMBER_NUMBER]
    found = _members_held(policy, {subscriber_in(holders[number]) for number in wanted})
    return {number: found[number] for number in wanted}


def _members_held(policy: NumberedBase, holders: Iterable[Subscriber]) -> dict[int, Rule]:
    return {policy.number(rule): rule for holder in holders for rule in policy.base.rules_for(holder) if rule.family}


def _named_columns(subscriber: Subscriber) -> dict[str, object]:
    return {"appearance": appearance(subscriber.name), **_columns(subscriber)}


def _columns(subscriber: Subscriber) -> dict[str, object]:
    return {
        "name": subscriber.name,
        "roles": subscriber.roles,
        "credentials": [each.decode() for each in subscriber.credentials],
    }
