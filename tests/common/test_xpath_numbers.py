"""XPath 1.0's conversions between numbers and strings, and id(), where libxml2 departs from the standard."""

import json
import math
import random
import struct
from pathlib import Path

import pytest
from lxml import etree

from proofpress.common.errors import InputError
from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.results import to_json, to_plain, to_text

LEDGER = etree.fromstring(
    '<ledger><next>4000000001</next><amount>1500000000</amount><amount>1500000001</amount><odd n="1e3" m="-">1e3</odd>'
    '<p v="1.15" xml:lang="4000000000"> 8.41 <!--x--></p></ledger>'
).getroottree()


def run(xpath, view=LEDGER, **options):
    return to_plain(compile_query(xpath, **options).evaluate(view))


@pytest.mark.parametrize(
    ("xpath", "expected"),
    [
        ("concat('Total ', sum(//amount))", "Total 3000000001"),
        ("string(//next + 1)", "4000000002"),
        ("string(0.0000001)", "0.0000001"),
        ("string(1e21)", "1" + "0" * 21),
        ("string(1e999)", "Infinity"),
        ("string(0.1 + 0.2)", "0.30000000000000004"),
        ("string(1 div 3)", "0.3333333333333333"),
        ("concat(-0, 0 div 0, -1 div 0, -2.50, 7.)", "0NaN-Infinity-2.57"),
        ("string-length(4000000000)", 10),
        ("starts-with(4000000000, 40)", True),
        ("contains('x4000000000', 4000000000)", True),
        ("substring(4000000001, 9)", "01"),
        ("substring-before(4000000001, 1)", "400000000"),
        ("substring-after(0.0000001, '.')", "0000001"),
        ("normalize-space(4000000000)", "4000000000"),
        ("translate(4000000000, 0, 1)", "4111111111"),
        ("count(p[lang(4000000000)])", 1),
        ("count(//*[. = string(4000000001)])", 1),
    ],
)
def test_a_number_becomes_a_string_with_no_exponent_and_enough_digits(xpath, expected):
    assert run(xpath) == expected


@pytest.mark.parametrize(
    "text", ["1e3", "1E3", "1e", "-", ".", "", "+1", "1_0", "\xa01", "١", "Infinity", "- 1", "0x1"]
)
def test_only_plain_digits_are_a_number(text):
    assert run("number($text)", variables={"text": text}) == "NaN"


@pytest.mark.parametrize(
    ("xpath", "expected"),
    [
        *[(xpath, "NaN") for xpath in ("odd + 0", "-odd", "sum(odd/@n)", "floor(odd)", "round(odd/@m)", "1 * '1e3'")],
        *[(xpath, False) for xpath in ("odd = 1000", "1000 = odd", "odd > 1", "odd < next", "odd/@m = 0", "'1e3' > 1")],
        *[(xpath, True) for xpath in ("odd != 1000", "1000 != odd", "odd = '1e3'", "odd = true()", "odd >= true()")],
        *[
            (xpath, True)
            for xpath in ("amount < amount", "amount > amount", "* > amount", "amount = next - 2500000000")
        ],
        *[(xpath, False) for xpath in ("none != 1", "1 != none", "next <= amount", "none < next", "'1e3' > false()")],
        ("count(odd[number() = 1000])", 0),
        ("substring('abc', '1e0')", ""),
        ("concat(p/@v * 1, ' ', p + 0, ' ', sum(p/text()))", "1.15 8.41 8.41"),
        ("sum(amount[. > sum(../amount[. < ../next]) div 2])", 1500000001),
        ("count(amount[1.0] | amount[1.5])", 1),
    ],
)
def test_every_implicit_conversion_to_a_number(xpath, expected):
    assert run(xpath) == expected


def test_the_document_node_is_a_number_too():
    view = etree.fromstring("<n>2</n>").getroottree()
    assert [run(xpath, view) for xpath in ("sum(/ | /n)", "1 < (/)", ".. = 2")] == [4, True, True]


def test_every_number_survives_the_round_trip():
    rng = random.Random(1)
    bits = [struct.unpack("d", rng.randbytes(8))[0] for _ in range(100)]
    for number in filter(math.isfinite, bits + [round(rng.uniform(0, 99), rng.randrange(15)) for _ in range(200)]):
        text = run("string($n)", variables={"n": number})
        assert "e" not in text.lower()
        assert float(text) == run(f"number('{text}')") == run(text) == number


def test_numbers_print_as_they_convert():
    assert [to_text(run(xpath)) for xpath in ("1 div 10000000", "1e21", "-0")] == ["0.0000001", "1" + "0" * 21, "0"]
    value = {"é": [1e-7, None, True, "x", {2: 1.5}]}
    assert to_json(value) == json.dumps(value).replace("1e-07", "0.0000001")


def test_the_manual_s_examples_are_true():
    page = (Path(__file__).parents[2] / "docs/queries.md").read_text(encoding="utf-8")
    rows = [line.split(" | ") for line in page.splitlines() if line.startswith(("| 1.0 ", "| 3.1 "))]
    assert len(rows) > 5
    for version, xpath, printed in rows:
        assert to_text(run(xpath.strip("`"), version=version[2:])) == printed.strip("`| ")


CREW = etree.fromstring(
    '<crew><hand xml:id="ann" n="1"/><hand xml:id=" bo " boss="ann" n="2"/><hand key="cy"/><pair>bo ann</pair></crew>',
    etree.XMLParser(collect_ids=False),
).getroottree()


@pytest.mark.parametrize("version", ["1.0", "3.1"])
@pytest.mark.parametrize(
    ("xpath", "expected"),
    [
        ("count(id('bo'))", 1),
        ("id('bo ann bo')/@n", ["1", "2"]),
        ("id(pair)[1]/@n", ["1"]),
        ("id(//@boss)/@n", ["1"]),
        ("//@boss[id(.)/@n = 1]", ["ann"]),
        ("id('nobody')", []),
        ("count(id('bo ann')[last()]/@boss)", 1),
    ],
)
def test_id_finds_xml_id(xpath, expected, version):
    assert run(xpath, CREW, version=version) == expected


@pytest.mark.parametrize(("xpath", "version"), [("id('cy')", "1.0"), ("id('cy')", "3.1"), ("idref('ann')", "3.1")])
def test_what_only_a_dtd_could_tell_is_refused(xpath, version):
    with pytest.raises(InputError, match=r"cannot tell whether the attribute '(key|boss)'.*no DTD"):
        run(xpath, CREW, version=version)
