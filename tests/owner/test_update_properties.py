"""Random updates, against the same edits made on a plain tree of Python objects."""

import random
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction

import pytest
from lxml import etree

from proofpress.common.errors import DeniedError, InputError, RefusedError, UnsecuredUpdateError
from proofpress.common.xml.reading import parse_own, serialize
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.policy.nodes import as_node, children_of, is_attribute, is_element, is_text, subtree_of, value_of
from proofpress.owner.policy.selection import select, select_by_user
from proofpress.owner.updates.apply import apply_update
from proofpress.owner.updates.levels import Levels
from proofpress.owner.updates.numbering import Numbering
from tests.owner.test_policy_language import load
from tests.owner.test_policy_views import document
from tests.support.generators import NAMESPACES, XUPDATE, random_document, random_policy, random_subjects, random_update
from tests.support.naive import naive_privileges, naive_sights, naive_view, outline

pytestmark = pytest.mark.slow

RANK = [None, "position", "read"].index
ALL = b"<policy_base remove='root'><policy_spec Id='a' subject='op' priv='rw' path='/'/></policy_base>"


@dataclass(eq=False)
class Plain:
    name: str  # an expanded name, `@name`, `?target`, `#text`, `#comment` or `/`
    value: str = ""
    source: object = None
    sight: int = 2
    number: object = None
    parent: "Plain | None" = None
    children: list = field(default_factory=list)

    def walk(self):
        yield self
        for child in self.children:
            yield from child.walk()

    def shape(self):
        return (self.name, self.value, [child.shape() for child in self.children])

    def content(self):
        return [child for child in self.children if child.name[0] != "@"]

    def tidy(self):
        """As a parser would give it: attributes first, and text joined."""
        children = [child for child in self.children if child.name[0] == "@"]
        for child in self.content():
            if child.name == "#text" and children and children[-1].name == "#text":
                last = children[-1]
                last.value, last.sight = last.value + child.value, min(last.sight, child.sight)
                last.number = last.number or child.number
            elif child.name != "#text" or child.value:
                children.append(child)
                child.tidy()
        self.children = children


def plain(node, tree, parent=None):
    if node is None or is_element(node):
        made = Plain("/" if node is None else node.tag, "", node, parent=parent)
        made.children = [plain(child, tree, made) for child in children_of(node, tree)]
        return made
    if isinstance(node, tuple):
        name = "#text" if is_text(node) else node[1]
    else:
        name = "#comment" if node.tag is etree.Comment else "?" + node.target
    return Plain(name, value_of(node), node, parent=parent)


def shown(node):
    """The view's children of a node, each as a list of pieces."""
    groups = []
    for child in (child for child in node.children if child.sight):
        if child.name == "#text" and groups and groups[-1][0].name == "#text":
            groups[-1].append(child)
        else:
            groups.append([child])
    return groups


def expanded(name):
    prefix, _, local = name.rpartition(":")
    return f"{{{NAMESPACES[prefix]}}}{local}" if prefix else local


def edit_plainly(top, view, operation, holds, whole):
    """Applies the operation wherever it is permitted. Returns how many selected nodes were not."""

    def in_view(pieces):
        yield pieces
        for group in shown(pieces[0]):
            yield from in_view(group)

    def may(nodes, privilege, readable=True):
        return all(holds(node.source, privilege) and (node.sight == 2 or not readable) for node in nodes)

    def removable(nodes):
        return may([each for node in nodes for each in node.walk()], "delete") if whole else may(nodes, "delete", False)

    def may_insert(parent):
        adds_text = any(each.name == "#text" for each in new())
        texts = [child for child in parent.children if child.name == "#text" and child.value.strip()]
        return may([parent], "insert", False) and (not adds_text or may(texts, "update"))

    def drop(nodes):
        for node in nodes:
            node.parent.children.remove(node)
            gone.update(node.walk())

    def new():
        made = [each for each in plain(operation, None).content() if each.name != f"{{{XUPDATE}}}attribute"]
        return [Plain(each.name, each.value, children=each.children) for each in made]

    pieces_of = dict(zip(subtree_of(None, view), in_view([top]), strict=True))
    kind, text, gone, refused = etree.QName(operation).localname, operation.text or "", set(), 0
    for found in view.xpath(operation.get("select")):
        pieces = pieces_of[as_node(found)]
        node, parent = pieces[0], pieces[0].parent
        if node in gone:
            continue
        if kind == "remove":
            if allowed := removable(pieces):
                drop(pieces)
        elif kind == "rename":
            name = "@" * is_attribute(node.source) + expanded(text)
            clash = name[0] == "@" and any(other.name == name and other is not node for other in parent.children)
            if allowed := may(pieces, "update") and not clash:
                node.name = name
        elif kind == "update":
            others = []
            if is_element(node.source):
                others = [child for child in node.content() if child.sight and child.name != "#text"]
                texts = [child for child in node.content() if child.name == "#text"]
                pieces = [child for child in texts if child.sight] or texts
            if allowed := removable(others) and (may(pieces, "update") if pieces else may([node], "insert", False)):
                if pieces:
                    pieces[0].value = text
                else:
                    node.children.append(Plain("#text", text))
                drop(others + pieces[1:] + [piece for piece in pieces[:1] if piece.name == "#text" and not text])
        elif kind == "append":
            values = {"@" + expanded(each.get("name")): each.text for each in operation.iter(f"{{{XUPDATE}}}attribute")}
            replaced = [child for child in node.children if child.name in values]
            if allowed := may_insert(node) and may(replaced, "update"):
                child = operation.get("child", "last()")
                content = [group for group in shown(node) if group[0].name[0] != "@"]
                later = [] if child == "last()" else content[int(child) - 1 :]
                at = node.children.index(later[0][0]) if later else len(node.children)
                node.children[at:at] = new()
                for attribute in replaced:
                    attribute.value = values.pop(attribute.name)
                node.children += [Plain(*each) for each in values.items()]
        elif allowed := may_insert(parent):
            at = parent.children.index(node) if kind == "insert-before" else parent.children.index(pieces[-1]) + 1
            parent.children[at:at] = new()
        refused += not allowed
    top.tidy()
    return refused


