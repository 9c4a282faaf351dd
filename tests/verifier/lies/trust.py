"""Lies about whose word a reply carries: its XML, keys, checkpoints and configurations."""

from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from lxml import etree

from proofpress.common import limits
from proofpress.common.proof.statements import Checkpoint, Rotation, load, sign
from proofpress.common.system.keys import public_bytes
from proofpress.subject.verifier.trust import Freshness
from tests.verifier import reference
from tests.verifier.lies.content import PATIENT, THIRD
from tests.verifier.lies.register import lie

FORGER = Ed25519PrivateKey.from_private_bytes(bytes(32))
NOT_PINNED = "not by the owner whose key this subject has pinned"
NOT_HELD = "the policy configuration is not the one that the checkpoint holds"


def signed_again(reply, kind, key, **changes):
    place = f"//{kind.__name__}"
    body = load(kind, etree.tostring(reply[place], encoding="unicode", with_tail=False)).body
    return reply.put(place, etree.fromstring(sign(replace(body, **changes), key).xml))


def with_rotation(reply, old, new, signers, index=0):
    rotation = Rotation(old, new, 99, 0)
    reply["//Keys"][index:index] = [etree.fromstring(sign(rotation, key).xml) for key in signers]
    return reply


def checkpoint_time(exchange, field):
    return int(reference.parse(exchange.reply).find("Trust/Checkpoint").get(field))


def edited(exchange, old, new):
    assert old in exchange.reply
    return exchange.but(reply=exchange.reply.replace(old, new, 1))


# The reply as XML


@lie("tampered", "not well-formed XML")
def reply_cut_short(clinic):
    honest = clinic.ask("p3")
    return honest.but(reply=honest.reply[:-20])


@lie("tampered", "has a DOCTYPE")
def doctype_added(clinic):
    return edited(clinic.ask("p3"), b"<Reply", b'<!DOCTYPE Reply [<!ENTITY e "x">]><Reply')


@lie("tampered", "is not in format 1")
def unknown_format(clinic):
    return edited(clinic.ask("p3"), b'format="1"', b'format="2"')


@lie("tampered", "is not in format 1 with SHA-256 Ed25519")
def weaker_algorithm(clinic):
    return edited(clinic.ask("p3"), b"SHA-256", b"SHA-1")


@lie("tampered", "is not in the namespace urn:proofpress")
def foreign_namespace(clinic):
    return edited(clinic.ask("p3"), b"urn:proofpress", b"urn:other")


@lie("tampered", "holds exactly Trust, Document, Structure")
def structure_left_out(clinic):
    return clinic.reply("dora", THIRD).drop("Structure")


@lie("tampered", "is not a well-formed digest")
def digest_spelled_a_second_way(clinic):
    reply = clinic.reply("p3")
    return reply.set(PATIENT, s=reply[PATIENT].get("s") + "==")


# Keys


@lie("tampered", NOT_PINNED)
def checkpoint_signed_by_the_publisher(clinic):
    return signed_again(clinic.reply("p3"), Checkpoint, FORGER)


@lie("tampered", NOT_PINNED)
def key_chain_of_another_owner(clinic):
    reply = signed_again(clinic.reply("p3"), Checkpoint, FORGER)
    return reply.put("//Keys", etree.Element("Keys", first=reference.b64(public_bytes(FORGER))))


@lie("tampered", NOT_PINNED)
def rotation_left_out(clinic):
    return clinic.reply("p3").drop("//Rotation").drop("//Rotation")


@lie("tampered", "lacks one of its two signatures")
def rotation_with_one_signature(clinic):
    return clinic.reply("p3").drop("//Rotation")


@lie("tampered", "key rotation 2 is not signed by both")
def rotation_to_the_publishers_key(clinic):
    reply = signed_again(clinic.reply("p3"), Checkpoint, FORGER)
    return with_rotation(reply, clinic.keys.current, public_bytes(FORGER), [FORGER, FORGER], 2)


