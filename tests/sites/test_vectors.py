"""Runs the stored site through the client, and through a reader that follows the specification."""

import json
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from proofpress.common.proof.keychain import load_keychain
from proofpress.common.system.keys import write_private_key, write_public_key
from proofpress.subject import Client, ProofpressError, reads, verify
from tests.sites.reference_reader import ReferenceReader
from tests.support.sites import serving
from tests.support.world import canonical
from tests.vectors.make_sites import FOLDER, MANIFEST
from tests.verifier.reference import Refused, raw

STORED = json.loads(MANIFEST.read_text())
VECTORS = STORED["vectors"]


def files_of(vector):
    site = FOLDER / "site"
    files = {path.relative_to(site).as_posix(): path.read_bytes() for path in site.rglob("*") if path.is_file()}
    files |= {path: other and (FOLDER / other).read_bytes() for path, other in vector["files"].items()}
    return {path: data for path, data in files.items() if data}


def expected(vector):
    ((kind, value),) = vector["expect"].items()
    return (FOLDER / value).read_bytes() if kind == "view" else value


def owner_file(folder):
    write_public_key(folder / "owner.pub", load_keychain(STORED["readers"]["anonymous"]["trust"]["owner"]).first)
    return folder / "owner.pub"


def client_of(reader, folder, url):
    if reader["seed"] is None:
        return Client.anonymous(owner_file(folder), url)
    write_private_key(folder / "subject.key", Ed25519PrivateKey.from_private_bytes(raw(reader["seed"])), None)
    fields = {"format": 1, "name": reader["name"], "key": raw(reader["trust"]["subject_key"]).hex()}
    (folder / "trust.json").write_text(json.dumps(reader["trust"] | fields))
    return Client.open(folder, url)


@pytest.mark.parametrize("name", VECTORS)
def test_the_client_gives_what_a_vector_expects(name, tmp_path, monkeypatch):
    vector, files = VECTORS[name], files_of(VECTORS[name])
    monkeypatch.setattr(reads, "time", SimpleNamespace(time=lambda: STORED["now"]))
    with (
        serving(tmp_path / "empty") as host,
        client_of(STORED["readers"][vector["reader"]], tmp_path, host.url) as client,
    ):
        host.meddle = lambda handler: (data := files.get(handler.path[1:].partition("?")[0])) and handler.send(data)
        try:
            document = vector["document"]
            outcome = canonical(client.query(document, "/").result[0]) if document else client.documents()
        except ProofpressError as error:
            outcome = error.kind
    assert outcome == expected(vector)


@pytest.mark.parametrize("name", VECTORS)
def test_so_does_a_reader_that_only_follows_hashes(name):
    vector = VECTORS[name]
    reader, document = STORED["readers"][vector["reader"]], vector["document"]
    trust, seed = reader["trust"], reader["seed"] and raw(reader["seed"])
    try:
        site = ReferenceReader(files_of(vector)).check(trust, STORED["now"])
        site.enter(trust["token"], seed, trust.get("enrolled"))
        outcome = canonical(site.view(document).encode()) if document else site.documents()
    except Refused as refusal:
        (outcome,) = refusal.args
    assert outcome == expected(vector)


def test_a_reply_that_was_saved_from_the_site_still_verifies(tmp_path):
    answer = verify(FOLDER / "other/saved.xml", owner_file(tmp_path))
    assert (answer.subject, answer.result) == ("patient-001", ["patient-001"])
