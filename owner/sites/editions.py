"""Keeps each shelf's editions in step with the published documents.

An edition is one view of a document, signed by the usual signer as if it were the whole document and all of it
readable. So it has no hidden node, and its marks say nothing. It is made again only when the view changes.
"""

from collections import defaultdict
from collections.abc import Container
from functools import cache
from hashlib import sha256
from typing import NamedTuple

import sqlalchemy as sa
from msgspec import Raw

from ...common.pages.head import unpack_head
from ...common.pages.packing import pack
from ...common.proof import directory
from ...common.proof.statements import SiteSign, sign
from ...common.sites.blobs import Secrecy, parse
from ...common.sites.layout import EditionHeader, ShelvedEdition
from ...common.store.database import Row, run_many
from ...common.xml.reading import parse_own
from ..policy.numbered import NumberedBase
from ..policy.parse import parse_policy
from ..policy.selection import Selections
from ..signing.document import LastEdition, SourceVersion, make_edition
from ..signing.maps import MapEntry
from ..store.documents import StoredVersion
from ..store.schema import site_editions
from ..store.state import State
from .trees import BlobTable, TreeEditor, unpack_tree
from .views import ShelvedView

ONLY_RULE = 1

# For each shelf, its entries that have changed, by the document's id. None takes one out.
ShelfChanges = defaultdict[str, dict[str, MapEntry | None]]

_EDITION = site_editions.c
_THIS = (_EDITION.shelf == sa.bindparam("on")) & (_EDITION.document == sa.bindparam("of"))
_LAST = sa.select(_EDITION.tree, _EDITION.memory).where(_THIS)
_OF_DOCUMENT = sa.select(_EDITION.shelf, _EDITION.digest, _EDITION.size).where(_EDITION.document == sa.bindparam("of"))


class _EditionRow(NamedTuple):
    shelf: str
    document: str
    version: int
    size: int = 0
    digest: bytes | None = None
    tree: bytes | None = None
    memory: bytes | None = None


@cache
def _all_readable() -> NumberedBase:
    xml = b'<policy_base><policy_spec Id="all" subject="reader" priv="read" path="/"/></policy_base>'
    return NumberedBase(parse_policy(parse_own(xml), "the policy"), {"all": ONLY_RULE})


def view_digest(text: bytes | None) -> bytes | None:
    return sha256(text).digest() if text else None


class SiteEditions:
    """One build's changes to the editions. `changes` is what the shelves are to make of them."""

    def __init__(self, state: State, blobs: BlobTable) -> None:
        self._state, self._db, self._blobs = state, state.db, blobs
        self.changes: ShelfChanges = defaultdict(dict)

    def held(self, document_id: str, shelves: Container[str]) -> dict[str, Row]:
        """The `digest` and `size` of a document's view on each of these shelves that has one."""
        return {row.shelf: row for row in self._db.execute(_OF_DOCUMENT, {"of": document_id}) if row.shelf in shelves}

    def revise(self, stored: StoredVersion, held: dict[str, Row], views: list[ShelvedView]) -> None:
        """Puts `views` in place of those `held`."""
        document_id, rows = stored.document.id, []
        for shelf in held.keys() - {view.shelf for view in views}:
            self.withdraw(shelf, document_id)
        for view in views:
            if view.shelf not in held:
                rows.append(self._sign(stored, view, None))
            elif held[view.shelf].digest != view_digest(view.text):
                rows.append(self._sign(stored, view, self._take_out(view.shelf, document_id)))
        columns, values = ", ".join(_EditionRow._fields), ", ".join("?" * len(_EditionRow._fields))
        run_many(self._db, f"INSERT INTO {site_editions.name} ({columns}) VALUES ({values})", rows)

    def withdraw(self, shelf: str, document_id: str) -> None:
        self._blobs.drop(unpack_tree(self._take_out(shelf, document_id).tree))
        self.changes[shelf][document_id] = None

    def _take_out(self, shelf: str, document_id: str) -> Row:
        last = self._db.execute(_LAST, this := {"on": shelf, "of": document_id}).one()
        self._db.execute(site_editions.delete().where(_THIS), this)
        return last

    def _sign(self, stored: StoredVersion, view: ShelvedView, last: Row | None) -> _EditionRow:
        document_id, old = stored.document.id, unpack_tree(last.tree if last else None)
        if view.text is None:
            self._blobs.drop(old)
            self.changes[view.shelf][document_id] = MapEntry("", ShelvedEdition(document_id, None))
            return _EditionRow(view.shelf, document_id, stored.version)
        before = None
        if last and old:
            header = parse(self._blobs.open(old[0].ref)[0].header, EditionHeader)
            # With no lineage, what is equal keeps its page. Its readers can read it all, so that tells them nothing.
            before = LastEdition(unpack_head(bytes(header.head)), last.memory, None)
        policy, pages = _all_readable(), TreeEditor(self._blobs, old, secrecy_for(view.audience.is_anonymous))
        source = SourceVersion(document_id, stored.version, Selections(parse_own(view.text)), policy.base.rules)
        edition = make_edition(source, policy, pages, before, self._state.token, lambda _part, _parts: None)
        signed = sign(SiteSign(**vars(edition.sign)), self._state.key)
        tree = pages.finish(EditionHeader(signed.xml, Raw(pack(edition.head))), edition.head.root_pages)
        entry = MapEntry(directory.statement_value(signed.digest), ShelvedEdition(document_id, tree[0].ref))
        self.changes[view.shelf][document_id] = entry
        return _EditionRow(
            view.shelf, document_id, stored.version, len(view.text), view_digest(view.text), pack(tree), edition.memory
        )


def secrecy_for(is_anonymous: bool) -> Secrecy:
    return Secrecy.PUBLIC if is_anonymous else Secrecy.SECRET
