"""Puts a demand into words, for the message of a reply that falls short of it."""

from ...common.proof.demands import Demand
from ...common.proof.digests import hashed_name
from ...common.proof.judge import Judge
from ...common.proof.marks import ATTRIBUTE, ELEMENT, TEXT
from ...common.xml.escape import expanded_name
from ..verifier.items import Content


def describe_demand(judge: Judge, content: Content, demand: Demand) -> str:
    """As `nodes at /registry/patient/@id with the value 'p7'`. A name that the subject cannot tell is `*`."""
    known = {hashed_name(name): name for name in _names(judge, content) if name}
    path, value = demand
    place, node = "", path
    while node.parent:
        name = known.get(node.name, "*")
        place = {ELEMENT: f"/{name}", ATTRIBUTE: f"/@{name}", TEXT: "/text()"}[node.kind] + place
        node = node.parent
    if value is None:
        return f"nodes at {place}"
    if not isinstance(value, str):
        return f"nodes at {place} with a value in the range"
    return f"nodes at {place} with the {'name' if path.kind == ELEMENT else 'value'} {value[:80]!r}"


def _names(judge: Judge, content: Content) -> set[str | None]:
    """The structure holds only hashes of names, so these are the ones to try."""
    names: set[str | None] = {expanded_name(item.name, item.namespace) for item in content.items}
    for anchor in judge.anchors:
        names.update(
            (anchor.attribute, anchor.test.name if anchor.test else None), (step.name for step in anchor.steps)
        )
    return names
