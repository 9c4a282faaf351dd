"""Step 5 finds what a reply must hold: how many nodes by the secure structure, and which ones by the user map.

Every number and trail that comes out of here is hashed up to the Sign. A part of the structure that the subject may see
and the reply withholds is noted on its parent, so that working out the demands fails if it ever looks there.
"""

from functools import lru_cache
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ...common.errors import IncompleteError, TamperedError
from ...common.proof import digests
from ...common.proof.access import Viewer
from ...common.proof.demands import Demand, Demands
from ...common.proof.maps import check_entry, look_up
from ...common.proof.marks import Marks
from ...common.proof.statements import Sign
from ...common.proof.structure import PathNode, document_path, is_shown
from ...common.proof.users import Trail, user_key, user_value
from ...common.xml import wire


class _PathSetSeen(NamedTuple):
    parent: PathNode
    kind: str
    marks: Marks
    shown: bool


@lru_cache(maxsize=8)  # `wire.open_reply` gives the very same element for as long as the structure stays the same
def check_structure(element: Element, sign: Sign, viewer: Viewer) -> PathNode:
    top = document_path()
    seen: list[_PathSetSeen] = []

    def digest(path_element: Element, node: PathNode) -> bytes:
        pairs = []
        for path_set in path_element:
            kind, marks = wire.field(path_set, "k"), Marks(wire.field(path_set, "m"))
            shown = path_set.tag != "MhPath"
            if len(kind) != 1:
                raise TamperedError("the secure structure has a path node of no known kind")
            seen.append(_PathSetSeen(node, kind, marks, shown))
            members = []
            for child in wire.expect(path_set, "Paths") if shown else ():
                name, count = wire.field(wire.expect(child, "Path"), "n"), wire.number(wire.field(child, "Count"))
                node.adopt(path := PathNode(kind, name, marks, count, wire.field(child, "v")))
                members.append(digest(child, path))
            inner = digests.path_set_digest(b"".join(members)) if shown else wire.decode(path_set.text or "")
            pairs.append(digests.marks_digest(kind + marks) + inner)
        salt = wire.decode(wire.field(path_element, "s"), digests.SALT_BYTES)
        return digests.path_digest(salt, node.name, node.count, node.values, b"".join(pairs))

    if digest(wire.expect(element, "Structure"), top) != sign.structure:
        raise TamperedError(f"the secure structure of {sign.document!r} is not the one that the owner signed")
    for parent, kind, marks, shown in seen:
        if shown and not is_shown(viewer, kind, marks):
            raise TamperedError(
                f"the secure structure shows path nodes, marked {marks!r}, that this subject may not see"
            )
        if not shown and is_shown(viewer, kind, marks):
            parent.withheld.setdefault(kind, marks)
    return top


def check_counts(element: Element, demands: Demands) -> dict[Demand, int]:
    """How many nodes meet each demand."""
    counts = {demand: demand.path.count for demand in demands.lifts if demand.value is None}
    lookups = demands.lookups
    if len(element) != len(lookups):
        error = IncompleteError if len(element) < len(lookups) else TamperedError
        raise error(f"the reply proves {len(element)} counts in value trees, and the query needs {len(lookups)}")
    for (path, value), lookup in zip(lookups, element, strict=True):
        (entry,) = wire.children(wire.expect(lookup, "Lookup"), "Entry")
        root, count = check_entry(entry, digests.value_key(value))
        if digests.values_digest(wire.decode(wire.field(lookup, "s"), digests.SALT_BYTES), root) != path.values:
            raise TamperedError(f"the count of the value {value[:80]!r} is not the one in the signed value tree")
        counts[Demand(path, value)] = int(count or 0)
    return counts


def check_trails(element: Element, sign: Sign, viewer: Viewer, token: str) -> Trail:
    top = Trail()
    if len(element) != len(viewer.user_rules):
        raise IncompleteError(
            "the reply does not prove this subject's entry in the user map for each of its $USER rules"
        )
    for rule, proof in zip(viewer.user_rules, element, strict=True):
        (entry,) = wire.children(wire.expect(proof, "User"), "Entry")
        trails = wire.field(proof, "trails").split()
        held = look_up(entry, user_key(token, sign.document, rule), sign.users, f"rule {rule} in the user map")
        if held != (user_value(token, trails) if trails else None):
            raise IncompleteError(f"the reply's nodes for rule {rule} are not those that the user map holds")
        top.add(rule, trails)
    return top
