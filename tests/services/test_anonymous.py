"""Readers who have not enrolled: what they get, how they ask, and what they cannot take from subscribers."""

import asyncio
import http.client
import json
from contextlib import closing
from urllib.parse import quote, urlsplit

import pytest

from proofpress.common.protocol import messages
from proofpress.publisher import ServerOptions
from proofpress.subject import (
    AsyncClient,
    DeniedError,
    InputError,
    NoSuchDocumentError,
    RollbackError,
    TransportError,
    UnsecuredUpdateError,
)
from tests.services.tools import listing_request, send, sql, xupdate

pytestmark = pytest.mark.slow

POLICY = b"""<policy_base>
  <policy_spec Id="acts"    to="everyone"    priv="read"  target="act*" path="/"/>
  <policy_spec Id="paywall" to="anonymous"   priv="read"  sign="-" path="//note"/>
  <policy_spec Id="members" to="subscribers" priv="rw"    path="/"/>
</policy_base>"""
ACT = b'<act><section id="s1">One<note>paid</note></section><section id="s2">Two</section></act>'
LISTING = messages.ReadRequest(messages.ANONYMOUS_SUBJECT, None, (), ()).encode()
LISTING_URL = f"{messages.PUBLIC}?request={messages.into_url(LISTING)}"


@pytest.fixture
def law(world):
    world.owner.add(b"<minutes>private</minutes>", "minutes.xml")
    world.serve(ACT, POLICY, "act.xml")
    return world


def exchange(url, method, route, body=None):
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)) as connection:
        connection.request(method, route, body)
        response = connection.getresponse()
        return response.status, response.headers, response.read()


def test_a_stranger_reads_what_is_public_and_no_more(law):
    stranger = law.anonymous()
    answer = stranger.query("act.xml", "string(//section[@id='s1'])")
    assert (answer.result, answer.subject) == ("One", "")
    assert law.result("reader", "act.xml", "string(//section[@id='s1'])") == "Onepaid"
    assert stranger.documents() == ["act.xml"]
    with pytest.raises(NoSuchDocumentError):
        stranger.query("minutes.xml", "/")
    with pytest.raises(DeniedError, match="can only read"):
        stranger.update(law.url, "act.xml", xupdate("remove", "//section"))


def test_nothing_is_public_unless_the_published_policy_says_so(world):
    world.serve(ACT, document_id="act.xml")
    stranger = world.anonymous()

    def is_public():
        try:
            return stranger.documents() == ["act.xml"]
        except DeniedError as error:
            assert "nothing public (verified)" in str(error)
            return False

    assert not is_public()
    world.owner.set_policy(POLICY)
    assert not is_public()
    world.publish()
    assert is_public()
    world.serve(ACT, POLICY.replace(b"everyone", b"subscribers"), "act.xml")
    assert not is_public()


def test_the_async_client_reads_anonymously(law):
    async def ask():
        async with AsyncClient.anonymous(law.owner_key, law.url) as client:
            return await client.query("act.xml", "count(//note)")

    assert asyncio.run(ask()).result == 0


def test_a_query_too_long_for_a_url_is_posted(law):
    for values in (50, 200):  # the second is past the quick lane too
        tests = " or ".join(f"@id='s{number}'" for number in range(2, values))
        assert law.anonymous().query("act.xml", f"string(//section[{tests}])").result == "Two"
    assert 'route="/v1/public",status="200"} 2' in send(law.url, "/metrics")[1].decode()


@pytest.mark.parametrize("with_folder", [False, True])
def test_a_stranger_is_not_rolled_back(law, with_folder):
    behind = law.start_publisher("behind")
    law.owner.publish(behind)
    law.publish()
    folder = law.folder / "kept" if with_folder else None
    stranger = law.anonymous(law.url, behind, folder=folder)
    first, again = (stranger.query("act.xml", "//section[@id='s2']") for _ in range(2))
    assert again.cost["checkpoint"] < first.cost["checkpoint"] / 2  # it came from the cache
    if with_folder:
        with pytest.raises(RollbackError):
            law.anonymous(behind, folder=folder).documents()
        (state,) = folder.glob("anonymous/*/trust.json")
        state.write_text('{"format": 1}')
        with pytest.raises(InputError, match="damaged"):
            stranger.documents()
    else:
        assert law.anonymous(behind).documents() == ["act.xml"]
        stranger._client._reader._publishers.remove(law.url)
        with pytest.raises(RollbackError):
            stranger.documents()


