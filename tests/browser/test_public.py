"""What is public, as the console shows it and as a page from another origin reads it."""

import pytest
from playwright.sync_api import expect

from proofpress.common.protocol import messages
from tests.browser.test_console import link, row
from tests.services.test_anonymous import ACT, LISTING, LISTING_URL, POLICY
from tests.support.console import start_console

pytestmark = pytest.mark.slow


def test_the_console_tags_what_is_public_and_views_it_as_an_anonymous_reader(world, page):
    world.owner.add(b"<minutes/>", "minutes.xml")
    world.serve(ACT, POLICY, "act.xml")
    page.goto(start_console(world).address)
    expect(link(page, "Public")).to_have_count(1)
    link(page, "Public").click()
    expect(page.get_by_label("View as").locator("option:checked")).to_have_text("Anonymous readers")
    expect(row(page, "note").locator(".outcome")).to_have_text("hidden")
    row(page, "note").click()
    expect(page.get_by_role("complementary")).to_contain_text("Rule paywall denies read")
    link(page, "Who sees what").click()
    expect(page.locator(".tree thead")).to_contain_text("Anonymous readers")


def test_a_page_from_another_origin_can_ask(world, page):
    world.serve(ACT, POLICY, "act.xml")
    page.goto(f"{world.start_publisher('another origin')}/healthz")
    read = "([url, options]) => fetch(url, options).then((response) => response.text())"
    posted = {"method": "POST", "body": LISTING.decode(), "headers": {"Content-Type": "application/json"}}
    for route, options in ((LISTING_URL, {}), (messages.PUBLIC, posted)):
        assert "<Id>act.xml</Id>" in page.evaluate(read, [world.url + route, options])
