"""Signed statements, key chains, and the wire that carries them."""

from itertools import pairwise

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from proofpress.common.errors import TamperedError
from proofpress.common.proof.keychain import load_keychain
from proofpress.common.proof.statements import Receipt, Rotation, Sign, load, sign
from proofpress.common.system.keys import public_bytes
from proofpress.common.xml import wire
from tests.verifier import reference

KEYS = [Ed25519PrivateKey.from_private_bytes(bytes([number]) * 32) for number in range(3)]


def chain(*order):
    links = ""
    for old, new in pairwise(order):
        rotation = Rotation(public_bytes(KEYS[old]), public_bytes(KEYS[new]), 1, 1)
        links += sign(rotation, KEYS[old]).xml + sign(rotation, KEYS[new]).xml
    return f'<Keys first="{wire.encode(public_bytes(KEYS[order[0]]))}">{links}</Keys>'


def test_awkward_text_is_signed_exactly():
    signed = sign(Sign(" a\t<b>&\"c'\r\n𝄞 ", 1, "deny", bytes(32), bytes(32), bytes(32)), KEYS[0])
    assert load(Sign, signed.xml) == signed
    assert reference.statement_digest(reference.parse(signed.xml.encode())) == signed.digest


def test_text_cannot_move_from_one_field_to_the_next():
    xml = sign(Sign("doc1", 2, "deny", bytes(32), bytes(32), bytes(32)), KEYS[0]).xml
    with pytest.raises(TamperedError, match="signature on the Sign is wrong"):
        load(Sign, xml.replace('"doc1" version="2"', '"doc" version="12"'))


def test_nothing_is_signed_by_a_key_for_which_anyone_can_sign():
    """With the neutral point as the key, this signature meets Ed25519's equation for every message."""
    neutral, honest = (1).to_bytes(32, "little"), sign(Sign("d", 1, "deny", bytes(32), bytes(32), bytes(32)), KEYS[0])
    start = honest.xml.partition(' key="')[0]
    with pytest.raises(TamperedError, match="signature on the Sign is wrong"):
        load(Sign, f'{start} key="{wire.encode(neutral)}" signature="{wire.encode(neutral + bytes(32))}"/>')


def test_a_signature_is_good_for_one_kind_of_statement():
    class Lookalike(Receipt):
        __annotations__ = Receipt.__annotations__

    xml = sign(Lookalike(bytes(32), "done"), KEYS[0]).xml
    with pytest.raises(TamperedError, match="signature on the Receipt is wrong"):
        load(Receipt, xml.replace("Lookalike", "Receipt"))


def test_a_chain_lists_its_keys_in_order_and_takes_none_back():
    assert load_keychain(chain(0, 1, 2)).keys == list(map(public_bytes, KEYS))
    with pytest.raises(TamperedError, match="brings back a retired key"):
        load_keychain(chain(0, 1, 0))


@pytest.mark.parametrize("text", ["A" * 21, "A" * 21 + "B", "A" * 22 + "=", " " + "A" * 22, "A" * 21 + "é", "-" * 22])
def test_bytes_have_one_spelling(text):
    assert wire.decode("A" * 22, 16) == bytes(16)
    with pytest.raises(TamperedError):
        wire.decode(text, 16)
