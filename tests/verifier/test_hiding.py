"""The fourth guarantee: neither the shape of a reply nor its digests tell of a name or value that is hidden."""

import base64
import copy
import random
import re

import pytest
from lxml import etree

from proofpress.common.pages.page import PATH_BITS
from proofpress.common.xml.reading import read_bytes, serialize
from proofpress.owner.policy.families import Members
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.policy.parse import parse_policy
from proofpress.owner.policy.selection import Selections
from tests.support.liar import Forgery, ask
from tests.support.naive import naive_sights
from tests.support.narrow import INDEXABLE
from tests.support.queries import QueryMaker
from tests.support.world import parse
from tests.verifier import reference
from tests.verifier.random_worlds import AUDITOR, audited_policy, random_source, seeds, subscribe_all
from tests.verifier.reference import H, b64, hex32, raw

pytestmark = pytest.mark.slow

ONE, OTHER = "doc1.xml", "doc2.xml"  # no random rule's target tells them apart


def how_rules_fall(base, members, source):
    """What each rule selects, for each user, by position and not by name."""
    read = read_bytes(source, ONE)
    selections, order = Selections(read.tree), {node: n for n, node in enumerate(read.tree.xpath("//node()"))}

    def position(node):
        holder, slot = node if isinstance(node, tuple) else (node, "")
        return order.get(holder), holder.keys().index(slot[1:]) if slot.startswith("@") else slot

    return [
        (rule, [(user, position(node)) for user, node in selections.by_user(rule)])
        if rule.per_user
        else (rule, list(map(position, selections.of(rule))))
        for rule in members.on(base.rules_on(ONE, read.doctype, read.tree), selections)
        if rule.privileges & {"read", "position"}
    ]


def secrets_of(node, sights, base):
    """A function for each name or value on a node that the subject may neither read nor search, which replaces it."""
    if sights.get(node) != "read" and isinstance(node.tag, str):
        yield lambda n, new: setattr(n, "tag", etree.QName(etree.QName(n).namespace, new))
    elif sights.get(node) != "read":
        yield lambda n, new: setattr(n, "text", new)
    for slot in ("text", "tail") if isinstance(node.tag, str) else ("tail",):
        if getattr(node, slot) and sights.get((node, slot)) != "read":
            yield lambda n, new, slot=slot: setattr(n, slot, new)
    for name in node.keys() if isinstance(node.tag, str) else ():
        sight = sights.get((node, "@" + name))
        if sight == "read" or (node in sights and base.is_searchable(name)):
            continue
        if sight is None and name == node.keys()[-1] and not base.is_searchable(name):
            yield lambda n, new, name=name: n.set(new + "_", n.attrib.pop(name))
        elif [*node.nsmap.values()].count(etree.QName(name).namespace) < 2:  # or lxml might change its prefix
            yield lambda n, new, name=name: n.set(name, new)


def with_other_secrets(rng, source, policy, subject, subjects):
    """The document with each secret replaced that can be without moving a rule. Some of the new ones are equal."""
    base, original = parse_policy(parse(policy), "policy"), parse(source)
    sights = naive_sights(original, policy, *subject, document_id=ONE)
    members = Members.among(rule for each in subjects for rule in base.rules_for(Subscriber(*each)))
    tree, fall = parse(source), how_rules_fall(base, members, source)
    every_node = etree.XPath("//node()[not(self::text())]")
    nodes = every_node(original) if sights else ()
    changes = [(index, change) for index, node in enumerate(nodes) for change in secrets_of(node, sights, base)]
    for index, change in sorted(rng.sample(changes, min(len(changes), 20)), key=lambda pair: pair[0]):
        attempt = parse(serialize(tree))
        change(every_node(attempt)[index], "secret" + "s" * rng.choice([0, 1, 2, 5000]))
        if how_rules_fall(base, members, serialize(attempt)) == fall:
            tree = attempt
    return serialize(tree)


