"""A thief with the owner's key can sign any view. What it signs that makes no sense fails as a lie does."""

from itertools import islice

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from lxml import etree

from proofpress.common import limits
from proofpress.common.proof import digests, directory, users
from proofpress.common.proof.keychain import Keychain
from proofpress.common.proof.statements import Checkpoint, Configuration, Sign, sign
from proofpress.common.system.keys import public_bytes
from proofpress.common.xml import wire
from proofpress.common.xpath.query import compile_query
from proofpress.subject import TamperedError
from proofpress.subject.verifier.trust import Freshness, TrustState
from tests.support.liar import Exchange
from tests.verifier import reference
from tests.verifier.reference import H, b64

KEY, SALT, SALTS = Ed25519PrivateKey.generate(), "A" * 22, f's="{"A" * 22}" b="{"A" * 22}"'
ATTRIBUTE = f'<a {SALTS} n="id">7</a>'


def signed(
    policy="deny 1+r 2+ru",
    rules="1 2",
    marks="1",
    path_marks="1",
    trails=":0",
    count="1",
    inside=ATTRIBUTE,
    beside="",
    content=None,
):
    """A reply to `/r[@id='7']`, with every digest and signature true."""
    body = f'<Marks><m>{marks}</m></Marks><Content><g s="{SALT}"><e {SALTS} n="r">{inside}</e>{beside}</g></Content>'
    content = content or reference.digest(reference.spelled_out(etree.fromstring(f"<Reply>{body}</Reply>")))
    values = f"{digests.value_key('7')}:{count}"
    committed = digests.values_digest(bytes(16), digests.bucket_digest(values))
    structure = (
        f'<Structure s="{SALT}"><Paths k="e" m="1"><Path n="{digests.hashed_name("r")}" Count="1" s="{SALT}" v="">'
        f'<Paths k="a" m="{path_marks}"><Path n="{digests.hashed_name("id")}" Count="1" s="{SALT}" v="{committed}"/>'
        "</Paths></Path></Paths></Structure>"
    )
    user_map = f"{users.user_key('token', 'd', 2)}:{users.user_value('token', [trails])}"
    roots = content, reference.structure_digest(etree.fromstring(structure)), digests.bucket_digest(user_map)
    document = sign(Sign("d", 1, policy, *roots), KEY)
    configuration = sign(Configuration("me", bytes(32), "token", rules, "", 1, 0), KEY)
    held = {directory.subject_key("token"): configuration, directory.sign_key(document.digest): document}
    bucket = " ".join(sorted(f"{key}:{directory.statement_value(each.digest)}" for key, each in held.items()))
    checkpoint, owner = sign(Checkpoint(1, 1, 0, 9, digests.bucket_digest(bucket)), KEY), Keychain(public_bytes(KEY))
    entry = '<Entry MhPath="">{}</Entry>'.format
    reply = (
        f"{wire.envelope('Reply')}<Trust>{owner.xml}{checkpoint.xml}{entry(bucket)}{configuration.xml}</Trust>"
        f'<Document>{document.xml}{entry(bucket)}</Document>{structure}<Values><Lookup s="{SALT}">{entry(values)}'
        f'</Lookup></Values><Users><User trails="{trails}">{entry(user_map)}</User></Users>{body}</Reply>'
    )
    trust = TrustState(owner, bytes(32), "token", 1, 1)
    return Exchange(reply.encode(), trust, Freshness(1), "d", compile_query("/r[@id='7']", planning="basic"))


def test_what_makes_sense_passes():
    assert signed().outcome()["result"] == ['<r id="7"/>']


NONSENSE = {
    "policy": ["", "first 1+r 2+ru", "deny one+r", "deny +", f"deny {'9' * 5000}+r"],
    "rules": ["one", "1,2"],
    "marks": ["x", "1:x", "^", "|1", "1:2:3"],
    "path_marks": ["x", "1^^"],
    "trails": ["c", "c:x", ":"],
    "count": ["x", "-1", "1.0", "9" * 5000],
    "inside": [
        ATTRIBUTE + f'<r s="{SALT}">&lt;open></r>',
        ATTRIBUTE + f'<r s="{SALT}">&lt;p:undeclared/></r>',
        ATTRIBUTE + f"<t {SALTS}>&amp;entity;</t>",
        ATTRIBUTE + f'<e {SALTS} n="a b"/>',
        ATTRIBUTE + f'<e {SALTS} n=""/><a {SALTS} n="&lt;"/>',
        ATTRIBUTE + f'<a {SALTS} n="twice"/>' * 2,
    ],
    "beside": [f'<r s="{SALT}">&lt;r/></r>', f'<r s="{SALT}">&lt;!DOCTYPE r></r>'],
}


@pytest.mark.parametrize(
    ("field", "value"), [(field, value) for field in NONSENSE for value in NONSENSE[field]], ids=lambda text: text[-24:]
)
def test_nonsense_is_tampered(field, value):
    assert signed(**{field: value}).outcome() == {"error": "tampered"}


def test_so_is_a_like_that_nests_deeper_than_any_reply_can():
    """It stands at the end of the longest trail. The reference would recurse, so the digests are worked out here."""
    outer, inner, text, marks = limits.REPLY_DEPTH - 9, 8000, "x" * 60_000, H("m1")

    def element(salts, pairs):
        return marks + H("n", H("l", salts[:16], "r\0"), H("b", salts[16:], "e\0", pairs))

    salts = list(islice(digests.salts(bytes(16)), inner + 1))
    record = marks + H("r", salts.pop()[:16], text)
    for each in reversed(salts):
        record = element(each, record)
    pairs = record
    for _ in range(outer):
        pairs = element(bytes(32), pairs)
    model = f'<e seed="{SALT}" shape="0" n="r">' + '<e n="r">' * (inner - 1) + f"<r>{text}</r>" + "</e>" * inner
    deep = f'<e {SALTS} n="r">' * outer + f'<like seed="{SALT}" shape="0">{text}</like>' + "</e>" * outer
    trail = ":0" + f":{b64(H('l', bytes(16), 'r', bytes(1))[:18])}" * (outer + 1)
    told = signed(trails=trail, inside=model + deep, content=H("g", bytes(16), element(bytes(32), record + pairs)))
    with pytest.raises((TamperedError, RecursionError)) as caught:  # pytest would crash in reporting the second
        told.verify()
    assert "has signed something malformed" in str(caught.value)
