"""A site gives the version in which a view last changed, and that must do for a subject's `if_version`."""

import sys

import sqlalchemy as sa

from ..policy.model import Subscriber
from ..store.documents import Sources
from ..store.schema import site_editions, site_readers
from ..store.state import State
from .audiences import Seating
from .editions import view_digest
from .views import Blame, ViewLister


def standing_for(state: State, sources: Sources, writer: Subscriber, document_id: str, version: int) -> int:
    """The published version if the writer's view has stayed the same since `version`, and otherwise that one."""
    seat = state.db.scalar(sa.select(site_readers.c.shelves).where(site_readers.c.name == writer.name))
    shelves, columns = (seat or "").split(), site_editions.c
    on_shelves = (columns.document == document_id) & columns.shelf.in_(shelves)
    rows = state.db.execute(sa.select(columns.shelf, columns.version, columns.digest).where(on_shelves)).all()
    edition = min(rows, key=lambda row: shelves.index(row.shelf), default=None)
    # One who reads its audience's edition may have had its own in between, of which that version knows nothing.
    if edition is None or version < edition.version or (edition.shelf != shelves[0] and version != edition.version):
        return version
    published = sources.open_published(state.db, document_id)
    if version >= published.version:
        return version
    # The view is worked out again, since the site may not have caught up with the last write.
    seating = Seating(state.published_policy.base, state.shelf)
    seating.add(writer, [(writer.name, b"")])
    views = ViewLister(seating, published.document, Blame()).views(shelves, sys.maxsize).views
    return published.version if views and view_digest(views[-1].text) == edition.digest else version
