"""Steps 1 to 3 check a reply's header: whose word it carries, how old that word is, and what it grants this subject.

The one signature that counts is the checkpoint's, by the key that the subject trusts. Every other statement is believed
because the checkpoint's directory holds its digest, and so is exactly as fresh as the checkpoint.
"""

from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from ...common import limits
from ...common.errors import DeniedError, ExpiredError, RevokedError, RollbackError, TamperedError
from ...common.proof import directory
from ...common.proof.keychain import Keychain, check_keychain, claimed_keys
from ...common.proof.maps import look_up
from ...common.proof.statements import (
    Checkpoint,
    Configuration,
    Signed,
    SiteCheckpoint,
    SiteConfiguration,
    check,
    moment,
)
from ...common.xml import wire
from ...common.xml.parts import Part, PartsInOrder


@dataclass(frozen=True)
class TrustState:
    """All that a subject believes before it reads a reply."""

    owner: Keychain
    subject_key: bytes
    token: str
    enrolled: int  # the serial of the configuration with which it enrolled
    newest: int  # the highest sequence number that it has accepted, or has had in a receipt

    def following(self, offered: Keychain) -> "TrustState":
        """After any rotations from the current key. They void what that key signed past its retirement."""
        owner = self.owner.extended_by(offered)
        if owner is self.owner:
            return self
        return replace(self, owner=owner, newest=min(self.newest, owner.handovers[-1].rotation.sequence))


@dataclass(frozen=True)
class Freshness:
    """With no `now`, a reply is judged as of its own checkpoint, as a record of what was true then."""

    now: float | None
    max_age: float | None = None
    skew: float = limits.CLOCK_SKEW_SECONDS


@dataclass(frozen=True)
class OpenReply:
    """A reply whose header has been parsed. None of it has been checked."""

    header: Element
    rest: PartsInOrder


@dataclass(frozen=True)
class CheckedHeader:
    """What steps 1 to 3 establish. `rest` is the part of the reply that is still unread."""

    owner: Keychain
    checkpoint: Signed[Checkpoint]
    configuration: Configuration | None
    rest: PartsInOrder
    may_be_saved: bool = True
    """If so, its Signs' own signatures are checked too. `catalogue.py` says why only then."""


def follow_rotations(offered: Element, known: Keychain) -> Keychain:
    """The owner's keys, with the rotations that a message brings. They stand whatever else in it turns out false.

    A chain that lacks the trusted key can add nothing, and none of its signatures is looked at.
    """
    if known.current not in claimed_keys(offered):
        return known
    return known.extended_by(check_keychain(offered, known.current))


def open_reply(reply: Part) -> OpenReply:
    parts = PartsInOrder(wire.enter_envelope(reply, "Reply"))
    return OpenReply(parts.take("Trust").recurring_tree(), parts)


def keys_in(reply: OpenReply) -> Element:
    if len(reply.header) == 0:
        raise TamperedError("the reply does not start with the owner's keys")
    return reply.header[0]


def check_header(reply: OpenReply, trust: TrustState, freshness: Freshness) -> CheckedHeader:
    owner = follow_rotations(keys_in(reply), trust.owner)  # 1
    if len(reply.header) not in (3, 4):
        raise TamperedError("the reply does not start with the owner's keys, a checkpoint and a configuration")
    _, checkpoint_element, entry, *offered = reply.header
    checkpoint = check_checkpoint(checkpoint_element, owner, trust, freshness)  # 1 and 2

    held = look_up(entry, directory.subject_key(trust.token), checkpoint.body.directory, "the configuration")  # 3
    if held is None and not offered:
        return CheckedHeader(owner, checkpoint, None, reply.rest)
    kind = SiteConfiguration if isinstance(checkpoint.body, SiteCheckpoint) else Configuration
    signed = check(kind, offered[0]) if offered else None
    if signed is None or held != directory.statement_value(signed.digest):
        raise TamperedError("the policy configuration is not the one that the checkpoint holds for this subject")
    if signed.body.subject_key != trust.subject_key:
        raise DeniedError("the owner's configuration for this name is for another key; enrol again")
    return CheckedHeader(owner, checkpoint, signed.body, reply.rest)


def check_checkpoint(element: Element, owner: Keychain, trust: TrustState, freshness: Freshness) -> Signed[Checkpoint]:
    """A publisher's or a site's. Its name is signed, and says which kinds of statement its directory holds."""
    checkpoint = check(SiteCheckpoint if element.tag == "SiteCheckpoint" else Checkpoint, element)
    if checkpoint.key not in owner.keys:
        hint = "" if freshness.now else "; if the owner has changed its key since, check against its key chain"
        raise TamperedError(f"the signature is not by the owner whose key this subject has pinned{hint}")
    if owner.voids(checkpoint):
        raise TamperedError("the checkpoint was signed by a key that the owner had already retired")
    if checkpoint.key != owner.current and freshness.now is not None:
        raise RollbackError("the checkpoint is from before the owner's last change of key")
    _check_freshness(checkpoint.body, trust, freshness)
    return checkpoint


def configuration_of(header: CheckedHeader, trust: TrustState) -> Configuration:
    if header.configuration is not None:
        return header.configuration
    if trust.token == directory.ANONYMOUS_TOKEN:
        raise DeniedError("the owner has made nothing public (verified); only subscribers can read its documents")
    if header.checkpoint.body.serial < trust.enrolled:
        raise DeniedError("the publisher does not have this subscription yet; the owner must publish first")
    raise RevokedError("the owner has revoked this subscription")


def _check_freshness(checkpoint: Checkpoint, trust: TrustState, freshness: Freshness) -> None:
    now, skew = freshness.now, freshness.skew
    if now is None:
        return
    if checkpoint.sequence < trust.newest:
        raise RollbackError(
            f"the reply is from checkpoint {checkpoint.sequence}, and this subject has already accepted {trust.newest}"
        )
    if now > checkpoint.expires + skew:
        raise ExpiredError(f"the checkpoint expired at {moment(checkpoint.expires)}; the owner must publish again")
    if now < checkpoint.issued - skew:
        raise ExpiredError(
            f"the checkpoint is dated {moment(checkpoint.issued)}, in the future; one of the clocks is wrong"
        )
    if freshness.max_age is not None and now > checkpoint.issued + freshness.max_age + skew:
        raise ExpiredError(f"the checkpoint is from {moment(checkpoint.issued)}, more than {freshness.max_age:g} s ago")
