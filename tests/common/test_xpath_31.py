import random
import re
import subprocess
import sys

import pytest
from lxml import etree

from proofpress.common.errors import InputError
from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.results import to_plain
from proofpress.common.xpath.wording.anchors import describe
from tests.common.test_xpath_pruning import random_document
from tests.support.queries import random_query

VIEW = etree.fromstring(
    '<!--top--><r xmlns:p="urn:p"><m k="1" p:k="2" xml:lang="en-GB">a<b>b<c>c</c>d</b>e<!--x-->f<?i y?>g</m>'
    '<doc n="10">1</doc>t<doc n="10">1<!--x--></doc><s> 1</s><s>1</s></r>'
).getroottree()


def run(xpath, version="3.1", view=VIEW, namespaces=None):
    return to_plain(compile_query(xpath, namespaces=namespaces or {"q": "urn:p"}, version=version).evaluate(view))


@pytest.mark.parametrize(
    "xpath",
    [
        *["string(m)", "string(/)", "m = 'abcdefg'", "//doc[@n=10]", "//*/text()", "//c/ancestor::*/node()[last()]"],
        *["m/@node()", "m/@q:*", "name(m/@q:k)", "m/@k/@k", "m/@k/self::k", "m/@k/following-sibling::node()"],
        *["m/text()[1]/following::node()", "//doc/@n/preceding::*", "/comment()/following::c", "count(/r/s | s)"],
        *["/r/doc = s", "count(m/namespace::node())", "doc[1]/node() * 2", "m/text()[lang('EN')]", "m[lang('e')]"],
        *["normalize-space(' a\xa0b\u2003')", "translate('abc', 'aab', 'xy')", "substring('12345', 2.5)"],
        *["substring(m, m/@k, 2)", "s[normalize-space() = '1']", "number('1_0')", "number('\xa01')", "number(s[1])"],
    ],
    ids=ascii,
)
def test_agrees_with_xpath_1_on_mixed_content_and_odd_axes(xpath):
    assert run(xpath) == run(xpath, "1.0")


# The versions differ on arithmetic and on comparing booleans. libxml2 departs from both standards on `following`
# from an attribute and on `preceding` from after the root.
DIFFERENT = re.compile(r"<|>=|\) !?= | !?= \(| (\+|\*|div|mod) |(?<!\w)(?<!last\(\) )-|@.*following::|preceding::")


def test_random_queries_agree_with_libxml2():
    compared = 0
    for seed in range(30):
        rng = random.Random(seed)
        view = random_document(rng)
        for xpath, namespaces in (random_query(rng, view) for _ in range(20)):
            if DIFFERENT.search(xpath):
                continue
            try:
                result = run(xpath, "3.1", view, namespaces)
            except InputError as error:
                assert re.search("XPTY0004|FORG000[16]|no DTD", str(error)), xpath  # 3.1 is stricter about types
            else:
                assert result == run(xpath, "1.0", view, namespaces), (seed, xpath)
                compared += 1
    assert compared > 400


@pytest.mark.parametrize(
    ("xpath", "expected"),
    [
        (
            "map{'n': count(doc), 'all': doc/@n, 'list': [1.5, (), 'a']}",
            {"n": 2, "all": ["10", "10"], "list": [1.5, [], "a"]},
        ),
        ("[1, 2]", [1, 2]),
        ("//m/upper-case(.)", ["ABCDEFG"]),
        ("tokenize('a')", ["a"]),
        ("xs:date('2020-02-28') + xs:dayTimeDuration('P1D')", "2020-02-29"),
        ("let $x := 1 return ((let $x := 2 return $x), $x)", [2, 1]),
        ("for-each(1 to 2, function($n) { $n * 2 })", [2, 4]),
        ("m/node() instance of node()+", True),
        ("m/node() instance of node()", False),
        ("//c/(ancestor::* ! position())", [1, 2, 3]),
        ("m/@k/following::c/name()", ["c"]),
        ("string(parse-xml('<m>a<b>b<c>c</c>d</b>e</m>'))", "abcde"),
        ("parse-xml('<a><b/></a>')//b/root()", ["<a><b/></a>"]),
        ("parse-xml-fragment('a<b/>c')", [["a", "<b/>", "c"]]),
        ("string(analyze-string('a<b&amp;', '(b)'))", "a<b&amp;"),
        ("deep-equal(doc[1], doc[2])", True),
        ("deep-equal(s[1], s[2])", False),
        ("deep-equal(([1], 2), ([1], 3))", False),
        ("deep-equal(map{1: doc[1]}, map{1: doc[2]})", True),
        ("serialize((1, '<', //c, m/comment()))", '1 &lt;<c xmlns:p="urn:p">c</c><!--x-->'),
        ("serialize([1], map{'method': 'json'})", "[1]"),
        ("sort(('b', 'a', 'B'))", ["B", "a", "b"]),
    ],
)
def test_results(xpath, expected):
    assert run(xpath) == expected


@pytest.mark.parametrize(
    "name",
    "doc doc-available collection uri-collection unparsed-text unparsed-text-lines unparsed-text-available json-doc "
    "environment-variable transform load-xquery-module".split(),
)
@pytest.mark.parametrize(
    "form", ["{f}({a})", "fn:{f}#1({a})", "{a} => {f}()", "function-lookup(xs:QName('fn:{f}'), 1)({a})"]
)
def test_nothing_outside_the_view_is_read(name, form, tmp_path):
    (tmp_path / "secret").write_text("1")
    with pytest.raises(InputError, match="reads nothing but"):
        run(form.format(f=name, a=f"'{(tmp_path / 'secret').as_uri()}'"))


@pytest.mark.parametrize(
    ("xpath", "message"),
    [
        ("available-environment-variables()", "reads nothing but"),
        ("""parse-xml('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>')""", "DOCTYPE"),
        ("compare('a', 'b', 'de_DE')", "collation 'de_DE'"),
        ("sort(('a', 'b'), 'de_DE')", "collation 'de_DE'"),
        ("serialize(m, map{'indent': true()})", "'indent' can be false"),
        ("concat#2", "gives a function"),
        ("1 idiv 0", "could not be evaluated"),
        ("let $f := function($f) { $f($f) } return $f($f)", "too deep"),
    ],
)
def test_refusals(xpath, message):
    with pytest.raises(InputError, match=message):
        run(xpath)


@pytest.mark.parametrize(
    ("xpath", "message"),
    [
        ("1 +", "character 4"),
        ("//m[@k=‘1’]", "curly quote"),
        ("z:a", "prefix 'z'"),
        ("nothing(1)", "unknown function"),
        ("map{1: $v}", r"\$v, which has no value"),
        ("(" * 5000, "too deep"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_bad_query_is_refused_at_once(xpath, message):
    with pytest.raises(InputError, match=message):
        compile_query(xpath, version="3.1")


def test_compiling_evaluates_nothing_and_anchors_at_the_whole_view():
    query = compile_query("1 idiv 0, map{1: //a/@q:k = 'v'}", namespaces={"q": "urn:p"}, version="3.1")
    assert list(map(describe, query.anchors)) == ["/", "//*[@{urn:p}k='v'] (search)"]


def test_searches_keep_the_order_of_their_equals_signs():
    query = compile_query(
        "'3' = a[@x = '1']/(@z), @y = $v, let $v := 'no' return @y = $v", variables={"v": "2"}, version="3.1"
    )
    assert query.searches == (("z", "3"), ("x", "1"), ("y", "2"))


def test_xpath_1_does_not_pay_for_importing_it():
    code = "import sys, proofpress.common.xpath.query; sys.exit('elementpath.xpath31' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
