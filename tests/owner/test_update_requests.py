import random
from fractions import Fraction
from itertools import pairwise

import pytest

from proofpress.common import limits
from proofpress.common.errors import DeniedError, InputError, NoSuchDocumentError, UnsecuredUpdateError
from proofpress.common.protocol.xupdate import NAMESPACE, OneLine, build_xupdate
from proofpress.common.xml.reading import parse_own, serialize
from proofpress.owner.policy.model import PolicyBase, Subscriber
from proofpress.owner.store.rationals import series_between
from proofpress.owner.updates.apply import Change, apply_update
from proofpress.owner.updates.levels import Levels
from proofpress.owner.updates.numbering import Numbering
from tests.owner.test_policy_language import policy
from tests.owner.test_policy_views import U, document, example, view_of
from tests.support.naive import outline

JANE, SECRETARY, DOCTOR = Subscriber("jane"), Subscriber("beaufort", ("secretary",)), Subscriber("laporte", ("doctor",))
SARA, COLM = "//staff[name='Sara']", "//staff[name='Colm']"
ALBERT = "<albert><service>cardiology</service><diagnosis/></albert>"
READ_WRITE = 'priv="rw" path="/"'


def send(base, source, requester, *operations, namespaces=None, **options):
    """Each operation is a one-line tuple; or the only one is the XML inside `modifications`."""
    if isinstance(operations[0], str):
        request = f"<x:modifications version='1.0' xmlns:x='{NAMESPACE}'>\n{operations[0]}</x:modifications>".encode()
    else:
        request = build_xupdate([OneLine(*operation) for operation in operations], namespaces)
    return apply_update(source, parse_own(request), base=base, requester=requester, **options)


def xml_of(outcome):
    tree = outcome.document.tree
    assert outline(tree) == outline(serialize(tree))
    return serialize(tree).decode()


def edited(xml, *operations, **options):
    return xml_of(send(PolicyBase(), document(xml), None, *operations, **options))


def as_subject(rules, xml, *operations, settings="", **options):
    return send(policy(*rules, settings=settings), document(xml), U, *operations, **options)


@pytest.mark.parametrize(
    "operation",
    [
        ("update", f"{SARA}/rank", "Clerk"),
        ("rename", f"{SARA}/rank", "grade"),
        ("remove", f"{SARA}/rank"),
        ("append", f"{SARA}/rank", "!"),
        ("update", "//branch[1]/name", "Leeds"),
        ("update", "//branch[2]/name", "Osaka"),
    ],
)
def test_jane_cannot_make_a_deny_let_go(operation):
    with pytest.raises(UnsecuredUpdateError) as refusal:
        send(*example("company"), JANE, operation)
    assert not any(word in str(refusal.value) for word in ("salary", "91000", "staffs", "R2"))


def test_jane_changes_the_clerks_salary():
    outcome = send(*example("company"), JANE, ("update", f"{COLM}/salary", "35000"))
    assert "<salary>35000</salary>" in xml_of(outcome)
    assert (outcome.changed, outcome.skipped, outcome.numbering) == (1, 0, b"")
    assert outcome.changes == (Change("update", "(4,(5,1),(8,1))", "/company/branch[1]/staffs/staff[2]/salary"),)


@pytest.mark.parametrize("guess", ["= 91000", "= 5", "> 90000"])
def test_selecting_on_a_hidden_salary_matches_nothing(guess):
    assert send(*example("company"), JANE, ("update", f"//staff[salary {guess}]/name", "x")).changed == 0


def test_a_hidden_node_blocks_removal_unless_the_mode_is_root():
    rules, xml = (READ_WRITE, 'priv="r" path="//h" sign="-"'), "<r><a><h/></a>x</r>"
    with pytest.raises(DeniedError, match=r"^XUpdate line 2: .* remove at /r/a$"):
        as_subject(rules, xml, ("remove", "//a"))
    assert xml_of(as_subject(rules, xml, ("remove", "//a"), settings="remove='root'")) == "<r>x</r>"


