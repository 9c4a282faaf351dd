"""Seeded random documents, policies, subjects and updates, over one small vocabulary so that they meet often."""

import random
import re
from typing import NamedTuple
from xml.sax.saxutils import escape, quoteattr

from lxml import etree

NAMESPACES = {"n": "urn:one", "m": "urn:two"}  # the prefixes that policies, queries and updates use
DECLARATIONS = " ".join(f'xmlns:{prefix}="{uri}"' for prefix, uri in NAMESPACES.items())
XUPDATE = "http://www.xmldb.org/xupdate"
ELEMENTS = ["a", "a", "a", "b", "b", "b", "c", "c", "ann", "é", "RESTRICTED"]
ATTRIBUTES = ["id", "k", "who"]
USERS = ["ann", "bob", "zoë"]
ROLES = ["staff", "nurse", "chief", "guest"]
VALUES = ["x", "x", "y", "xy", "7", "07", *USERS]
AWKWARD_VALUES = [" ", "\n  ", "a<b&c>d", "q\"u'o", "line\r\nend\t", "𝄞 żuraw", "]]>", "RESTRICTED"]
_CR = {"\r": "&#13;"}


class Subject(NamedTuple):
    """In the order of `naive_view`'s arguments, and of `Subscriber`'s."""

    name: str
    roles: tuple
    credentials: tuple


def random_document(rng, size=12):
    """A document of `size` elements. Large ones have a few wide parents."""
    children = [[] for _ in range(size)]
    for element in range(1, size):
        parents = min(element, 3) if size > 30 and rng.random() < 0.6 else element
        children[rng.randrange(parents)].append(element)
    namespaced = rng.choice([0, 0, 0.15, 0.5])

    def write(element, prefixes):
        declared = {
            prefix: rng.choice([*NAMESPACES.values()] + ([] if prefix else [""]))
            for prefix in ("", "p", "q")
            if rng.random() < namespaced
        }
        prefixes = prefixes | {prefix: uri for prefix, uri in declared.items() if prefix}
        name = _maybe_prefixed(rng, rng.choice(ELEMENTS), prefixes)
        start = [name] + [f'xmlns{":" * bool(prefix)}{prefix}="{uri}"' for prefix, uri in declared.items()]
        for attribute in rng.sample(ATTRIBUTES, rng.choice([0, 0, 1, 1, 2, 3])):
            value = "" if rng.random() < 0.05 else random_value(rng)
            start.append(f"{_maybe_prefixed(rng, attribute, prefixes)}={quoteattr(value)}")
        if rng.random() < 0.05:
            start.append('xml:lang="en"')
        content = _filler(rng, 0.3 if children[element] else 0.8)
        for child in children[element]:
            content += write(child, prefixes) + _filler(rng, 0.3)
        return f"<{' '.join(start)}>{content}</{name}>"

    before, after = ("".join(_aside(rng) for _ in range(rng.choice([0, 0, 0, 1, 2]))) for _ in range(2))
    return (before + write(0, {}) + after).encode()


def random_value(rng):
    return rng.choice(AWKWARD_VALUES if rng.random() < 0.2 else VALUES)


def _maybe_prefixed(rng, name, prefixes):
    return f"{rng.choice(sorted(prefixes))}:{name}" if prefixes and rng.random() < 0.35 else name


def _aside(rng):
    return rng.choice(["<!--x-->", "<!-- a <note> & 𝄞 -->", "<!---->", "<?pi x?>", "<?pi?>", "<?other a='<'?>"])


def _filler(rng, chance_of_text):
    def text():
        if rng.random() >= chance_of_text:
            return ""
        return "<![CDATA[<x>]]>" if rng.random() < 0.03 else escape(random_value(rng), _CR)

    return text() + _aside(rng) + text() if rng.random() < 0.15 else text()


def random_subjects(rng):
    def credential():
        kind, level = rng.choice(["badge", "card"]), rng.choice(["junior", " senior ", "\n senior"])
        return f"<{kind}><level>{level}</level></{kind}>".encode()

    subjects = [
        Subject(
            name,
            tuple(rng.sample(ROLES, rng.choice([1, 1, 2]))),
            tuple(credential() for _ in range(rng.randrange(3))),
        )
        for name in USERS
    ]
    return _with_attributes(random.Random(repr(subjects)), subjects)


