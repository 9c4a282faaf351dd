"""A subject's requests to the owner's service. Only what the owner has signed is believed."""

import json
import logging
from dataclasses import fields
from hashlib import sha256

from ..common import limits
from ..common.errors import ERRORS_BY_KIND, InputError, TamperedError, TransportError
from ..common.proof.statements import Receipt, check
from ..common.protocol import messages
from ..common.protocol.enrolment import check_enrolment, parse_invitation
from ..common.protocol.messages import UpdateRequest, UpdateResult
from ..common.system.keys import public_bytes
from ..common.web.caller import Caller
from ..common.xml import wire
from .state import SubjectFolder
from .verifier.trust import follow_rotations

log = logging.getLogger("proofpress.subject")


async def send_update(folder: SubjectFolder, caller: Caller, address: str, request: UpdateRequest) -> UpdateResult:
    trust, body = folder.trust(), request.encode()
    if len(body) > limits.UPDATE_BYTES:
        raise InputError(f"the update is over the limit of {limits.UPDATE_BYTES:,} bytes once encoded")
    try:
        answer = await caller.post(
            address, messages.UPDATE, body, folder.key, seconds=limits.UPLOAD_SECONDS, start=b"<Outcome"
        )
    except TransportError as error:
        raise TransportError(
            f"{error}; in case the update did apply, repeat it only under the request id {request.id}"
        ) from None
    keys, receipt_element = wire.children(wire.open_envelope(answer, "Outcome"), "Keys", "Receipt")
    followed = folder.follow(trust, follow_rotations(keys, trust.owner))
    receipt = check(Receipt, receipt_element)
    if receipt.key != followed.owner.current or receipt.body.request != sha256(body).digest():
        raise TamperedError("the answer is not the owner's to this update, which may or may not have been applied")
    result, checkpoint = _read_outcome(receipt.body.outcome)
    if checkpoint is not None:
        folder.advance(followed, receipt.key, checkpoint)  # so that no publisher can serve this writer the old version
    elif result.changed and not result.dry_run:
        log.warning(
            "%s runs an older Proofpress, whose receipts name no checkpoint, so a publisher can still serve "
            "the version before this write",
            address,
        )
    return result


def _read_outcome(text: str) -> tuple[UpdateResult, int | None]:
    """Raises the owner's refusal, or gives its result and the sequence number of the checkpoint that holds it."""
    try:
        outcome = json.loads(text)
        if "error" in outcome:
            raise ERRORS_BY_KIND[outcome["error"]](outcome["message"])
        result = UpdateResult(**{field.name: outcome[field.name] for field in fields(UpdateResult)})
        return result, wire.number(str(outcome["checkpoint"])) if "checkpoint" in outcome else None
    except (ValueError, LookupError, TypeError):
        raise TamperedError("the owner's receipt cannot be read; a newer Proofpress may read it") from None


async def redeem(folder: SubjectFolder, caller: Caller, address: str, code: str) -> str:
    invitation = parse_invitation(code)
    body = messages.encode(key=wire.encode(public_bytes(folder.key)))
    answer = await caller.post(
        address, messages.ENROL, body, invitation.key, seconds=limits.UPLOAD_SECONDS, start=b"<Enrolment"
    )
    owner, configuration = check_enrolment(answer, invitation.owner)
    folder.enrol(owner, configuration)
    return configuration.subject
