"""An owner's keys, each handed on to the next by a rotation that both have signed.

Whoever verifies trusts one key at a time, and only that key can hand the trust on. So a known chain only grows
forward: a retired key, which may since have leaked, has no say in it.
"""

from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from xml.etree.ElementTree import Element

from .. import limits
from ..errors import TamperedError
from ..xml import wire
from .statements import Checkpoint, Rotation, Signed, check


@dataclass(frozen=True)
class Handover:
    """One link of a chain: a rotation, and its two signed statements."""

    rotation: Rotation
    xml: str


@dataclass(frozen=True)
class Keychain:
    first: bytes
    handovers: tuple[Handover, ...] = ()

    @property
    def keys(self) -> list[bytes]:
        """Oldest first."""
        return [self.first, *(handover.rotation.new for handover in self.handovers)]

    @property
    def current(self) -> bytes:
        return self.handovers[-1].rotation.new if self.handovers else self.first

    @property
    def xml(self) -> str:
        return f'<Keys first="{wire.encode(self.first)}">{"".join(handover.xml for handover in self.handovers)}</Keys>'

    def retirement(self, key: bytes) -> Rotation | None:
        return next((handover.rotation for handover in self.handovers if handover.rotation.old == key), None)

    def voids(self, checkpoint: Signed[Checkpoint]) -> bool:
        """Whether the checkpoint's key had been retired by then, so that the owner cannot have signed it."""
        rotation, body = self.retirement(checkpoint.key), checkpoint.body
        return rotation is not None and (body.sequence > rotation.sequence or body.issued > rotation.issued)

    def extended_by(self, offered: "Keychain") -> "Keychain":
        """This chain, and whatever rotations the other has after this one's current key."""
        if self.current == offered.current or self.current not in offered.keys:
            return self
        onward = Keychain(self.current, offered.handovers[offered.keys.index(self.current) :])
        # A key that comes again shows that the past was forged, by someone who held the keys in it.
        past_stands = set(onward.keys).isdisjoint(self.keys[:-1])
        return Keychain(self.first, self.handovers + onward.handovers) if past_stands else onward


def claimed_keys(element: Element) -> list[bytes]:
    """The keys that a chain names, oldest first. No signature is checked, so this is only for refusing it cheaply."""
    if len(wire.expect(element, "Keys")) > 2 * limits.KEY_ROTATIONS:
        raise TamperedError(f"the key chain has more than the limit of {limits.KEY_ROTATIONS:,} rotations")
    if len(element) % 2:
        raise TamperedError("a key rotation lacks one of its two signatures")
    return [wire.decode(wire.field(element, "first")), *(wire.decode(wire.field(link, "new")) for link in element[::2])]


def check_keychain(element: Element, trusted: bytes | None = None) -> Keychain:
    """A chain that is sound in itself, and that holds the `trusted` key if one is given."""
    keys = claimed_keys(element)
    if trusted is not None and trusted not in keys:
        raise TamperedError("the key chain is another owner's, or ends at a key that has since been retired")
    if len(set(keys)) < len(keys):
        raise TamperedError("a key rotation brings back a retired key")
    # Outward from the trusted key, so that links which a stranger has added cost one signature check and no more.
    start, handovers = keys.index(trusted) if trusted else 0, {}
    for index in (*range(start, len(keys) - 1), *reversed(range(start))):
        by_old, by_new = check(Rotation, element[2 * index]), check(Rotation, element[2 * index + 1])
        rotation = by_old.body
        if by_new.body != rotation or not (by_old.key == rotation.old == keys[index] and by_new.key == rotation.new):
            raise TamperedError(f"key rotation {index + 1} is not signed by both its old and its new key")
        handovers[index] = Handover(rotation, by_old.xml + by_new.xml)
    return Keychain(keys[0], tuple(handovers[index] for index in sorted(handovers)))


def load_keychain(xml: str, trusted: bytes | None = None) -> Keychain:
    return check_keychain(wire.parse_fragment(xml), trusted)


def keychain_file(keys: Keychain) -> bytes:
    """For the owner to hand out in place of its public key, so that what its retired keys signed can be checked."""
    return f"{wire.envelope('KeyChain')}\n{keys.xml}\n</KeyChain>\n".encode()


def check_keychain_file(data: bytes) -> Keychain:
    """Like a public key, the file is only as good as the way by which it came."""
    (keys,) = wire.children(wire.open_envelope(data, "KeyChain"), "Keys")
    return check_keychain(keys)


@lru_cache(maxsize=16)
def fingerprint(key: bytes) -> str:
    """A short name by which people can compare keys."""
    return sha256(key).hexdigest()[:32]