def _with_attributes(rng, subjects):
    """Among any three subjects, $org has no value, one and several."""

    def credentials(count):
        values = rng.sample(["x", "y", "7", "ann", rng.choice(AWKWARD_VALUES[2:])], count)
        elements = [f"<org>{rng.choice(['', ' '])}{escape(value, _CR)}</org>" for value in values]
        elements += ["<org> </org>"] * rng.randrange(2)
        parts = rng.choice([elements, ["".join(elements)]])
        return tuple(f"<attributes>{part}</attributes>".encode() for part in parts)

    counts = rng.sample([0, 1, rng.randint(2, 4)], 3)
    return [each._replace(credentials=each.credentials + credentials(counts.pop())) for each in subjects]


def random_policy(rng, writable=False):
    """A policy in any mode. `writable` starts it with a wide grant of writes, so that many updates pass."""
    settings = {
        "conflicts": rng.choice([None, "deny", "last", "last", "nearest", "nearest"]),
        "ancestors": rng.choice([None, "named", "required"]),
        "remove": rng.choice([None, "whole", "root"]),
        "searchable": rng.choice([None, None, "id", "k who", "n:k id", "*"]),
    }
    rules = [_random_rule(rng) for _ in range(rng.randint(1, 7))]
    if rng.random() < 0.7:
        wide = {"priv": rng.choice(["read", "read", "position", "rw"]), "path": rng.choice(["/", "/*"])}
        rules.insert(0, {"subject": "staff", **wide})
    if writable:
        rules.insert(0, {"subject": "staff", "priv": rng.choice(["w", "rw"]), "path": "/"})
    _add_variables(random.Random(repr(rules)), rules)
    specs = "".join(
        f"  <policy_spec{_attributes({'Id': f'R{number}', **rule})}/>\n" for number, rule in enumerate(rules, 1)
    )
    roles = '  <role name="nurse" isa="staff"/>\n  <role name="chief" isa="nurse guest"/>\n'
    return f"<policy_base {DECLARATIONS}{_attributes(settings)}>\n{roles}{_VARIABLES}{specs}</policy_base>".encode()


_VARIABLES = '  <variable name="org"/>\n  <variable name="level" select="//level | /attributes/org[1]"/>\n'
_COMPARISONS = [
    *["@k = $org", "$org = @id", "@* = $org", ". = $org", ".//@* = $org", "* = $org", "not(@* = $org)"] * 2,
    "normalize-space() = $org",
    "number(@id) = $org",
    "$org = 'x'",
    "$org = $level",
    "@* = $org or text() = $level",
    "*[@* = $org]/@* = $level",
]


def _add_variables(rng, rules):
    """Gives some rules a comparison, in the first step that can take one."""
    for rule in rules:
        if (step := re.search(r"(?<=/)(?:[abc]|\*)(?![\w:])", rule["path"])) and rng.random() < 0.25:
            start, rest = rule["path"][: step.end()], rule["path"][step.end() :]
            rule["path"] = f"{start}[{rng.choice(_COMPARISONS)}]{rest}"


def _attributes(values):
    return "".join(f" {name}={quoteattr(value)}" for name, value in values.items() if value is not None)


def _random_rule(rng):
    per_user = rng.random() < 0.2
    rule = {
        "subject": rng.choice(["staff"] * 6 + ROLES + USERS),
        "priv": rng.choice(
            ["read"] * 6
            + ["position"] * 3
            + ["read position", "VIEW", "r", "rw", "w", "insert", "Update", "delete", "position write"]
        ),
        "sign": "+" if per_user else rng.choice([None, "+", "-", "-"]),
        "prop": rng.choice([None, None, "cascade", "local", "node", "node", "1", "2", "3"]),
        "path": _user_path(rng) if per_user else random_path(rng),
    }
    if not per_user and rng.random() < 0.2:
        rule["path"] = f"({rule['path']}){rng.choice([' | ', ' and '])}{random_path(rng)}"
    if rng.random() < 0.15:
        rule["cred_expr"] = rng.choice(["//badge", "//*[level='senior']", "card/level = 'junior'"])
        rule["subject"] = rng.choice([None, rule["subject"]])
    if rng.random() < 0.1:
        rule["target"] = rng.choice(["doc.xml", "*.xml", "d?c*", "other.xml"])
    if rng.random() < 0.05:
        rule["doctype"] = NAMESPACES["n"]
    return rule


