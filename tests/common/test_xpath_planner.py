import re
from pathlib import Path

import pytest

from proofpress.common import limits
from proofpress.common.errors import InputError
from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.wording.anchors import describe


def anchors(xpath, **options):
    query = compile_query(xpath, namespaces={"h": "urn:h"}, variables={"id": "p7", "n": 7}, **options)
    return [describe(anchor) for anchor in query.anchors]


PLANS = {
    "//patient[@id='p7']/name": ["//patient[@id='p7']"],
    "//patient[$id=@id]": ["//patient[@id='p7']"],
    "//patient[name][./@id='p7'][1]//note": ["//patient[@id='p7']"],
    "//a[b='x']": ["//a[b='x']"],
    "//b[.='x']": ["//b[.='x']"],
    "//a[@x='1' or @x='2']": ["//a[@x='1']", "//a[@x='2']"],
    "//a[b='x' and @x='1' and c>3]": ["//a[@x='1']"],
    "count(//diagnosis[@code='E11'])": ["//diagnosis[@code='E11'] (name only)"],
    "count(//a[b='x'])": ["//a[b='x']"],
    "//patient/@id": ["//patient/@id"],
    "count(//patient)": ["//patient (name only)"],
    "(//a[@k='v'])[1]": ["//a[@k='v']"],
    "//Asset[@Dept='EED']/Funds/*": ["//Asset[@Dept='EED']"],
    "/r[@v='1']/a[@k='v']": ["/r[@v='1'] (name only)", "/r/a[@k='v']"],
    "//h:a[h:b/@h:k='v']/c": ["//{urn:h}a/{urn:h}b[@{urn:h}k='v'] (name only)", "//{urn:h}a/c"],
    "//a[@k='v']/ancestor::b/@n": ["//a[@k='v'] (name only)", "//b/@n"],
    "//a[@k=/r/@k]/b": ["//a/@k", "/r/@k", "//a/b"],
    "//a[@n=7]": ["//a"],
    "//a[@n=$n]": ["//a"],
    "//a[text()='x']": ["//a[.='x']"],
    "//a[b/text()='x']/c": ["//a[b='x']"],
    "//a[@k/text()='x']": ["//a"],
    "//a[.='']": ["//a"],
    "//a[@k!='v']": ["//a"],
    "//a[2][@k='v']": ["//a (name only)", "//a[@k='v']"],
    "//a[b][2][@k='v']": ["//a/b (name only)", "//a (name only)", "//a[@k='v']"],
    "count(/r/a/text())": ["/r/a"],
    "count(/r/a[string-length() > 1])": ["/r/a"],
    "count(/r[lang('en')])": ["/r/@{http://www.w3.org/XML/1998/namespace}lang", "/r (name only)"],
    "/r/a/following-sibling::b": ["/r/a (name only)", "/r/b"],
    "a": ["/*/a"],
    "1 + 1": ["/* (name only)"],
    "/": ["/"],
    "id('x')": ["/"],
    "count(/r/namespace::*)": ["/"],
    "//a[not(@k='v')]": ["//a", "//a[@k='v'] (search)"],
    "//a[@k='v']/b[@n='1']": ["//a[@k='v']", "//a/b[@n='1'] (search)"],
    "//a[@k='v'] | /": ["/", "//a[@k='v'] (search)"],
    "id('x')[@k='v']": ["/", "//*[@k='v'] (search)"],
}


@pytest.mark.parametrize("xpath", PLANS)
def test_anchors(xpath):
    assert anchors(xpath) == PLANS[xpath]


def test_the_specification_s_examples_are_true():
    page = (Path(__file__).parents[2] / "docs/planner.md").read_text()
    for heading, plan in (("## Worked examples", anchors), ("### Examples of narrow plans", narrow)):
        section = page.split(heading)[1].split("\n## ")[0]
        rows = [line.split(" | ") for line in section.splitlines() if line.startswith("| `")]
        assert len(rows) > 5
        for query, planned, _ in rows:
            assert plan(query.strip("| `")) == re.findall("`(.*?)`", planned)


def narrow(xpath, version="1.0"):
    return [anchor for anchor in anchors(xpath, planning="narrow", version=version) if not anchor.endswith("(search)")]


