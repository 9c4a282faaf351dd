"""Step 4 finds which version of a document is current, and which documents a subject has.

The directory holds one Sign for each document, so a Sign that it holds is the current one. The subject's configuration
names all its shelves, so a document that is on none of them is absent from its view, and a listing of them is complete.

A Sign's own signature adds nothing to that. Its key is compared with none, so anyone could make a valid one, and the
digest in the directory covers that key and every field. Only the bytes of the signature are not covered. Other checkers
do look at them, so they are checked in a reply that may be saved, which a publisher could otherwise spoil unnoticed.

A site has a Sign for each view of a document, and another's would prove the wrong view. So there the shelves hold the
Signs, and the one that counts is on the first of the subject's own shelves that has the document.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ...common.errors import IncompleteError, NoSuchDocumentError, TamperedError
from ...common.proof import directory
from ...common.proof.maps import look_up
from ...common.proof.statements import Configuration, Sign, SiteCheckpoint, SiteSign, check, claim
from ...common.xml import wire
from ...common.xml.parts import Part, PartsInOrder
from .trust import CheckedHeader


def check_sign(part: Part, document_id: str, header: CheckedHeader) -> Sign:
    on_site = isinstance(header.checkpoint.body, SiteCheckpoint)
    if on_site:
        element = PartsInOrder(part).take("SiteSign").tree()
    else:
        element, entry = wire.children(part.recurring_tree(), "Sign", "Entry")
    kind = SiteSign if on_site else Sign
    sign = check(kind, element) if header.may_be_saved else claim(kind, element)
    if sign.body.document != document_id:
        raise TamperedError(f"the reply is about the document {sign.body.document[:80]!r}, not {document_id!r}")
    place = f"version {sign.body.version} of {document_id!r}"
    if on_site:
        assert header.configuration
        held = _first_shelved(_shelves(part, header, header.configuration, after=1), document_id, place)
    else:
        held = look_up(entry, directory.sign_key(sign.digest), header.checkpoint.body.directory, place)
    if held != directory.statement_value(sign.digest):
        raise TamperedError(f"the checkpoint does not hold {place}")
    return sign.body


def check_absence(
    part: Part, document_id: str, header: CheckedHeader, configuration: Configuration
) -> NoSuchDocumentError:
    shelves = _shelves(part, header, configuration)
    if _first_shelved(shelves, document_id, f"the absence of {document_id!r}") is not None:
        raise IncompleteError(f"the publisher claims that {document_id!r} is absent, and the catalogue holds it")
    return NoSuchDocumentError(f"there is no document {document_id!r} in this subject's view (verified)")


def check_listing(part: Part, header: CheckedHeader, configuration: Configuration) -> list[str]:
    """Each shelf's ids are read twice, so that none is kept until all are known to be the owner's."""
    listed: set[str] = set()
    for shelf in _shelves(part, header, configuration):
        if _listing_digest(shelf.part) != shelf.listing:
            raise IncompleteError("the list of documents is not the one in the catalogue")
        shelf.part.each_leaf("Id", lambda _attributes, text: listed.add(text.decode()), after=1)
    return sorted(listed)


def _listing_digest(shelf: Part) -> str:
    digest = directory.open_listing_digest()
    shelf.each_leaf("Id", lambda _attributes, text: digest.add(text), after=1)
    return digest.value


class _Shelf(NamedTuple):
    part: Part
    root: str
    listing: str


def _first_shelved(shelves: Iterator[_Shelf], document_id: str, place: str) -> str | None:
    """The document's value on the first of the subject's shelves that has it. Every shelf's proof is checked."""
    values = []
    for shelf in shelves:
        _, entry = wire.children(shelf.part.tree(), "Entry", "Entry")
        values.append(look_up(entry, directory.shelved_key(document_id), wire.decode(shelf.root), place))
    return next((value for value in values if value is not None), None)


def _shelves(holder: Part, header: CheckedHeader, configuration: Configuration, after: int = 0) -> Iterator[_Shelf]:
    """Each of the subject's shelves, once its `root` and `listing` are known to be the owner's."""
    names, opened = configuration.shelves.split(), holder.count() - after
    if opened != len(names):
        raise IncompleteError(f"the reply opens {opened} of the catalogue's shelves, and this subject has {len(names)}")
    for name, shelf in zip(names, islice(holder, after, None), strict=True):
        tag = wire.expect(shelf, "Shelf").start_tag()
        salt, root, listing = (wire.field(tag, field) for field in ("s", "root", "listing"))
        entry, signed = PartsInOrder(shelf).take("Entry").tree(), header.checkpoint.body.directory
        held = look_up(entry, directory.shelf_key(name), signed, "a shelf of the catalogue")
        if held != directory.shelf_value(salt, root, listing):
            raise TamperedError("a shelf of the catalogue is not the one that the checkpoint holds")
        yield _Shelf(shelf, root, listing)