@pytest.mark.parametrize(
    ("operation", "old", "new"),
    [
        (("rename", "//service", "department"), "service>", "department>"),
        (("update", "/patients/franck/diagnosis", "pharyngitis"), "tonsillitis", "pharyngitis"),
        (("insert-before", "/patients/robert", ALBERT), "<robert>", ALBERT + "<robert>"),
        (("remove", "/patients/franck/diagnosis"), "<diagnosis>tonsillitis</diagnosis>", ""),
    ],
)
def test_gabillons_examples(operation, old, new):
    base, patients = example("patients")
    expected = serialize(patients.tree).decode().replace(old, new)
    assert xml_of(send(base, patients, None, operation)) == expected


def test_albert_is_numbered_as_in_the_paper():
    outcome = send(*example("patients"), None, ("insert-before", "/patients/robert", ALBERT))
    assert outcome.changes == (Change("insert-before", "(1,(1,1),(3,2))", "/patients/albert"),)
    root = outcome.document.tree.getroot()
    number, albert = Numbering.load(outcome.numbering, Levels(outcome.document.tree)).number, root[1]
    assert str(number(root)) == "(0,/,(1,1))"
    assert [number(node) for node in (albert, *albert, (albert[0], "text"), root[2])] == [
        (1, (1, 1), (3, 2)),
        (2, (3, 2), (7, 3)),
        (2, (3, 2), (8, 3)),
        (3, (7, 3), (5, 2)),
        (1, (1, 1), (2, 1)),
    ]


@pytest.mark.parametrize(
    ("may", "may_not", "operation"),
    [
        (SECRETARY, DOCTOR, ("append", "/patients", ALBERT)),
        (SECRETARY, DOCTOR, ("rename", "/patients/franck", "frank")),
        (DOCTOR, SECRETARY, ("update", "//albert/diagnosis", "angina")),
        (DOCTOR, SECRETARY, ("update", "//franck/diagnosis", "pharyngitis")),
        (DOCTOR, SECRETARY, ("remove", "//franck/diagnosis/text()")),
    ],
)
def test_secretary_and_doctor_keep_to_their_jobs(may, may_not, operation):
    def attempt(requester):
        base, patients = example("patients")
        return send(base, send(base, patients, None, ("append", "/patients", ALBERT)).document, requester, operation)

    assert attempt(may).changed == 1
    with pytest.raises(DeniedError):
        attempt(may_not)


def test_partial_skips_and_counts():
    with pytest.raises(DeniedError):
        send(*example("company"), JANE, ("update", "//sid | //staff/name", "x"))
    outcome = send(*example("company"), JANE, ("update", "//sid | //staff/name", "x"), partial=True)
    assert (outcome.changed, outcome.skipped, xml_of(outcome).count("<name>x<")) == (2, 2, 2)


def test_nothing_lands_under_a_deny():
    rules, xml = (READ_WRITE, 'priv="insert" path="//b//n" sign="-"'), "<r><a/><b/></r>"
    with pytest.raises(DeniedError):
        as_subject(rules, xml, ("append", "/r/*", "<m><n/></m>"))
    with pytest.raises(DeniedError):
        as_subject(rules, xml, ("append", "//b", "<m/>"), ("rename", "//m", "n"))
    outcome = as_subject(rules, xml, ("append", "/r", "x"), ("append", "/r/*", "<n/>"), partial=True)
    assert (xml_of(outcome), outcome.changed, outcome.skipped) == ("<r><a><n/></a><b/>x</r>", 2, 1)


@pytest.mark.parametrize(
    ("rules", "xml", "operation"),
    [
        (
            ['priv="r" path="//a[@k]/h"', 'priv="r" path="//b"'],
            "<a><b/><h/></a>",
            "<x:append select='a'><x:attribute name='k'/></x:append>",
        ),
        (
            ['priv="r" path="/"', 'priv="r" path="/r/*[2]" sign="-"'],
            "<r><b/><h/></r>",
            ("insert-before", "//b", "<c/>"),
        ),
        (
            ['priv="r" path="/"', 'priv="r" path="/r[b]/h" sign="-"', 'priv="position" path="/"'],
            "<r><h/><b/></r>",
            ("remove", "//b"),
        ),
        (['priv="r" path="/"', 'priv="r" path="/r/text()[2]" sign="-"'], "<r>x<b/>secret</r>", ("remove", "//b")),
        (
            ['priv="r" path="/"', 'priv="r" path="//h" sign="-" doctype="urn:n"'],
            "<r xmlns='urn:n'><h xmlns=''/></r>",
            ("rename", "/*", "r"),
        ),
    ],
    ids=["a grant's predicate", "an insertion", "a restricted label", "merged text", "the document's type"],
)
def test_disclosures_that_labelling_misses(rules, xml, operation):
    with pytest.raises(UnsecuredUpdateError):
        as_subject(['priv="w" path="/"', *rules], xml, operation)


