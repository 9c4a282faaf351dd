"""What a thief can do with the owner's retired keys: nothing that outlasts one honest reply or upload."""

import random
import re
import shutil
from dataclasses import replace
from itertools import pairwise

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from proofpress.common import limits
from proofpress.common.proof import keychain
from proofpress.common.proof.statements import Checkpoint, Rotation, load, sign
from proofpress.common.protocol import messages
from proofpress.common.system.keys import public_bytes
from proofpress.common.xml import wire
from proofpress.owner import Owner
from proofpress.subject import InputError, ProofpressError, TamperedError, VerificationError
from tests.services.tools import fake_server, owner_key, response, sql
from tests.support.liar import ask, serving

pytestmark = pytest.mark.slow

HUGE = 10**17


def chain(keys, sequence=HUGE):
    links = ""
    for old, new in pairwise(keys):
        rotation = Rotation(public_bytes(old), public_bytes(new), sequence, 2**33)
        links += sign(rotation, old).xml + sign(rotation, new).xml
    return f'<Keys first="{wire.encode(public_bytes(keys[0]))}">{links}</Keys>'


def forged(reply, key=None, keys=None, **changes):
    """The reply with another chain, or with its checkpoint changed and signed again."""
    text = reply.decode()
    if keys:
        text = re.sub("<Keys .*</Keys>", lambda _: keys, text)
    if key:
        xml = re.search("<Checkpoint [^>]*/>", text)[0]
        text = text.replace(xml, sign(replace(load(Checkpoint, xml).body, **changes), key).xml)
    return text.encode()


def told(world, *replies):
    """What the reader makes of these publishers' replies: the text, or the kind of failure."""
    with serving(lambda: replies[0]) as first, serving(lambda: replies[-1]) as last:
        try:
            return world.open_client("reader", first, last).query("doc.xml", "string(/)").result
        except ProofpressError as error:
            return error.kind


def honest(world):
    return ask(world, "reader", "doc.xml", "string(/)").reply


def rotate(world, text):
    """Gives the key that it retires."""
    retired = owner_key(world)
    world.owner.rotate_key()
    world.owner.add(f"<r>{text}</r>".encode(), "doc.xml")
    world.publish()
    return retired


@pytest.mark.parametrize("seed", range(12))
def test_one_honest_reply_undoes_whatever_the_retired_keys_have_signed(world, seed):
    rng = random.Random(seed)
    world.serve(b"<r>old</r>")
    old_replies, retired = [], []
    for _ in range(rng.randint(1, 4)):
        old_replies.append(honest(world))
        if rng.random() < 0.5:
            assert told(world, old_replies[-1]) == "old"
        retired.append(rotate(world, "old"))
    strangers = [Ed25519PrivateKey.generate() for _ in range(2)]

    def lie(may_end_at):
        keys = rng.sample(retired + strangers, rng.randint(0, len(retired) + 2))
        last = rng.choice(may_end_at)
        keys = [*(key for key in keys if key is not last), last]
        signer = rng.choice([last, last, rng.choice(keys), None])
        offered = rng.choice([None, chain(keys, rng.choice([0, 3, HUGE]))])
        return forged(rng.choice(old_replies), signer, offered, sequence=rng.choice([1, 7, 50, HUGE]))

    # A rotation from a key that is still trusted to the thief's own is the race that only the owner's speed can win.
    for _ in range(8):
        told(world, lie(retired))
    assert told(world, honest(world)) == "old"
    for _ in range(8):
        assert told(world, lie(retired + strangers)) in ("tampered", "rollback")
    old_replies.append(honest(world))
    retired.append(rotate(world, "new"))
    assert told(world, honest(world)) == "new"
    for _ in range(4):
        assert told(world, lie(retired + strangers)) in ("tampered", "rollback")


def test_a_subject_that_meets_the_thiefs_rotation_first_must_start_again(world):
    world.serve(b"<r>old</r>")
    old, thiefs = honest(world), Ed25519PrivateKey.generate()
    stolen = rotate(world, "new")
    assert told(world, forged(old, thiefs, chain([stolen, thiefs]))) == "old"
    assert told(world, honest(world)) == "tampered"
    shutil.rmtree(world.home("reader"))
    world.subscribe("reader")
    world.publish()
    assert told(world, honest(world)) == "new"


