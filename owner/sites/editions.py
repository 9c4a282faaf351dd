"""Keeps each shelf's editions in step with the published documents.

An edition is one view of a document, signed by the usual signer as if it were the whole document and all of it
readable. So it has no hidden node, and its marks say nothing. It is made again only when the view changes.
"""

from collections import defaultdict
from collections.abc import Container
from contextlib import closing
from functools import cache, partial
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
from ...common.system.cores import each_in_parallel
from ...common.xml.reading import parse_own
from ..policy.numbered import NumberedBase
from ..policy.parse import parse_policy
from ..policy.selection import Selections
from ..signing.document import Edition, LastEdition, SourceVersion, make_edition
from ..signing.maps import MapEntry
from ..store.documents import StoredVersion
from ..store.pages import PageRow, Pages
from ..store.schema import site_editions
from ..store.state import State
from .trees import ID_BITS, BlobTable, Tree, TreeEditor, unpack_tree
from .views import ShelvedView

ONLY_RULE = 1
_SMALL_BYTES = 64_000
_VIEWS_PER_TASK = 40

# For each shelf, its entries that have changed, by the document's id. None takes one out.
ShelfChanges = defaultdict[str, dict[str, MapEntry | None]]

_EDITION = site_editions.c
_THIS = (_EDITION.shelf == sa.bindparam("on")) & (_EDITION.document == sa.bindparam("of"))
_LAST = sa.select(_EDITION.tree, _EDITION.memory).where(_THIS)
_DELETE = site_editions.delete().where(_THIS)
_OF_DOCUMENT = sa.select(*_EDITION["shelf", "version", "digest", "size"]).where(_EDITION.document == sa.bindparam("of"))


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
        self._indexed = state.published_indexed
        self.changes: ShelfChanges = defaultdict(dict)

    def held(self, document_id: str, shelves: Container[str]) -> dict[str, Row]:
        """The `version`, `digest` and `size` of a document's view on each of these shelves that has one."""
        return {row.shelf: row for row in self._db.execute(_OF_DOCUMENT, {"of": document_id}) if row.shelf in shelves}

    def revise(self, stored: StoredVersion, held: dict[str, Row], views: list[ShelvedView], reindexed: bool) -> None:
        """Puts `views` in place of those `held`. If it raises, it has stored some of them, and may be called again."""
        document_id, rows = stored.document.id, []
        for shelf in held.keys() - {view.shelf for view in views}:
            self.withdraw(shelf, document_id)
        fresh = [view for view in views if view.shelf not in held and 0 < len(view.text or b"") <= _SMALL_BYTES]
        ahead = {view.shelf for view in fresh}
        try:
            # A new edition needs no old page, so the many small ones of readers' own shelves can go to any core.
            with closing(each_in_parallel(partial(self._make_new, stored), fresh, _VIEWS_PER_TASK)) as made:
                for view, (edition, new_pages) in zip(fresh, made, strict=True):
                    pages = TreeEditor(self._blobs, [], secrecy_for(view.audience.is_anonymous), new_pages)
                    rows.append(
                        self._shelve(_EditionRow(view.shelf, document_id, stored.version), view, edition, pages)
                    )
            for view in views:
                old = held.get(view.shelf)
                if view.shelf in ahead:
                    continue
                if old is None or old.digest != view_digest(view.text):
                    rows.append(self._replace(document_id, stored.version, view, old is not None))
                elif reindexed:
                    rows.append(self._replace(document_id, old.version, view, True))
        finally:
            columns, values = ", ".join(_EditionRow._fields), ", ".join("?" * len(_EditionRow._fields))
            run_many(self._db, f"INSERT INTO {site_editions.name} ({columns}) VALUES ({values})", rows)

    def withdraw(self, shelf: str, document_id: str) -> None:
        this = {"on": shelf, "of": document_id}
        self._blobs.drop(unpack_tree(self._db.execute(_LAST, this).one().tree))
        self._db.execute(_DELETE, this)
        self.changes[shelf][document_id] = None

    def _replace(self, document_id: str, version: int, view: ShelvedView, has_old: bool) -> _EditionRow:
        this, row = {"on": view.shelf, "of": document_id}, _EditionRow(view.shelf, document_id, version)
        last = self._db.execute(_LAST, this).one() if has_old else None
        old = unpack_tree(last.tree if last else None)
        if view.text is None:
            self._blobs.drop(old)
            self.changes[view.shelf][document_id] = MapEntry("", ShelvedEdition(document_id, None))
        else:
            pages = TreeEditor(self._blobs, old, secrecy_for(view.audience.is_anonymous))
            before = self._last_edition(old, last.memory) if last and old else None
            row = self._shelve(row, view, self._make(document_id, version, view.text, pages, before), pages)
        if last:
            self._db.execute(_DELETE, this)
        return row

    def _shelve(self, row: _EditionRow, view: ShelvedView, edition: Edition, pages: TreeEditor) -> _EditionRow:
        signed = sign(SiteSign(**vars(edition.sign)), self._state.key)
        tree = pages.finish(EditionHeader(signed.xml, Raw(pack(edition.head))), edition.head.root_pages)
        entry = MapEntry(directory.statement_value(signed.digest), ShelvedEdition(row.document, tree[0].ref))
        self.changes[row.shelf][row.document] = entry
        size, digest = len(view.text or b""), view_digest(view.text)
        return row._replace(size=size, digest=digest, tree=pack(tree), memory=edition.memory)

    def _make_new(self, stored: StoredVersion, view: ShelvedView) -> tuple[Edition, list[PageRow]]:
        assert view.text
        pages = Pages(stored.document.id, id_bits=ID_BITS)
        return self._make(stored.document.id, stored.version, view.text, pages, None), pages.changes.new

    def _make(self, document_id: str, version: int, text: bytes, pages: Pages, last: LastEdition | None) -> Edition:
        policy, selections = _all_readable(), Selections(parse_own(text))
        source = SourceVersion(document_id, version, selections, policy.base.rules, indexed=self._indexed)
        return make_edition(source, policy, pages, last, self._state.token, lambda _part, _parts: None)

    def _last_edition(self, tree: Tree, memory: bytes) -> LastEdition:
        """With no lineage, so what is equal keeps its page. Its readers can read it all, and learn nothing by that."""
        header = parse(self._blobs.open(tree[0].ref)[0].header, EditionHeader)
        return LastEdition(unpack_head(bytes(header.head)), memory, None)


def secrecy_for(is_anonymous: bool) -> Secrecy:
    return Secrecy.PUBLIC if is_anonymous else Secrecy.SECRET