def shape(exchange):
    """A reply with nothing left out but what is random. The buckets of value trees stay, as they are not salted."""
    reply = reference.parse(exchange.reply)
    for element in reply.iter():
        for name in {"s", "b", "h", "body", "seed", "v"} & set(element.keys()) if element.tag != "m" else ():
            element.set(name, str(len(element.get(name))))
        if element.tag == "MhPath":
            element.text = re.sub(r"\S{43}(?= |$)", "", element.text)
    for user in reply.iter("User"):
        user[:] = []
        user.set("trails", " ".join(sorted(re.sub(r":[^: ]{24}", ":", user.get("trails")).split())))
    return [reply.find("Document/Sign").get("policy"), *map(etree.tostring, reply[2:])]


def salts_in(exchanges):
    """Every 16 bytes that were sent or can be derived, and that might serve as a salt."""
    salts = {b"", bytes(16)}
    for exchange in exchanges:
        sent = exchange.reply + etree.tostring(Forgery(exchange).root)
        for word in re.findall(rb"[A-Za-z0-9+/]{22,43}", sent):
            data = base64.b64decode(word.ljust(44, b"A"))
            salts |= {data[:16], data[16:32]}
    derived = [H("s", seed, bytes(4)) for seed in salts]
    return salts | {both[:16] for both in derived} | {both[16:] for both in derived}


def guessable(item, salts):
    """Whether the item's true name or value, under any of these salts, gives the digest that hides it."""
    hashed, guess = reference.digest if item.tag == "r" else reference.label, copy.copy(item)
    truth = hashed(item)

    def gives_truth(salt):
        guess.set("s", b64(salt))
        return hashed(guess) == truth

    return any(map(gives_truth, salts))


def secret_items(whole_document):
    return [item for item in whole_document.items() if "secret" in (item.text or "") + item.get("n", "")]


def cases(world, monkeypatch, rng, count):
    """Each is a subject and two documents that differ only in what is hidden from it. The policy is set."""
    subjects = subscribe_all(world, rng)
    while count:
        source, policy, subject = random_source(rng, monkeypatch), audited_policy(rng), rng.choice(subjects)
        if b"secret" in (other := with_other_secrets(rng, source, policy, subject, subjects)):
            world.owner.set_policy(policy)
            count -= 1
            yield subject, source, other


def questions(rng, *sources):
    """They ask for the hidden names and values too."""
    makers = [QueryMaker(rng, parse(source)) for source in sources]
    asked = [rng.choice(makers).query() for _ in range(5)]
    return [*asked, ("/", {}), ("//*[@k='secret' or .='secret' or @secret_='x'] | //secret", {})]


@pytest.mark.parametrize("seed", seeds(2))
def test_other_secrets_give_the_same_shape_and_no_digest_to_test(world, monkeypatch, seed):
    rng = random.Random(seed)
    for subject, source, other in cases(world, monkeypatch, rng, 3):
        world.owner.add(source, ONE)
        world.owner.add(other, OTHER)
        world.publish()
        sent = []
        for xpath, namespaces in questions(rng, source, other):
            first, second = (ask(world, subject.name, id_, xpath, namespaces=namespaces) for id_ in (ONE, OTHER))
            assert shape(first) == shape(second), xpath
            sent.append(second)

        everything = b"".join(exchange.reply for exchange in sent).decode()
        for unsalted in ("secret", hex32(H("vsecret")), hex32(H("xsecret")), b64(H("asecret_\0"))):
            assert unsalted not in everything
        audit = ask(world, AUDITOR, OTHER)
        salts, secrets = salts_in(sent), secret_items(Forgery(audit))
        assert not any(guessable(item, salts) for item in rng.sample(secrets, min(len(secrets), 3)))
        assert not {raw(item.get("s")) for item in secrets} & salts
        assert guessable(secrets[0], salts_in([audit]))  # as a check on the method: a reader can

        for id_ in (ONE, OTHER):  # the grouping of a new version depends on the last one's
            world.owner.remove(id_)
        world.publish()