def test_a_deny_lifted_and_restored_in_one_request_shows_nothing():
    def meanwhile(body):
        lift, restore = (f'<x:update select="{SARA}/rank">{rank}</x:update>' for rank in ("Clerk", "Manager"))
        return send(*example("company"), JANE, lift + body + restore)

    outcome = meanwhile(
        f"""<x:variable name="pay" select="{SARA}/salary"/>
        <x:append select="{COLM}"><x:value-of select="$pay"/><x:value-of select="string({SARA}/salary)"/></x:append>
        <x:if test="//salary > 90000"><x:remove select="{COLM}"/></x:if>
        <x:update select="{SARA}/salary">0</x:update>"""
    )
    assert xml_of(outcome) == serialize(example("company")[1].tree).decode()
    with pytest.raises(DeniedError):
        meanwhile(f'<x:remove select="{SARA}"/>')


def test_a_lifted_deny_lends_no_write():
    rules = (READ_WRITE, 'priv="r" path="/r[@k=1]/h" sign="-"', 'priv="w" path="/r[@k=1]/b" sign="-"')
    with pytest.raises(DeniedError):
        as_subject(rules, "<r k='1'><h/><b/></r>", ("update", "//@k", "2"), ("remove", "//b"), ("update", "//@k", "1"))


def test_hiding_a_node_and_showing_it_again_is_no_disclosure():
    operations = [("update", f"{COLM}/rank", rank) for rank in ("Manager", "Clerk")]
    assert send(*example("company"), JANE, *operations).changed == 2


def test_hidden_attributes_can_be_searched_but_not_overwritten():
    rules, xml = (READ_WRITE, 'priv="r" path="//@k" sign="-"'), "<r><a k='1' j='2'/><a k='2'/></r>"
    operation = ("update", "//a[@k='2']", "x")
    assert as_subject(rules, xml, operation).changed == 0
    assert '<a k="2">x</a>' in xml_of(as_subject(rules, xml, operation, settings="searchable='k'"))
    for overwrite in (("rename", "//@j", "k"), "<x:append select='//a'><x:attribute name='k'/></x:append>"):
        with pytest.raises(DeniedError):
            as_subject(rules, xml, overwrite)


@pytest.mark.parametrize(
    ("operation", "result"),
    [
        (("update", "/r/text()", "z"), "<r>z<h/></r>"),
        (("update", "/r", "z"), "<r>z<h/></r>"),
        (("remove", "/r/text()"), "<r><h/></r>"),
        (("insert-after", "/r/text()[. = 'xy']", "<n/>"), "<r>x<h/>y<n/></r>"),
        (("insert-before", "/r/text()", "<n/>"), "<r><n/>x<h/>y</r>"),
    ],
)
def test_joined_text_is_written_as_one(operation, result):
    outcome = as_subject((READ_WRITE, 'priv="r" path="//h" sign="-"'), "<r>x<h/>y</r>", operation)
    assert (xml_of(outcome), outcome.changed) == (result, 1)


def test_writing_does_not_test_a_restricted_namespace():
    rules = ('priv="w position" path="/"', 'priv="r" path="/*/*"')

    def view_after(namespace, operation):
        base = policy(*rules, settings="ancestors='required'")
        xml = f"<r xmlns='{namespace}' xmlns:p='urn:p'><p:a><p:b/></p:a></r>"
        return view_of(base, U, send(base, document(xml), U, operation).document)

    for operation in (("append", "/*/*", "<q:c xmlns:q='urn:q' xmlns='urn:guess'/>"), ("rename", "/*/*", "c")):
        assert view_after("urn:guess", operation) == view_after("urn:other", operation)


