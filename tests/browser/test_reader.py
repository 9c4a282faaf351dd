"""The browser reader. The page, the site and the owner's service are at three origins."""

import re
import time
from contextlib import contextmanager
from xml.sax.saxutils import escape

import pytest
from lxml import etree
from playwright.sync_api import expect

from proofpress.subject.report import html_report
from tests.sites import clinic
from tests.support.sites import SiteWorld, serving
from tests.support.world import canonical

pytestmark = pytest.mark.slow

SIZES = {"phone": {"width": 360, "height": 740}, "desktop": {"width": 1280, "height": 800}}
MARKUP = "\"'></script><img src=x onerror=alert(1)>+%41#&amp;"
CHART = f"""<chart xmlns="urn:chart"><templateId root="1.2.3.4.5"/><!--for programs-->
  <patient><address>{"street" * 40}</address><name><given>Ada</given><family>King</family></name>{"<x/>" * 12}</patient>
  <component><section><code code="1" displayName="Allergies" codeSystem="1.2.3.4.5"/><title>Allergies</title>
    <text><table><tr><th>Substance</th><th>Reaction</th></tr><tr><td>Penicillin</td><td colspan="2">{"Hives " * 9}</td>
    </tr></table></text>{"<entry><div>2</div><birth_time value='1815'/></entry>" * 3}</section></component>
  <note kind="plan">Take <b>two</b>, not 10<sup>2</sup><br/>daily<!--why--><ref to="a"/> RESTRICTED</note>
  <UBLVersionID>{escape(MARKUP)}</UBLVersionID><masked>RESTRICTED</masked>
</chart>"""
ACTIVE = """<?xml-stylesheet href="/sheet.xsl" type="text/xsl"?><html xmlns="http://www.w3.org/1999/xhtml">
  <script src="/script.js">alert(1)</script><img src="/image.png" onerror="alert(2)"/><iframe src="/frame"/>
  <link rel="stylesheet" href="/sheet.css"/><a href="javascript:alert(3)">link</a><template><p>kept</p></template>
  <svg xmlns="http://www.w3.org/2000/svg" onload="alert(4)"><image href="/svg.png"/></svg><parsererror/>
  <form><input name="children"/><input name="attributes"/><input name="localName"/></form></html>"""
PUBLIC = b'<policy_base><policy_spec Id="all" to="everyone" priv="read" path="/"/></policy_base>'


@contextmanager
def with_reader(folder):
    with SiteWorld(folder) as world, serving(folder / "reader") as world.pages:
        world.reader = f"{world.pages.url}/index.html"
        yield world


@pytest.fixture(autouse=True)
def patience():
    expect.set_options(timeout=30_000)


@pytest.fixture(params=SIZES)
def sized(request, page):
    page.set_viewport_size(SIZES[request.param])
    return page


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with with_reader(tmp_path_factory.mktemp("library")) as world:
        world.owner.set_policy(PUBLIC)
        world.owner.add(CHART.encode(), "charts/ada.xml")
        world.owner.add(ACTIVE.encode(), MARKUP)
        world.publish()
        world.owner.write_reader(world.folder / "reader", site_url=world.url)
        yield world


@pytest.fixture
def hospital(tmp_path):
    with with_reader(tmp_path) as world:
        world.owner.set_policy(clinic.POLICY)
        world.owner.add(clinic.registry(5), clinic.DOCUMENT)
        world.publish()
        world.owner.write_reader(tmp_path / "reader", site_url=world.url, service_url=world.start_service())
        yield world


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def downloaded(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Download XML").click()
    return canonical(etree.parse(download.value.path()))


def refuses(page, message):
    expect(page.get_by_role("alert").get_by_role("heading")).to_have_text(message)
    assert page.locator(".outline, .verified, .documents").count() == 0
    assert fits(page)


def test_reading_by_keyboard(library, sized):
    page = sized
    page.goto(library.reader)
    expect(page.get_by_role("heading", name="Public documents")).to_be_focused()
    page.get_by_role("link", name="charts/ada.xml").press("Enter")
    expect(page.get_by_role("heading", name="charts/ada.xml")).to_be_focused()
    assert page.url.endswith("#doc=charts/ada.xml")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.get_by_text(library.owner.status().key)).to_be_visible()
    expect(page.locator(".verified summary")).to_contain_text("Version 1 · valid until")

    expect(page.get_by_text("for programs")).to_be_hidden()
    for _ in ("search", "XPath", "download", "technical codes"):
        page.keyboard.press("Tab")
    page.keyboard.press("Space")
    expect(page.get_by_text("for programs")).to_be_visible()
    page.keyboard.press("Tab")
    expect(page.locator(":focus")).to_contain_text("Patient Ada King · street")
    page.keyboard.press("Enter")
    expect(page.get_by_text("Ada", exact=True)).to_be_visible()
    assert fits(page)
    assert downloaded(page) == canonical(etree.XML(CHART).getroottree())


