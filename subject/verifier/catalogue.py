"""Step 4 finds which version of a document is current, and which documents a subject has.

The directory holds one Sign for each document, so a Sign that it holds is the current one. The subject's configuration
names all its shelves, so a document that is on none of them is absent from its view, and a listing of them is complete.

A site has a Sign for each view of a document, and another's would prove the wrong view. So there the shelves hold the
Signs, and the one that counts is on the first of the subject's own shelves that has the document.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from ...common.errors import IncompleteError, NoSuchDocumentError, TamperedError
from ...common.proof import directory
from ...common.proof.maps import look_up
from ...common.proof.statements import Configuration, Sign, SiteCheckpoint, SiteSign, check
from ...common.xml import wire
from .trust import CheckedHeader


def check_sign(element: Element, document_id: str, header: CheckedHeader) -> Sign:
    on_site = isinstance(header.checkpoint.body, SiteCheckpoint)
    if len(wire.expect(element, "Document")) == 0:
        raise TamperedError("the reply's Document is empty")
    sign = check(SiteSign if on_site else Sign, element[0])
    if sign.body.document != document_id:
        raise TamperedError(f"the reply is about the document {sign.body.document[:80]!r}, not {document_id!r}")
    place = f"version {sign.body.version} of {document_id!r}"
    if on_site:
        assert header.configuration
        held = _first_shelved(element[1:], document_id, header, header.configuration, place)
    else:
        _, entry = wire.children(element, "Sign", "Entry")
        held = look_up(entry, directory.sign_key(sign.digest), header.checkpoint.body.directory, place)
    if held != directory.statement_value(sign.digest):
        raise TamperedError(f"the checkpoint does not hold {place}")
    return sign.body


def check_absence(
    element: Element, document_id: str, header: CheckedHeader, configuration: Configuration
) -> NoSuchDocumentError:
    if _first_shelved(element[:], document_id, header, configuration, f"the absence of {document_id!r}") is not None:
        raise IncompleteError(f"the publisher claims that {document_id!r} is absent, and the catalogue holds it")
    return NoSuchDocumentError(f"there is no document {document_id!r} in this subject's view (verified)")


def check_listing(element: Element, header: CheckedHeader, configuration: Configuration) -> list[str]:
    listed: set[str] = set()
    for shelf in _shelves(wire.expect(element, "Listing")[:], header, configuration):
        ids = [wire.expect(child, "Id").text or "" for child in shelf[1:]]
        if directory.listing_digest(ids) != wire.field(shelf, "listing"):
            raise IncompleteError("the list of documents is not the one in the catalogue")
        listed.update(ids)
    return sorted(listed)


def _first_shelved(
    shelves: list[Element], document_id: str, header: CheckedHeader, configuration: Configuration, place: str
) -> str | None:
    """The document's value on the first of the subject's shelves that has it. Every shelf's proof is checked."""
    values = []
    for shelf in _shelves(shelves, header, configuration):
        root = wire.decode(wire.field(shelf, "root"))
        entry = wire.children(shelf, "Entry", "Entry")[1]
        values.append(look_up(entry, directory.shelved_key(document_id), root, place))
    return next((value for value in values if value is not None), None)


def _shelves(shelves: list[Element], header: CheckedHeader, configuration: Configuration) -> Iterator[Element]:
    """Each of the subject's shelves, once its `root` and `listing` are known to be the owner's."""
    names = configuration.shelves.split()
    if len(shelves) != len(names):
        raise IncompleteError(
            f"the reply opens {len(shelves)} of the catalogue's shelves, and this subject has {len(names)}"
        )
    for name, shelf in zip(names, shelves, strict=True):
        value = directory.shelf_value(
            *(wire.field(wire.expect(shelf, "Shelf"), part) for part in ("s", "root", "listing"))
        )
        root = header.checkpoint.body.directory
        if len(shelf) == 0 or look_up(shelf[0], directory.shelf_key(name), root, "a shelf of the catalogue") != value:
            raise TamperedError("a shelf of the catalogue is not the one that the checkpoint holds")
        yield shelf
