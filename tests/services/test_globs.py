"""Many documents to a request: for a plain glob, and for one query on all of them together."""

import json
import re
from dataclasses import replace

import pytest

from proofpress.common import limits
from proofpress.common.errors import InputError
from proofpress.common.protocol import messages
from proofpress.common.replies import builder
from proofpress.publisher import Publisher
from proofpress.publisher.store import Store
from proofpress.scripts.bench.across_documents import CDA, PNEUMONIA, PROBLEM
from proofpress.subject import Subject, TamperedError, TransportError, verify
from tests.support.commands import run
from tests.support.data import CORPUS, needs_corpus
from tests.support.sites import SiteWorld

pytestmark = pytest.mark.slow

TOTAL = "sum(/collection/document/Invoice/total)"
PUBLIC = b'<policy_base><policy_spec Id="all" to="everyone" priv="read" path="/"/></policy_base>'


def invoice(total):
    return f"<Invoice><total>{total}</total><line n='{total}'><item>x</item></line></Invoice>".encode()


def add_invoices(world, count):
    world.owner.set_policy(PUBLIC)
    world.subscribe("reader")
    for number in range(1, count + 1):
        world.owner.add(invoice(number), f"in/{number:02}")
    world.owner.add(invoice(1000), "out")


@pytest.fixture
def asked(world, monkeypatch):
    """Twelve invoices. Gives the requests for documents that the publisher has had. `meddle` may change each."""
    add_invoices(world, 12)
    world.publish()
    requests, reply, world.meddle = [], Store.reply, lambda request: request

    def recording(store, request, signer, admit, spend, arrived):
        if request.document is not None:
            spend(10**6)  # so that it is not begun in the quick lane and then begun again
            requests.append(request)
            request = world.meddle(request)
        return reply(store, request, signer, admit, spend, arrived)

    monkeypatch.setattr(Store, "reply", recording)
    return requests


def test_one_request_answers_for_all(world, asked):
    client = world.client("reader")
    answer = client.query_together("in/*", TOTAL)
    assert (answer.result, answer.document, len(asked)) == (78, "in/*", 1)
    assert answer.documents == {f"in/{number:02}": 1 for number in range(1, 13)}
    assert [each.result for each in client.query_all("in/*", "number(total)")] == list(range(1, 13))
    assert len(asked) == 2
    assert world.anonymous().query_together("*", TOTAL, xpath_version="3.1").result == 1078


def test_the_costs_add_up_to_what_came(world, asked, monkeypatch):
    sizes, build = [], builder.ReplyBuilder.build
    monkeypatch.setattr(builder.ReplyBuilder, "build", lambda self: sizes.append(len(reply := build(self))) or reply)
    assert sum(world.client("reader").query_together("in/*", TOTAL).cost.values()) == sum(sizes)
    assert sum(sum(each.cost.values()) for each in world.client("reader").query_all("in/*", "/")) == sizes[-1]


def test_a_publisher_that_knows_no_batches_or_narrow_plans_is_asked_for_each_in_turn(world, asked, tmp_path):
    def as_released(request):
        if any(anchor.take == "choice" for anchor in request.anchors):
            raise InputError("the message needs 'steps' as a list")
        return replace(request, batch=None, widen=False)

    world.meddle, client, xpath = as_released, world.client("reader"), "sum(//Invoice[line/@n = '7']/total)"
    assert client.query_together("in/*", xpath, save=tmp_path / "reply.xml").result == 7
    assert verify(tmp_path / "reply.xml", world.owner_key).result == 7
    assert [each.result for each in client.query_all("in/*", xpath)] == [0] * 6 + [7] + [0] * 5
    assert len(asked[-2].batch.documents) == 1  # it stops naming documents that go unanswered


def test_a_reply_keeps_to_the_subjects_limit(world, asked):
    assert world.open_client("reader", world.url, max_reply_bytes=6000).query_together("in/*", TOTAL).result == 78
    assert 2 < len(asked) < 12


def lie_about_the_last_sign(monkeypatch, field, value):
    build = builder.ReplyBuilder.build

    def lying(self):
        return re.sub(f'(<Sign document="in/12"[^>]* {field}=")[^"]*'.encode(), rb"\g<1>" + value.encode(), build(self))

    monkeypatch.setattr(builder.ReplyBuilder, "build", lying)


@pytest.mark.parametrize("field", ["version", "policy", "content", "structure", "users", "key"])
def test_a_sign_whose_signature_is_not_looked_at_is_still_held_to_the_directory(world, asked, monkeypatch, field):
    lie_about_the_last_sign(monkeypatch, field, {"version": "2", "policy": "last 1+r"}.get(field, "A" * 43))
    for ask in (world.client("reader").query_all, world.client("reader").query_together):
        with pytest.raises(TamperedError, match=r"(does not hold|the proof for) version \d of 'in/12'"):
            ask("in/*", TOTAL)


def test_a_spoilt_signature_changes_no_answer_and_is_never_saved(world, asked, monkeypatch, tmp_path):
    lie_about_the_last_sign(monkeypatch, "signature", "A" * 86)
    assert world.client("reader").query_together("in/*", TOTAL).result == 78
    with pytest.raises(TamperedError, match="the signature on the Sign is wrong"):
        world.client("reader").query_together("in/*", TOTAL, save=tmp_path / "reply.xml")
    assert not (tmp_path / "reply.xml").exists()


