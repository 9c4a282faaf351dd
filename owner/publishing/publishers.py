"""The publishers that an owner knows, and a round of deliveries to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from ...common.errors import DeniedError, InputError, ProofpressError
from ...common.pages.packing import pack
from ...common.store.database import Database
from ..store.schema import publishers
from .delivery import Courier, PublisherState

EVERYTHING = ("*",)


@dataclass(frozen=True)
class PublisherStatus:
    url: str
    only: tuple[str, ...]
    checkpoint: int
    """The newest that it is known to have."""
    documents: int
    error: str | None
    """Why the last delivery failed."""

    @property
    def is_site(self) -> bool:
        return is_site(self.url)


@dataclass(frozen=True)
class Delivery:
    url: str
    bytes_sent: int
    error: ProofpressError | None


def is_site(address: str) -> bool:
    """A site is remembered as a publisher is, under a folder's path or an s3:// URL."""
    return not address.startswith(("http://", "https://"))


def listing(db: sa.Connection) -> list[PublisherStatus]:
    rows = db.execute(sa.select(publishers).order_by(publishers.c.url))
    return [PublisherStatus(row.url, tuple(row.globs), row.sequence, row.documents, row.error) for row in rows]


def remember(db: sa.Connection, url: str, only: Sequence[str] | None) -> None:
    if db.scalar(sa.select(publishers.c.url).where(publishers.c.url == url)) is None:
        db.execute(publishers.insert(), {"url": url, "globs": list(only or EVERYTHING)})
    elif only:
        db.execute(publishers.update().where(publishers.c.url == url).values(globs=list(only)))


def forget(db: sa.Connection, url: str) -> None:
    if not db.execute(publishers.delete().where(publishers.c.url == url)).rowcount:
        raise InputError(f"there is no publisher or site {url}")


def ask(courier: Courier, url: str, after_restore: bool = False) -> PublisherState | ProofpressError:
    try:
        holding = courier.ask(url)
    except ProofpressError as error:
        return error
    if holding.ours or holding.forged or after_restore:
        return holding
    return DeniedError(
        f"{url} has checkpoint {holding.sequence}, of which this store has no record, so it is an older copy. "
        "To publish it all the same, and undo every change and revocation since, use --after-restore"
    )


def deliver(courier: Courier, database: Database, url: str, holding: PublisherState | ProofpressError) -> Delivery:
    values: dict[str, object]
    try:
        if isinstance(holding, ProofpressError):
            raise holding
        sent = courier.send(url, holding)
        delivery = Delivery(url, sent.size, None)
        values = {"sequence": sent.sequence, "documents": sent.documents, "error": None}
        values |= {"last_upload": pack(sent.upload)} if sent.upload else {}
    except ProofpressError as error:
        delivery, values = Delivery(url, 0, error), {"error": str(error), "last_upload": None}
    this = publishers.c.url == url
    with database.reading() as db:
        recorded = db.execute(sa.select(*(publishers.c[name] for name in values)).where(this)).first()
    if recorded != tuple(values.values()):  # a look that finds nothing new need not wait for a writer
        with database.writing() as db:
            db.execute(publishers.update().where(this), values)
    return delivery