@pytest.mark.parametrize("seed", seeds(2))
def test_nor_do_indexes_counts_and_choices_depend_on_secrets(world, monkeypatch, seed):
    rng = random.Random(seed)
    world.owner.add_index(*INDEXABLE, "secret", "@secret_")
    for subject, source, other in cases(world, monkeypatch, rng, 2):
        world.owner.add(source, ONE)
        world.owner.add(other, OTHER)
        world.publish()
        asked = [QueryMaker(rng, parse(each)).narrow_query() for each in (source, other) * 5]
        for xpath, namespaces in [*asked, ("count(//*[starts-with(@k, 's')]) + count(//secret[. < 1])", {})]:
            options = {"namespaces": namespaces, "planning": "narrow", "widen": True, "shapes": True}
            first, second = (ask(world, subject.name, id_, xpath, **options) for id_ in (ONE, OTHER))
            assert shape(first) == shape(second), xpath
        for id_ in (ONE, OTHER):
            world.owner.remove(id_)
        world.publish()


def test_nor_on_how_many_hidden_nodes_there_are(world):
    """The second document's hidden nodes would change every count, make `k` the commoner test, and repeat `v`."""
    shown = "".join(f'<a k="{n % 7}" n="{n % 2}"><v>{n}</v>{{inside}}</a>' for n in range(30))
    hidden = '<a k="1" n="2" hide=""><v>3</v></a>' * 40
    world.owner.add_index("v", "@k")
    world.owner.add(f"<r>{shown.format(inside='')}</r>".encode(), ONE)
    world.serve(
        f"""<r>{hidden}{shown.format(inside='<v hide="">x</v>')}</r>""".encode(),
        b"""<policy_base><policy_spec Id="all" subject="reader" priv="read" path="/"/>
          <policy_spec Id="some" subject="reader" priv="read" sign="-" path="//*[@hide]"/></policy_base>""",
        OTHER,
    )
    for xpath in ("count(//a)", "count(//a[v > 2 and v < 5])", "//a[@k = '1'][@n = '1']", "//a[v = 3]", "//a[@k < 1]"):
        replies = (ask(world, "reader", id_, xpath, planning="narrow", version="3.1") for id_ in (ONE, OTHER))
        first, second = (next(part for part in shape(reply)[1:] if b"<Narrowing" in part) for reply in replies)
        assert first == second and b'obstacles=""' in first, xpath


