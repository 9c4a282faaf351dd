"""Random expectations, and what they come to by the naive view. Imports no product code."""

from xml.sax.saxutils import quoteattr

from lxml import etree

from tests.support import naive
from tests.support.generators import ROLES, USERS, random_path

ANONYMOUS = ("", (), ())


def with_expectations(rng, policy, most=2):
    """The policy with a few expectations, and at times a public grant."""
    added = []
    if b"searchable" not in policy and rng.random() < 0.2:
        added.append(f'<policy_spec Id="public" to="everyone" priv="read" path={quoteattr(random_path(rng))}/>')
    for number in range(rng.randint(1, most)):
        path = quoteattr(rng.choice([random_path(rng), "//c", "//b/@k", "//@id", "//a/b/text()"]))
        if rng.random() < 0.75:
            terms = f'hidden={path} except="{" ".join(rng.sample(ROLES + USERS, rng.randrange(3)))}"'
        else:
            terms = f'readable={path} subject="{rng.choice(ROLES + USERS)}"'
        added.append(f'<expect Id="E{number}" {terms}/>')
    return policy.replace(b"</policy_base>", "\n".join([*added, "</policy_base>"]).encode())


def naive_breaches(source, policy, readers, document_id="doc.xml"):
    """Each (Id, "hidden" or "readable", reader's name) that fails. Anonymous readers are tested too."""
    tree, base, found = naive.parse(source), naive.parse(policy).getroot(), set()
    for name, roles, credentials in [*readers, ANONYMOUS]:
        sights = naive.naive_sights(tree, policy, name, roles, credentials, document_id)
        known_as = {name, *roles}
        for _ in base.iterfind("role"):
            known_as |= {
                each
                for role in base.iterfind("role")
                if role.get("name") in known_as
                for each in role.get("isa").split()
            }
        for expect in base.iterfind("expect"):
            kind = "hidden" if expect.get("hidden") else "readable"
            nodes = naive._selected(etree.Element("spec", path=expect.get(kind), nsmap=base.nsmap), tree, name, {})
            if kind == "hidden":
                is_bound = known_as.isdisjoint(expect.get("except", "").split())
                fails = any(_is_exposed(node, sights, base) for node in nodes)
            else:
                is_bound = expect.get("subject") in known_as
                fails = not all(_is_read(node, sights, tree) for node in nodes)
            if is_bound and fails:
                found.add((expect.get("Id"), kind, name))
    return found


def _is_exposed(node, sights, base):
    if node is None or node in sights:
        return bool(sights)
    if not isinstance(node, tuple) or node[1][0] != "@" or node[0] not in sights:
        return False
    words = base.get("searchable", "").split()
    names = [
        f"{{{base.nsmap[word.partition(':')[0]]}}}{word.partition(':')[2]}" if ":" in word else word for word in words
    ]
    return "*" in names or node[1][1:] in names


def _is_read(node, sights, tree):
    is_read = bool(sights) if node is None else sights.get(node) == "read"
    return is_read and all(_is_read(child, sights, tree) for child in naive._children(node, tree))
