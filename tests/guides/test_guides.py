"""Each guide does its job as it is written."""

import shutil

import pytest
from playwright.sync_api import expect

from tests.browser.conftest import browser, page  # noqa: F401
from tests.guides.walk import GUIDES, following, matches, wait_for_port


@pytest.mark.slow
def test_hospital(tmp_path, browser, page):  # noqa: F811
    expect.set_options(timeout=60_000)
    page.set_viewport_size({"width": 360, "height": 740})
    with following("hospital.md", tmp_path) as walk:
        link = walk.through("owner invite p1").strip()
        # A person is slower to open the link than the service is to start.
        wait_for_port(walk.ports["8471"])
        wait_for_port(walk.ports["8481"])
        page.goto(link)
        expect(page.get_by_role("heading", name="Your documents")).to_be_visible()
        expect(page.locator(".documents").get_by_role("link")).to_have_text(["p1.xml"])
        page.get_by_role("link", name="p1.xml").click()
        for text in ("Ada", "Asthma", "Version 1", "valid until"):
            expect(page.get_by_role("main")).to_contain_text(text)

        walk.through("owner revoke p1")
        page.reload()
        expect(page.get_by_role("alert")).to_contain_text("Your access has been revoked")
        expect(page.get_by_role("main")).not_to_contain_text("Asthma")

        with browser.new_context() as next_phone:
            page = next_phone.new_page()
            page.goto(walk.through("owner invite p1").strip())
            page.get_by_role("link", name="p1.xml").click()
            expect(page.get_by_role("main")).to_contain_text("Asthma")


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("node") and shutil.which("curl")), reason="the guide needs node and curl on PATH")
def test_federation(tmp_path):
    with following("federation.md", tmp_path):
        pass


@pytest.mark.slow
def test_invoices(tmp_path):
    with following("invoices.md", tmp_path) as walk:
        walk.through("bank/report.html")
        bank = tmp_path / "empty" / "bank"
        assert "1600.25" in (bank / "report.html").read_text(encoding="utf-8")
        assert "co-0001" not in (bank / "quarter.xml").read_text(encoding="utf-8")


@pytest.mark.slow
def test_legal(tmp_path):
    with following("legal.md", tmp_path):
        pass


def test_every_guide_is_followed():
    assert [guide.name for guide in GUIDES.iterdir() if f"test_{guide.stem}" not in globals()] == []


def test_what_is_shown_must_be_all_that_is_printed():
    assert matches("code=…\n", "code=abc\n")
    assert not matches("code=…\n", "code=abc\nmore\n")
    assert not matches("1.5\n", "125\n")
    assert not matches("", "3\n")


@pytest.mark.parametrize(
    "script",
    ["echo other", "false\necho shown", "echo shown; echo 'warning: look' >&2"],
    ids=["output", "status", "warning"],
)
def test_a_wrong_guide_would_be_noticed(tmp_path, script):
    (guide := tmp_path / "guide.md").write_text(f"```sh\n{script}\n```\n\n```text\nshown\n```\n")
    with pytest.raises(AssertionError, match="--- printed"), following(guide, tmp_path):
        pass
