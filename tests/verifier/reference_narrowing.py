"""Narrowing anchors for the second verifier, as `docs/format.md` has them. Imports no product code."""

import re
import struct
from typing import NamedTuple

from tests.verifier.reference import H, b64, commit, follow, hex32, need, raw

HIDDEN, RESTRICTED, READ = range(3)
WHOLE_VIEW = {"steps": [], "test": None, "take": "subtree", "attribute": None}
NARROWING = ("passing", "count", "first", "last")


class Inexact(Exception):
    pass


class Span(NamedTuple):
    low: str
    high: str

    def has_key(self, key):
        return (key >= self.low or self.low.startswith(key)) and key[: len(self.high)] <= self.high

    def has(self, value):
        if self.low[0] == "0":
            return self.has_key("0" + value.encode()[:64].hex() + "00")
        if not re.fullmatch(r"[ \t\r\n]*-?([0-9]+\.?[0-9]*|\.[0-9]+)[ \t\r\n]*", value):
            return False
        (bits,) = struct.unpack(">Q", struct.pack(">d", float(value) or 0.0))
        return self.has_key(f"1{2**64 - 1 - bits if bits >= 2**63 else bits + 2**63:016x}")


def picked(anchors, narrowing):
    """The anchors that a reply answers."""
    picks = [] if narrowing is None else narrowing.get("choices").split()
    if picks == ["whole"]:
        options = [option for anchor in anchors for option in anchor.get("options", [anchor])]
        tests = [each for each in options if each["take"] not in NARROWING and each["test"]]
        searches = [each | {"take": "search", "attribute": None} for each in tests if each["test"]["on"] == "attribute"]
        return [WHOLE_VIEW, *searches]
    need(len(picks) == sum(anchor["take"] == "choice" for anchor in anchors))
    answered = []
    for anchor in anchors:
        if anchor["take"] == "choice":
            need(picks[0] in map(str, range(len(anchor["options"]))))
            anchor = anchor["options"][int(picks.pop(0))]
        need(narrowing is not None or anchor["take"] not in NARROWING)
        answered.append(anchor)
    return answered


def depth(path):
    return len(path.xpath("ancestor-or-self::Path"))


def parent_of(path):
    return path.getparent().getparent()


