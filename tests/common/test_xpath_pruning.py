"""The planner's promise: a query gives the same result on any copy that holds what its anchors take."""

import math
import random
from collections import Counter

import pytest
from lxml import etree

from proofpress.common.errors import InputError
from proofpress.common.proof.anchors import WHOLE_VIEW, Anchor, CountOf, Few, Passing, options_of
from proofpress.common.xml.numbers import from_text
from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.syntax import parse, unparse
from tests.support.queries import QueryMaker, random_query
from tests.verifier.random_worlds import seeds

pytestmark = pytest.mark.slow

VALUES = ["1", "2", "x", "xy", "y", "07", ""]


def random_document(rng):
    """Few names and values, so that queries collide with them. `v` and `w` always hold one text node."""

    def element(depth):
        name = rng.choice(["a", "a", "b", "b", "c", "p:a"] + ["v", "v", "w"] * bool(depth))
        names = rng.sample(["k", "k", "n", "p:k"], rng.randrange(3))
        attributes = "".join(f' {key}="{rng.choice(VALUES)}"' for key in dict.fromkeys(names))
        attributes += rng.choices(["", ' xml:lang="en"', ' xml:lang="de"', ' xmlns:q="urn:q"'], [20, 1, 1, 1])[0]
        attributes += ' xmlns:p="urn:p"' * (depth == 0)
        if name in ("v", "w"):
            return f"<{name}{attributes}>{rng.choice(VALUES[:-1])}</{name}>"
        count = rng.randrange(4, 8) if depth == 0 else rng.randrange(6 - depth)
        return f"<{name}{attributes}>{''.join(child(depth + 1) for _ in range(count))}</{name}>"

    def child(depth):
        return element(depth) if rng.random() < 0.65 else rng.choice([*VALUES, "<!--x-->", "<?i 1?>"])

    return etree.fromstring(rng.choice(["", "<!--y-->"]) + element(0) + rng.choice(["", "<?i 2?>"])).getroottree()


def reached(tree, steps, start=""):
    path = start + "".join(("//" if step.descendant else "/") + (step.name or "*") for step in steps)
    return etree.ETXPath(path)(tree)


def at_end(element, test):
    """The elements at the end of a test's steps, or their values of its attribute."""
    holders = reached(element, test.steps, ".")
    return holders if test.attribute is None else [(each, each.get(test.attribute)) for each in holders]


def passing(elements, test, hidden):
    """The elements that pass, or None where a proof would not use the test."""
    passed = []
    for element in elements:
        found = at_end(element, test)
        on_text = test.attribute is None and (test.span or test.value is not None)
        if on_text and any(len(leaf) or not leaf.text for leaf in found):
            return None
        hidden_here = hidden.get((test.attribute, test.value), [])
        if test.attribute is None:
            values = [leaf.text or "" for leaf in found]
        else:
            values = [test.value if holder in hidden_here else value for holder, value in found]
        values = [value for value in values if value is not None]
        if (test.single and len(values) > 1) or (test.numbers and any(map(math.isnan, map(from_text, values)))):
            return None
        if any(test.span.holds(value) if test.span else test.value in (None, value) for value in values):
            passed.append(element)
    return passed


def counted(tree, count, hidden):
    elements = reached(tree, count.steps)
    elements = passing(elements, count.test, hidden) if count.test else elements
    return None if elements is None else len(elements)


def few_of(elements, few):
    rows = {}
    for element in elements:
        rows.setdefault(element.getparent() if few.siblings else None, []).append(element)
    return [each for row in rows.values() for each in (row[: few.count] if few.take == "first" else row[-few.count :])]


def taken(tree, anchors, hidden):
    """The elements to keep whole, those to keep by name, and the attributes to keep."""
    whole, bare, attributes = set(), set(), set()
    for anchor in anchors:
        if isinstance(anchor, Few):
            (whole if anchor.whole else bare).update(few_of(reached(tree, anchor.steps), anchor))
        if isinstance(anchor, Passing):
            passed = passing(elements := reached(tree, anchor.steps), anchor.test, hidden)
            whole.update(elements if passed is None else passed)
        if not isinstance(anchor, Anchor):
            continue
        elements, test = reached(tree, anchor.steps), anchor.test
        if test and test.on == "attribute":
            found = hidden.get((test.name, test.value), [])
            shown = [] if anchor.take == "search" else [e for e in elements if e.get(test.name) == test.value]
            attributes |= {(element, test.name) for element in shown}
            elements = shown + [element for element in elements if element in found]
        elif test:
            tested = {e: [e] if test.on == "self" else e.findall(test.name) for e in elements}
            # As in a proof, a test on text is used only if all that it tests hold one text node each.
            if all(len(leaf) == 0 and leaf.text for leaves in tested.values() for leaf in leaves):
                elements = [e for e in elements if any(leaf.text == test.value for leaf in tested[e])]
        if anchor.take == "attribute":
            attributes |= {(e, name) for e in elements for name in e.attrib if anchor.attribute in (None, name)}
        else:
            (whole if anchor.take == "subtree" else bare).update(elements)
    return whole, bare, attributes


