"""What stands where in a site.

    site.xml -> the directory -> a subject's box
                              -> a shelf's lock -> the shelf -> an edition

The directory, each shelf and each edition is a tree of blobs, and the classes here are the headers of those trees.
"""

from typing import NamedTuple
from xml.etree.ElementTree import Element

import msgspec

from ..pages.packing import Packed
from ..proof.keychain import Keychain
from ..proof.statements import Checkpoint, Signed
from ..xml import wire
from .blobs import BlobRef


class DirectoryHeader(Packed):
    """The payload of a subject's entry is its box, and that of a shelf's is its lock."""

    page: int


class ShelfHeader(Packed):
    """The payload of each entry is a `ShelvedEdition`."""

    page: int
    salt: str
    root: str
    listing: str


class ShelvedEdition(NamedTuple):
    document: str
    blob: BlobRef | None  # None if the document is in the view, and the site does not carry it


class EditionHeader(Packed):
    sign: str  # the signed statement
    head: msgspec.Raw


def site_file(keys: Keychain, checkpoint: Signed[Checkpoint]) -> bytes:
    return f"{wire.envelope('Site')}\n{keys.xml}\n{checkpoint.xml}\n</Site>\n".encode()


def open_site_file(data: bytes) -> list[Element]:
    """The key chain and the checkpoint, neither of them checked."""
    return wire.children(wire.open_envelope(data, "Site"), "Keys", "SiteCheckpoint")
