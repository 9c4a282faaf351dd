"""The subject: asks publishers that it does not trust, and believes only what it has verified."""

from ..common.errors import (
    DeniedError,
    ExpiredError,
    IncompleteError,
    InputError,
    NoSuchDocumentError,
    ProofpressError,
    RefusedError,
    RevokedError,
    RollbackError,
    TamperedError,
    TransportError,
    UnsecuredUpdateError,
    VerificationError,
)
from ..common.protocol.messages import UpdateResult
from .client import AsyncClient, Client, FetchedAnswer
from .saved import SavedAnswer
from .subject import Subject, verify
from .verifier.reply import Answer

__all__ = [
    "Answer",
    "AsyncClient",
    "Client",
    "DeniedError",
    "ExpiredError",
    "FetchedAnswer",
    "IncompleteError",
    "InputError",
    "NoSuchDocumentError",
    "ProofpressError",
    "RefusedError",
    "RevokedError",
    "RollbackError",
    "SavedAnswer",
    "Subject",
    "TamperedError",
    "TransportError",
    "UnsecuredUpdateError",
    "UpdateResult",
    "VerificationError",
    "verify",
]
