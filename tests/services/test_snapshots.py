"""What a publisher spares itself in reading its store, and that no reply is the worse for it."""

import time
from contextlib import closing

import pytest

from proofpress.common.proof.anchors import WHOLE_VIEW
from proofpress.common.proof.directory import ANONYMOUS_KEY
from proofpress.common.protocol import messages
from proofpress.common.replies.snapshot import Snapshot
from proofpress.common.system.keys import read_public_key
from proofpress.publisher import snapshots
from proofpress.publisher.store import Store
from tests.support.world import World

POLICY = b"""<policy_base>
  <policy_spec Id="all"    to="everyone"  priv="read" path="/"/>
  <policy_spec Id="secret" to="anonymous" priv="read" path="/secret" sign="-"/>
</policy_base>"""


class Reading:
    """A second store on a publisher's database, which keeps the statements that it runs."""

    def __init__(self, world, url):
        self.world, self.store, self.statements = world, Store(url, read_public_key(world.owner_key)), []
        quick = self.store.database.quick
        self.store.database.quick = lambda *arguments: self.statements.append(arguments[0]) or quick(*arguments)

    def reply(self, first, *more, **when):
        batch = messages.Batch(more, 10**8) if more else None
        request = messages.ReadRequest(messages.ANONYMOUS_SUBJECT, first, (WHOLE_VIEW,), (), widen=True, batch=batch)
        self.statements.clear()
        return self.store.reply(request, ANONYMOUS_KEY, lambda: None, lambda _units: None, **when).reply


@pytest.fixture(params=["SQLite", pytest.param("PostgreSQL", marks=pytest.mark.slow)])
def reading(request, tmp_path):
    url = request.getfixturevalue("postgres_url") if request.param == "PostgreSQL" else None
    with World(tmp_path, publisher_database=url) as world:
        world.serve(b"<a>first</a>", POLICY, "a")
        made = Reading(world, url or str(tmp_path / "publisher" / "publisher.db"))
        with closing(made.store.database):
            yield made


def test_requests_that_wait_together_share_a_look_and_a_later_one_gets_the_new_checkpoint(reading):
    early = time.monotonic()
    assert b"first" in reading.reply("a", arrived=early)
    assert b"first" in reading.reply("a", arrived=early)
    assert not [each for each in reading.statements if "publisher_state" in each]
    reading.world.serve(b"<a>second</a>", POLICY, "a")
    assert b"second" in reading.reply("a", arrived=time.monotonic())


def test_a_request_that_shares_a_look_starts_again_if_its_checkpoint_has_gone(reading):
    early = time.monotonic()
    reading.reply("a", arrived=early)
    reading.world.serve(b"<b>new</b>", POLICY, "b")
    assert b"new" in reading.reply("b", arrived=early)
    reading.world.serve(b"<c>newer</c>", POLICY, "c")
    assert reading.reply("a", "b", "c", arrived=early) == reading.reply("a", "b", "c")


def test_a_batch_of_small_documents_takes_a_few_statements(reading):
    names = [f"{number:02}" for number in range(40)]
    for name in names:
        reading.world.owner.add(f"<a>text {name}</a>".encode(), name)
    reading.world.publish()
    reply = reading.reply(*names)
    assert all(f"text {name}".encode() in reply for name in names)
    assert len(reading.statements) < 12


def test_reading_ahead_changes_no_reply(reading, monkeypatch):
    documents = {
        "long-record": f"<a>{'x' * 20_000}</a>",
        "long-head": f"<a>{''.join(f'<n{number}/>' for number in range(300))}</a>",
        "prolog": "<!--before--><a/><?after?>",
        "hidden": "<secret>hidden</secret>",
    }
    for name, xml in documents.items():
        reading.world.owner.add(xml.encode(), name)
    reading.world.publish()
    ahead = reading.reply("a", "none", *documents)
    assert (ahead.count(b"<Document>"), ahead.count(b"<Absent>"), b"hidden" in ahead) == (4, 2, False)
    monkeypatch.setattr(snapshots._StoredSnapshot, "read_ahead", Snapshot.read_ahead)
    assert reading.reply("a", "none", *documents) == ahead
