"""Sight, demands and completeness for the second verifier, as `docs/format.md` has them. Imports no product code."""

import re
from collections import Counter
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

from lxml import etree

from tests.verifier import reference
from tests.verifier.reference import H, b64, hex32, need, raw
from tests.verifier.reference_narrowing import Span

HIDDEN, RESTRICTED, READ = range(3)
BARE, NO_LIFT = float("inf"), -1
MASKS = {"t": "RESTRICTED", "c": "<!--RESTRICTED-->", "p": "<?RESTRICTED?>"}


class Viewer:
    def __init__(self, policy, held):
        self.mode, *words = policy.split()
        rules = [re.fullmatch(r"(\d+)([+-])(\w*)", word).groups() for word in words]
        self.rules = {n: (order, sign, letters) for order, (n, sign, letters) in enumerate(rules) if n in held.split()}
        self.user_rules = [number for number, (_, _, letters) in self.rules.items() if "u" in letters]

    def sight(self, marks, own=()):
        written = re.findall(r"(\d+)(?::(\d+)|(\^))?", marks)
        reaches = [*((rule, BARE if bare else int(rank or 0)) for rule, rank, bare in written), *own]
        for letter, sight in (("r", READ), ("p", RESTRICTED)):
            votes = [
                ({"deny": 0, "last": order, "nearest": rank}[self.mode], sign == "-")
                for rule, rank in reaches
                for order, sign, letters in [self.rules.get(rule, (0, "", ""))]
                if letter in letters and (letter == "r" or rank != BARE)
            ]
            if votes and not max(votes)[1]:
                return sight
        return HIDDEN

    def is_shown(self, kindred):
        sight = self.sight(kindred.get("m"))
        return sight == READ if kindred.get("k") == "t" else sight != HIDDEN or "?" in kindred.get("m")


def hashed(name):
    return "x-" + hex32(H("x", name))


def demands_of(structure, viewer, anchors, whole_view):
    demands = {}

    def below(path, kind):
        need(not any(map(viewer.is_shown, path.xpath("MhPath[@k = $kind]", kind=kind))), "incomplete")
        return path.xpath("Paths[@k = $kind]/Path", kind=kind)

    def sight(path):
        return viewer.sight(path.getparent().get("m"))

    def may_be_named(path, name):
        return name is None or (
            name == "RESTRICTED" if sight(path) == RESTRICTED else path.get("n") in ("", hashed(name))
        )

    def made_by(anchor, path):
        test, take, w = anchor["test"] or {}, anchor["take"], int(anchor["take"] == "subtree")
        on, value, name = test.get("on"), test.get("value"), test.get("name", anchor["attribute"])
        covered = whole_view or any(demands.get((up, None)) == 1 for up in path.iterancestors())
        looked_at = below(path, "a") if on == "attribute" or (take == "attribute" and not covered) else []
        attributes = [a for a in looked_at if name is None or a.get("n") == hashed(name)]
        if on == "attribute":  # 1
            yield from ((a, value, 2 * w) for a in attributes if "?" in a.getparent().get("m") and sight(a) != READ)
        if take == "search" or covered:  # 2
            return
        if take == "attribute":  # 3
            yield from ((a, None, 0) for a in attributes if sight(a) != HIDDEN)
        elif not test:  # 4
            yield path, anchor["steps"][-1]["name"] if sight(path) == READ and not path.get("n") else None, w
        elif on == "attribute":  # 5
            for a in attributes:
                if sight(a) == READ or (sight(a) == RESTRICTED and value == "RESTRICTED"):
                    yield a, value if sight(a) == READ else None, 2 * w
        else:  # 6
            holders = [path] if on == "self" else [child for child in below(path, "e") if may_be_named(child, name)]
            if value and all(sum(int(t.get("Count")) for t in below(h, "t")) == int(h.get("Count")) for h in holders):
                yield from ((t, value, (2 if on == "self" else 3) * w) for h in holders for t in below(h, "t"))
            else:
                yield path, None, 1

    def visit(parent, entries):
        for path in below(parent, "e") if entries or parent is structure else ():
            onward = []
            for anchor, taken in entries:
                step = anchor["steps"][taken]
                onward += [(anchor, taken)] * step["descendant"]
                if may_be_named(path, step["name"]) and taken + 1 < len(anchor["steps"]):
                    onward.append((anchor, taken + 1))
                elif may_be_named(path, step["name"]):
                    for node, value, lift in made_by(anchor, path):
                        demands[node, value] = max(lift, demands.get((node, value), lift))
            visit(path, [entry for index, entry in enumerate(onward) if entry not in onward[:index]])

    visit(structure, [(anchor, 0) for anchor in anchors if anchor["steps"]])
    return demands


