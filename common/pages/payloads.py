"""What a map keeps beside an entry, for whoever cuts replies. No proof rests on a payload.

The payload of a value, in a value tree or an index, is a list of positions. A shelf's is the document's id. The others
are here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .page import NO_PAGE, Position


class TrailPosting(NamedTuple):
    """A user map's payload is a list of these."""

    trail: str
    position: Position  # of the unit in which the trail ends


class IndexPayload(NamedTuple):
    """Beside a value tree's entry for its index. The last three fields are those of an `Index`."""

    page: int  # the first of the index, which this keeps alive
    root: bytes
    shared_depth: int
    non_numbers: int


# A payload in the directory starts with the id of a page that it keeps alive, and then its kind.


class SubjectPayload(NamedTuple):
    page: int = NO_PAGE
    kind: int = 0
    configuration: str = ""  # the signed statement


class SignPayload(NamedTuple):
    page: int = NO_PAGE
    kind: int = 1


class ShelfPayload(NamedTuple):
    page: int = NO_PAGE  # the first of its own map
    kind: int = 2
    salt: str = ""
    root: str = ""
    listing: str = ""


DirectoryPayload = SubjectPayload | SignPayload | ShelfPayload


def directory_payload(stored: Sequence[Any]) -> DirectoryPayload:
    _, kind, *_ = stored
    payload: DirectoryPayload = (SubjectPayload, SignPayload, ShelfPayload)[kind](*stored)
    return payload
