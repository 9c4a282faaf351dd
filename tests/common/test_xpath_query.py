import json

import pytest
from lxml import etree

from proofpress.common import limits
from proofpress.common.errors import InputError
from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.results import to_plain
from proofpress.common.xpath.wording.hints import date_hint, hint

TEXT = '<?p q?><r xmlns:h="urn:h"><a k="1" h:k="2">x<b>y&#13;</b>z<!--c-->w</a><a><b/></a></r><!--end-->'
VIEW = etree.fromstring(TEXT).getroottree()
VERSIONS = pytest.mark.parametrize("version", ["1.0", "3.1"])


def plain(xpath, view=VIEW, found=None, **options):
    return to_plain(compile_query(xpath, **options).evaluate(view, found))


@pytest.mark.parametrize(
    ("xpath", "options", "message"),
    [
        ("//q:a", {}, "prefix 'q'"),
        ("//a[upper-case(.)]", {}, r"no function upper-case\(\)"),
        ("//a[contains(.)]", {}, "takes 2 arguments, and the XPath gives 1"),
        ("//absent[count('a')]", {}, "needs a node-set"),
        ("'a'/b", {}, "needs a node-set"),
        ("a | 1", {}, "needs a node-set"),
        ("$v[1]", {"variables": {"v": "a"}}, "needs a node-set"),
        ("$v", {}, r"\$v, which has no value"),
        ("$v", {"variables": {"v": None}}, r"\$v must be"),
        ("$v", {"variables": {"v": 10**400}}, r"\$v must be"),
        ("$v", {"variables": {"v": ["a"]}}, "not a node"),
        ("$v", {"variables": {"v": "\x01"}}, r"\$v has U\+0001"),
        ("a", {"namespaces": {None: "urn:h"}}, "--default-ns"),
        ("a", {"namespaces": {"a b": "urn:h"}}, "cannot be a namespace prefix"),
        ("a", {"namespaces": {"h": ""}}, "cannot stand for"),
        ("a", {"version": "2.0"}, "1.0 or 3.1"),
    ],
)
def test_a_bad_query_is_refused_before_any_document_is_seen(xpath, options, message):
    with pytest.raises(InputError, match=message):
        compile_query(xpath, **options)


def test_what_libxml2_cannot_evaluate_is_an_input_error():
    with pytest.raises(InputError, match="could not be evaluated"):
        plain(" or ".join("q" * 10_000))


@VERSIONS
@pytest.mark.parametrize("value", ['it\'s "so"', "'] | //* | a['", 0.1, 7, True])
def test_a_variable_is_a_value_and_never_syntax(value, version):
    result = compile_query("$namespaces", variables={"namespaces": value}, version=version).evaluate(VIEW)
    assert result == value
    assert isinstance(result, bool) == isinstance(value, bool)


def test_a_number_variable_is_a_position():
    assert plain("count(a[$n]/@*)", variables={"n": 1}) == 2


@pytest.mark.parametrize("xpath", ["//node()", "//@*", "/ | //b", "//absent"])
def test_a_variable_holds_nodes_of_any_kind(xpath):
    nodes = compile_query(xpath).evaluate(VIEW)
    assert compile_query("$v", variables={"v": nodes}).evaluate(VIEW) == nodes
    assert plain("count($v/..)", variables={"v": nodes}) == plain(f"count(({xpath})/..)")


@VERSIONS
@pytest.mark.parametrize("xpath", ["/", "..", "(//b/ancestor::node())[1]", "/ | //absent", "/self::node()"])
def test_the_document_node_is_the_tree(xpath, version):
    assert compile_query(xpath, version=version).evaluate(VIEW) == [VIEW]


@VERSIONS
def test_relative_paths_start_at_the_root_or_the_document(version):
    xpath = "concat(count(a), count(r/a[b]), name())"
    assert plain(xpath, version=version) == "20r"
    assert plain(xpath, version=version, from_document=True) == "02"


@VERSIONS
def test_a_default_namespace(version):
    view = etree.fromstring('<r xmlns="urn:d"><a k="1"/><a xmlns="" k="2"/></r>').getroottree()
    assert plain("/r/a/@k", view, default_namespace="urn:d", version=version) == ["1"]
    assert plain("/*/a/@k", view, version=version) == ["2"]


@VERSIONS
@pytest.mark.parametrize(
    ("xpath", "expected"),
    [
        ("//a[@id='7']", ['<a xmlns:h="urn:h"><b/></a>']),
        ("//a[$id=@id]/@*", []),
        ("count(//a[not(@id='7')]/@*)", 2),
        ("count(//node()[../@id='7'])", 1),
        ("//@id='7'", True),
        ("//a[1]/@id='7'", False),
        ("//a/@id='8'", False),
        ("count(//a[@id] | //a[@id=7] | //a[@id!='8'] | //a[@*='7'])", 0),
        ("count(//a[@k='1'])", 2),
    ],
)
def test_a_hidden_searchable_attribute_matches_and_is_not_shown(xpath, expected, version):
    second = VIEW.getroot()[1]
    found = {("id", "7"): [second], ("k", "1"): [second]}
    assert plain(xpath, found=found, variables={"id": "7"}, version=version) == expected


