"""Saved replies: a reply with the question that it answers, signed by the subject that asked.

The question holds its anchors, so that a saved reply still verifies when a later release would plan it otherwise.
"""

import json
from dataclasses import dataclass, field, replace
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..common.errors import TamperedError
from ..common.proof.anchors import Anchor, Equals, Step
from ..common.proof.statements import Question, check, sign
from ..common.xml import wire
from ..common.xpath.query import Query, compile_query
from .verifier.reply import Answer, answer_of
from .verifier.trust import Freshness, TrustState, check_header

Variable = str | float | bool


@dataclass(frozen=True)
class Asked:
    """A query, and all that it needs in order to mean the same thing later."""

    xpath: str
    namespaces: dict[str, str] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    default_namespace: str | None = None
    version: str = "1.0"

    def compile(self) -> Query:
        return compile_query(
            self.xpath,
            namespaces=self.namespaces,
            variables=self.variables,
            default_namespace=self.default_namespace,
            version=self.version,
        )


@dataclass(frozen=True, kw_only=True)
class SavedAnswer(Answer):
    """An answer, and the whole question: an XPath says little without its variables and prefixes."""

    asked: Asked


def saved_reply(reply: bytes, document_id: str, asked: Asked, checkpoint: bytes, key: Ed25519PrivateKey) -> bytes:
    anchors = json.dumps(asked.compile().anchors, default=vars)
    question = sign(Question(document_id, json.dumps(vars(asked)), anchors, checkpoint), key)
    data = f"{wire.envelope('SavedReply')}\n{question.xml}\n".encode() + reply + b"\n</SavedReply>\n"
    wire.parse(data)  # a reply that was padded up to a limit would be past it here, and worthless as a record
    return data


def verify_saved(data: bytes, trust: TrustState, freshness: Freshness) -> SavedAnswer:
    question_element, reply = wire.children(wire.open_envelope(data, "SavedReply"), "Question", "Reply")
    question = check(Question, question_element)
    header = check_header(wire.check_format(reply), trust, freshness)
    if question.key != trust.subject_key or question.body.checkpoint != header.checkpoint.digest:
        raise TamperedError("the saved question is not one that this subject asked of this reply")
    anchors = anchors_from(json.loads(question.body.anchors))
    asked = Asked(**json.loads(question.body.query))
    answer = answer_of(header, trust, question.body.document, replace(asked.compile(), anchors=anchors))
    return SavedAnswer(**vars(answer), asked=asked)


def anchors_from(written: list[dict[str, Any]]) -> tuple[Anchor, ...]:
    return tuple(_anchor(**fields) for fields in written)


def _anchor(steps: list[dict[str, Any]], test: dict[str, Any] | None, **rest: Any) -> Anchor:
    return Anchor(tuple(Step(**step) for step in steps), Equals(**test) if test else None, **rest)