def test_search_and_xpath(library, sized):
    page = sized
    page.goto(f"{library.reader}#doc=charts/ada.xml")
    page.get_by_label("Search this document").fill("PENICILLIN")
    expect(page.get_by_role("status")).to_have_text("1 match")
    expect(page.locator(".result .path")).to_contain_text("Allergies")
    expect(page.get_by_role("row").filter(has=page.locator("mark"))).to_contain_text("Hives")
    assert fits(page)
    page.get_by_role("button", name="XPath").click()
    for query, status in {
        "sum(//entry/div) div count(//*[self::entry][birth_time/@value and div * 2 = 4])": "Result: 2",
        "string(//note/attribute::kind[. != 'a or b'])": "Result: plan",
        "//given | //@kind | //comment() | //family/text() | /": "6 results",
        "//nothing": "0 results",
        "//x:name": "not an XPath 1.0 query",
    }.items():
        page.get_by_label("XPath").fill(query)
        page.keyboard.press("Enter")
        expect(page.get_by_role("status")).to_contain_text(status)


def test_nothing_in_a_document_runs_or_loads(library, page):
    page.goto(library.reader)
    page.get_by_role("link", name=MARKUP).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    for text in ("alert(1)", "javascript:alert(3)", "kept", "Name: children", "/sheet.xsl"):
        expect(page.locator(".outline").last).to_contain_text(text)
    page.get_by_label("Search this document").fill("children")
    expect(page.get_by_role("status")).to_have_text("1 match")
    assert page.locator("main :is(script, img, iframe, link, svg, .outline a)").count() == 0
    assert downloaded(page) == canonical(etree.XML(ACTIVE).getroottree())
    assert {path for _, path in library.pages.requests} == {"/index.html"}


def test_the_report_has_the_same_outline(library, page, tmp_path):
    shape = """rows => rows.map(row => [row.textContent, ...[...row.querySelectorAll("*")].map(
        each => `${each.localName} ${[...each.classList].filter(name => name != "long")} ${each.open}`)])"""
    page.goto(f"{library.reader}#doc=charts/ada.xml")
    page.get_by_role("button", name="XPath").click()
    page.get_by_label("XPath").fill("/*")
    page.keyboard.press("Enter")
    while (folded := page.locator(".result details:not(:has(> .inside)) > summary")).count():
        folded.first.click()
        page.wait_for_function("() => !document.querySelector('.result [open]:not(:has(> .inside))')")
    unfold = "groups => groups.forEach(group => group.open = true)"
    in_reader = page.locator(".result > details").evaluate_all(shape)
    (tmp_path / "report.html").write_text(html_report(library.anonymous().query("charts/ada.xml", "/*")), "utf-8")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.get_by_role("cell", name="Penicillin")).to_be_hidden()
    page.locator(".outline details").evaluate_all(unfold)
    assert page.locator(".outline > details").evaluate_all(shape) == in_reader != []
    expect(page.get_by_text("Comment: for programs")).to_be_hidden()
    page.get_by_label("Show technical codes").check()
    expect(page.get_by_text("Comment: for programs")).to_be_visible()


def test_a_large_document_is_drawn_a_little_at_a_time(tmp_path, page):
    with with_reader(tmp_path) as world:
        world.owner.set_policy(PUBLIC)
        world.owner.add(clinic.registry(4500), "large.xml")
        world.publish()
        world.owner.write_reader(tmp_path / "reader", site_url=world.url)
        page.goto(f"{world.reader}#doc=large.xml")
        page.get_by_role("button", name="Show more (4,401 left)").click()
        expect(page.locator(":focus")).to_contain_text("Surname 99 &")
        assert page.locator("main *").count() < 1000
        page.get_by_label("Search this document").fill("surname 4499")
        expect(page.locator(".result")).to_have_text(re.compile("Surname 4499 & é"))