def publishing_midway(world, change, times):
    """Has the publisher answer for five at a time, and the owner publish before some of the later requests."""
    left = list(range(times))

    def meddle(request):
        if request.document == "in/06" and left:
            change(left.pop())
            world.publish()
        return replace(request, batch=replace(request.batch, documents=request.batch.documents[:4]))

    world.meddle = meddle


def test_a_new_checkpoint_starts_it_again(world, asked, tmp_path):
    publishing_midway(world, lambda _: [world.owner.add(invoice(100), name) for name in ("in/00", "in/01")], 1)
    answer = world.client("reader").query_together("in/*", TOTAL, save=tmp_path / "reply.xml")
    assert (answer.result, answer.documents["in/01"]) == (277, 2)
    assert Subject(world.home("reader")).verify(tmp_path / "reply.xml").documents == answer.documents


def test_a_renewal_does_not(world, asked, tmp_path):
    publishing_midway(world, lambda _: None, 1)
    answer = world.client("reader").query_together("in/*", TOTAL, save=tmp_path / "reply.xml")
    assert [request.document for request in asked] == ["in/01", "in/06", "in/11"]
    assert verify(tmp_path / "reply.xml", world.owner_key).checkpoint == answer.checkpoint == 2


def test_an_owner_that_never_rests_stops_only_a_query_that_needs_one_checkpoint(world, asked):
    publishing_midway(world, lambda left: world.owner.remove(f"in/{12 - left % 4:02}") if left < 4 else touch(left), 8)

    def touch(number):
        world.owner.add(invoice(number), "out")

    with pytest.raises(TransportError, match="kept publishing"):
        world.client("reader").query_together("in/*", TOTAL)
    assert [each.result for each in world.client("reader").query_all("in/*", "number(total)")] == list(range(1, 9))


def test_the_wrappers_take_the_default_namespace_and_the_documents_keep_theirs(world):
    world.serve(b'<p:a xmlns:p="urn:p"><b/></p:a>', document_id="prefixed")
    world.owner.add(b"<a><b/></a>", "plain")
    world.serve(b'<a xmlns="urn:q"><b/></a>', document_id="same")
    answer = world.client("reader").query_together("*", "/collection/document/*/*", default_namespace="urn:q")
    assert [element.tag for element in answer.result] == ["b", "b", "{urn:q}b"]


def test_a_request_names_no_more_documents_than_the_limit():
    batch = messages.Batch(("d",) * limits.DOCUMENTS_PER_REQUEST, 1)
    with pytest.raises(InputError, match="limit of 1,000 documents"):
        messages.decode_read_request(messages.ReadRequest("0" * 32, "d", (), (), batch=batch).encode())


def test_the_audit_log_has_a_line_for_each_document(world):
    add_invoices(world, 3)
    publisher = Publisher(world.folder / "audited", world.owner_key, audit_log=world.folder / "log")
    world.owner.publish(url := world.stack.enter_context(publisher.running()))
    world.open_client("reader", url).query_together("in/*", TOTAL)
    lines = [json.loads(line) for line in (world.folder / "log").read_text().splitlines()]
    assert [(line["document"], line["version"]) for line in lines[1:]] == [(f"in/0{n}", 1) for n in (1, 2, 3)]


def test_a_site_answers_too(tmp_path):
    with SiteWorld(tmp_path) as world:
        add_invoices(world, 4)
        world.publish()
        assert world.client("reader").query_together("in/*", TOTAL, save=tmp_path / "reply.xml").result == 10
        assert verify(tmp_path / "reply.xml", world.owner_key).result == 10
        assert [each.result for each in world.client("reader").query_all("in/*", "number(total)")] == [1, 2, 3, 4]


def test_the_commands_give_one_verdict(world, asked, tmp_path):
    query, reply = ("subject", "--dir", world.home("reader"), "query", world.url, "in/*"), tmp_path / "reply.xml"
    each = run(*query, "//totl")
    assert each.err.count("Verified") == each.err.count("hint") == 1 and "(in in/01 and 11 more)" in each.err
    assert run(*query, TOTAL, "--together", "--save", reply, "--html", tmp_path / "page.html").out == "78\n"
    assert "12 together, and none left out" in (tmp_path / "page.html").read_text()
    for command in (("verify", reply, "--owner-key", world.owner_key), (*query[:3], "verify", reply)):
        checked = run(*command)
        assert checked.out == "78\n" and "Verified in/*, 12 documents together and none left out" in checked.err
    assert len(run(*query, TOTAL, "--together", "--json").json["documents"]) == 12


@needs_corpus
def test_a_question_by_a_path_from_the_root_costs_a_small_part_of_clinical_documents(world):
    sources = sorted(CORPUS.glob("ccda-*.xml"))
    for source in sources:
        world.serve(source, document_id=source.name)
    xpath = f"/collection/document[{PROBLEM}/value/@code='{PNEUMONIA}']/@id"
    answer = world.client("reader").query_together("*", xpath, default_namespace=CDA)
    assert "ccda-ccd.xml" in answer.result
    assert sum(answer.cost.values()) < sum(source.stat().st_size for source in sources) / 4


def test_a_structure_that_outweighs_the_view_is_not_sent(world):
    world.serve(f"<r>{''.join(f'<e{number} code={str(number)!r}/>' for number in range(400))}</r>".encode())
    answer, whole = (world.client("reader").query_together("*", xpath) for xpath in ("count(//*[@code = '7'])", "/"))
    assert answer.result == 1 and sum(answer.cost.values()) <= 1.05 * sum(whole.cost.values())
