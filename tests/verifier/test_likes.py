"""A like only abbreviates: a reply gives the same answer with them as without, and is held to the same checks."""

import copy
import json
import random
import re

import pytest
from lxml import etree

from proofpress.common.proof import shapes
from proofpress.owner.signing import outline
from proofpress.subject import IncompleteError, TamperedError
from proofpress.subject.verifier.items import END, Content, PackedItems, ReplyItem, Shape
from proofpress.subject.verifier.view import write_view
from tests.support.liar import Forgery, ask
from tests.support.queries import QueryMaker
from tests.support.world import canonical, parse
from tests.vectors.make import described
from tests.verifier import reference_verifier
from tests.verifier.random_worlds import AUDITOR, audited_policy, random_source, seeds, subscribe_all
from tests.verifier.reference import SEPARATOR

DOCUMENT = "doc.xml"
# The second rule is for nobody here. It gives each `k` marks of its own, and so each record a shape.
POLICY = """<policy_base>
  <policy_spec Id="all" subject="reader" priv="read" path="/"/>
  <policy_spec Id="keys" subject="other" priv="read" path="//*[local-name() = 'k'] | //@k"/>{}
</policy_base>"""


def serve(world, source, rules=""):
    world.serve(source.encode(), POLICY.format(rules).encode())


def both_ways(world, xpath="/", name="reader"):
    """The reply with likes, which has been found to give just what the other does."""
    short, long = (ask(world, name, DOCUMENT, xpath, shapes=each) for each in (True, False))
    assert short.outcome() == long.outcome() == Forgery(short).done().outcome()
    assert b"shape=" not in long.reply
    return short


def likes_in(exchange):
    return exchange.reply.count(b"<like ")


def rows(row, count=40):
    return "".join(re.sub("(?<!&)#", str(number), row) for number in range(count))


@pytest.mark.parametrize(
    ("source", "likes"),
    [
        ("<r>" + rows('<a k="#" v="">#</a>') + "</r>", 39),
        ("<r>" + rows('<a k="&lt;&amp;&quot;&#10;&#9;%s#">]]&gt;&#13;%b😀<k/></a>') + "</r>", 39),
        ('<r xmlns:p="urn:100%20s">' + rows('<p:a xmlns:q="urn:%bb" p:v="#" k="">x</p:a>') + "</r>", 39),
        # One shape, under two default namespaces.
        (
            '<r xmlns:p="urn:p">'
            + "".join(f'<p:s xmlns="{uri}">{rows("<p:a><p:k/><b>#</b></p:a>")}</p:s>' for uri in ("urn:x", "urn:y"))
            + "</r>",
            79,
        ),
        ("<r>" + rows(f"<a><k/>#</a><a><k/>{SEPARATOR}</a>") + "</r>", 39),
        ("<r>" + rows("<a><k/>#</a>") + f"<a><k/>{'x' * 70_000}</a></r>", 39),
        ("<r>" + rows(f"<{'long' * 400}><k/>#</{'long' * 400}>") + "</r>", 0),
    ],
    ids=["empty values", "escapes", "prefixes", "defaults", "separators", "a long text", "long names"],
)
def test_a_view_comes_out_as_it_went_in(world, source, likes):
    serve(world, source)
    exchange = both_ways(world)
    assert canonical(exchange.verify().result[0]) == canonical(source.encode())
    assert likes_in(exchange) == likes


def test_a_like_may_hold_attributes_of_the_element_around_it():
    items, shape = PackedItems(), Shape([ReplyItem("a", 0, b"", name="k"), ReplyItem("r", 0, b"")])
    for item in (ReplyItem("e", 0, b"", name="a"), ReplyItem("like", text=f'"{SEPARATOR}x'.encode(), shape=0), END):
        items.add(item)
    assert write_view(Content(items, {}, [shape]), [], b"").xml == b'<a k="&quot;">x</a>'


def test_a_reply_may_be_cut_into_chunks_at_any_item(world, monkeypatch):
    """Nor does one reply leave anything behind that fails the next."""
    serve(world, "<r>" + rows('<a k="#">x</a>') + rows('<b# k="">x</b#>') + "</r>")
    exchange = both_ways(world)
    expected = exchange.outcome()
    for size in range(200, 260):
        monkeypatch.setattr("proofpress.common.xml.parts._CHUNK_BYTES", size)
        assert exchange.outcome() == expected


def test_the_nodes_in_likes_are_counted(world):
    serve(world, "<r>" + rows('<a k="#">x</a>') + "</r>")
    exchange = both_ways(world, "/r[a = 'x']")
    assert len(exchange.verify().result[0]) == 40 and likes_in(exchange) == 39


def test_shapes_past_the_limit_are_not_given_and_not_taken(world, monkeypatch):
    serve(world, "<r>" + rows("<a#><k/>x</a#>") * 2 + "</r>")
    unlimited = both_ways(world)
    for module in ("common.replies.rendering", "subject.verifier.content"):
        monkeypatch.setattr(f"proofpress.{module}.MOST_WEIGHT", 40 * shapes.weight_of())
    assert 0 < likes_in(both_ways(world)) < likes_in(unlimited) == 40
    with pytest.raises(TamperedError, match="shapes weigh more than the limit"):
        unlimited.verify()


