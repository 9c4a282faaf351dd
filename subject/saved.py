"""Saved replies: a reply with the question that it answers, for anyone to check later.

Whoever checks does not trust the subject who saved, and that subject chose everything in the question. So:

- Whose view it is comes from the configuration, which the owner's checkpoint holds.
- The reply is verified against the saved anchors, since it was cut to them. They must first *cover* a plan that the
  checker makes from the query, or a narrow reply under a wide query would prove a false "none".
- The subject's signature on the question shows only who asked. The result is true without it, and an anonymous
  reader's question has none.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from xml.etree.ElementTree import Element

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..common import limits
from ..common.errors import DeniedError, IncompleteError, InputError, TamperedError
from ..common.proof.anchors import AnyAnchor
from ..common.proof.coverage import covers
from ..common.proof.directory import ANONYMOUS_KEY, ANONYMOUS_NAME
from ..common.proof.keychain import Keychain
from ..common.proof.statements import Configuration, Question, check, sign
from ..common.protocol.untrusted import convert, parse_json, read_anchors
from ..common.xml import wire
from ..common.xml.escape import attributes
from ..common.xml.parts import Part, PartsInOrder
from ..common.xpath.query import PLANNINGS, Planning, Query, compile_query
from .verifier.collection import Collection
from .verifier.reply import Answer, answer_of
from .verifier.trust import Freshness, OpenReply, TrustState, check_header, follow_rotations, keys_in, open_reply

Variable = str | int | float | bool

_QUESTION_FIELDS = ("document", "query", "anchors", "checkpoint")


@dataclass(frozen=True)
class Asked:
    """A query, and all that it needs in order to mean the same thing later."""

    xpath: str
    namespaces: dict[str, str] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    default_namespace: str | None = None
    version: str = "1.0"
    together: bool = False  # it is asked of all the documents that match a glob, as one tree

    def compile(self, planning: Planning = "narrow") -> Query:
        return compile_query(
            self.xpath,
            namespaces=self.namespaces,
            variables=self.variables,
            default_namespace=self.default_namespace,
            version=self.version,
            planning=planning,
        )


@dataclass(frozen=True, kw_only=True)
class SavedAnswer(Answer):
    """An answer, and the whole question: an XPath says little without its variables and prefixes."""

    asked: Asked
    signer_retired: bool = False
    """The owner has since replaced the key that signed. If that key has leaked, the reply proves nothing."""


def saved_reply(
    reply: bytes,
    document_id: str,
    asked: Asked,
    anchors: Sequence[AnyAnchor],
    checkpoint: bytes,
    key: Ed25519PrivateKey | None,
) -> bytes:
    """`anchors` are those to which the reply was cut. An anonymous reader has no `key`."""
    # The first release can check a reply about one document, unless its query has a field that it does not know.
    query = {name: value for name, value in vars(asked).items() if name != "together" or value}
    question = Question(document_id, json.dumps(query), json.dumps(anchors, default=vars), checkpoint)
    unsigned = vars(question) | {"checkpoint": wire.encode(checkpoint)}
    xml = sign(question, key).xml if key else f"<Question{attributes(unsigned)}/>"
    if len(xml.encode()) > limits.REPLY_PART_BYTES:
        raise InputError(f"a saved reply's query and variables are limited to {limits.REPLY_PART_BYTES:,} bytes")
    return b"\n".join([wire.envelope("SavedReply").encode(), xml.encode(), reply, b"</SavedReply>\n"])


def verify_saved(data: bytes, trust: TrustState, freshness: Freshness) -> SavedAnswer:
    """For the subject that saved it. Another's reply is refused, lest it pass for this subject's own view."""
    answer, saver = _verify(data, trust.owner, trust.newest, freshness)
    if (saver.token, saver.subject_key) != (trust.token, trust.subject_key):
        other = f"{saver.subject!r}, under a key that is not this subject's"
        whose = "an anonymous reader" if saver.subject == ANONYMOUS_NAME else other
        raise DeniedError(
            f"this is a genuine reply to {whose}; anyone can check it with `proofpress verify REPLY --owner-key FILE`"
        )
    return answer


def verify_anyones(data: bytes, owner: Keychain, freshness: Freshness) -> SavedAnswer:
    return _verify(data, owner, 0, freshness)[0]


def _verify(data: bytes, owner: Keychain, newest: int, freshness: Freshness) -> tuple[SavedAnswer, Configuration]:
    parts = PartsInOrder(wire.enter_envelope(Part(data), "SavedReply"))
    question_element, reply = parts.take("Question").tree(), open_reply(parts.take("Reply"))
    trust = _as_its_subject(reply, owner, newest)
    header = check_header(reply, trust, freshness)
    question, asker = _read_question(question_element)
    if asker != trust.subject_key or question.checkpoint != header.checkpoint.digest:
        raise TamperedError("the saved question is not one that this subject asked of this reply")
    if header.configuration is None or header.rest.take_if("Absent"):
        raise TamperedError("the saved reply holds no answer")
    asked, anchors = _read_query(question)
    query = _with_anchors(asked, anchors)
    if asked.together:
        answer = Collection(query, asked.default_namespace).answer_in_one_reply(header, trust, question.document)
    else:
        answer = answer_of(header, trust, question.document, query)
    parts.finish()
    retired = header.checkpoint.key != header.owner.current
    return SavedAnswer(**vars(answer), asked=asked, signer_retired=retired), header.configuration


def _as_its_subject(reply: OpenReply, owner: Keychain, newest: int) -> TrustState:
    """Takes the reply's word for whose it is. Step 3 then requires the directory to say the same."""
    keys = follow_rotations(keys_in(reply), owner)
    claimed = next((each for each in reply.header if each.tag in ("Configuration", "SiteConfiguration")), None)
    if claimed is None:
        raise TamperedError("the saved reply does not say whose view it is")
    subject_key, token = wire.decode(wire.field(claimed, "subject_key")), wire.field(claimed, "token")
    return TrustState(owner, subject_key, token, 0, newest).following(keys)


def _read_question(element: Element) -> tuple[Question, bytes]:
    """The question, and the key of whoever asked it."""
    if element.attrib.keys() == set(_QUESTION_FIELDS) and not (len(element) or element.text):
        document_id, query, anchors, checkpoint = (wire.field(element, name) for name in _QUESTION_FIELDS)
        return Question(document_id, query, anchors, wire.decode(checkpoint)), ANONYMOUS_KEY
    signed = check(Question, element)
    return signed.body, signed.key


def _read_query(question: Question) -> tuple[Asked, tuple[AnyAnchor, ...]]:
    try:
        written = convert(parse_json(question.query.encode()), dict[str, object])
        # A field that is not understood might change what the query means.
        if unknown := written.keys() - {each.name for each in fields(Asked)}:
            raise InputError(f"it has the field {min(unknown)[:80]!r}, which a newer Proofpress may know")
        return convert(written, Asked), read_anchors(parse_json(question.anchors.encode()))
    except InputError as error:
        raise TamperedError(f"the saved question cannot be read: {error}") from None


def _with_anchors(asked: Asked, anchors: tuple[AnyAnchor, ...]) -> Query:
    """The query as it is to be verified: against the saved anchors, once those are known to be enough for it."""
    for query in map(asked.compile, PLANNINGS):
        saved = replace(query, anchors=anchors)
        # A search finds what the view does not show, so one more than the query makes could change its result.
        if covers(anchors, query.anchors) and set(saved.searches) <= set(query.searches):
            return saved
    raise IncompleteError("the saved reply was cut for another query than the one that it claims to answer")
