"""Records replies that the installed release saves: `python tests/released/make_saved.py tests/released/saved-N`.

A checker plans each query again, so these pin that every later planner still finds the release's anchors enough.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from lxml import etree

from proofpress.owner import Owner
from proofpress.publisher import Publisher
from proofpress.subject import Client, Subject

POLICY = b"""<policy_base searchable="code">
  <policy_spec Id="all" subject="ann" priv="read" path="/"/>
  <policy_spec Id="codes" subject="ann" priv="read" sign="-" path="//@code | //cost"/>
</policy_base>"""
SHOP = b"""<shop xmlns:t="urn:tax" xml:lang="en"><!--open-->
<item id="a" code="7"><name>Axe</name><price>12</price><cost>5</cost><t:rate>20</t:rate></item>
<item id="b" code="8"><name>Bow</name><price>30</price><part id="c" code="7"><name>Cord</name></part></item>
<note xmlns="urn:notes">Shut on <day>Monday</day></note></shop>"""

XPATH_31 = {"xpath_version": "3.1"}
QUERIES = [
    ("/", {}),
    ("1 + 1", {}),
    ("//item[@id='a']", {}),
    ("//item[@id='z']", {}),
    ("item[name='Bow']/price/text()", {}),
    ("//name[.='Cord']/../@id", {}),
    ("//item[@id='a' or @id='b']/name", {}),
    ("//item[@id='b' and price > 20]/part[@id='c']/name", {}),
    ("count(//item)", {}),
    ("boolean(//part)", {}),
    ("sum(//price)", {}),
    ("//item[price > 20]/@id", {}),
    ("/shop/item[1]/name", {}),
    ("(//name)[last()]", {}),
    ("//item[not(part)]/@*", {}),
    ("//name[starts-with(., 'B')]/following-sibling::*[1]", {}),
    ("//part/ancestor::*/@id | //comment()", {}),
    ("count(//*[@code='7'])", {}),
    ("//item[@code='8']/name", {}),
    ("count(//*[not(@code='7')]) + count(/)", {}),
    ("concat(string(/), //part/@code = '7')", {}),
    ("id('nobody')/name", {}),
    ("count(//name[lang('en')])", {}),
    ("count(//item/namespace::*)", {}),
    ("//x:rate/text()", {"namespaces": {"x": "urn:tax"}}),
    ("string(//note/day)", {"default_namespace": "urn:notes"}),
    ("//item[@id=$id]/name", {"variables": {"id": "b"}}),
    ("//item[price=$price and $wanted]/name", {"variables": {"price": 12, "wanted": True}}),
    ("//item[$n]/name", {"variables": {"n": 2.0}}),
    ("count(//item[" + " or ".join(f"@id='{n}'" for n in ["a", *range(20)]) + "])", {}),
    ("//item[@id='a']/name", XPATH_31),
    ("string-join(for $each in //*[@code='7'] return $each/@id, ' ')", XPATH_31),
    ("max(//price) * $n", XPATH_31 | {"variables": {"n": 2}}),
]


def plain(result):
    if isinstance(result, list):
        return [plain(each) for each in result]
    if isinstance(result, etree._Element | etree._ElementTree):
        return etree.tostring(result, encoding="unicode", with_tail=False)
    return result


def record(out, work):
    key, results = work / "owner" / "owner.pub", []
    with Owner.create(work / "owner") as owner, Publisher(work / "publisher", key).running() as url:
        owner.set_policy(POLICY)
        owner.add(SHOP, "shop.xml")
        Subject.create(work / "ann", key).enrol(owner.subscribe("ann", work / "ann" / "subject.pub"))
        owner.publish(url)
        with Client.open(work / "ann", url) as client:
            for number, (xpath, options) in enumerate(QUERIES):
                answer = client.query("shop.xml", xpath, save=out / f"{number:02}.xml", **options)
                results.append({"file": f"{number:02}.xml", "query": xpath, "result": plain(answer.result)})
    shutil.copy(key, out)
    (out / "results.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with tempfile.TemporaryDirectory() as name:
        record(Path(sys.argv[1]), Path(name))
