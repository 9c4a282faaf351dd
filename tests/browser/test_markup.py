"""Names and values that hold HTML and script stay text, on every page of the console and in the report."""

from xml.sax.saxutils import escape, quoteattr

import pytest
from playwright.sync_api import expect

from proofpress.subject import TamperedError
from proofpress.subject.report import html_report
from tests.support.console import start_console
from tests.support.world import World

pytestmark = pytest.mark.slow

MARKUP = "\"'></title></textarea><img src=x onerror=alert(1)><script>alert(2)</script>{{7*7}}?a=#&amp;"
DOCUMENT_ID, SUBJECT, ROLE, RULE, VALUE = (f"{what} {MARKUP}" for what in ("id", "subject", "role", "rule", "value"))
DOCUMENT = (
    f"<html><script src={quoteattr(VALUE)}>{escape(VALUE)}</script><!--{VALUE}--><?style {VALUE}?>"
    f"<img onerror='alert(3)'/><iframe>{'long' * 200}</iframe></html>"
)
POLICY = f"""<policy_base>
<policy_spec Id={quoteattr(RULE)} subject={quoteattr(ROLE)} priv="read" path="/"/>
<policy_spec Id="no" subject={quoteattr(ROLE)} priv="read" path="//img" sign="-"/>
</policy_base>"""


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    with World(tmp_path_factory.mktemp("markup")) as world:
        world.home = lambda _name: world.folder / "subject"
        world.owner.set_policy(POLICY.encode())
        world.owner.add(DOCUMENT.encode(), DOCUMENT_ID)
        world.subscribe(SUBJECT, [ROLE])
        world.publish()
        yield world


def shows_as_text(page, *texts):
    """Also that the page, with all these long words on it, fits a telephone."""
    for text in texts:
        expect(page.locator("main")).to_contain_text(text)
    assert page.locator("body :is(script, img, iframe, style)").count() == 0
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.set_viewport_size({"width": 1280, "height": 800})


def test_in_the_console(marked_up, page):
    page.goto(start_console(marked_up).address)
    shows_as_text(page, DOCUMENT_ID, SUBJECT, ROLE, RULE)

    page.get_by_role("link", name=DOCUMENT_ID).click()
    page.locator(".tree tr", has_text="script").first.click()
    shows_as_text(page, DOCUMENT_ID, f"For {SUBJECT}", f"Rule {RULE}", f'@src="{VALUE}"', f"<!-- {VALUE} -->")

    page.get_by_role("link", name="Who sees what").click()
    expect(page.locator(".grid thead")).to_contain_text(SUBJECT)
    shows_as_text(page, ROLE, f"<?style {VALUE}?>")

    page.get_by_role("link", name="Policy").click()
    page.get_by_label("The policy").fill(POLICY.replace('path="/"', 'path="/nothing"'))
    page.get_by_role("button", name="Preview changes").click()
    shows_as_text(page, f"Changes rule {RULE}", f"rule {RULE} matches no node", SUBJECT, DOCUMENT_ID)


def test_in_the_report(marked_up, page, tmp_path):
    def show(outcome, **asked):
        (tmp_path / "report.html").write_text(html_report(outcome, **asked), "utf-8")
        page.goto((tmp_path / "report.html").as_uri())

    client, xpath = marked_up.client(SUBJECT), "/*[. != '<script>alert(4)</script>'] | //@src"
    show(client.query(DOCUMENT_ID, xpath))
    shows_as_text(page, DOCUMENT_ID, SUBJECT, xpath, f"<!--{VALUE}-->", "<html>parts withheld")
    expect(page.locator(".results li").last).to_have_text(VALUE)
    expect(page).to_have_title(f"Verified: {DOCUMENT_ID} · Proofpress")
    expect(page.locator("header")).to_have_css("display", "flex")  # the style sheet has passed the page's own policy

    show(TamperedError(MARKUP), document=DOCUMENT_ID, query=xpath)
    shows_as_text(page, "Failed verification", DOCUMENT_ID, xpath)
    expect(page.locator("#reason code")).to_have_text(MARKUP)
