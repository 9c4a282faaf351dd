"""Real documents that others wrote, signed, published and read back."""

import random
from xml.sax.saxutils import quoteattr

import pytest
from lxml import etree

from tests.support.data import corpus_documents
from tests.support.queries import QueryMaker
from tests.support.results import comparable
from tests.support.world import canonical

pytestmark = pytest.mark.slow

POLICY = """<policy_base>
  <policy_spec Id="all" subject="reader" priv="read" path="/"/>
  <policy_spec Id="most" subject="clerk" priv="read" path="/"/>
  <policy_spec Id="elements" subject="clerk" priv="read" sign="-" path={}/>
  <policy_spec Id="attributes" subject="clerk" priv="read" sign="-" path={}/>
</policy_base>"""
HIDDEN_ELEMENTS, HIDDEN_ATTRIBUTES = "/*/descendant::*/*[2]", "/descendant::*/@*[2]"


def read_with_lxml(path):
    local_dtd = b'SYSTEM "' in path.read_bytes()[:500]
    parser = etree.XMLParser(huge_tree=True, load_dtd=local_dtd, attribute_defaults=local_dtd, resolve_entities=True)
    return etree.fromstring(canonical_but_in_order(etree.parse(path, parser))).getroottree()


def canonical_but_in_order(tree):
    root = tree.getroot()
    nodes = [*reversed(list(root.itersiblings(preceding=True))), root, *root.itersiblings()]
    return b"".join(etree.tostring(node, encoding="utf-8") for node in nodes)


def prune(tree):
    """Removes what the clerk may not read, and gives its text."""
    removed = [str(value) for value in tree.xpath(HIDDEN_ATTRIBUTES)]
    for value in tree.xpath(HIDDEN_ATTRIBUTES):
        del value.getparent().attrib[value.attrname]
    for element in tree.xpath(HIDDEN_ELEMENTS):
        removed += element.itertext()
        element.tag = "pruned-away"
    etree.strip_elements(tree, "pruned-away", with_tail=False)
    return etree.fromstring(canonical_but_in_order(tree)).getroottree(), removed


@pytest.mark.parametrize("path", corpus_documents())
def test_a_real_document_comes_back_whole_or_as_the_policy_prunes_it(world, path):
    world.subscribe("clerk")
    world.serve(path, POLICY.format(quoteattr(HIDDEN_ELEMENTS), quoteattr(HIDDEN_ATTRIBUTES)).encode())
    source = read_with_lxml(path)
    assert world.view("reader", "doc.xml") == canonical(source)

    view, removed = prune(source)
    saved = world.folder / "reply.xml"
    (verified,) = world.result("clerk", "doc.xml", "/", save=saved)
    assert canonical(verified) == canonical(view)

    # Phrases with a space or a dash cannot turn up by chance in a digest.
    sent, visible = saved.read_text(encoding="utf-8"), etree.tostring(view, encoding="unicode")
    phrases = sorted({text.strip() for text in removed if len(text.strip()) > 8 and {" ", "-"} & set(text.strip())})
    rng = random.Random(path.name)
    secrets = [phrase for phrase in rng.sample(phrases, min(len(phrases), 100)) if phrase not in visible]
    assert removed and not [secret for secret in secrets if secret in sent]

    # On a large document, a random query can be quadratic.
    maker = QueryMaker(rng, view) if path.stat().st_size < 200_000 else None
    queries = [maker.query() for _ in range(8)] if maker else []
    for element in rng.sample(view.xpath("//*[@*]") or [view.getroot()], 1):
        prefixes = {"n": etree.QName(element).namespace} if etree.QName(element).namespace else {}
        step = "n:" * bool(prefixes) + etree.QName(element).localname
        queries += [(f"//{step}", prefixes), (f"count(//{step}/@*)", prefixes)]
        queries += [
            (f'//{step}[@{name}="{value}"]', prefixes)
            for name, value in element.items()
            if name[0] != "{" and '"' not in value
        ]
    for xpath, prefixes in queries:
        result = world.result("clerk", "doc.xml", xpath, namespaces=prefixes)
        assert comparable(result) == comparable(view.xpath(xpath, namespaces=prefixes)), xpath