def random_path(rng):
    """An XPath that selects nodes of any kind. Its prefixes are NAMESPACES."""
    if rng.random() < 0.08:
        return rng.choice(["/", ".", "*", "/node()", "/comment()", "//@*", "//text()", "(//*)[3]", "/*/.."])
    ending = rng.choice([""] * 9 + _DOWNWARD + ["/..", "/following-sibling::*[1]", "/ancestor::*"])
    return _elements(rng) + ending


_DOWNWARD = "/@* /@k /@id /text() /node() /* //b //text() /comment() //processing-instruction()".split()


def _elements(rng):
    name = rng.choice(["a", "a", "b", "b", "c", "*", "*", "*", "é", "n:*", "n:a", "m:b"])
    value = rng.choice(VALUES)
    predicate = rng.choice(
        [""] * 9
        + [f"[@id='{value}']", f"[@k='{value}']", f"[@k!='{value}']", "[@who]", "[not(@k)]", "[@id=7]"]
        + [f"[.='{value}']", f"[*='{value}']", "[b]", "[not(a)]", "[text()]", "[1]", "[2]", "[last()]"]
    )
    return rng.choice(["//", "//", "//", "//", "/*/", "*/", "//*/", "//a//"]) + name + predicate


def _user_path(rng):
    if rng.random() < 0.15:
        return rng.choice(["//@*[. = $USER]", "//text()[$USER = .]", "//node()[. = $USER]/descendant-or-self::node()"])
    test = rng.choice(["@who", "@id", "@*", "@*", "name()", "local-name()", ".", "*", "text()", "../@*", ".//@who"])
    start = rng.choice(["//*", "//*", "/*/*", _elements(rng)])
    return f"{start}[{test} = $USER]" + rng.choice([""] * 10 + _DOWNWARD)


def random_update(rng, view_bytes, operations=1):
    """An XUpdate request, with literal content, whose paths mostly select something in the given view."""
    view = etree.fromstring(view_bytes, etree.XMLParser(huge_tree=True))
    body = "".join(_random_operation(rng, view) for _ in range(operations))
    return f'<xu:modifications version="1.0" xmlns:xu="{XUPDATE}" {DECLARATIONS}>{body}</xu:modifications>'.encode()


def _random_operation(rng, view):
    kind = rng.choice(["insert-before", "insert-after", "append", "update", "update", "rename", "remove", "remove"])
    nodes = rng.choice(
        {
            "append": ["//*"],
            "update": ["//*[not(*)]", "//*", "//@*", "//text()", "//text()", "//comment()"],
            "rename": ["//*", "//*", "//@*"],
            "remove": ["/*//*", "/*//node()", "//@*", "//comment()"],
        }.get(kind, ["/*//node()"])
    )
    count = int(view.xpath(f"count({nodes})"))
    which = rng.choice([f"position() = {rng.randint(1, max(count, 1))}"] * 4 + ["position() mod 3 = 1", ". = 'x'"])
    attributes = {"select": f"({nodes})[{which}]"}
    if kind == "append" and rng.random() < 0.4:
        attributes["child"] = rng.choice(["1", "2", "3", "last()"])
    if kind == "update":
        content = escape(rng.choice(["", *VALUES] if "comment" in nodes else ["", *VALUES, *AWKWARD_VALUES]), _CR)
    elif kind == "rename":
        content = rng.choice(["", "", "", "n:", "m:"]) + rng.choice(ATTRIBUTES if "@" in nodes else ELEMENTS)
    else:
        content = "" if kind == "remove" else _filler(rng, 0.3) + random_document(rng, rng.randint(1, 3)).decode()
        content = rng.choice([content, content, content + _filler(rng, 1), _filler(rng, 1)]) if content else ""
    if kind == "append" and rng.random() < 0.3:
        name = rng.choice(["", "", "n:"]) + rng.choice(ATTRIBUTES)
        content += f'<xu:attribute name="{name}">{rng.choice(VALUES)}</xu:attribute>'
    return f'<xu:{kind}{_attributes(attributes)} xml:space="preserve">{content}</xu:{kind}>'
