"""Signs checkpoints. Each function is one step of its caller's transaction."""

import math
import time
from dataclasses import replace

from ...common import limits
from ...common.errors import InputError
from ...common.proof.keychain import Handover, Keychain
from ...common.proof.statements import Checkpoint, Rotation, SigningKey, sign
from ..policy.model import PolicyBase, Subscriber
from ..store import changes
from ..store import subjects as subscriptions
from ..store.documents import Sources
from ..store.schema import checkpoints, pages
from ..store.state import State
from . import catalogue, holding
from .editions import Progress, outdated, shown_more, sign_drafts, sign_stale, withdraw, withdraw_removed
from .holding import Decision

# Replaced pages serve a few more uploads as a dictionary.
_KEEP_DEAD_PAGES_FOR = 8


def publish_drafts(
    state: State, sources: Sources, valid_for: float, after: int, progress: Progress
) -> tuple[State, list[str], Decision]:
    """The operator's `publish`, under a checkpoint numbered above `after`. Gives the ids signed, and all held back."""
    sequence = max(state.row.sequence, after) + 1
    withdraw_removed(state)
    signed_under = state.row.published_policy_serial, state.row.published_index_names
    decision = holding.decide(state, sources, progress)
    before = PolicyBase() if state.row.published_policy_serial is None else state.published_policy.base
    if decision.policy is None:
        state = state.change(published_policy=state.row.policy, published_policy_serial=state.row.policy_serial)
    elif state.row.published_policy_serial is None:  # there is no telling what was published, so nothing is granted
        state = state.change(published_policy=None, published_policy_serial=0)
    state = state.change(published_index_names=state.row.index_names)
    if signed_under != (state.row.published_policy_serial, state.row.published_index_names):
        state = state.change(settled_change=0)  # every edition is outdated, though none has changed
    subscriptions.publish_drafts(state, decision.unsettled)
    subscriptions.publish_anonymous(state)
    subscriptions.publish_members(state)
    signings = sign_drafts(state, sources, sequence, progress, decision.documents)
    # A draft may pass and then fail to be signed, which leaves standing a version that was not tested.
    for name, breach in holding.exposed(state, sources, signings.held_back.keys() - decision.documents.keys()).items():
        withdraw(state.db, name)
        signings.held_back[name] += f"; it is withdrawn, since with the version before, {breach.message()}"
    # A new policy is written for the drafts. It may lack a deny that only the version before needs.
    for name in shown_more(state, sources, before, signings.held_back):
        withdraw(state.db, name)
        signings.held_back[name] += "; it is withdrawn, since the new policy would show more of the version before"
    state = _draw_up(state, sequence, sequence, valid_for)
    return changes.settle(state, outdated(state)), signings.signed, replace(decision, documents=signings.held_back)


def publish_losses(state: State, sources: Sources, valid_for: float | None) -> State:
    """Only what never waits: removals, lost keys and roles, and a renewal that is due. With none, nothing changes."""
    if state.checkpoint is None or state.row.published_policy_serial is None:
        return state
    with state.db.begin_nested() as step:
        withdraw_removed(state)
        subscriptions.publish_as(state, holding.losses_alone(state, sources))
        subscriptions.publish_members(state)
        after = publish_subjects_change(state, valid_for)
        assert after.checkpoint
        if after.checkpoint.body.directory != state.checkpoint.body.directory or is_renewal_due(state, valid_for):
            return after
        step.rollback()
    return state


def publish_enrolment(state: State, subscriber: Subscriber, valid_for: float | None) -> State:
    """Publishes this subscription and no other, or as much of it as the expectations allow."""
    subscriptions.publish_as(
        state, {subscriber.name: subscriber, **holding.decide_enrolment(state, subscriber).unsettled}
    )
    return publish_subjects_change(state, valid_for)


def publish_subjects_change(state: State, valid_for: float | None) -> State:
    """Follows a subject's write or enrolment, and takes in none of the operator's drafts."""
    serial = state.checkpoint.body.serial if state.checkpoint else 0
    sign_stale(state, state.row.sequence + 1)
    return _draw_up(state, state.row.sequence + 1, serial, valid_for or state.checkpoint_life)


def is_renewal_due(state: State, valid_for: float | None) -> bool:
    """Halfway through a checkpoint's life, which leaves as long again to reach a publisher that is down."""
    if state.checkpoint is None:
        return False
    life = min(valid_for or state.checkpoint_life, state.checkpoint_life)
    return time.time() >= state.checkpoint.body.issued + max(life / 2, 1)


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
