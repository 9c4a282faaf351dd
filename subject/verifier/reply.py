"""Runs the verifier's steps in order, and makes the answer.

An `Answer` is made only here and in `collection.py`, after every step has passed, and from nothing but what those steps
have returned.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypedDict

from ...common.errors import InputError, TamperedError
from ...common.proof.access import Viewer, viewer_for
from ...common.proof.anchors import AnyAnchor, CountOf, Option, is_basic
from ...common.proof.demands import Demands, needs_structure, resolve
from ...common.proof.judge import Judge
from ...common.proof.keychain import fingerprint
from ...common.proof.narrowing import WHOLE, Narrowed, basic_anchors, chosen, judged_anchors
from ...common.proof.statements import Sign, moment
from ...common.proof.structure import PathNode
from ...common.system.recursion import allow_deep_recursion
from ...common.xml import wire
from ...common.xml.parts import Part
from ...common.xpath.query import Query
from ...common.xpath.wording.anchors import describe
from ...common.xpath.wording.hints import date_hint
from ..wording.hints import why_empty
from .authenticity import authenticate
from .catalogue import check_absence, check_sign
from .completeness import check_content
from .counts import check_counts, check_structure, check_trails
from .evidence import check_narrowing
from .items import Content
from .trust import CheckedHeader, Freshness, TrustState, check_header, configuration_of, open_reply
from .view import Search, parse_view, write_view


@dataclass(frozen=True, kw_only=True)
class Answer:
    """A verified result: authentic, complete and fresh."""

    result: Any
    """What lxml's `xpath()` would give on the subject's whole view. The document node comes as an ElementTree."""
    document: str
    """Its id, or for a query across documents the glob."""
    version: int
    """0 for a query across documents."""
    documents: dict[str, int] | None = field(default=None, repr=False)
    """For a query across documents, the id and version of each."""
    query: str
    subject: str
    owner: str
    """The fingerprint of the key that signed the checkpoint."""
    checkpoint: int
    issued: datetime
    expires: datetime
    withheld: dict[str, int] = field(repr=False)
    """In the subtrees that the query needed whole: paths, and how many elements at each have hidden children."""
    anchors: list[str] = field(repr=False)
    """The parts of the view that the reply holds."""
    hint: str | None
    """Why the result may not be what was expected."""


@dataclass(frozen=True)
class CheckedView:
    """What steps 4 to 7 establish of one document."""

    sign: Sign
    options: Sequence[Option]  # the anchors that the reply answers
    content: Content
    searches: Sequence[Search]
    counted: Mapping[CountOf, int]
    withheld: dict[str, int]
    structure: PathNode | None
    viewer: Viewer


def verify(reply: bytes, trust: TrustState, freshness: Freshness, document_id: str, query: Query) -> Answer:
    return answer_of(check_header(open_reply(Part(reply)), trust, freshness), trust, document_id, query)


def check_view(header: CheckedHeader, trust: TrustState, document_id: str, plan: Sequence[AnyAnchor]) -> CheckedView:
    """Reads the parts that answer for one document. None is parsed before those that it rests on have passed."""
    allow_deep_recursion()
    configuration, parts = configuration_of(header, trust), header.rest
    if absent := parts.take_if("Absent"):
        raise check_absence(absent, document_id, header, configuration)  # 4
    sign = check_sign(parts.take("Document"), document_id, header)  # 4
    with signed_but_malformed():
        viewer = viewer_for(sign.policy, configuration.rules)
        structure = check_structure(part, sign, viewer) if (part := parts.take_if("Structure")) else None  # 5
        narrowing = part.tree() if (part := parts.take_if("Narrowing")) else None
        choices = "" if narrowing is None else wire.field(narrowing, "choices")
        options = chosen(plan, choices)
        # The whole view may come with no structure to count its searches. The judge then wants a probe for each.
        is_structured = needs_structure(options) and not (choices == WHOLE and structure is None)
        if bool(structure) != is_structured or (narrowing is None and not is_basic(options)):
            raise TamperedError(
                "a reply holds exactly Trust, Document, Structure and Narrowing if the plan needs them, and the content"
            )
        demands = resolve(basic_anchors(options), structure, viewer) if structure else Demands()
        counts = check_counts(parts.take("Values"), demands)
        trail = check_trails(parts.take("Users"), sign, viewer, trust.token)
        narrowed = Narrowed(demands)
        if structure and narrowing is not None:
            narrowed = check_narrowing(narrowing, options, demands, structure, viewer, trail)
        content = authenticate(parts.take("Marks"), parts, sign, trail.identities())  # 6
        judge = Judge(judged_anchors(options), viewer, structure, narrowed.demands, trail, narrowed.ends)
        withheld = check_content(content, judge, counts | narrowed.counts)  # 7
    return CheckedView(sign, options, content, judge.searches, narrowed.counted, withheld, structure, viewer)


@contextmanager
def signed_but_malformed() -> Iterator[None]:
    """A policy, marks, trails and content are taken apart only once they are authentic, by code that expects sense.

    A thief who has the owner's key can sign nonsense, and that too must fail as a lie does.
    """
    try:
        yield
    except (ValueError, InputError, RecursionError) as error:
        raise TamperedError(f"the owner's key has signed something malformed: {str(error)[:200]}") from None


def answer_of(header: CheckedHeader, trust: TrustState, document_id: str, query: Query) -> Answer:
    """For a reply that answers for one document."""
    answer = next_answer(header, trust, document_id, query)
    header.rest.finish()
    return answer


def next_answer(header: CheckedHeader, trust: TrustState, document_id: str, query: Query) -> Answer:
    checked = check_view(header, trust, document_id, query.anchors)
    root, searches = checked.sign.content, checked.searches
    with signed_but_malformed():
        tree, found = parse_view(write_view(checked.content, searches, root), searches, root)  # 8
    result = query.evaluate(tree, found, checked.counted)
    return Answer(
        result=result,
        document=document_id,
        version=checked.sign.version,
        query=query.xpath,
        withheld=checked.withheld,
        anchors=[describe(option) for option in checked.options],
        hint=date_hint(query, tree) or (None if result else why_empty(query, tree, checked.structure, checked.viewer)),
        **stamp_of(header, trust),
    )


class Stamp(TypedDict):
    """The fields of an answer that say whose view it is, and as of when."""

    subject: str
    owner: str
    checkpoint: int
    issued: datetime
    expires: datetime


def stamp_of(header: CheckedHeader, trust: TrustState) -> Stamp:
    checkpoint = header.checkpoint
    return Stamp(
        subject=configuration_of(header, trust).subject,
        owner=fingerprint(checkpoint.key),
        checkpoint=checkpoint.body.sequence,
        issued=moment(checkpoint.body.issued),
        expires=moment(checkpoint.body.expires),
    )
