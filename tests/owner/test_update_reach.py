"""What a write may not do to the nodes beside it, what it may not store, and the warnings about the rest."""

import pytest

from proofpress.common import limits
from proofpress.common.errors import DeniedError, InputError
from proofpress.common.xml.reading import parse_own, serialize
from tests.owner.test_policy_language import policy
from tests.owner.test_policy_views import U, view_of, warnings
from tests.owner.test_update_requests import READ_WRITE, as_subject, edited, xml_of

LONG = "n" * (limits.UPDATE_NAME_CHARACTERS + 1)
XMLNS = "http://www.w3.org/2000/xmlns/"


@pytest.mark.parametrize(
    "request_body",
    [
        "<x:rename select='r'>LONG</x:rename>",
        "<x:rename select='//@k'>LONG</x:rename>",
        "<x:rename select='r' xmlns:p='urn:LONG'>p:a</x:rename>",
        "<x:append select='r'><LONG/></x:append>",
        "<x:append select='r'><a LONG='1'/></x:append>",
        "<x:append select='r'><a xmlns:LONG='urn:p'/></x:append>",
        "<x:append select='r'><x:element name='LONG:a' namespace='urn:p'/></x:append>",
        "<x:append select='r'><x:attribute name='a' namespace='urn:LONG'/></x:append>",
        "<x:append select='r'><x:processing-instruction name='LONG'/></x:append>",
    ],
)
def test_a_name_may_reach_the_limit_and_not_pass_it(request_body):
    assert LONG[5:] in edited("<r k='1'/>", request_body.replace("LONG", LONG[5:]))
    with pytest.raises(InputError, match="longer than the limit"):
        edited("<r k='1'/>", request_body.replace("LONG", LONG))


@pytest.mark.parametrize("kind", ["element", "attribute"])
def test_any_name_in_any_namespace_is_refused_or_reads_back(kind):
    names = ["a", "p:a", "xmlns", "p:xmlns", "xmlns:a", "xml", "xml:id", "xml:space", "xml:xmlns", "é·", "·", "𐀀", "a:"]
    namespaces = ["", "urn:p", "a&amp;b", "a'b", "a}b", "é", "%", "#", XMLNS, "http://www.w3.org/XML/1998/namespace"]
    written = 0
    for name in names:
        for namespace in ["", *(f'namespace="{each}"' for each in namespaces)]:
            item = f"<x:{kind} xmlns:p='urn:q' name='{name}' {namespace}>1 &lt;</x:{kind}>"
            try:
                outcome = as_subject([READ_WRITE], "<r/>", f"<x:append select='r'>{item}<b>{item}</b></x:append>")
            except InputError:
                continue
            assert parse_own(serialize(outcome.document.tree)).xpath("count(//*[. = '1 <'][not(*)] | //@*)") == 2
            written += 1
    assert written > 40


def test_long_names_are_not_repeated_in_the_log():
    name = LONG[1:]
    outcome = as_subject([READ_WRITE], f"<{name}><a/><b/></{name}>", ("update", "/*/*", "x"))
    assert [(len(change.path), change.path[-2:]) for change in outcome.changes] == [(1001, "/a"), (1001, "/b")]


@pytest.mark.parametrize("denied", ["read", "update"])
@pytest.mark.parametrize(
    "operations",
    [
        [("append", "//s", "000")],
        [("insert-before", "//s/b", "000")],
        [("append", "//s", "<c/>000"), ("remove", "//s/*")],
    ],
)
def test_no_text_is_added_beside_text_that_may_not_be_updated(denied, operations):
    with pytest.raises(DeniedError):
        as_subject((READ_WRITE, f'priv="{denied}" sign="-" path="//s/text()"'), "<r><s>100<b/></s></r>", *operations)


def test_a_removal_does_not_join_the_writers_text_to_protected_text():
    rules, xml = (READ_WRITE, 'priv="update" sign="-" path="/r/text()[1]"'), "<r>100<b/>0</r>"
    assert xml_of(as_subject(rules, xml, ("update", "/r/text()[2]", "000"))) == "<r>100<b/>000</r>"
    with pytest.raises(DeniedError, match="join text"):
        as_subject(rules, xml, ("remove", "//b"))


def test_layout_and_text_that_is_only_closed_up_need_no_update():
    assert xml_of(as_subject(['priv="r insert" path="/"'], "<r> </r>", ("append", "/r", " <a/>"))) == "<r>  <a/></r>"
    assert xml_of(as_subject(['priv="r delete" path="/"'], "<r>a<b/>c</r>", ("remove", "//b"))) == "<r>ac</r>"


@pytest.mark.parametrize("guess", ["hiv", "gout"])
@pytest.mark.parametrize(
    "attempt",
    [
        "<x:append select='//p'><x:attribute name='NAME'/></x:append>",
        "<x:rename select='//p/@id'>NAME</x:rename>",
        "<x:rename select='//p'>q</x:rename><x:append select='//q'><x:attribute name='NAME'/></x:append>"
        "<x:rename select='//q'>p</x:rename>",
    ],
)
def test_a_right_guess_at_a_hidden_attribute_fares_as_a_wrong_one(guess, attempt):
    rules, xml = (READ_WRITE, 'priv="r" sign="-" path="//p/@hiv | //p/@gout"'), '<r><p id="1" hiv="1"/></r>'
    with pytest.raises(DeniedError, match=r"put this content there$"):
        as_subject(rules, xml, attempt.replace("NAME", guess))
    outcome = as_subject(rules, xml, attempt.replace("NAME", guess), partial=True)
    assert (outcome.skipped, xml_of(outcome)) == (1, xml)


