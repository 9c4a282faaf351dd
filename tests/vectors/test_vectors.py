"""Runs the stored vectors through the verifier, and through the reference."""

import json
from dataclasses import replace

import pytest

from proofpress.common.proof.keychain import load_keychain
from proofpress.common.protocol.untrusted import read_anchors
from proofpress.common.xml.wire import decode
from proofpress.common.xpath.query import compile_query
from proofpress.subject.verifier.trust import Freshness, TrustState
from tests.support.liar import Exchange
from tests.vectors.make import FOLDER, MANIFEST
from tests.verifier import reference_verifier
from tests.verifier.lies import LIES
from tests.verifier.truths import REFUSALS, TRUTHS

STORED = json.loads(MANIFEST.read_text("utf-8"))
VECTORS = STORED["vectors"]


def exchange_of(name):
    vector, query = VECTORS[name], None
    if vector["type"] == "query":
        query = compile_query(vector["xpath"], namespaces=STORED["namespaces"], planning="narrow")
        query = replace(query, anchors=read_anchors(vector["anchors"]))
    trust = vector["trust"]
    return Exchange(
        (FOLDER / name).read_bytes(),
        TrustState(**trust | {"owner": load_keychain(trust["owner"]), "subject_key": decode(trust["subject_key"])}),
        Freshness(vector["now"], vector["max_age"], vector["skew"]),
        vector.get("document"),
        query,
        vector["type"] == "saved",
    )


@pytest.mark.parametrize("name", VECTORS)
def test_the_verifier_gives_what_a_vector_expects(name):
    assert VECTORS[name]["expect"].items() <= exchange_of(name).outcome().items()


@pytest.mark.parametrize("name", VECTORS)
def test_so_does_a_second_verifier_that_follows_the_specification(name):
    data, vector = (FOLDER / name).read_bytes(), VECTORS[name]
    assert reference_verifier.outcome(data, vector, STORED["namespaces"]) == vector["expect"]


def test_every_file_and_every_named_case_is_in_the_manifest():
    assert {file.relative_to(FOLDER).as_posix() for file in FOLDER.glob("*/*.xml")} == VECTORS.keys()
    assert {f"bad/{name}.xml" for name in LIES} | {f"good/{name}.xml" for name in TRUTHS | REFUSALS} <= VECTORS.keys()