def numbers(tree, stored):
    numbering = Numbering.load(stored, Levels(tree))
    return [None, *map(numbering.number, list(subtree_of(None, tree))[1:])]


def check_one_update(rng, source, stored, rules, subject, tally):
    """Returns the state to go on from."""
    before, base = serialize(source.tree), load(rules)
    view = naive_view(before, rules, *subject)
    if view is None:
        return source, stored
    request, partial = parse_own(random_update(rng, view)), rng.random() < 0.4

    old = parse_own(before)
    expected, sights = plain(None, old), naive_sights(old, rules, *subject)
    for node, number in zip(expected.walk(), numbers(old, stored), strict=True):
        node.sight, node.number = 2 if node.name == "/" else RANK(sights.get(node.source)), number
    holds = naive_privileges(old, rules, *subject)
    refused = edit_plainly(expected, parse_own(view), request.getroot()[0], holds, base.remove == "whole")
    may_deny_landing = any("insert" in rule.privileges and not rule.grant for rule in base.rules)
    if any(node.name[0] == "@" and not node.sight for node in expected.walk()):
        may_deny_landing |= bool(request.xpath("//*[local-name() = 'attribute' or local-name() = 'rename']"))

    def discloses(tree):
        now = naive_sights(tree, rules, *subject)
        pairs = zip(expected.walk(), subtree_of(None, tree), strict=True)
        return any(RANK(now.get(node)) > was.sight for was, node in pairs)

    rules_in_force = [rule for rule in base.rules if not rule.variables] + list(base.rules_for(Subscriber(*subject)))
    for rule in rules_in_force:  # as signing leaves them, so that stale ones would be found
        source.selections.by_user(rule) if rule.lists_users else source.selections.of(rule)
    try:
        requester = None if rules is ALL else Subscriber(*subject)
        outcome = apply_update(source, request, base=base, requester=requester, partial=partial, numbering=stored)
    except DeniedError as error:
        assert (refused and not partial) or may_deny_landing or "join text" in str(error)
        tally["denied"] += 1
        return document(before), stored
    except UnsecuredUpdateError:
        if plain(None, source.tree).shape() == expected.shape():  # else the edited tree is out of our reach
            assert discloses(source.tree)
            tally["unsecured"] += 1
        return document(before), stored
    except InputError as error:
        assert "two attributes" in str(error)
        return document(before), stored

    tree = outcome.document.tree
    again = parse_own(serialize(tree))
    assert outline(tree) == outline(again)
    assert partial or not refused
    if outcome.skipped == refused or not may_deny_landing:
        assert (outcome.skipped, plain(None, again).shape()) == (refused, expected.shape())
        assert not discloses(again)
        codes = {}
        for was, number in list(zip(expected.walk(), numbers(again, outcome.numbering), strict=True))[1:]:
            assert was.number in (None, number)
            codes.setdefault(number.level, []).append(Fraction(*number.code))
        assert all(level == sorted(set(level)) for level in codes.values())
        tally["changed"] += bool(outcome.changed)
    for rule in rules_in_force:
        if rule.lists_users:
            assert outcome.document.selections.by_user(rule) == select_by_user(rule, tree)
        else:
            assert outcome.document.selections.of(rule) == select(rule, tree)
    return outcome.document, outcome.numbering


def run(seeds, as_operator):
    tally = Counter()
    for seed in seeds:
        rng = random.Random(seed)
        rules = ALL if as_operator else random_policy(rng, writable=True)
        subjects = [("op",)] if as_operator else random_subjects(rng)
        state = document(random_document(rng)), b""
        for _ in range(6):
            try:
                state = check_one_update(rng, *state, rules, rng.choice(subjects), tally)
            except Exception as error:
                error.add_note(f"seed {seed}")
                raise
    return tally


def test_the_operators_updates_equal_plain_edits_and_renumber_nothing():
    assert run(range(25), as_operator=True)["changed"] > 100


def test_a_subjects_updates_are_refused_exactly_when_denied_or_disclosing():
    tally = run([*range(80), 121, 133, 181], as_operator=False)  # the last three disclose, which is rare
    assert tally["changed"] > 100 and tally["denied"] > 10 and tally["unsecured"] > 2


def test_a_request_does_what_its_operations_do_one_by_one():
    compared = 0
    for seed in range(50):
        rng = random.Random(seed)
        xml, rules, subject = random_document(rng), random_policy(rng, writable=True), random_subjects(rng)[0]
        if (view := naive_view(xml, rules, *subject)) is None:
            continue
        request, terms = random_update(rng, view, 3), {"base": load(rules), "requester": Subscriber(*subject)}
        try:
            together = apply_update(document(xml), parse_own(request), **terms)
            source, stored = document(xml), b""
            for index in range(3):
                single = parse_own(request)
                for other in [each for place, each in enumerate(single.getroot()) if place != index]:
                    single.getroot().remove(other)
                outcome = apply_update(source, single, numbering=stored, **terms)
                source, stored = document(serialize(outcome.document.tree)), outcome.numbering
        except (RefusedError, InputError):
            continue
        assert (outline(together.document.tree), together.numbering) == (outline(source.tree), stored), seed
        compared += 1
    assert compared > 15
