"""Each listing in `docs/how-it-works.md` is what the product makes of the ones before it."""

import json
import re

import pytest
from lxml import etree

from proofpress.common.errors import IncompleteError
from proofpress.common.xpath.results import to_plain
from tests.support.data import REPOSITORY
from tests.support.liar import Forgery, ask, stubbed
from tests.verifier import reference
from tests.verifier.reference import H, raw

PAGE = (REPOSITORY / "docs" / "how-it-works.md").read_text("utf-8")
LISTINGS = [text for language, text in re.findall(r"```(\w*)\n(.*?)\n```", PAGE, re.DOTALL) if language != "mermaid"]


def as_listed(xml):
    """With no layout, and with digests, salts and hashed names cut as the page cuts them."""
    xml = re.sub(r"(x-[0-9a-f]{4})[0-9a-f]{28}", r"\1", re.sub(r"(?<=>)\s+(?=<)", "", xml))
    return re.sub(r"(<(\w+)[^<>]*)></\2>", r"\1/>", re.sub(r"[A-Za-z0-9+/]{22,}", "…", xml))


def test_the_listings_are_true(world):
    document, policy, enhanced, _formulas, anchor, structure, content, result, *lies = LISTINGS
    world.subscribe("carol", ["clerk"])
    world.owner.set_policy(policy.encode())
    world.owner.add(document.encode(), "team.xml")
    world.publish()
    assert as_listed(enhanced) in world.owner.export("team.xml", "enhanced").decode()
    counted = etree.fromstring(world.owner.export("team.xml", "structure")).xpath("//*[starts-with(name(), 'x-')]")
    rows = [(each.get("{urn:proofpress}Marks"), each.get("{urn:proofpress}Count")) for each in counted]
    assert rows == re.findall(r"^\| `/team\S*` \| `(\S+)` \| (\d) \|", PAGE, re.MULTILINE)

    honest = ask(world, "carol", "team.xml", "//member")
    (planned,) = json.loads(json.dumps(honest.query.anchors, default=vars))
    assert json.loads(anchor).items() <= planned.items()
    for listing in (structure, content):
        assert as_listed(listing) in as_listed(honest.reply.decode())
    assert to_plain(honest.verify().result) == result.split("\n")

    member = Forgery(honest)["//e[@n='member']"]
    ben, pay = member
    pairs = H("m", "1") + H("r", raw(ben.get("s")), "Ben") + H("m", "1,2") + raw(pay.text)
    label, body = H("l", raw(member.get("s")), "member\0"), H("b", raw(member.get("b")), "e\0", pairs)
    assert H("n", label, body) == reference.digest(member)

    for stubbed_run, message in zip(("//r[contains(., 'Ada')]", "//r[. = 'Ben']"), lies, strict=True):
        with pytest.raises(IncompleteError, match=f"^{re.escape(message)}$"):
            Forgery(honest).change(stubbed_run, stubbed).done().verify()
