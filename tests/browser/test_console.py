"""The owner's console, driven in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from proofpress.scripts.bench.registry import generate
from tests.support.console import start_console, with_hospital
from tests.support.data import EXAMPLES

pytestmark = pytest.mark.slow

expect.set_options(timeout=20_000)

DENY = 'path="//diagnosis/node()" prop="node" sign="-"'


@pytest.fixture
def patients(world, page):
    world.load_example("patients")
    console = start_console(world)
    page.goto(console.address)
    return console


def link(page, name):
    return page.get_by_role("link", name=name, exact=True)


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def row(page, text):
    return page.locator(".tree tbody tr", has_text=text)


def edit_policy(page, old, new):
    link(page, "Policy").click()
    editor = page.get_by_label("The policy")
    editor.fill(editor.input_value().replace(old, new))
    button(page, "Preview changes").click()


def test_the_overview_shows_the_state_and_publishes(world, page, patients):
    expect(page.locator("#expiry")).to_have_text("Expires in 7 days")
    expect(page.get_by_role("region", name="Subjects").locator("tbody tr")).to_have_count(5)
    expect(page.get_by_role("region", name="Publishers")).to_contain_text("Up to date")
    assert "token" not in page.url

    world.owner.add(b"<a/>", "new.xml")
    page.reload()
    expect(page.get_by_role("region", name="Documents")).to_contain_text("Not yet")
    button(page, "Publish now").click()
    expect(page.get_by_role("status")).to_contain_text("1 changed document. It reached 1 of 1 publisher.")
    expect(page.get_by_role("region", name="Documents")).not_to_contain_text("Not yet")


def test_without_the_token_there_is_only_a_message(world, page):
    console = start_console(world)
    page.goto(console.url)
    expect(page.get_by_role("alert")).to_contain_text("with its token")
    expect(page.locator("main")).to_be_empty()
    page.goto(console.address)
    expect(page.locator("#expiry")).to_have_text("Never published")


def test_a_click_tells_which_rule_decided(page, patients):
    link(page, "patients.xml").click()
    page.get_by_label("View as").select_option("richard")
    expect(row(page, "franck").locator(".outcome")).to_have_text("restricted")
    row(page, "franck").click()
    why = page.get_by_role("complementary")
    expect(why.locator(".citation")).to_contain_text(["Rule 7 grants position", "Rule 1 grants read"])
    link(why, "Rule 7").click()
    editor = page.get_by_label("The policy")
    expect(editor).to_be_focused()
    assert 'Id="7"' in editor.evaluate("e => e.value.slice(e.selectionStart, e.selectionEnd)")


def test_the_tree_works_by_keyboard_and_stays_unfolded_for_the_next_subject(page, patients):
    link(page, "patients.xml").click()
    button(page, "Find").focus()
    for key in ("Tab", "ArrowDown", "ArrowDown", "ArrowDown", "ArrowRight"):
        page.keyboard.press(key)
    text = page.locator("[aria-level='4']")
    expect(text.locator(".outcome")).to_have_text("restricted")
    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator(".answer")).to_contain_text("/patients/franck/diagnosis/text()")

    page.get_by_label("View as").select_option("laporte")
    expect(text.locator(".outcome")).to_have_text("readable")
    expect(page.locator(".answer")).to_be_empty()
    text.focus()
    for key in ("ArrowLeft", "ArrowLeft"):
        page.keyboard.press(key)
    expect(text).to_have_count(0)


def test_the_grid_shows_who_sees_what(page, patients):
    link(page, "Who sees what").click()
    expect(page.locator("thead a")).to_have_text(["secretary", "doctor", "epidemiologist", "patient", "patient"])
    expect(page.locator("thead .faint").last).to_have_text("robert's own")
    cells = row(page, "franck").get_by_role("button")
    expect(cells).to_have_text(["in part", "readable", "restricted", "readable", "hidden"])
    cells.nth(3).click()
    expect(page.locator(".answer")).to_contain_text(re.compile("For franck.*Rule 5 grants read"))
    page.get_by_label("Filter subjects").fill("doctor")
    expect(cells).to_have_text(["readable"])


def test_the_grid_can_show_only_where_the_columns_differ(world, page):
    page.goto(with_hospital(world).address)
    link(page, "Who sees what").click()
    expect(page.locator("thead .cell").first).to_have_text("clinicianorg: north3 subjects")
    page.get_by_label("Filter subjects").fill("clinician")
    expect(page.locator("thead .cell")).to_have_count(3)
    expect(row(page, "payroll")).to_have_count(1)
    page.get_by_label("Only where they differ").check()
    expect(row(page, "payroll")).to_have_count(0)
    expect(row(page, "Ada Okafor")).to_have_count(1)
    page.get_by_label("Filter subjects").fill("south")
    expect(page.locator(".holder")).to_have_text("These columns differ on no node.")


def test_expectations_show_with_what_they_hold_back(world, page):
    page.goto(with_hospital(world).address)
    expectations, held_back = (page.get_by_role("region", name=name) for name in ("Expectations", "Held back"))
    expect(expectations.locator(".tag")).to_have_text(["Holds", "Holds"])
    expect(held_back).to_have_count(0)

    world.owner.add(b"<hospital><patient org='north'><name/><salary>1</salary></patient></hospital>", "new.xml")
    button(page, "Publish now").click()
    expect(page.locator("[role=status] .notice.bad")).to_contain_text("'new.xml' is held back")
    expect(expectations.locator(".tag")).to_have_text(["Fails", "Holds"])
    expect(held_back).to_contain_text("can see /hospital/patient/salary in new.xml")

    edit_policy(page, 'except="payroll"', 'except="clinician"')
    expect(page.get_by_role("status")).to_contain_text(re.compile("Changes expectation pay.*The policy is held back"))


def test_a_long_path_wraps_in_the_editor_and_keeps_its_line_number(page, patients):
    link(page, "Policy").click()
    editor = page.get_by_label("The policy")
    editor.fill(
        "<policy_base>\n" + "/a-long-step" * 100 + "\n\n" + "<!-- a few words -->" * 30 + "\n" * 30 + "</policy_base>"
    )
    for width in (1280, 400):
        page.set_viewport_size({"width": width, "height": 800})
        # The numbered copy gives the text its height, so the two wrap alike if the text just fills it.
        overflow = editor.evaluate("e => [e.scrollWidth - e.clientWidth, e.scrollHeight - e.clientHeight]")
        given = editor.evaluate("e => e.clientHeight")
        needed = editor.evaluate("e => [e.style.height = 0, e.scrollHeight, e.style.height = ''][1]")
        assert max(overflow) <= 1 and abs(given - needed) < 5
    first, second = (page.locator(".numbered div").nth(index).bounding_box()["height"] for index in (0, 1))
    assert second > 10 * first


def test_long_lists_come_in_pages_and_can_be_searched(world, page):
    world.owner.set_policy(EXAMPLES / "registry" / "policy.xml")
    world.owner.add("".join(generate(40_000)).encode(), "registry.xml")
    for number in range(1, 31):
        world.subscribe(f"p{number:06d}", ["patient"])
    page.goto(start_console(world).address)
    subjects = page.get_by_role("region", name="Subjects")
    button(subjects, "Next").click()
    expect(subjects).to_contain_text("26–30 of 30")

    link(page, "registry.xml").click()
    expect(row(page, "patient")).to_have_count(50)
    row(page, "more of the remaining").click()
    expect(row(page, "p000070")).to_have_count(1)
    page.get_by_label("Filter subjects").fill("30")
    page.get_by_label("View as").select_option("p000030")
    page.get_by_label("Find by XPath").fill("//patient[@id='p000030' or @id='p000031']/name")
    button(page, "Find").click()
    expect(page.locator(".tree .outcome")).to_have_text(["readable", "hidden"])
    page.get_by_label("Find by XPath").fill("//patient[")
    button(page, "Find").click()
    expect(page.locator(".holder").get_by_role("alert")).to_be_visible()


def test_a_policy_is_previewed_applied_and_published(world, page, patients):
    edit_policy(page, DENY, 'path="//service/node()" prop="node" sine="-"')
    expect(page.get_by_role("status")).to_contain_text("line 7: rule 2: unknown attribute 'sine'")
    edit_policy(page, "sine", "sign")
    expect(page.get_by_role("region", name="Gains and losses")).to_contain_text("beaufort")

    page.get_by_label("The policy").press("Enter")
    expect(button(page, "Apply and publish")).to_have_count(0)
    button(page, "Preview changes").click()
    assert world.result("beaufort", "patients.xml", "string(//franck)") == "otolaryngologyRESTRICTED"
    button(page, "Apply and publish").click()
    expect(page.get_by_role("status")).to_contain_text("It reached 1 of 1 publisher")
    assert world.result("beaufort", "patients.xml", "string(//franck)") == "tonsillitis"


def test_a_policy_changed_elsewhere_is_shown_and_the_edits_are_kept(world, page, patients):
    edit_policy(page, DENY, 'path="//service" sign="-"')
    expect(button(page, "Apply only")).to_be_visible()
    world.owner.set_policy(b"<policy_base><!-- theirs --></policy_base>")
    button(page, "Apply only").click()
    expect(page.get_by_role("status")).to_contain_text("theirs")
    assert b"theirs" in world.owner.policy()
    button(page, "Preview mine in its place").click()
    button(page, "Apply only").click()
    expect(page.get_by_role("status")).to_contain_text("Applied.")
    assert b"//service" in world.owner.policy()