def test_a_stranger_follows_a_rotation_and_a_subscribers_folder_is_left_alone(law):
    before = (law.home("reader") / "trust.json").read_bytes()
    stranger = law.anonymous(folder=law.home("reader"))
    law.owner.rotate_key()
    law.publish()
    assert [stranger.query("act.xml", "1").owner for _ in range(2)] == [law.owner.status().key] * 2
    assert (law.home("reader") / "trust.json").read_bytes() == before


def test_only_a_reply_to_a_get_may_be_cached_and_any_page_may_read_it(law):
    def outline(method, route, body=None):
        status, headers, _ = exchange(law.url, method, route, body)
        return status, headers["Cache-Control"], headers["Access-Control-Allow-Origin"]

    assert outline("GET", LISTING_URL) == (200, "public, max-age=5", "*")
    assert outline("POST", messages.PUBLIC, LISTING) == (200, "no-store", "*")
    assert outline("GET", messages.PUBLIC) == (400, "no-store", "*")
    assert outline("OPTIONS", messages.PUBLIC) == (204, "no-store", "*")
    assert outline("GET", "/healthz")[2] is None
    assert sql(law.folder / "publisher/publisher.db-requests", "SELECT count(*) FROM replay_requests") == [(2,)]


def test_a_request_with_no_signature_is_never_given_a_subscribers_view(law):
    for request in (listing_request(law), listing_request(law) + b" " * 20_000):
        status, body = send(law.url, messages.PUBLIC, request)
        assert status == 400 and "an anonymous request has the subject" in json.loads(body)["message"]


@pytest.mark.parametrize("request_text", ["", "%00", "é", "A", "e30", "W10", messages.into_url(b"[" * 3000)])
def test_a_malformed_request_is_refused(law, request_text):
    assert send(law.url, f"{messages.PUBLIC}?request={quote(request_text, '%')}")[0] == 400


def test_strangers_spend_their_own_allowance(law):
    url = law.start_publisher("publisher", ServerOptions(requests_per_minute=1))
    statuses = [send(url, LISTING_URL)[0] for _ in range(13)]
    assert statuses[:10] == [200] * 10 and statuses[-1] == 429
    assert law.open_client("reader", url).documents() == ["act.xml", "minutes.xml"]


@pytest.mark.parametrize("how", ["transactions", "privileges"])
def test_a_read_only_store_serves_strangers(law, postgres_url, how, caplog):
    import psycopg

    law.owner.publish(law.start_publisher("primary", database=postgres_url))
    with psycopg.connect(postgres_url, autocommit=True) as db:
        db.execute("DROP TABLE replay_requests, replay_schema")  # as in a store that was only ever imported into
        db.execute(f"CREATE ROLE {how} LOGIN")
        db.execute(f"GRANT {'SELECT' if how == 'privileges' else 'ALL'} ON ALL TABLES IN SCHEMA public TO {how}")
        if how == "transactions":
            db.execute(f"ALTER ROLE {how} SET default_transaction_read_only = on")
    replica = law.start_publisher("replica", database=postgres_url.replace("//postgres:", f"//{how}:"))
    assert law.anonymous(replica).query("act.xml", "string(/)").result == "OneTwo"
    with pytest.raises(TransportError, match="read-only, so it serves only anonymous readers"):
        law.open_client("reader", replica).documents()
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


EMBARGO = b"""<policy_base>
  <policy_spec Id="clerks"   subject="reader" priv="rw"   path="/"/>
  <policy_spec Id="sealed"   subject="reader" priv="read" sign="-" path="//reasons"/>
  <policy_spec Id="released" to="anonymous"   priv="read" path="//case[@state='open']"/>
  <policy_spec Id="names"    to="anonymous"   priv="read" sign="-" path="//case[@minor='yes']//name"/>
</policy_base>"""
CASES = b"""<cases>
  <case id="sealed" state="shut"><reasons>why</reasons></case>
  <case id="plain" state="shut"><date>May</date></case>
  <case id="minor" state="open" minor="yes"><reasons>see <name>Kim</name></reasons></case>
</cases>"""


def test_a_writer_cannot_publish_to_itself_what_it_may_not_read(world):
    world.serve(CASES, EMBARGO)
    service, clerk = world.start_service(), world.client("reader")

    def update(path, value):
        return clerk.update(service, "doc.xml", xupdate("update", path, value)).changed

    for path, value in (("//case[@id='sealed']/@state", "open"), ("//case/@minor", "no")):
        with pytest.raises(UnsecuredUpdateError):
            update(path, value)
    assert update("//case[@id='plain']/@state", "open") == 1
    assert world.anonymous().query("doc.xml", "normalize-space(/)").result == "Maysee"