def pruned(rng, tree, anchors, hidden):
    """A copy with what the anchors take and random extras, and each copied node's original."""
    whole, bare, attributes = taken(tree, anchors, hidden)
    extra = rng.choice([0, 0, 0.1, 0.5])
    nodes = list(tree.getroot().iter())
    whole |= {node for node in nodes if rng.random() < extra / 4}
    whole = {below for node in whole for below in node.iter()}
    attributes |= {(node, name) for node in nodes for name in node.attrib if node in whole or rng.random() < extra}
    kept = whole | bare | {owner for owner, _ in attributes} | {node for node in nodes if rng.random() < extra}
    kept |= {above for node in kept for above in node.iterancestors()}
    for anchor in anchors:  # a text that a range tests is never bare
        if isinstance(anchor, Passing) and anchor.test.span and anchor.test.attribute is None:
            holders = {leaf for element in reached(tree, anchor.steps) for leaf in at_end(element, anchor.test)}
            whole |= {below for holder in holders & kept for below in holder.iter()}
    kept |= whole

    copy = etree.fromstring(etree.tostring(tree)).getroottree()
    originals = dict(
        zip(copy.xpath("//node()[not(self::text())]"), tree.xpath("//node()[not(self::text())]"), strict=True)
    )
    for node in reversed(list(copy.getroot().iter())):
        original, parent = originals[node], node.getparent()
        if original not in whole and isinstance(node.tag, str):
            node.text = node.text if rng.random() < extra else None
            for name in node.attrib.keys():  # noqa: SIM118
                if (original, name) not in attributes:
                    del node.attrib[name]
        if parent is not None and originals[parent] not in whole and rng.random() >= extra:
            node.tail = None
        if parent is not None and original not in kept:
            remove(node)
    return copy, originals


def remove(node):
    """Leaves the text on both sides joined, as it would be in a reply."""
    parent, before = node.getparent(), node.getprevious()
    if node.tail and before is None:
        parent.text = (parent.text or "") + node.tail
    elif node.tail:
        before.tail = (before.tail or "") + node.tail
    parent.remove(node)


def comparable(result, originals=None):
    """Which nodes a result holds, and all that is in them."""

    def describe(node):
        if isinstance(node, etree._ElementTree):
            return etree.tostring(node)
        if not isinstance(node, etree._Element | etree._ElementUnicodeResult):
            return node
        if isinstance(node, str):
            return str(node), node.attrname, node.is_tail, original(node.getparent())
        return original(node), etree.tostring(node, with_tail=False)

    def original(node):
        return originals[node] if originals else node

    return [describe(node) for node in result] if isinstance(result, list) else repr(result)


def hide(rng, tree):
    """Takes some `k` attributes out of a document, as if they were searchable and not readable."""
    hidden = {}
    for element in tree.xpath("//*[@k]"):
        if rng.random() < 0.5:
            hidden.setdefault(("k", element.attrib.pop("k")), []).append(element)
    return hidden


def outcome(query, tree, found, counts=None, originals=None):
    try:
        return comparable(query.evaluate(tree, found, counts), originals)
    except InputError:
        return "an error"


def on_a_pruned_copy(rng, tree, query, anchors, hidden):
    copy, originals = pruned(rng, tree, anchors, hidden)
    found = {pair: [] for pair in query.searches}
    for anchor in anchors:
        if isinstance(anchor, Anchor) and anchor.test and (pair := (anchor.test.name, anchor.test.value)) in hidden:
            matches = set(reached(tree, anchor.steps)).intersection(hidden[pair])
            found[pair] += [node for node, original in originals.items() if original in matches]
    counts = {anchor: counted(tree, anchor, hidden) for anchor in anchors if isinstance(anchor, CountOf)}
    return outcome(query, copy, found, counts, originals)


def check(seed, queries=40):
    """Gives the number of queries that had narrow anchors and found nodes."""
    rng = random.Random(seed)
    tree = random_document(rng)
    hidden = hide(rng, tree) if seed % 3 == 0 else {}
    narrow = 0
    for _ in range(queries):
        xpath, namespaces = random_query(rng, tree)
        query = compile_query(xpath, namespaces=namespaces)
        assert parse(unparse(parse(xpath))) == parse(xpath)
        expected = query.evaluate(tree, hidden)
        if not hidden:
            shown = [node for node in expected if node is not tree] if isinstance(expected, list) else expected
            assert comparable(shown) == comparable(tree.xpath(xpath, namespaces=namespaces)), (seed, xpath)
        if WHOLE_VIEW in query.anchors:
            continue
        assert on_a_pruned_copy(rng, tree, query, query.anchors, hidden) == comparable(expected), (seed, xpath)
        narrow += bool(expected) and any(anchor.test for anchor in query.anchors)
    return narrow


@pytest.mark.parametrize("first_seed", range(0, 40, 10))
def test_a_pruned_copy_gives_the_result_of_the_whole(first_seed):
    assert sum(check(seed) for seed in range(first_seed, first_seed + 10)) > 40


@pytest.mark.parametrize("version", ["1.0", "3.1"])
def test_so_does_a_narrow_plan_whichever_options_are_picked_and_with_the_same_errors(version):
    kinds = Counter()
    for seed in seeds(15):
        rng = random.Random(seed)
        tree = random_document(rng)
        hidden, maker = hide(rng, tree) if seed % 3 == 0 else {}, QueryMaker(rng, tree)
        for _ in range(40):
            xpath, namespaces = maker.narrow_query(version) if rng.random() < 0.7 else maker.query()
            query = compile_query(xpath, namespaces=namespaces, version=version, planning="narrow")
            if WHOLE_VIEW not in query.anchors:
                picks = [rng.choice(usable(tree, anchor, hidden)) for anchor in query.anchors]
                assert on_a_pruned_copy(rng, tree, query, picks, hidden) == outcome(query, tree, hidden), (seed, xpath)
                kinds.update(map(type, picks))
    assert min(kinds[kind] for kind in (Anchor, Passing, CountOf, Few)) > 10


def usable(tree, anchor, hidden):
    options = options_of(anchor)
    return [each for each in options if not isinstance(each, CountOf) or counted(tree, each, hidden) is not None]
