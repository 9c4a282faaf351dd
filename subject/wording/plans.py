"""Says why a reply holds more than its result needs, for `--explain`."""

import re

from ...common.proof.anchors import WHOLE_VIEW, Anchor, options_of
from ...common.xpath.query import Query
from ...common.xpath.wording.anchors import describe_obstacles

_NARROWING = re.compile(rb'\n<Narrowing choices="([^"]*)" obstacles="([^"]{0,65536})"')


def why_wide(query: Query, reply: bytes, old_publisher: str | None) -> list[str]:
    """What is read from `reply` here is the publisher's word, and is not verified."""
    if old_publisher:
        return [f"{old_publisher} runs an older Proofpress, which looks up only one attribute or child by equality"]
    said = _NARROWING.search(reply, 0, max(reply.find(b"<Values"), 0))
    reasons = describe_obstacles(query.anchors, said[2].decode(errors="replace")) if said else []
    taken = [option for anchor in query.anchors for option in options_of(anchor) if option.take != "search"]
    if WHOLE_VIEW in taken and query.xpath.strip() != "/":
        reasons.append("the query may read any part of the view")
    elif "[" in query.xpath and all(isinstance(option, Anchor) and not option.test for option in taken):
        reasons.append(
            "no predicate has a test that a proof can use: a path compared with a constant by =, <, <=, > or >=, "
            "starts-with(), or a position near either end"
        )
    if said and said[1] == b"whole":
        reasons.append("the publisher sent the whole view, which costs less than the parts that the query needs")
    return reasons