def test_nor_does_which_records_go_as_likes(world):
    """Hidden names take up ids of path nodes. So they decide which paths share a bit, and so which pages are opened."""
    world.owner.set_policy(
        b"""<policy_base><policy_spec Id="all" subject="reader" priv="read" path="/"/>
          <policy_spec Id="some" subject="reader" priv="read" sign="-" path="/r/hidden"/>
          <policy_spec Id="keys" subject="other" priv="read" path="//@k"/>
          <policy_spec Id="own" subject="reader" priv="read" path="//own[@id = $USER]"/></policy_base>"""
    )
    world.subscribe("reader")
    records, counts = '<a k="">x</a>' * 9, range(PATH_BITS // 2 - 6, PATH_BITS // 2)
    for count in counts:
        hidden = "".join(f"<n{number % count}/>" for number in range(PATH_BITS // 2))
        source = f'<r><own id="reader"/><x>v</x><b/><hidden>{hidden}</hidden>{records}</r>'
        world.owner.add(source.encode(), f"{count}.xml")
    world.publish()
    sent = [ask(world, "reader", f"{count}.xml", "/r[x = 'v'] | /r/b", shapes=True) for count in counts]
    assert [exchange.reply.count(b"<like ") for exchange in sent] == [8] * len(counts)
    assert all(shape(exchange) == shape(sent[0]) and exchange.verify() for exchange in sent)


def test_an_index_does_not_open_to_one_who_may_only_search(world):
    world.owner.add_index("@k")
    world.serve(
        b'<r><a k="1"/><a k="2"/></r>',
        b"""<policy_base searchable="k"><policy_spec Id="all" subject="reader" priv="read" path="/"/>
          <policy_spec Id="k" subject="reader" priv="read" sign="-" path="//@k"/></policy_base>""",
    )
    for xpath, result in (("count(//a[@k > 0])", 0), ("count(//a[@k = '1'])", 1), ("count(/r[a/@k = '1'])", 1)):
        exchange = ask(world, "reader", "doc.xml", xpath, planning="narrow")
        assert exchange.outcome()["result"] == result
        assert b"<Index" not in exchange.reply and b"<Range" not in exchange.reply


def covered_by_each_salt(world):
    """All that the auditor can learn of a version: for each salt, the digest that it goes into."""
    reply = Forgery(ask(world, AUDITOR, ONE, "/ | //*[@id='x'] | //*[@k='x']"))
    covered = {}
    for item in reply.items():
        covered[item.get("s")] = reference.digest(item) if item.tag in "rg" else reference.label(item)
        if item.get("b"):
            covered[item.get("b")] = reference.body(item)
    for path in reply.root.iter("Structure", "Path"):
        covered[path.get("s")] = reference.structure_digest(path)
    for lookup in reply.root.iter("Lookup"):
        covered[lookup.get("s")] = etree.tostring(lookup)
    return covered


@pytest.mark.parametrize("seed", seeds(2))
def test_a_former_reader_holds_no_salt_of_anything_that_has_changed(world, monkeypatch, seed):
    rng = random.Random(seed)
    for _, source, other in cases(world, monkeypatch, rng, 3):
        world.owner.add(source, ONE)
        world.publish()
        before, old_salts = covered_by_each_salt(world), salts_in([ask(world, AUDITOR, ONE)])
        world.owner.add(other, ONE)
        world.publish()
        after = covered_by_each_salt(world)
        assert all(before[salt] == after[salt] for salt in before.keys() & after.keys())
        assert not {raw(item.get("s")) for item in secret_items(Forgery(ask(world, AUDITOR, ONE)))} & old_salts


def test_a_user_is_sent_nothing_with_which_to_test_for_another(clinic):
    sent = [clinic.ask("p3", xpath) for xpath in ("/", "//patient[@id='p4']", "//patient[@ssn='400']")]
    assert shape(sent[1]) == shape(clinic.ask("p3", "//patient[@id='p0']"))
    assert shape(sent[2]) == shape(clinic.ask("p3", "//patient[@ssn='999']"))
    everything = b"".join(exchange.reply for exchange in sent).decode()
    assert hex32(H("vp4")) not in everything and clinic.ask("p4").trust.token not in everything
    assert not guessable(clinic.reply("dora")["//a[. = 'p4']"], salts_in(sent))


def test_a_hidden_document_looks_like_one_that_does_not_exist(clinic):
    hidden, absent = (clinic.ask("nina", document=id_).reply for id_ in ("board.xml", "none.xml"))
    assert hidden == absent
    assert reference.map_key("document", "board.xml").encode() not in hidden


def test_the_default_namespace_of_a_restricted_element_does_not_shape_its_children(world):
    world.owner.set_policy(
        b"""<policy_base ancestors="required">
          <policy_spec Id="root" subject="reader" priv="position" path="/*" prop="node"/>
          <policy_spec Id="rest" subject="reader" priv="read" path="/*/*"/>
        </policy_base>"""
    )
    world.subscribe("reader")
    world.owner.add(b'<r xmlns:p="urn:p"><p:a><p:b/></p:a></r>', ONE)
    world.owner.add(b'<r xmlns:p="urn:p" xmlns="urn:secret"><p:a><p:b/></p:a></r>', OTHER)
    world.publish()
    assert shape(ask(world, "reader", ONE)) == shape(ask(world, "reader", OTHER))
