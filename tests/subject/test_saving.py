"""A reply is saved only if it will verify again."""

import pytest

from proofpress.common import limits
from proofpress.subject import InputError


def test_a_reply_that_could_not_be_verified_once_saved_is_not_saved(world):
    world.serve(b"<r/>")
    client, variables = world.client("reader"), {"long": "x" * limits.REPLY_PART_BYTES}
    assert client.query("doc.xml", "string-length($long) > 0", variables=variables).result is True
    with pytest.raises(InputError, match="query and variables are limited"):
        client.query("doc.xml", "string-length($long) > 0", variables=variables, save=world.folder / "reply.xml")
    assert not (world.folder / "reply.xml").exists()