def test_a_document_outside_the_view_does_not_exist():
    with pytest.raises(NoSuchDocumentError):
        as_subject(['priv="w" path="/"'], "<r/>", ("append", "/r", "x"))


def test_constructors_variables_and_conditions():
    request = """
      <x:variable name="town" select="//town"/>
      <x:variable name="n" select="count(//a) + 1"/>
      <x:remove select="$town"/>
      <x:if test="not($town)">
        <!-- layout -->
        <x:append select="r" child="last() - 1">
          <x:element name="a">
            <x:attribute name="id"><x:value-of select="$n"/></x:attribute>
            <x:value-of select="$town"/>
            <x:value-of select="//@k"/>
            <x:if test="$n = 1"><no/></x:if>
            <x:text> </x:text>
            <x:comment>in <x:value-of select="$town"/></x:comment>
            <x:processing-instruction name="go">
               now</x:processing-instruction>
            <p><b>x</b> <i>y</i><!--kept--></p>
          </x:element>
        </x:append>
      </x:if>
      <x:insert-before select="/r"><x:comment>top</x:comment></x:insert-before>"""
    assert edited("<r><a k='7'><town>Lyon</town></a></r>", request) == (
        '<!--top--><r><a id="2" k="7"><town>Lyon</town> <!--in Lyon--><?go now?>'
        '<p><b>x</b> <i>y</i><!--kept--></p></a><a k="7"/></r>'
    )


def test_a_variable_follows_text_that_moves():
    request = """<x:variable name="t" select="/r/text() | //@k"/><x:remove select="//a"/>
                 <x:rename select="//@k">j</x:rename><x:update select="$t">y</x:update>"""
    assert edited("<r k='1'><a/>x</r>", request) == '<r j="y">y</r>'


@pytest.mark.parametrize(
    ("operation", "result"),
    [
        (("insert-before", "//d:a", "<n/>"), '<r xmlns="urn:d"><n xmlns=""/><a k="1"><b/></a></r>'),
        (
            ("insert-before", "//d:a", "<d:n t='e:T'/>"),
            '<r xmlns="urn:d"><d:n xmlns:d="urn:d" xmlns:e="urn:e" t="e:T"/><a k="1"><b/></a></r>',
        ),
        (("rename", "//d:a", "d:n"), '<r xmlns="urn:d"><n k="1"><b/></n></r>'),
        (("rename", "//d:a", "n"), '<r xmlns="urn:d"><n xmlns="" k="1"><b xmlns="urn:d"/></n></r>'),
        (("rename", "/*", "e:n"), '<e:n xmlns:e="urn:e" xmlns="urn:d"><a k="1"><b/></a></e:n>'),
        (("rename", "//@k", "d:k"), '<r xmlns="urn:d"><a xmlns:d="urn:d" d:k="1"><b/></a></r>'),
        (("rename", "//@k", "xml:lang"), '<r xmlns="urn:d"><a xml:lang="1"><b/></a></r>'),
    ],
)
def test_namespaces_survive_serialising(operation, result):
    xml = "<r xmlns='urn:d'><a k='1'><b/></a></r>"
    assert edited(xml, operation, namespaces={"d": "urn:d", "e": "urn:e"}) == result


def test_one_line_text_stays_text():
    text = " <b>&amp; \"'\r\n]]> 𝄞 "
    assert parse_own(edited("<r/>", ("update", "/r", text)).encode()).getroot().text == text
    for content in ("</xupdate:append><xupdate:append select='/'>", "</content><content>", "a & b", "\x00"):
        with pytest.raises(InputError):
            build_xupdate([OneLine("append", "/r", content)])


