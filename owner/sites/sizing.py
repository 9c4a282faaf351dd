"""Tells the operator what a site would cost under a policy, before anything is signed."""

from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import sha256

from ..policy.access import Document
from ..policy.audiences import holdings
from ..policy.model import ANONYMOUS, PolicyBase, Subscriber
from ..publishing.holding import SEARCHABLE
from .audiences import Seating, shelves_of
from .views import Blame, ViewLister, room_for_views


@dataclass(frozen=True)
class SiteSize:
    editions: int
    view_bytes: int
    """The sum of the views that fit within the limit."""
    limit: int
    refusal: str | None
    """Why `publish` would refuse a new site."""


def site_size(
    base: PolicyBase, subscribers: Iterable[Subscriber], documents: Iterable[Document], document_bytes: int
) -> SiteSize:
    readers = {each.name: each for each in subscribers}
    seating = Seating(base, lambda description: sha256(description.encode()).hexdigest())
    seating.add(ANONYMOUS, [(ANONYMOUS.name, b"")])
    for names in holdings([base], readers.values()).names:
        seating.add(readers[names[0]], [(name, b"") for name in names])
    shelves, limit, blame = shelves_of(seating.seats.values()), room_for_views(document_bytes), Blame()
    editions, total, refusal = 0, 0, SEARCHABLE if base.searchable else None
    for document in documents:
        found = ViewLister(seating, document, blame).views(shelves, limit - total)
        editions, total = editions + sum(view.text is not None for view in found.views), total + found.size
        if not found.all_fit:
            return SiteSize(editions, total, limit, blame.refusal(document.id, limit))
    return SiteSize(editions, total, limit, refusal)
