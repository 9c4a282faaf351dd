"""Replies that a release saved verify for anyone, with the results that they had."""

import json
from pathlib import Path

import pytest

from proofpress.subject import verify
from tests.released.make_saved import plain

RECORDED = [
    pytest.param(results.parent, each, id=f"{results.parent.name}/{each['file']}")
    for results in sorted(Path(__file__).parent.glob("saved-*/results.json"))
    for each in json.loads(results.read_text())
]


@pytest.mark.parametrize(("folder", "recorded"), RECORDED)
def test_a_saved_reply_verifies_for_anyone(folder, recorded):
    answer = verify(folder / recorded["file"], folder / "owner.pub")
    assert (answer.subject, answer.query, plain(answer.result)) == ("ann", recorded["query"], recorded["result"])


def test_one_from_before_a_rotation_verifies_against_the_key_chain(release):
    (release.folder / "owner.keys").write_bytes(release.owner.key_chain())
    answer = verify(release.folder / "saved-before-rotation.xml", release.folder / "owner.keys")
    assert (answer.result, answer.subject, answer.signer_retired) == ("Name 1", "doctor1", True)
