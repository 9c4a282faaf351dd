"""The keys and values of the directory, the one map whose root a checkpoint signs.

A statement is current exactly if the directory holds it, so one signature makes everything fresh, and leaving a
statement out revokes it. The directory holds each subject's configuration, each document's Sign, and each shelf.
A shelf is the set of ids of documents that are in the same subjects' views. A configuration names the shelves that
make up its subject's catalogue.

The anonymous reader is one more subject, whose token everyone knows. Proof that the directory holds no configuration
under that token is proof that nothing is public.
"""

from collections.abc import Iterable

from ..xml import wire
from .digests import OpenCommitment, commitment, map_key

ANONYMOUS_NAME = ""  # no subscriber's name is empty
ANONYMOUS_TOKEN = "anonymous"  # shorter than any subscriber's
ANONYMOUS_KEY = b"\x02".ljust(32, b"\0")  # not a point of Ed25519, so no signature is ever valid under it


def subject_key(token: str) -> str:
    return map_key("subject", token)


def sign_key(digest: bytes) -> str:
    return map_key("sign", wire.encode(digest))


def statement_value(digest: bytes) -> str:
    return commitment("statement", wire.encode(digest))


def shelf_key(shelf: str) -> str:
    return map_key("shelf", shelf)


def shelved_key(document_id: str) -> str:
    """A document's key in a shelf's own map."""
    return map_key("document", document_id)


def listing_digest(document_ids: Iterable[str]) -> str:
    return commitment("listing", *document_ids)


def open_listing_digest() -> OpenCommitment:
    return OpenCommitment("listing")


def shelf_value(salt: str, map_root: str, listing: str) -> str:
    return commitment("shelf", salt, map_root, listing)
