"""Runs the verifier's steps in order, and makes the answer.

An `Answer` is made in one place, after every step has passed, and from nothing but what those steps have returned.
"""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from ...common.errors import TamperedError
from ...common.proof.access import viewer_for
from ...common.proof.anchors import is_basic
from ...common.proof.demands import Demands, needs_structure, resolve
from ...common.proof.judge import Judge
from ...common.proof.keychain import fingerprint
from ...common.proof.narrowing import Narrowed, basic_anchors, chosen, judged_anchors
from ...common.proof.statements import moment
from ...common.system.recursion import allow_deep_recursion
from ...common.xml import wire
from ...common.xpath.query import Query
from ...common.xpath.wording.hints import date_hint
from ..wording.hints import why_empty
from .authenticity import authenticate
from .catalogue import check_absence, check_listing, check_sign
from .completeness import check_content
from .counts import check_counts, check_structure, check_trails
from .evidence import check_narrowing
from .trust import CheckedHeader, Freshness, TrustState, check_header, configuration_of


@dataclass(frozen=True, kw_only=True)
class Answer:
    """A verified result: authentic, complete and fresh."""

    result: Any
    """What lxml's `xpath()` would give on the subject's whole view. The document node comes as an ElementTree."""
    document: str
    version: int
    query: str
    subject: str
    owner: str
    """The fingerprint of the key that signed the checkpoint."""
    checkpoint: int
    issued: datetime
    expires: datetime
    withheld: dict[str, int] = field(repr=False)
    """In the subtrees that the query needed whole: paths, and how many elements at each have hidden children."""
    hint: str | None
    """Why the result may not be what was expected."""


def verify(reply: bytes, trust: TrustState, freshness: Freshness, document_id: str, query: Query) -> Answer:
    return answer_of(check_header(wire.open_reply(reply), trust, freshness), trust, document_id, query)


def listing_of(header: CheckedHeader, trust: TrustState) -> list[str]:
    configuration = configuration_of(header, trust)
    if len(header.rest) != 1:
        raise TamperedError("the reply is not a list of documents")
    return check_listing(header.rest[0], header, configuration)


def answer_of(header: CheckedHeader, trust: TrustState, document_id: str, query: Query) -> Answer:
    allow_deep_recursion()
    configuration = configuration_of(header, trust)
    names = [part.tag for part in header.rest]
    if names == ["Absent"]:
        raise check_absence(header.rest[0], document_id, header, configuration)  # 4
    narrowing = next((part for part in header.rest if part.tag == "Narrowing"), None)
    options = chosen(query.anchors, "" if narrowing is None else wire.field(narrowing, "choices"))
    optional = ["Structure"] * needs_structure(options) + ["Narrowing"] * (
        narrowing is not None or not is_basic(options)
    )
    expected = ["Document", *optional, "Values", "Users", "Marks", "Content"]
    if names != expected:
        raise TamperedError(f"a reply to this query holds exactly Trust, {', '.join(expected)}")
    parts = dict(zip(names, header.rest, strict=True))

    sign = check_sign(parts["Document"], document_id, header)  # 4
    viewer = viewer_for(sign.policy, configuration.rules)
    structure = check_structure(parts["Structure"], sign, viewer) if "Structure" in parts else None  # 5
    demands = resolve(basic_anchors(options), structure, viewer) if structure else Demands()
    counts = check_counts(parts["Values"], demands)
    trail = check_trails(parts["Users"], sign, viewer, trust.token)
    narrowed = Narrowed(demands)
    if structure and narrowing is not None:
        narrowed = check_narrowing(narrowing, options, demands, structure, viewer, trail)
    content = authenticate(parts["Marks"], parts["Content"], sign)  # 6
    judge = Judge(judged_anchors(options), viewer, structure, narrowed.demands, trail, narrowed.ends)
    view = check_content(content, judge, counts | narrowed.counts, f"x{sign.content.hex()}-")  # 7
    result = query.evaluate(view.tree, view.found)  # 8

    checkpoint = header.checkpoint
    return Answer(
        result=result,
        document=document_id,
        version=sign.version,
        query=query.xpath,
        subject=configuration.subject,
        owner=fingerprint(checkpoint.key),
        checkpoint=checkpoint.body.sequence,
        issued=moment(checkpoint.body.issued),
        expires=moment(checkpoint.body.expires),
        withheld=view.withheld,
        hint=date_hint(query, view.tree) or (None if result else why_empty(query, view.tree, structure, viewer)),
    )