@lie("tampered", "key rotation 1 is not signed by both")
def publishers_key_put_before_the_owners(clinic):
    reply = clinic.reply("p3").set("//Keys", first=reference.b64(public_bytes(FORGER)))
    return with_rotation(reply, public_bytes(FORGER), clinic.keys.keys[0], [FORGER, FORGER])


@lie("tampered", NOT_PINNED)
def chain_forked_with_a_stolen_retired_key(clinic):
    reply = signed_again(clinic.reply("p3"), Checkpoint, FORGER).drop("//Rotation").drop("//Rotation")
    with_rotation(reply, clinic.keys.keys[0], public_bytes(FORGER), [clinic.retired_key, FORGER])
    return reply.done().trusting(owner=clinic.keys)


@lie("tampered", "a key that the owner had already retired")
def checkpoint_signed_with_a_stolen_retired_key(clinic):
    reply = signed_again(clinic.reply("p3"), Checkpoint, clinic.retired_key)
    return reply.drop("//Rotation").drop("//Rotation").done().trusting(owner=clinic.keys)


@lie("rollback", "before the owner's last change of key")
def checkpoint_from_before_a_rotation(clinic):
    return clinic.ask("p3", url=clinic.before_rotation).trusting(owner=clinic.keys)


# Checkpoints


@lie("tampered", "the signature on the Checkpoint is wrong")
def expiry_put_off(clinic):
    return clinic.reply("p3").set("//Checkpoint", expires="9999999999")


@lie("tampered", "holds something that its signature does not cover")
def field_added_to_a_checkpoint(clinic):
    return clinic.reply("p3").set("//Checkpoint", note="audited")


@lie("rollback", "this subject has already accepted")
def older_checkpoint_replayed(clinic):
    return clinic.ask("p3", url=clinic.stale).trusting(newest=clinic.sequence)


@lie("expired", "the checkpoint expired")
def expired_checkpoint_replayed(clinic):
    honest = clinic.ask("p3")
    return honest.but(freshness=Freshness(checkpoint_time(honest, "expires") + limits.CLOCK_SKEW_SECONDS + 1))


@lie("expired", "in the future")
def checkpoint_from_the_future(clinic):
    honest = clinic.ask("p3")
    return honest.but(freshness=Freshness(checkpoint_time(honest, "issued") - limits.CLOCK_SKEW_SECONDS - 1))


@lie("expired", "more than 60 s ago")
def checkpoint_older_than_the_subject_allows(clinic):
    honest = clinic.ask("p3")
    return honest.but(freshness=Freshness(checkpoint_time(honest, "issued") + limits.CLOCK_SKEW_SECONDS + 61, 60))


# Configurations


@lie("tampered", "the signature on the Configuration is wrong")
def rules_taken_from_a_configuration(clinic):
    return clinic.reply("p3").set("//Configuration", rules="6")


@lie("tampered", NOT_HELD)
def stale_configuration(clinic):
    return clinic.reply("nina").borrow(clinic.reply("nina", url=clinic.stale), "//Configuration")


@lie("tampered", NOT_HELD)
def answer_for_another_subject(clinic):
    return clinic.ask("dora").but(reply=clinic.ask("nina").reply)


@lie("tampered", NOT_HELD)
def subscriber_said_to_be_revoked(clinic):
    return clinic.reply("p3").drop("//Configuration")


@lie("tampered", "the proof for the configuration does not lead to the signed root")
def revocation_proved_with_an_empty_bucket(clinic):
    return clinic.reply("p3").drop("//Configuration").put("Trust/Entry", etree.Element("Entry", MhPath=""))


@lie("tampered", NOT_HELD)
def revoked_subject_served(clinic):
    return clinic.reply("olaf", url=clinic.stale).borrow(clinic.reply("olaf"), "//Checkpoint", "Trust/Entry")


@lie("denied", "is for another key")
def configuration_for_another_key(clinic):
    return clinic.ask("p3").trusting(subject_key=public_bytes(FORGER))