def test_a_patient_enrols_reads_and_meets_a_lying_host(hospital, sized):
    page, world = sized, hospital
    code = world.owner.invite("patient-001", roles=["patient"])
    page.goto("data:,mail")
    page.goto(f"{world.reader}#code={code}")
    expect(page.get_by_role("heading", name="Your documents")).to_be_visible()
    history = page.context.new_cdp_session(page).send("Page.getNavigationHistory")["entries"]
    assert page.url == world.reader and not any(code in entry["url"] for entry in history)
    kept = page.evaluate("""() => new Promise(done => indexedDB.open("proofpress").onsuccess = ({target}) =>
        target.result.transaction("owners").objectStore("owners").getAll().onsuccess = ({target: {result: [kept]}}) =>
            done([JSON.stringify(kept), ...["signing", "opening"].map(k => kept.enrolment.keys[k].extractable)]))""")
    assert code not in kept[0] and kept[1:] == [False, False]

    page.get_by_role("link", name=clinic.DOCUMENT).click()
    assert downloaded(page) == canonical(etree.XML(world.owner.view(clinic.DOCUMENT, "patient-001")).getroottree())
    expect(page.locator("main")).to_contain_text("Surname 1 ")
    earlier = (world.site / "site.xml").read_bytes()
    world.owner.rotate_key()
    world.publish()
    page.reload()
    expect(page.locator(".verified")).to_contain_text(world.owner.status().key)

    def lying(answer):
        world.host.meddle = answer
        page.reload()

    lying(lambda handler: handler.path.startswith("/site.xml") and handler.send(earlier))
    refuses(page, "This copy has been rolled back")
    page.context.new_cdp_session(page).send("Network.clearBrowserCache")
    lying(lambda handler: handler.path.startswith("/blobs") and handler.send(b"altered"))
    refuses(page, "This has been altered")
    world.host.meddle = lambda _handler: False
    page.get_by_role("button", name="Try again").click()
    expect(page.locator(".outline").last).to_contain_text("Surname 1 ")

    world.owner.revoke("patient-001")
    world.publish()
    page.reload()
    refuses(page, "Your access has been revoked")


def test_what_expires_leaves_the_screen(library, sized):
    sized.clock.install(time=time.time())
    sized.goto(f"{library.reader}#doc=charts/ada.xml")
    expect(sized.locator(".verified")).to_be_visible()
    sized.clock.fast_forward(20 * 24 * 3600 * 1000)
    refuses(sized, "This copy has expired")


def test_invitations_that_are_used_again_or_cannot_be_used(hospital, page):
    first, second = (hospital.owner.invite(f"patient-00{i}", roles=["patient"]) for i in (1, 2))
    page.goto(f"{hospital.reader}#code={first[:-1]}")
    refuses(page, "This link cannot be used")

    def forge(route):
        """The service has enrolled the key, but its answer is changed on the way."""
        response = route.fetch()
        route.fulfill(response=response, body=re.sub('token="[^"]*"', 'token="anonymous"', response.text()))

    page.route("**/v1/enrol", forge, times=1)
    page.get_by_label("invitation code").fill(f" {first.upper()} ")
    page.keyboard.press("Enter")
    refuses(page, "This has been altered")
    page.get_by_role("button", name="Try again").click()
    expect(page.locator("footer")).to_contain_text("reads as patient-001")

    page.goto(f"{hospital.reader}#code={second}")
    page.get_by_role("button", name="Cancel").click()
    page.goto(f"{hospital.reader}#code={first}")
    expect(page.locator("footer")).to_contain_text("reads as patient-001")
    page.goto(f"{hospital.reader}#code={second}")
    page.get_by_role("button", name="Use the new invitation").click()
    expect(page.locator("footer")).to_contain_text("reads as patient-002")

    page.get_by_role("button", name="Remove my access from").click()
    page.get_by_role("button", name="Remove my access").click()
    expect(page.get_by_role("heading", name="Public documents")).to_be_visible()
    page.goto(f"{hospital.reader}#code={second}")
    refuses(page, "This invitation was not accepted")
