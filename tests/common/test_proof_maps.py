"""Merkle maps at every size, against the reference, with each hash of a proof corrupted in turn."""

from xml.etree.ElementTree import Element

import pytest

from proofpress.common.errors import TamperedError
from proofpress.common.pages.tries import BUCKET_ENTRIES, prove_in_trie, subtrie_digest, trie_of
from proofpress.common.proof.digests import value_key
from proofpress.common.proof.maps import KEY_BITS, look_up
from proofpress.common.xml import wire
from tests.verifier import reference

pytestmark = pytest.mark.slow

KEYS = [value_key(str(number)) for number in range(301)]


def entries_of(keys):
    return sorted(f"{key}:{number}" for number, key in enumerate(keys))


def look(proof, key, root):
    return look_up(wire.parse_fragment(proof.xml), key, root, "the key")


def corruptions(proof):
    siblings = proof.siblings
    for level, sibling in enumerate(siblings):
        yield proof._replace(
            siblings=[*siblings[:level], bytes([sibling[0] ^ 1]) + sibling[1:], *siblings[level + 1 :]]
        )
        yield proof._replace(siblings=siblings[:level] + siblings[level + 1 :])
    yield proof._replace(siblings=[*siblings, bytes(32)])
    yield proof._replace(bucket=proof.bucket + "0")
    if proof.bucket:
        yield proof._replace(bucket=proof.bucket.partition(" ")[2])


def test_every_size_proves_what_it_holds_and_what_it_lacks():
    for size in range(len(KEYS)):
        entries = entries_of(KEYS[:size])
        root, trie = subtrie_digest(entries, 0), trie_of(entries, 0)
        for number in {*range(size % 40, size, 40), size // 2, size}:
            key, value = KEYS[number], str(number) if number < size else None
            proof = prove_in_trie(trie, key)
            assert look(proof, key, root) == value
            assert reference.follow(wire.parse_fragment(proof.xml), key) == (root, value)
            for corrupt in corruptions(proof):
                with pytest.raises(TamperedError, match="the proof for the key"):
                    look(corrupt, key, root)


def test_no_other_bucket_proves_a_present_key_absent():
    entries = entries_of(KEYS[:100])
    root, trie = subtrie_digest(entries, 0), trie_of(entries, 0)
    proofs = {(proof := prove_in_trie(trie, key)).bucket: proof for key in KEYS}
    assert len(proofs) > 4
    for key in KEYS[:100]:
        for proof in (proof for bucket, proof in proofs.items() if key not in bucket):
            with pytest.raises(TamperedError):
                look(proof, key, root)


def test_keys_that_differ_only_in_their_last_bits():
    keys = [f"{number:032x}" for number in range(2 * BUCKET_ENTRIES + 1)]
    entries = entries_of(keys)
    root, trie = subtrie_digest(entries, 0), trie_of(entries, 0)
    assert [look(prove_in_trie(trie, key), key, root) for key in keys] == list(map(str, range(len(keys))))
    assert look(prove_in_trie(trie, "f" * 32), "f" * 32, root) is None


@pytest.mark.parametrize("size", [31, 33, 32 * (KEY_BITS + 1)])
def test_a_path_of_the_wrong_length_is_malformed(size):
    with pytest.raises(TamperedError, match="malformed"):
        look_up(Element("Entry", MhPath=wire.encode(bytes(size))), KEYS[0], bytes(32), "the key")