class Plan(NamedTuple):
    viewer: Viewer
    anchors: list
    whole_view: bool
    structure: object
    demands: dict  # each with its lift and its count
    trails: list  # rule, flags, rank, and identities
    narrowing: object


class View(NamedTuple):
    xml: str
    passed: list  # the `passed` attribute of an element, and the search that one of its attributes passes


def passed_up(lift):
    return lift if lift == NO_LIFT else max(lift - 1, 0)


def parsed_in(scopes, xml):
    """An element that holds this XML, under these declarations."""
    wrapped = "".join(f"<w{scope}>" for scope in scopes) + xml + "</w>" * len(scopes)
    return etree.fromstring(wrapped).xpath("/*" * len(scopes))[0]


def check_content(top, plan):
    viewer, narrowing, in_order = plan.viewer, plan.narrowing, []
    tests = [anchor["test"] for anchor in plan.anchors + narrowing.searches if anchor["test"]]
    searches = {(test["name"], test["value"]) for test in tests if test["on"] == "attribute"}
    tested = {({"attribute": "a", "child": "e"}.get(test["on"]), test["name"]) for test in tests}
    tally, lifts, gaps, passed, numbers = Counter(), {}, set(), [], {}

    def children(item):
        return [each for child in item for each in (children(child) if child.tag == "g" else [child])]

    def meet(parent, kind, name, marks, value):
        """The node's path node, and the lift that demands give it."""
        n = "" if kind == "t" or (kind == "e" and "~" in marks) else hashed(name)
        paths = [] if parent is None else parent.xpath("Paths[@k=$k and @m=$m]/Path[@n=$n]", k=kind, m=marks, n=n)
        met = {(path, each) for path in paths for each in (None, value)} & plan.demands.keys()
        spans = [(path, span) for path, span in plan.demands if path in paths and isinstance(span, Span)]
        met |= {(path, span) for path, span in spans if value is not None and span.has(value)}
        tally.update(met)
        in_order.extend((path, None) for path in paths)
        own = [plan.demands[demand][0] for demand in met] + [1 for path in paths if path in narrowing.whole_if_shown]
        return paths[0] if paths else None, max(own, default=NO_LIFT)

    def in_run(element, path, marks):
        """The highest lift among an element's children."""
        found = [meet(path, "a", name, marks, value)[1] for name, value in element.items()]
        found += [meet(path, "t", "", marks, text)[1] for text in element.xpath("text()")]
        for child in element.iterchildren("*"):
            child_path, lift = meet(path, "e", child.tag, marks, child.tag)
            found.append(max(lift, passed_up(in_run(child, child_path, marks))))
        return max(found, default=NO_LIFT)

    def reaches(line):
        """How trails reach the last node of a line of identities: those that cascade to it, and then all."""
        cascading, others = [], []
        for rule, flags, rank, *trail in plan.trails:
            if "c" in flags and trail == line[: len(trail)]:
                cascading.append((rule, int(rank)))
            elif trail == line:
                others.append((rule, int(rank)))
            elif "b" in flags and line == trail[: len(line)]:
                others.append((rule, BARE))
        return cascading, cascading + others

    def cascades_from(line):
        return any("c" in flags and trail == line for _, flags, _, *trail in plan.trails)

    def walk(parent, line, path, probing, scope, default):
        """Checks and writes the children of an element or the document. Gives its attributes, and its content."""
        inherited, attributes, content = reaches(line)[0], "", ""
        expected = {t[len(line)] for _, _, _, *t in plan.trails if t[: len(line)] == line and len(t) > len(line)}
        missing = set(expected)
        for item in children(parent):
            kind, marks, text = item.tag, item.get("m"), item.text or ""
            probe_due = probing and searches and "?" in marks
            if kind == "MhPath":
                in_order.append((path, marks))
                members = marks.split("|")[1:] or [marks]
                if marks.startswith("#") or probe_due or any(viewer.sight(each, inherited) for each in members):
                    gaps.add(parent)
                continue
            need(not marks.startswith("#") and ("?" in marks or not item.get("k")))
            identity = None if kind == "r" or reference.IN_LIKE in item.attrib else b64(reference.label(item)[:18])
            sight = viewer.sight(marks, reaches([*line, identity])[1])
            form = HIDDEN if kind == "x" or item.get("k") else RESTRICTED if item.get("h") else READ
            need(form == sight, "tampered" if form > sight else "incomplete")
            need(not (kind == "x" and probe_due), "incomplete")

            name = reference.expanded(item) if item.get("n") else ""
            value = name if kind == "e" else text if form == READ else None
            for search in searches if kind == "a" and form != READ and "?" in marks else ():
                if H("l", raw(item.get("s")), search[0], "\0", search[1]) == raw(item.get("h")):
                    name, value = search
                    passed.append((numbers.setdefault(parent, len(numbers)), *search))
            own_path, lift = meet(path, kind, name, marks, value) if kind in "ea" else (None, NO_LIFT)
            if kind in "rt" and form == READ:
                lift = in_run(parsed_in([*scope, f" xmlns={quoteattr(default)}"], text), path, marks)

            on_trail = identity in expected
            missing.discard(identity)
            added = on_trail and sight and (cascades_from([*line, identity]) or sight != viewer.sight(marks))
            if added:
                lift = max(lift, 1 + ((kind, name if form == READ or kind == "a" else "RESTRICTED") in tested))
            if on_trail or (parent is top and kind == "e") or narrowing.is_way(path, marks):
                lift = max(lift, int(on_trail and own_path in narrowing.whole_on_trail))

            if kind == "e":
                tag, declarations = item.get("n", "RESTRICTED"), item.get("p", "")
                inner = item.get("d", default if ":" in tag else item.get("u", ""))
                inside = walk(item, [*line, identity], own_path, probing or added, [*scope, declarations], inner)
                declared = f" xmlns={quoteattr(inner)}" * (inner != default)
                content += f"<{tag}{declared}{declarations}{inside[0]}>{inside[1]}</{tag}>"
                lift = max([lift, *(passed_up(lifts.get(child, NO_LIFT)) for child in children(item))])
            elif kind == "a" and form:
                attributes += f" {item.get('n')}={quoteattr(text if form == READ else 'RESTRICTED')}"
            elif form:
                content += text if form == READ else MASKS[kind]
            lifts[item] = lift
        need(not missing, "incomplete")
        return attributes + (f' passed="{numbers[parent]}"' if parent in numbers else ""), content

    def extras(parent, whole):
        need(not (whole and parent in gaps), "incomplete")
        opened = [item for item in children(parent) if item in lifts]
        inside = sum(extras(item, whole or lifts[item] >= 1) for item in opened)
        return inside + sum(not whole and lifts[item] == NO_LIFT for item in opened)

    _, xml = walk(top, [], plan.structure, plan.structure is None or cascades_from([]), [], "")
    extra = extras(top, plan.whole_view or cascades_from([]))
    need(any(item.tag == "e" for item in children(top)), "incomplete")
    need(all(tally[demand] == count for demand, (_, count) in plan.demands.items()), "incomplete")
    narrowing.check_ends(in_order)
    need(not extra)
    return View(xml, passed)
