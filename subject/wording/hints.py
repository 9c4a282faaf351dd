"""Says why an empty result may be empty, where the verified reply shows it."""

from lxml import etree

from ...common.proof.access import Viewer
from ...common.proof.digests import hashed_name
from ...common.proof.marks import ELEMENT, Sight
from ...common.proof.structure import PathNode
from ...common.xpath.query import Query
from ...common.xpath.wording.hints import hint


def why_empty(query: Query, tree: etree._ElementTree, structure: PathNode | None, viewer: Viewer) -> str | None:
    paths = [structure] if structure else []
    for path in paths:
        paths += path.children.values()
    if any(path.kind == ELEMENT and not path.name and viewer.sight(path.marks) == Sight.READ for path in paths):
        return None  # these fold without their names, so any name may occur
    if any(path.withheld for path in paths):
        return None  # an honest publisher leaves out no path node if a name in the query is missing
    hashed = {path.name for path in paths}

    def occurs(name: str) -> bool:
        if hashed_name(name) in hashed or next(tree.iter(name), None) is not None:
            return True
        return any(name in element.attrib for element in tree.iter("*"))

    return hint(query, occurs, etree.QName(tree.getroot()).namespace)
