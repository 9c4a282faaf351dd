"""Step 5 finds what a reply must hold: how many nodes by the secure structure, and which ones by the user map.

Every number and trail that comes out of here is hashed up to the Sign. A part of the structure that the subject may see
and the reply withholds is noted on its parent, so that working out the demands fails if it ever looks there.
"""

from functools import lru_cache
from typing import NamedTuple

from ...common import limits
from ...common.errors import IncompleteError, TamperedError
from ...common.proof import digests
from ...common.proof.access import Viewer
from ...common.proof.demands import Demand, Demands
from ...common.proof.maps import check_entry, look_up
from ...common.proof.marks import Marks
from ...common.proof.statements import Sign
from ...common.proof.structure import PathNode, document_path, is_shown
from ...common.proof.users import Trail, open_user_value, user_key
from ...common.xml import wire
from ...common.xml.parts import Part, PartsInOrder, attribute

_MAY_HOLD = {"": {"Structure"}, "Structure": {"Paths", "MhPath"}, "Path": {"Paths", "MhPath"}, "Paths": {"Path"}}


def check_structure(part: Part, sign: Sign, viewer: Viewer) -> PathNode:
    xml = part.cut_out(limits.MB)
    return _check_structure_once(xml, sign, viewer) if xml else _check_structure(part, sign, viewer)


@lru_cache(maxsize=8)  # the same structure comes with each reply about one version
def _check_structure_once(xml: bytes, sign: Sign, viewer: Viewer) -> PathNode:
    return _check_structure(Part(xml), sign, viewer)


def _check_structure(part: Part, sign: Sign, viewer: Viewer) -> PathNode:
    """It is read twice, so that no path node is made until all are known to be the owner's."""
    if _structure_digest(part) != sign.structure:
        raise TamperedError(f"the secure structure of {sign.document!r} is not the one that the owner signed")
    return _path_nodes(part, viewer)


class _Hashing(NamedTuple):
    tag: str
    hash: digests.OpenHash


def _structure_digest(part: Part) -> bytes:
    last = b""

    def opened(tag: str, attributes: dict[str, str], parent: _Hashing) -> _Hashing:
        if tag not in _MAY_HOLD.get(parent.tag, ()):
            raise TamperedError(f"the secure structure has {tag[:80]!r} where it cannot stand")
        if tag in ("Paths", "MhPath"):
            kind, marks = (attribute(tag, attributes, name) for name in "km")
            if len(kind) != 1:
                raise TamperedError("the secure structure has a path node of no known kind")
            parent.hash.update(digests.marks_digest(kind + marks))
            return _Hashing(tag, digests.open_path_set())
        name, count, values = _path_fields(attributes) if tag == "Path" else ("", 1, "")
        salt = wire.decode(attribute(tag, attributes, "s"), digests.SALT_BYTES)
        return _Hashing(tag, digests.open_path(salt, name, count, values))

    def closed(element: _Hashing, text: bytes, parent: _Hashing) -> None:
        nonlocal last
        last = wire.decode(text[:80].decode("latin-1")) if element.tag == "MhPath" else element.hash.digest()
        parent.hash.update(last)

    part.walk(_Hashing("", digests.open_path_set()), opened, closed)
    return last


class _Building(NamedTuple):
    """The nearest path node, and the kind and marks of the path set that is open in it."""

    path: PathNode
    kind: str = ""
    marks: Marks = Marks("")


def _path_nodes(part: Part, viewer: Viewer) -> PathNode:
    def opened(tag: str, attributes: dict[str, str], parent: _Building) -> _Building:
        if tag == "Structure":
            return parent
        if tag == "Path":
            name, count, values = _path_fields(attributes)
            parent.path.adopt(path := PathNode(parent.kind, name, parent.marks, count, values))
            return _Building(path)
        kind, marks = attributes["k"], Marks(attributes["m"])
        if tag == "Paths" and not is_shown(viewer, kind, marks):
            raise TamperedError(
                f"the secure structure shows path nodes, marked {marks!r}, that this subject may not see"
            )
        if tag == "MhPath" and is_shown(viewer, kind, marks):
            parent.path.withheld.setdefault(kind, marks)
        return _Building(parent.path, kind, marks)

    part.walk(top := _Building(document_path()), opened)
    return top.path


def _path_fields(attributes: dict[str, str]) -> tuple[str, int, str]:
    name, count, values = (attribute("Path", attributes, name) for name in ("n", "Count", "v"))
    return name, wire.number(count), values


def check_counts(part: Part, demands: Demands) -> dict[Demand, int]:
    """How many nodes meet each demand."""
    counts = {demand: demand.path.count for demand in demands.lifts if demand.value is None}
    lookups = demands.lookups
    children = iter(part)
    for proved, (path, value) in enumerate(lookups):
        if (child := next(children, None)) is None:
            raise IncompleteError(
                f"the reply proves {proved} counts in value trees, and the query needs {len(lookups)}"
            )
        (entry,) = wire.children(lookup := wire.expect(child, "Lookup").tree(), "Entry")
        root, count = check_entry(entry, digests.value_key(value))
        if digests.values_digest(wire.decode(wire.field(lookup, "s"), digests.SALT_BYTES), root) != path.values:
            raise TamperedError(f"the count of the value {value[:80]!r} is not the one in the signed value tree")
        counts[Demand(path, value)] = wire.number(count or "0")
    if next(children, None):
        raise TamperedError(f"the reply proves more counts in value trees than the {len(lookups)} that the query needs")
    return counts


def check_trails(part: Part, sign: Sign, viewer: Viewer, token: str) -> Trail:
    top = Trail()
    if part.count() != len(viewer.user_rules):
        raise IncompleteError(
            "the reply does not prove this subject's entry in the user map for each of its $USER rules"
        )
    for rule, proof in zip(viewer.user_rules, part, strict=True):
        inside, claimed = PartsInOrder(wire.expect(proof, "User")), open_user_value(token)
        entry = inside.take("Entry").tree()
        inside.finish()
        held = look_up(entry, user_key(token, sign.document, rule), sign.users, f"rule {rule} in the user map")
        for trail in proof.words("trails"):
            claimed.add(trail)
        if held != (claimed.value if claimed.added else None):
            raise IncompleteError(f"the reply's nodes for rule {rule} are not those that the user map holds")
        top.add(rule, map(bytes.decode, proof.words("trails")))
    return top