@pytest.mark.parametrize("version", ["1.0", "3.1"])
@pytest.mark.parametrize("xpath", ["//patient[@id='p7']", "//a[b='x']/c", "//a[@x='1' or @x='2']", "/r/a/@k"])
def test_a_plain_lookup_is_planned_as_every_publisher_knows_it(xpath, version):
    assert anchors(xpath, planning="narrow", version=version) == anchors(xpath)


@pytest.mark.parametrize(
    ("xpath", "version", "unsound"),
    [
        ("/r/h:*[1]", "1.0", "first"),  # the first of `*` need not be in that namespace
        ("(//h:*)[1]", "1.0", "first"),
        ("count(//h:*)", "1.0", "count"),
        ("count(//*:a)", "3.1", "count"),
        ("//a[b][1]", "1.0", "first"),
        ("(//a[b])[1]", "1.0", "first"),
        ("//a/preceding-sibling::b[1]", "1.0", "first"),
        ("//a[position() < 3 and position() = last()]", "1.0", "in each"),
        ("//a[position() < 3 or b]", "1.0", "first"),
        ("//a[position() < 2.5]", "1.0", "first"),
        ("//a[count(b) = 1]", "1.0", "count"),
        ("count(//a[b]/c)", "1.0", "count"),
        ("count(//a[@k = 'v'][@n = 'w'])", "1.0", "count"),
        ("count(//a[@k eq 'v'])", "3.1", "count"),  # it does not find hidden attributes
        ("//a ! count(b)", "3.1", "count"),
        ("//a[b/c = '']", "1.0", "='"),
        ("//a[not(b/c = 'v')]", "1.0", "='"),
        ("//a[b/c = 'v' or contains(., 'w')]", "1.0", "='"),
        ("//a[exists(b = 'v')]", "3.1", "='"),
        ("//a[xs:date(d) and b = 'v']", "3.1", "='"),  # the error would be lost
        ("//a[n > 1 and b = 'v']", "3.1", "='"),
        ("//a[text() eq 'x' and b = 'v']", "3.1", "b='"),
        ("//a[(1, 2)[1]][b = 'v'][1]", "3.1", "first"),
    ],
)
def test_a_narrow_plan_leaves_alone_what_only_looks_narrow(xpath, version, unsound):
    assert unsound not in " ".join(narrow(xpath, version))


@pytest.mark.parametrize(
    "xpath", ["root(//a)", "id('x')", "//a ! path()", "sort(//a, (), string#1)", "//a[lang('en')]"]
)
def test_a_function_that_may_read_anywhere_takes_the_whole_view(xpath):
    assert narrow(xpath, "3.1") == ["/"]


def test_a_default_namespace_applies_to_elements_only():
    assert anchors("/a/*[@k='v']", default_namespace="urn:d") == ["/{urn:d}a/*[@k='v']"]


def test_searches_are_distinct_and_expanded():
    query = compile_query("//a[@k='v' or b/@k='v' or @h:k='w' or @n=1 or c='x']", namespaces={"h": "urn:h"})
    assert query.searches == (("k", "v"), ("{urn:h}k", "w"))


def test_too_many_steps_widen_and_keep_the_search():
    assert anchors("/a" * limits.STEPS_PER_ANCHOR) == ["/a" * limits.STEPS_PER_ANCHOR]
    assert anchors("/a" * (limits.STEPS_PER_ANCHOR + 1) + "[@k='v']") == ["/", "//*[@k='v'] (search)"]


def test_too_many_anchors_widen_and_their_searches_merge():
    many = range(limits.ANCHORS_PER_REQUEST + 1)
    assert anchors("|".join(f"//a{n}" for n in many)) == ["/"]
    assert anchors("|".join(f"//a{n}[@k='v']" for n in many)) == ["/", "//*[@k='v'] (search)"]


def test_a_long_list_of_values_stays_narrow_until_it_is_refused():
    def lookup(count):
        return "//a[" + " or ".join(f"@k='{n}'" for n in range(count)) + "]"

    assert anchors(lookup(100)) == [f"//a[@k='{n}']" for n in range(100)]
    with pytest.raises(InputError, match="split it"):
        anchors(lookup(limits.ANCHORS_PER_REQUEST + 1))