def test_an_attribute_that_shows_may_join_hidden_ones():
    rules, request = (
        (READ_WRITE, 'priv="r" sign="-" path="//@h"'),
        "<x:append select='r'><x:attribute name='k'/></x:append>",
    )
    assert xml_of(as_subject(rules, "<r h='1'/>", request)) == '<r h="1" k=""/>'


@pytest.mark.parametrize("guess", ["urn:hiv", ""])
def test_renaming_does_not_test_a_restricted_namespace(guess):
    rules = ('priv="rw position" path="/"', 'priv="r" sign="-" prop="node" path="/r/*"')
    request = f"""<x:append select="/r/*"><c xmlns="{guess}"/></x:append>
                  <x:rename xmlns:p="urn:p" select="/r/*/*">p:c</x:rename>"""
    outcomes = [as_subject(rules, f"<r><s xmlns='{secret}'/></r>", request) for secret in ("urn:hiv", "urn:flu", "")]
    assert len({view_of(policy(*rules), U, outcome.document) for outcome in outcomes}) == 1


@pytest.mark.parametrize(
    "lift", [("update", "//rank", "clerk"), ("remove", "//rank"), ("rename", "//staff", "former")], ids=lambda op: op[0]
)
def test_a_deny_of_writes_holds_for_the_whole_request(lift):
    rules = (READ_WRITE, 'priv="w" sign="-" path="//staff[rank=\'manager\']/pay"')
    xml = "<c><staff><rank>manager</rank><pay>1</pay></staff></c>"
    for write in (("update", "//pay", "9"), ("remove", "//pay"), ("append", "//pay", "<b/>")):
        with pytest.raises(DeniedError):
            as_subject(rules, xml, lift, write)


def test_a_request_may_write_to_what_it_has_made():
    rules = ('priv="r insert" path="/"', 'priv="update" path="//note"')
    outcome = as_subject(rules, "<r/>", ("append", "/r", "<note>a</note>"), ("update", "//note", "b"))
    assert xml_of(outcome) == "<r><note>b</note></r>"


STAFF = "<c><staff><rank>manager</rank><pay>1</pay></staff></c>"
CLINIC = "<c><p id='u'><note/></p><p id='v'/></c>"
READ = 'priv="r" path="/"'


@pytest.mark.parametrize(
    ("kind", "xml", "rules", "exposed"),
    [
        ("undoable-deny", STAFF, [READ_WRITE, 'priv="w" sign="-" path="//staff[rank=\'manager\']/pay"'], True),
        ("undoable-deny", STAFF, [READ_WRITE, 'priv="w" sign="-" path="//staff/pay"'], True),
        ("undoable-deny", STAFF, [READ_WRITE, 'priv="delete" sign="-" path="//pay"'], True),
        ("undoable-deny", STAFF, ['priv="r insert" path="/"', 'priv="w" sign="-" path="//staff/*[2]"'], True),
        ("undoable-deny", STAFF, [READ_WRITE, 'priv="w" sign="-" path="//pay"'], False),
        ("undoable-deny", STAFF, [READ_WRITE, 'priv="w" sign="-" path="//staff[rank=\'manager\']"'], False),
        ("undoable-deny", STAFF, [READ_WRITE, 'priv="rw" sign="-" path="//staff[rank=\'manager\']/pay"'], False),
        ("user-guess", CLINIC, ['priv="r insert" path="//p[@id=$USER]"'], True),
        ("user-guess", CLINIC, ['priv="r update" path="/c/p[@id=$USER]"'], True),
        ("user-guess", CLINIC, ['priv="r" path="/c/p[@id=$USER]"', 'priv="insert" path="/c"'], True),
        ("user-guess", CLINIC, ['priv="r insert" path="/c/p[@id=$USER]"'], False),
        ("user-guess", CLINIC, ['priv="r" path="//p[@id=$USER]"'], False),
        ("user-guess", CLINIC, [READ, 'priv="r insert" path="//p[@id=$USER]"'], False),
        ("attribute-guess", CLINIC, [READ_WRITE, 'priv="r" sign="-" path="//@*[. = \'v\']"'], True),
        ("attribute-guess", CLINIC, [READ_WRITE, 'priv="r" sign="-" path="//p/@*[1]"'], True),
        ("attribute-guess", CLINIC, [READ_WRITE, 'priv="r" sign="-" path="//p[note]/@*"'], False),
        ("attribute-guess", CLINIC, [READ, 'priv="r" sign="-" path="//p/@*[1]"'], False),
    ],
)
def test_policies_that_expose_something_to_a_writer_are_warned_of(kind, xml, rules, exposed):
    assert (kind in [found for _, found in warnings(*rules, xml=xml)]) == exposed
