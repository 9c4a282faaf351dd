"""Signs a version of a document, and stores it as the document's edition.

Making an edition needs neither the key nor the store, so for a lot of small documents every core takes part.
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import NamedTuple

import sqlalchemy as sa

from ...common.pages.head import Head, unpack_head
from ...common.pages.packing import pack
from ...common.proof.statements import Sign, load, sign
from ...common.store.database import Row, rows_where
from ...common.system.collector import collection_paused
from ..signing.document import LastEdition, SourceVersion, make_edition
from ..signing.layouts import fold_memory
from ..store import journal, members
from ..store.documents import StoredVersion, lineage_between
from ..store.lots import SmallDocument, on_each, with_few_pages
from ..store.pages import PageChanges, Pages, PageStore, pages_in_use, write_changes
from ..store.schema import editions
from ..store.state import State
from . import root_users

Advance = Callable[[int, int], None]

_HAS_JOURNAL = (editions.c.memory == b"").label("has_journal")
_BEFORE = sa.select(*editions.c["id", "sign", "sequence", "head"], _HAS_JOURNAL).where(
    editions.c.id.in_(sa.bindparam("names", expanding=True))
)
_UPDATE = editions.update().where(editions.c.id == sa.bindparam("name"))


class MadeEdition(NamedTuple):
    """An edition that is still to be signed and stored."""

    statement: Sign
    head: bytes
    compared: bytes
    columns: dict[str, object]  # the others that change with the Sign
    pages: PageChanges


class _Maker:
    """All that making an edition takes from the store, read beforehand."""

    def __init__(self, state: State) -> None:
        self._policy, self._members = state.published_policy, state.published_members
        self._indexed, self._token_of = state.published_indexed, state.token

    def make(
        self, stored: StoredVersion, last: LastEdition | None, pages: Pages, advance: Advance, by_subject: bool
    ) -> MadeEdition:
        document = stored.document
        rules = self._policy.base.rules_on(document.id, document.doctype, document.tree)
        in_force = self._members.on(rules, document.selections)
        source = SourceVersion(document.id, stored.version, document.selections, in_force, by_subject, self._indexed)
        with collection_paused():
            edition = make_edition(source, self._policy, pages, last, self._token_of, advance)
        columns: dict[str, object] = {
            "root_marks": edition.root_marks,
            "root_users": pack(edition.root_users) if edition.root_users else None,
            "memory": edition.memory,
            "doctype_name": document.doctype.name,
            "doctype_system_id": document.doctype.system_id,
            "numbering": stored.numbering,
        }
        compared = members.compared_codes(rules, document.selections)
        return MadeEdition(edition.sign, pack(edition.head), compared, columns, pages.changes)


def no_advance(_part: int, _parts: int) -> None:
    pass


def sign_version(
    state: State, stored: StoredVersion, sequence: int, advance: Advance = no_advance, by_subject: bool = False
) -> bool:
    """Makes this version the published one. False if a new policy turns out to leave it as it was signed."""
    db, name = state.db, stored.document.id
    old = db.execute(sa.select(editions).where(editions.c.id == name)).first()
    last = _last_edition(db, old, stored.version) if old else None
    made = _Maker(state).make(stored, last, PageStore(db, name, sequence), advance, by_subject)
    return bool(store_editions(state, sequence, [made]))


def make_editions(state: State, lot: Sequence[SmallDocument]) -> Generator[MadeEdition, None, None]:
    """For each newest version that can be signed in memory. Changes nothing in the store."""
    lot = with_few_pages(state.db, lot)
    db, maker, versions = state.db, _Maker(state), {document.id: document.version for document in lot}
    olds = rows_where(db, editions.c.id, versions, *editions.c["id", "version", "head", "memory"])
    lasts = {old.id: _last_edition(db, old, versions[old.id]) for old in olds}
    old_pages = pages_in_use(db, lasts)

    def make(stored: StoredVersion) -> MadeEdition:
        name = stored.document.id
        return maker.make(stored, lasts.get(name), Pages(name, old_pages.get(name, ())), no_advance, False)

    with closing(on_each(lot, make)) as results:
        yield from (made for _, made in results)


def store_editions(state: State, sequence: int, made: Sequence[MadeEdition]) -> list[str]:
    """Gives the ids of those that differ from the editions before them."""
    db, names = state.db, [each.statement.document for each in made]
    write_changes(db, sequence, [each.pages for each in made])
    olds = {old.id: old for old in db.execute(_BEFORE, {"names": names})}
    new, revised, standing, changed = [], [], [], []
    for name, each in zip(names, made, strict=True):
        values: dict[str, object] = {
            "policy_serial": state.row.published_policy_serial,
            "index_names": state.row.published_index_names,
            "compared": each.compared,
        }
        old = olds.get(name)
        if old and load(Sign, old.sign).body == each.statement:
            standing.append({"name": name, **values})
            continue
        changed.append(name)
        values |= each.columns | _signed(state, each.statement, each.head, sequence, old)
        if old is None:
            new.append({"id": name, **values})
        else:
            revised.append({"name": name, **values})
            if old.has_journal:
                clear_journals(db, name)
    for statement, rows in ((editions.insert(), new), (_UPDATE, revised), (_UPDATE, standing)):
        if rows:
            db.execute(statement, rows)
    return changed


def sign_change(state: State, statement: Sign, head: Head, numbering: bytes, compared: bytes) -> None:
    """Publishes a version that was made on an excerpt.

    The strings that the excerpt has `compared` join the rest. One that stays when it could go only costs a look.
    """
    db, this = state.db, editions.c.id == statement.document
    old = db.execute(sa.select(*editions.c["sequence", "head", "compared"]).where(this)).one()
    values = _signed(state, statement, pack(head), state.row.sequence + 1, old)
    values |= {"numbering": numbering, "compared": members.with_codes(old.compared, compared)}
    db.execute(editions.update().where(this), values)


def compact_journals(db: sa.Connection, document_id: str) -> None:
    """Stores an edition's memory and root users whole, which also forgets what its earlier versions held."""
    root_users.compact(db, document_id)
    if db.scalar(sa.select(editions.c.memory == b"").where(editions.c.id == document_id)):
        journal.MEMORY.replace(db, document_id, fold_memory(journal.MEMORY.read(db, document_id)))


def clear_journals(db: sa.Connection, document_id: str) -> None:
    journal.MEMORY.clear(db, document_id)
    journal.ROOT_USERS.clear(db, document_id)


def _last_edition(db: sa.Connection, old: Row, version: int) -> LastEdition:
    memory = old.memory or fold_memory(journal.MEMORY.read(db, old.id))
    return LastEdition(unpack_head(old.head), memory, lineage_between(db, old.id, old.version, version))


def _signed(state: State, statement: Sign, head: bytes, sequence: int, old: Row | None) -> dict[str, object]:
    signed = sign(statement, state.key)
    return {
        "version": statement.version,
        "sequence": sequence,
        "previous_sequence": old and old.sequence,
        "sign": signed.xml,
        "sign_digest": signed.digest,
        "head": head,
        "previous_head": old and old.head,
    }