class Narrowing:
    """Adds to `demands`, which has a lift and a count for each."""

    def __init__(self, element, structure, viewer, has_trails, anchors, demands):
        self.element, self.structure, self.viewer, self.demands = element, structure, viewer, demands
        self.whole_if_shown, self.whole_on_trail, self.ends, self.counts, self.searches = set(), set(), [], [], []
        try:
            for anchor in anchors:
                if anchor["take"] == "passing":
                    self.passing(anchor)
                elif anchor["take"] == "count":
                    need(not has_trails, "incomplete")
                    self.counts.append(self.count(anchor))
                elif anchor["take"] in NARROWING:
                    self.few(anchor)
        except Inexact:
            need(False, "incomplete")

    def below(self, path, kind):
        need(not any(map(self.viewer.is_shown, path.xpath("MhPath[@k = $kind]", kind=kind))), "incomplete")
        return path.xpath("Paths[@k = $kind]/Path", kind=kind)

    def sight(self, path):
        return self.viewer.sight(path.getparent().get("m"))

    def held(self, path, key):
        for lookup in self.element.iterchildren("Lookup"):
            root, value = follow(lookup[0], lookup.get("key"))
            if (lookup.get("key"), b64(H("t", raw(lookup.get("s")), root))) == (key, path.get("v")):
                return value
        return need(False, "incomplete")

    def index(self, path):
        if self.sight(path) != READ or (entry := self.held(path, "0" * 32)) is None:
            raise Inexact
        for index in self.element.iterchildren("Index"):
            if commit("index", index.get("root"), index.get("shared"), index.get("nan")) == entry:
                return index
        return need(False, "incomplete")

    def within(self, path, span):
        root = self.index(path).get("root")
        proofs = self.element.xpath("Range[@root=$root and @low=$low and @high=$high]", root=root, **span._asdict())
        need(proofs, "incomplete")
        parts, entries = list(proofs[-1]), {}
        bits = Span(*("".join(f"{int(digit, 16):04b}" for digit in key) for key in span))

        def digest(start):
            need(parts)
            part = parts.pop(0)
            if part.tag == "f":
                return H("f", digest(start + "0"), digest(start + "1"))
            if part.tag == "h":
                need(not bits.has_key(start), "incomplete")
                return raw(part.text)
            entries.update(entry.split(":") for entry in (part.text or "").split())
            return H("e", part.text or "")

        need(b64(digest("")) == root and not parts)
        return {key: int(count) for key, count in entries.items() if span.has_key(key)}

    def how_many(self, path, value):
        if isinstance(value, Span):
            return sum(self.within(path, value).values())
        return int(path.get("Count") if value is None else self.held(path, hex32(H("v", value))) or 0)

    def demand(self, path, value, lift):
        before, count = self.demands.get((path, value)) or (lift, self.how_many(path, value))
        self.demands[path, value] = max(lift, before), count

    def named(self, path, name):
        if name is None or self.sight(path) == RESTRICTED:
            return self.how_many(path, None) * (name in (None, "RESTRICTED"))
        if path.get("n"):
            return self.how_many(path, None) * (path.get("n") == "x-" + hex32(H("x", name)))
        return self.how_many(path, name)

    def step(self, starts, step):
        found = [child for start in starts for child in self.below(start, "e")]
        for path in found if step["descendant"] else ():
            found += self.below(path, "e")
        return {path: count for path in found if (count := self.named(path, step["name"]))}

    def reached(self, start, steps, exact):
        paths = [start]
        for step in steps:
            paths = self.step(paths, step)
            if exact and (step["name"] == "RESTRICTED" or any(paths[p] != int(p.get("Count")) for p in paths)):
                raise Inexact
        return list(paths)

    def witnesses(self, tested, test, exact):
        value, span, found = test["value"], test["span"] and Span(**test["span"]), []
        paths = holders = self.reached(tested, test["steps"], exact)
        if test["attribute"] is not None:
            hashed = "x-" + hex32(H("x", test["attribute"]))
            paths = [path for holder in holders for path in self.below(holder, "a") if path.get("n") == hashed]
        elif span or value is not None:
            paths = [text for holder in holders for text in self.below(holder, "t")]
            if sum(int(text.get("Count")) for text in paths) != sum(int(each.get("Count")) for each in holders):
                raise Inexact
        for path in paths:
            sight, is_text = self.sight(path), path.getparent().get("k") == "t"
            if value is None and sight == HIDDEN:
                continue
            if span:
                if (test["numbers"] and self.index(path).get("nan") != "0") or (
                    "000" in self.within(path, span) and is_text
                ):
                    raise Inexact
                found.append((path, span))
            elif value is None or (sight == RESTRICTED and value == "RESTRICTED"):
                found.append((path, None))
            elif is_text and not value:
                raise Inexact
            elif sight == READ or "?" in path.getparent().get("m"):
                found.append((path, value))
            elif test["single"]:
                raise Inexact
        if test["single"]:
            self.single(tested, test, found)
        return found

    def single(self, tested, test, found):
        if test["steps"] and found:
            (path, _), *others = found
            if others or path.getparent().get("k") == "e" or int(self.index(path).get("shared")) >= depth(tested):
                raise Inexact

    def passing(self, anchor):
        test = anchor["test"]
        if test["attribute"] and test["value"] is not None:
            self.searches.append({"test": {"on": "attribute", "name": test["attribute"], "value": test["value"]}})
        for tested in self.reached(self.structure, anchor["steps"], False):
            try:
                found = self.witnesses(tested, test, False)
            except Inexact:
                self.demand(tested, None, 1)
                continue
            self.whole_on_trail.add(tested)
            for path, value in found:
                self.demand(path, value, 1 + depth(path) - depth(tested))
                if test["span"] and path.getparent().get("k") == "t":
                    self.whole_if_shown.add(parent_of(path))

    def count(self, anchor):
        *above, last = anchor["steps"]
        if not anchor["test"]:
            return sum(self.step(self.reached(self.structure, above, True), last).values())
        total = 0
        for tested in self.reached(self.structure, anchor["steps"], True):
            found = self.witnesses(tested, anchor["test"], True)
            total += (count := sum(self.how_many(*witness) for witness in found))
            if count > 1:
                self.single(tested, anchor["test"], found)
        return total

    def few(self, anchor):
        matches = self.reached(self.structure, anchor["steps"], True)
        self.whole_if_shown.update(matches if anchor["whole"] else ())
        for parent in map(parent_of, matches if anchor["siblings"] else ()):
            if parent is not self.structure:
                self.demand(parent, None, 0)
        on_ways = matches if anchor["siblings"] else [p for m in matches for p in m.xpath("ancestor-or-self::Path")]
        self.ends.append((anchor, matches, {(parent_of(path), path.getparent().get("m")) for path in on_ways}))

    def is_way(self, parent, marks):
        return any((parent, marks) in ways for _, _, ways in self.ends)

    def check_ends(self, passed):
        """`passed` lists each node's path node, and for each stub its parent's with its marks, in document order."""
        for anchor, matches, ways in self.ends:
            rows, newest = {}, {}
            for turn, (path, marks) in enumerate(passed):
                parent = path if marks is not None else parent_of(path)
                row = rows.setdefault((parent, newest.get(parent)) if anchor["siblings"] else None, [])
                if marks is None:
                    row += ["match"] * (path in matches)
                    newest[path] = turn
                elif any(way[0] is path and (marks[:1] == "#" or way[1] in members(marks)) for way in ways):
                    row.append("gap")
            for row in rows.values():
                inward = row if anchor["take"] == "first" else row[::-1]
                need("gap" not in inward[: anchor["count"]], "incomplete")


def members(marks):
    return marks.split("|")[1:] or [marks]
