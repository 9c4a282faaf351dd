"""Signs checkpoints. Each function is one step of its caller's transaction."""

import math
import time
from dataclasses import replace

import sqlalchemy as sa

from ...common import limits
from ...common.errors import InputError
from ...common.proof.keychain import Handover, Keychain
from ...common.proof.statements import Checkpoint, Rotation, SigningKey, sign
from ..policy.check import unheld
from ..store import subjects as subscriptions
from ..store.documents import Sources
from ..store.schema import checkpoints, editions, pages
from ..store.state import State
from . import catalogue
from .editions import Progress, Signings, sign_drafts, sign_stale

# Replaced pages serve a few more uploads as a dictionary.
_KEEP_DEAD_PAGES_FOR = 8


def publish_drafts(
    state: State, sources: Sources, valid_for: float, after: int, progress: Progress
) -> tuple[State, Signings]:
    """The operator's `publish`. The new checkpoint's number is higher than `after`."""
    sequence = max(state.row.sequence, after) + 1
    state = state.change(published_policy=state.row.policy, published_policy_serial=state.row.policy_serial)
    subscriptions.publish_drafts(state.db)
    subscriptions.publish_anonymous(state)
    subscriptions.publish_members(state)
    signings = sign_drafts(state, sources, sequence, progress)
    return _draw_up(state, sequence, sequence, valid_for), signings


def publish_subjects_change(state: State, valid_for: float | None) -> State:
    """Follows a subject's write or enrolment, and takes in none of the operator's drafts."""
    serial = state.checkpoint.body.serial if state.checkpoint else 0
    sign_stale(state, state.row.sequence + 1)
    return _draw_up(state, state.row.sequence + 1, serial, valid_for or state.checkpoint_life)


def renew(state: State, valid_for: float | None) -> State:
    """Vouches again for what was last published, and for nothing that has been added or changed since."""
    if state.checkpoint is None:
        return state
    last, now = state.checkpoint.body, int(time.time())
    expires = math.ceil(now + (valid_for or state.checkpoint_life))
    return _issue(state, replace(last, sequence=last.sequence + 1, issued=now, expires=expires))


def hand_over(state: State, new_key: SigningKey) -> State:
    """Retires the key. The last checkpoint is signed again, since publishers take none from a retired key."""
    keys, last = state.keychain, state.checkpoint.body if state.checkpoint else None
    if len(keys.handovers) >= limits.KEY_ROTATIONS:
        raise InputError(f"the key has been rotated {limits.KEY_ROTATIONS:,} times, which is the limit")
    issued = max(int(time.time()), last.issued if last else 0)
    rotation = Rotation(keys.current, new_key.public_key().public_bytes_raw(), state.row.sequence, issued)
    handover = Handover(rotation, sign(rotation, state.key).xml + sign(rotation, new_key).xml)
    state = state.change(keychain=Keychain(keys.first, (*keys.handovers, handover)).xml)
    return _issue(state, replace(last, sequence=last.sequence + 1), new_key) if last else state


def warnings(state: State) -> list[str]:
    """A misspelt deny must never pass as no rule."""
    held = set(subscriptions.rule_ids(state).values())
    matched = {rule_id for ids in state.db.scalars(sa.select(editions.c.matched)) for rule_id in ids}
    found = (
        []
        if state.numbered.base.rules
        else ["the policy has no rules, so nobody can read anything; see `proofpress owner policy set`"]
    )
    for rule in state.numbered.base.rules:
        if rule.id not in held and not rule.is_public:
            found.append(f"{rule} {unheld(rule)}")
        if rule.id not in matched:
            why = "" if rule.grant else ", so it hides nothing; `proofpress owner policy check` may say why"
            found.append(f"{rule} matches no node{why}")
    return found


def _draw_up(state: State, sequence: int, serial: int, valid_for: float) -> State:
    root = catalogue.draw_up(state, sequence, serial)
    state.db.execute(pages.delete().where(pages.c.died < sequence - _KEEP_DEAD_PAGES_FOR))
    now = int(time.time())
    checkpoint = Checkpoint(sequence, serial, now, math.ceil(now + valid_for), root.digest)
    return _issue(state.change(directory_page=root.id), checkpoint)


def _issue(state: State, checkpoint: Checkpoint, key: SigningKey | None = None) -> State:
    signed = sign(checkpoint, key or state.key)
    state.db.execute(checkpoints.insert(), {"sequence": checkpoint.sequence, "digest": signed.digest})
    return state.change(sequence=checkpoint.sequence, checkpoint=signed.xml)