@pytest.mark.parametrize(
    ("request_body", "cause"),
    [
        ("<x:delete select='r'/>", "no instruction named 'delete'"),
        ("<remove select='r'/>", "cannot stand here"),
        ("<x:remove/>", "needs the attribute 'select'"),
        ("<x:append select='r' chld='1'/>", "no attribute 'chld'"),
        ("<x:if test='false()'><x:remove select='a['/></x:if>", "bad XPath"),
        ("<x:remove select='//a'>x</x:remove>", "takes no text"),
        ("<x:remove select='1'/>", "node-set"),
        ("<x:remove select='$v'/>", "no value"),
        ("<x:remove select='r'/>", "root element"),
        ("<x:remove select='/'/>", "document node"),
        ("<x:remove select='r/namespace::*'/>", "namespace node"),
        ("<x:insert-after select='r'><b/></x:insert-after>", "beside the root"),
        ("<x:insert-after select='//@k'>x</x:insert-after>", "use append"),
        ("<x:append select='//@k'>x</x:append>", "only an element"),
        ("<x:append select='r' child='0'>x</x:append>", "whole number"),
        ("<x:update select='r'><b/></x:update>", "cannot stand here"),
        ("<x:update select='//comment()'>a--b</x:update>", "comment cannot"),
        ("<x:rename select='r'>a b</x:rename>", "not an XML name"),
        ("<x:rename select='r'>{u}a</x:rename>", "not an XML name"),
        ("<x:rename select='r'>h:a</x:rename>", "not bound"),
        ("<x:rename select='//@k'>xmlns</x:rename>", "declaration"),
        ("<x:rename select='//@k'>j</x:rename>", "two attributes"),
        ("<x:rename select='//comment()'>j</x:rename>", "only an element or"),
        ("<x:append select='r'><x:element name='a' namespace='a b'/></x:append>", "cannot be the namespace"),
        ("<x:append select='r'><x:processing-instruction name='XML'/></x:append>", "cannot name"),
    ],
)
def test_a_bad_request_is_refused_with_its_line(request_body, cause):
    with pytest.raises(InputError, match=rf"^XUpdate line 2: .*{cause}"):
        edited("<r><a k='1' j='2'/><!--c--></r>", request_body)


@pytest.mark.parametrize(
    "doubling",
    ["<x:append select='r'><x:value-of select='r'/></x:append>", "<x:variable name='v' select='concat($v, $v)'/>"],
)
def test_a_request_that_doubles_is_stopped(doubling, monkeypatch):
    monkeypatch.setattr(limits, "UPDATE_ADDED_CHARACTERS", 2000)
    with pytest.raises(InputError, match="more than the limit"):
        edited("<r/>", "<x:variable name='v' select='\"v\"'/>" + doubling * 60)


def test_depth_is_handled_up_to_its_limit():
    chain = "<a>" * 1999 + "x" + "</a>" * 1999
    assert edited("<r/>", ("append", "/r", chain[3:-4])) == f"<r>{chain[3:-4]}</r>"
    outcome = send(PolicyBase(), document(chain), None, ("append", "//a[not(a)]", "<b/>"))
    outcome = send(PolicyBase(), outcome.document, None, ("rename", "/a", "n:a"), namespaces={"n": "urn:n"})
    assert serialize(outcome.document.tree).count(b"</a>") == 1998
    with pytest.raises(InputError, match="deeper"):
        send(PolicyBase(), outcome.document, None, ("append", "//b", "<c/>"))


def test_codes_between_neighbours():
    def between(before, after):
        return series_between(before, after, 1, even_up_to=2**32).first

    half = Fraction(1, 2)
    assert [between(None, None), between(None, half), between(half, None), between(half, Fraction(2))] == [
        1,
        -half,
        3 * half,
        Fraction(5, 4),
    ]
    rng, codes = random.Random(1), [Fraction(1), Fraction(2)]
    for _ in range(2000):
        codes.insert(-1, between(codes[-2], codes[-1]))
    assert codes[-2].denominator < 2**33
    at = 1000
    for _ in range(300):
        codes.insert(at, between(codes[at - 1], codes[at]))
        at += rng.randrange(2)
    assert all(a < b for a, b in pairwise(codes))


def test_a_numbering_stays_small_and_is_checked():
    outcome = send(
        PolicyBase(), document("<r>" + "<a><b/></a>" * 5000 + "</r>"), None, ("insert-before", "//a[9]", "<a><b/></a>")
    )
    assert 0 < len(outcome.numbering) < 120
    for damaged in (outcome.numbering[:-3], b"\x92\x02\x90", b"x"):
        with pytest.raises(InputError, match="stored node numbers"):
            Numbering.load(damaged, Levels(outcome.document.tree))