def test_a_rotation_is_remembered_though_the_rest_of_its_reply_fails(world):
    world.serve(b"<r>old</r>")
    old = honest(world)
    rotate(world, "new")
    broken = re.sub(b"<Checkpoint [^>]*/>", b"", honest(world))
    assert told(world, broken, old) == "tampered"  # the second publisher is not believed either
    assert told(world, old) == "rollback"


@pytest.mark.parametrize("field", ["issued", "expires"])
def test_a_far_off_time_is_a_failed_verification(world, field):
    world.serve(b"<r/>")
    assert told(world, forged(honest(world), owner_key(world), **{field: 10**12})) == "tampered"


def test_a_long_or_foreign_chain_is_refused_before_its_signatures_are_checked(monkeypatch):
    keys = [Ed25519PrivateKey.generate() for _ in range(6)]
    sound, trusted = chain(keys), public_bytes(Ed25519PrivateKey.generate())
    grafted = sound.replace(wire.encode(public_bytes(keys[-1])), wire.encode(trusted))
    checked, check = [], keychain.check
    monkeypatch.setattr(keychain, "check", lambda *arguments: checked.append(1) or check(*arguments))
    with pytest.raises(TamperedError, match="another owner's"):
        keychain.load_keychain(sound, trusted)
    with monkeypatch.context() as patched, pytest.raises(TamperedError, match="more than the limit of 4"):
        patched.setattr(limits, "KEY_ROTATIONS", 4)
        keychain.load_keychain(sound)
    assert not checked
    with pytest.raises(VerificationError):
        keychain.load_keychain(grafted, trusted)
    assert len(checked) == 1


def test_the_owner_makes_no_chain_that_subjects_would_refuse(world, monkeypatch):
    monkeypatch.setattr(limits, "KEY_ROTATIONS", 1)
    world.serve(b"<r>old</r>")
    world.owner.rotate_key()
    with pytest.raises(InputError, match="the limit"):
        world.owner.rotate_key()
    world.publish()
    assert told(world, honest(world)) == "old"


def thief_publishes(world, sequence):
    """With a copy of the owner's folder, whose key the owner goes on to retire."""
    stolen = shutil.copytree(world.folder / "owner", world.folder / "stolen")
    sql(stolen / "owner.db", "UPDATE owner_state SET sequence = ?", sequence - 1)
    with Owner.open(stolen) as thief:
        thief.add(b"<r>forged</r>", "doc.xml")
        thief.add(b"<r>forged</r>", "planted.xml")
        assert thief.publish().deliveries[0].error is None
    assert told(world, honest(world)) == "forged"


@pytest.mark.parametrize("sequence", [2, HUGE])
def test_a_publisher_drops_what_a_retired_key_gave_it(world, sequence):
    world.serve(b"<r>old</r>")
    thief_publishes(world, sequence)
    world.owner.forget_publisher(world.url)
    world.owner.publish()  # so that the thief's second checkpoint is no later than the rotation
    rotate(world, "new")
    assert told(world, honest(world)) == "new"
    assert world.client("reader").documents() == ["doc.xml"]
    assert world.owner.status().checkpoint < 10


def test_a_publisher_that_keeps_a_forged_checkpoint_is_named_and_not_followed(world):
    world.serve(b"<r>old</r>")
    old = honest(world)
    xml = re.search("<Checkpoint [^>]*/>", forged(old, rotate(world, "new"), sequence=HUGE).decode())[0]
    with (
        fake_server(lambda *_: response(messages.encode(checkpoint=xml, documents=[]))) as url,
        pytest.raises(ProofpressError, match="older Proofpress"),
    ):
        world.owner.publish(url, after_restore=True)
    assert world.owner.status().checkpoint < 10


def test_a_page_that_a_thief_planted_under_a_coming_id_is_replaced(world):
    world.serve(b"<r>old</r>")
    world.owner.add(b"<r>coming</r>", "doc.xml")
    world.owner.forget_publisher(world.url)
    world.owner.publish()
    planted = "INSERT INTO publisher_pages (id, digest, child_digests, body) VALUES (?, x'00', x'', x'00')"
    for (page_id,) in sql(world.folder / "owner/owner.db", "SELECT id FROM owner_pages WHERE born = 2"):
        sql(world.folder / "publisher/publisher.db", planted, page_id)
    world.owner.rotate_key()
    world.publish()
    assert told(world, honest(world)) == "coming"