@pytest.mark.parametrize(("model", "texts"), [("<g/>" * 50 + "<r>x</r>", "x"), ("<r>x</r>", "x" * 70_000)])
def test_a_like_is_not_far_less_than_the_work_of_hashing_it_nor_very_long(world, model, texts):
    serve(world, "<r/>")
    honest, seed = ask(world, "reader", DOCUMENT), f'seed="{"A" * 22}"'
    false = f'<g shape="0" {seed}>{model}</g><like shape="0" {seed}>{texts}</like></g></Content>'
    with pytest.raises(TamperedError, match="outside the limits for its shape"):
        honest.but(reply=honest.reply.replace(b"</g></Content>", false.encode())).verify()


@pytest.mark.parametrize("first", ["0", "reader"])
def test_a_node_on_a_trail_is_never_in_a_like(world, first):
    """Nor does a like pass for the record that gave its shape, where that is on a trail too."""
    source = f'<r><a k="{first}">x</a>' + rows('<a k="#">x</a>') + '<a k="reader">x</a></r>'
    serve(world, source, '<policy_spec Id="own" subject="reader" priv="read" path="//a[@k = $USER]"/>')
    reply = Forgery(both_ways(world), spelled_out=False)
    assert likes_in(reply.done()) == 40
    like = copy.deepcopy(reply["//like"])
    like.text = f"reader{SEPARATOR}x"
    like.set("seed", reply["(//*[@seed])[last()]/@seed"])
    with pytest.raises(IncompleteError, match="that the user map names"):
        reply.put("(//*[@seed])[last()]", like).done().verify()


def test_records_beside_a_trail_are_likes_even_where_each_is_demanded(world):
    source = "<r>" + rows('<a k="#">x</a>') + '<a k="reader">x</a></r>'
    serve(world, source, '<policy_spec Id="own" subject="reader" priv="read" path="//a[@k = $USER]"/>')
    assert likes_in(both_ways(world, "/r[a = 'x']")) == 39


def test_a_shape_that_a_users_rule_grants_in_one_place_is_judged_again_in_another(world):
    """The records of both sections bear the same marks, and only the first is the reader's own."""
    records = "<t>" + rows('<a k="#">x</a>') + "</t>"
    rules = """<policy_spec Id="own" subject="user" priv="read" path="//s[@id = $USER]"/>
      <policy_spec Id="frame" subject="user" priv="read" prop="node" path="/r | //s | //@id | //t"/>"""
    world.subscribe("user")
    serve(world, f'<r><s id="user">{records}</s><s id="other">{records}</s></r>', rules)
    reply, everything = (Forgery(both_ways(world, name=name), spelled_out=False) for name in ("user", "reader"))
    assert len(reply.done().verify().result[0].xpath("//a")) == 40 and likes_in(everything.done()) == 79
    with pytest.raises(TamperedError, match="in /r/s/t that this subject may not see"):
        reply.borrow(everything, "Marks", "Content").done().verify()


def test_a_saved_reply_has_none_so_that_any_release_can_check_it(world):
    serve(world, "<r>" + rows('<a k="#">x</a>') + "</r>")
    client, file = world.client("reader"), world.folder / "reply.xml"
    assert client.query(DOCUMENT, "/").cost["content"] < client.query(DOCUMENT, "/", save=file).cost["content"]
    assert b"shape=" not in file.read_bytes()


def publish_repetitive(world, monkeypatch, rng):
    """A random document in which the root's children recur, under a random policy. Gives its tree."""
    root = etree.fromstring(random_source(rng, monkeypatch))
    root.extend(copy.deepcopy(child) for child in list(root) * 3)
    monkeypatch.setattr(outline, "RECORD_NODES", rng.choice([2, 4, 8]))
    world.owner.set_policy(audited_policy(rng))
    world.owner.add(source := etree.tostring(root, encoding="utf-8"), DOCUMENT)
    world.publish()
    return parse(source)


@pytest.mark.parametrize("seed", seeds(2))
def test_random_views_are_the_same_with_likes(world, monkeypatch, seed):
    rng, likes = random.Random(seed), 0
    names = [AUDITOR, *(subject.name for subject in subscribe_all(world, rng))]
    for _ in range(4):
        publish_repetitive(world, monkeypatch, rng)
        likes += sum(likes_in(both_ways(world, xpath, name)) for name in names for xpath in ("/", "/*"))
    assert likes


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2))
def test_no_likes_from_another_reply_change_an_answer(world, monkeypatch, seed):
    """Each reply is given the content of others, whose digests are all true. The second verifier agrees on each."""
    rng, likes = random.Random(seed), 0
    names = [AUDITOR, *(subject.name for subject in subscribe_all(world, rng))]
    while likes < 200:
        maker = QueryMaker(rng, publish_repetitive(world, monkeypatch, rng))
        questions = [("/", {}), ("/*", {}), maker.query(), maker.query(), maker.narrow_query()]
        asked = [
            ask(world, name, DOCUMENT, xpath, namespaces=namespaces, planning="narrow", shapes=True)
            for name in names
            for xpath, namespaces in questions
        ]
        answered = [each for each in asked if each.outcome() != {"error": "no-such-document"}]
        donors = [each for each in answered if likes_in(each)]
        for honest in answered:
            expected = honest.outcome()
            assert "error" not in expected, honest.query.xpath
            vector = json.loads(json.dumps(described(honest) | {"xpath": None}, default=vars))
            for donor in [honest, *rng.sample(donors, min(len(donors), 2))]:
                reply, other = (Forgery(each, spelled_out=False) for each in (honest, donor))
                told = reply.borrow(other, "Marks", "Content").done()
                outcome = told.outcome()
                assert outcome in (expected, {"error": "tampered"}, {"error": "incomplete"}), honest.query.xpath
                assert ("error" in reference_verifier.outcome(told.reply, vector, {})) == ("error" in outcome)
                likes += likes_in(told)