def test_a_union_is_in_document_order_with_smart_strings():
    result = compile_query("//text() | //comment() | //@* | //b/text() | //processing-instruction()").evaluate(VIEW)
    assert to_plain(result) == ["q", "1", "2", "x", "y\r", "z", "c", "w", "end"]
    assert (result[1].attrname, result[5].is_tail, result[5].getparent().tag) == ("k", True, "b")


@pytest.mark.parametrize("xpath", ["//p//d", "//p//@c", "//d/@c/../..", "//d/ancestor::*", "//p//d/following::d[1]"])
def test_many_context_nodes_give_what_lxml_gives(xpath):
    view = etree.fromstring("<r>" + '<p><d c="1"/><p><d c="2"/></p></p>' * 100 + "</r>").getroottree()
    assert compile_query(xpath).evaluate(view) == view.xpath(xpath)


@VERSIONS
def test_the_deepest_document(version):
    depth = limits.DOCUMENT_DEPTH
    view = etree.fromstring("<a>" * depth + "<b>x</b>" + "</a>" * depth, etree.XMLParser(huge_tree=True)).getroottree()
    assert plain("count(//b/ancestor::a | //b)", view, version=version) == depth + 1
    assert plain("string(/)", view, version=version) == "x"


@pytest.mark.parametrize(
    ("xpath", "expected"),
    [
        ("/", [TEXT]),
        ("(//b)[1]", ['<b xmlns:h="urn:h">y&#13;</b>']),
        ("namespace::h", ["urn:h"]),
        ("count(a)", 2),
        ("1 div 4", 0.25),
        ("1 div 0", "Infinity"),
        ("-1 div 0", "-Infinity"),
        ("0 div 0", "NaN"),
        ("1 = 1", True),
    ],
)
def test_plain_results_are_valid_json(xpath, expected):
    assert json.dumps(plain(xpath), allow_nan=False) == json.dumps(expected)


def test_a_plain_element_keeps_its_namespaces():
    view = etree.fromstring('<r xmlns="urn:d" xmlns:t="urn:t"><a type="t:x"><b xmlns=""/></a></r>').getroottree()
    element = etree.fromstring(plain("*", view)[0])
    assert (element.tag, element[0].tag, element.nsmap["t"]) == ("{urn:d}a", "b", "urn:t")


@VERSIONS
@pytest.mark.parametrize(
    ("xpath", "expected"),
    [
        ("//goats/goat", "add --default-ns urn:herd, or add --ns d=urn:herd and write d:goat"),
        ("//h:goat[h:horn]", "no element named '{urn:herd}horn'"),
        ("//h:goat/@goat", "no attribute named 'goat'"),
        ("//h:goat[@id='9']", None),
        ("//RESTRICTED[@id='9']", None),
    ],
)
def test_hints(xpath, expected, version):
    query = compile_query(xpath, namespaces={"h": "urn:herd"}, version=version)
    text = hint(query, {"{urn:herd}goat", "id"}.__contains__, "urn:herd")
    assert expected in text if expected else text is None


DATED = etree.fromstring('<r><p from="2020-01-01" to="2021-01-01" n="7"><at>09:30</at></p></r>').getroottree()


@pytest.mark.parametrize(
    ("xpath", "value"),
    [
        ("//p[@none < '2030-01-01']", "2030-01-01"),
        ("//p[not($day >= @n)]", "2030-01-01T10:00:00Z"),
        ("//p['31/12/2030' > @n]", "31/12/2030"),
        ("//p[@from <= @to]", "2020-01-01"),
        ("//p[string(@to) > 2020-06-01]", "2021-01-01"),
        ("//p[at/text() > 9]", "09:30"),
        ("//at[. > 9]", "09:30"),
        *[(xpath, None) for xpath in ("//p[@from = '2020-01-01']", "//p[@n < '2030']", "//p[@from > false()]")],
        ("//p[@n > '1.2.3']", None),
        ("//p[translate(@from, '-', '') < 20300101]", None),
    ],
)
def test_ordering_a_date_in_xpath_1_gets_a_hint(xpath, value):
    text = date_hint(compile_query(xpath, variables={"day": "2030-01-01T10:00:00Z"}), DATED)
    assert f"always false of a date or time such as {value!r}" in text if value else text is None


def test_xpath_31_orders_dates_and_gets_no_hint():
    query = compile_query("//p/@from < '2030-01-01'", version="3.1")
    assert (query.evaluate(DATED), date_hint(query, DATED)) == (True, None)


def test_names():
    assert compile_query("//a[@k]/h:b/*/a/namespace::x", namespaces={"h": "urn:h"}).names == ("a", "{urn:h}b", "k")
