"""The papers' worked examples, end to end."""

import pytest
from lxml import etree

from tests.support.data import EXAMPLES
from tests.support.world import canonical, parse

pytestmark = pytest.mark.slow

OURS = {"pp": "urn:proofpress"}


@pytest.mark.parametrize("example", ["annual-report", "patients", "company"])
def test_each_subject_gets_its_view(world, example):
    document, subjects = world.load_example(example)
    for subject in subjects:
        expected = canonical((EXAMPLES / example / "views" / f"{subject}.xml").read_bytes())
        assert world.view(subject, document) == expected
        assert canonical(world.owner.view(document, subject)) == expected


def test_a_search_finds_a_patent_without_showing_the_attribute(world):
    document, _ = world.load_example("annual-report")
    (patent,) = world.result("eed-professor", document, "//Patent[@Dept='DICO']")
    assert [child.tag for child in patent] == ["Short-descr", "Authors"]
    assert not patent.attrib


def test_the_junior_secretary_gets_two_funds(world):
    document, _ = world.load_example("annual-report")
    funds = world.result("eed-junior-secretary", document, "//Asset[@Dept='EED']/Funds/*")
    assert [fund.get("Type") for fund in funds] == ["MIUR", "EU"]


def test_the_enhanced_document_carries_the_strings_of_figure_5(world):
    document, _ = world.load_example("annual-report")
    enhanced = parse(world.owner.export(document, "enhanced"))
    assert enhanced.xpath("string(//pp:Policy)", namespaces=OURS) == "1,2,3,4,5,6,7"
    assert enhanced.xpath("//Patent/*/@pp:PC", namespaces=OURS) == ["90", "80", "90", "60", "20", "60"]
    assert enhanced.xpath("//Patent/@pp:PC_Attr", namespaces=OURS) == ["808080", "202020"]
    assert enhanced.xpath("//Fund/@pp:PC_Attr", namespaces=OURS) == ["080808", "060602", "060602"]


def test_the_secure_structure_folds_paths_and_hashes_names(world):
    document, _ = world.load_example("annual-report")
    exported = world.owner.export(document, "structure")
    assert b"Patent" not in exported and b"DICO" not in exported
    counts = {
        element.get("{urn:proofpress}PC_Attr"): element.get("{urn:proofpress}Count")
        for element in parse(exported).iter(etree.Element)
    }
    assert {key: counts[key] for key in ("808080", "202020", "080808", "060602")} == {
        "808080": "1",
        "202020": "1",
        "080808": "1",
        "060602": "2",
    }
