"""The HTML report, read as a browser would parse it."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from lxml import html

from proofpress.common.errors import ERRORS_BY_KIND
from proofpress.common.xpath.results import to_plain
from proofpress.subject import Subject
from proofpress.subject.report import html_report
from tests.support.world import World

pytestmark = pytest.mark.slow

DOCUMENT = b"""<?top a>b?><r xmlns:n="urn:n"><n:p id="1" q='a>"b'>x <b>&lt;y</b> z<!-- <c> --><s>secret</s></n:p>
<n:p id="2"><e/></n:p><m>masked</m></r>"""
POLICY = b"""<policy_base>
<policy_spec Id="all" subject="reader" priv="read" path="/"/>
<policy_spec Id="no" subject="reader" priv="read" sign="-" path="//s | //m/text() | //b/text()"/>
<policy_spec Id="mask" subject="reader" priv="position" path="//m/text()"/>
</policy_base>"""


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with World(tmp_path_factory.mktemp("report")) as world:
        world.serve(DOCUMENT, POLICY)
        yield world


def ask(world, xpath, **options):
    return world.client("reader").query("doc.xml", xpath, **options)


def page_of(outcome, **asked):
    return html.fromstring(html_report(outcome, **asked))


def results(page):
    return ["".join(item.xpath(".//code/text()")) for item in page.xpath("//*[@id='answer']//li")]


@pytest.mark.parametrize("xpath", ["/", "/r/*", "//@*", "//text()", "//comment()", "//b/.."])
def test_the_results_are_exactly_the_verified_ones(served, xpath):
    answer = ask(served, xpath)
    assert results(page_of(answer)) == to_plain(answer.result) != []


@pytest.mark.parametrize(("xpath", "shown"), [("count(//@id)", "2"), ("boolean(//s)", "false"), ("string(//s)", "")])
def test_a_value_that_is_false_or_empty_is_still_an_answer(served, xpath, shown):
    assert results(page_of(ask(served, xpath))) == [shown]


def test_no_match_is_said_to_be_proved(served):
    assert "That is proved too" in page_of(ask(served, "//s")).get_element_by_id("answer").text_content()


def test_a_note_claims_no_more_than_the_verifier_counted(served):
    page = page_of(ask(served, "/r/*"))
    notes = [(note.xpath("string(../code[2])"), note.text) for note in page.find_class("note")]
    some = ("n:p", "may have parts withheld")
    assert notes == [some, ("b", "parts withheld"), some]
    assert page.xpath("//*[@id='withheld']//td//text()") == ["/r/n:p", "1", "/r/n:p/b", "1"]
    assert "secret" not in page.text_content()


def test_the_outline_gives_labels_and_values_and_folds_the_xml_away(served):
    page = page_of(ask(served, "/r"))
    (outline,) = page.find_class("outline")
    assert [field.text_content() for field in outline.find_class("field")] == ["E ", "M RESTRICTED"]
    assert outline.find_class("passage")[0].text_content() == 'x  zId: 1 Q: a>"b Comment:  <c> may have parts withheld'
    assert page.xpath("//ol[@class='results']/parent::details[not(@open)]")


def test_an_answer_too_deep_for_an_outline_says_so(world):
    world.serve(b"<a>" * 1500 + b"x" + b"</a>" * 1500)
    assert "nested too deeply" in html_report(ask(world, "/a"))


def test_a_result_too_large_to_highlight_is_still_whole(world):
    world.serve(b"<r>" + b"<a>0123456789</a>" * 40_000 + b"</r>")
    answer = ask(world, "/r")
    report = html_report(answer)
    assert results(html.fromstring(report)) == to_plain(answer.result)
    assert len(report) < 2_000_000


def test_only_a_fetched_and_unexpired_answer_is_called_fresh(served, tmp_path):
    fetched = ask(served, "//m", save=tmp_path / "reply.xml")
    saved = Subject(served.home("reader")).verify(tmp_path / "reply.xml")
    expired = replace(saved, expires=datetime.now(UTC) - timedelta(minutes=1))
    pages = [page_of(answer) for answer in (fetched, saved, expired)]
    assert [page.xpath("string(//*[@id='proved']//li[3]//b)") for page in pages] == [
        "Fresh when fetched.",
        "A saved reply.",
        "Expired.",
    ]
    assert [page.findtext(".//h1") for page in pages] == ["Verified", "Verified", "Verified, but expired"]
    assert all(fetched.owner in page.text_content() for page in pages)


def test_a_saved_reply_is_shown_with_its_variables_and_prefixes(served, tmp_path):
    ask(served, "//x:p[@id=$id]", variables={"id": "<b>"}, namespaces={"x": "urn:n"}, save=tmp_path / "reply.xml")
    page = page_of(Subject(served.home("reader")).verify(tmp_path / "reply.xml"))
    assert page.xpath("//dl[@class='asked']//code/text()") == ["//x:p[@id=$id]", "$id = '<b>'", "x = urn:n"]


def test_an_answer_is_shown_under_its_own_question(served):
    text = page_of(ask(served, "//m"), document="other.xml", query="//other").text_content()
    assert "//m" in text and "other" not in text


@pytest.mark.parametrize("kind", ERRORS_BY_KIND)
def test_a_failure_shows_its_reason_and_no_answer(kind):
    page = page_of(ERRORS_BY_KIND[kind]("<b>no</b>\x1b\ud800"), document="d\udcff.xml", query="//a\n[1]")
    assert page.xpath("string(//h1/code)") == kind
    assert page.xpath("//*[@id='reason']//code/text()") == [r"<b>no</b>\x1b\ud800"]
    assert page.xpath("//dd//text()") == [r"d\udcff.xml", "//a\n[1]"]
    assert page.xpath("//section/@id") == ["reason"]
    assert "Verified" not in page.text_content()
