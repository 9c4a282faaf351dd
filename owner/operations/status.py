"""What the owner holds, and how far it has got to each publisher."""

from dataclasses import dataclass
from datetime import datetime

from ...common.proof.keychain import fingerprint
from ...common.proof.statements import moment
from ..core import Core
from ..publishing import publishers
from ..publishing.public import public_ids
from ..publishing.publishers import PublisherStatus
from ..store import documents, subjects
from ..store.documents import DocumentStatus
from ..store.subjects import SubjectStatus


@dataclass(frozen=True)
class Status:
    key: str
    """The fingerprint of the current key."""
    checkpoint: int
    expires: datetime | None
    documents: list[DocumentStatus]
    subjects: list[SubjectStatus]
    publishers: list[PublisherStatus]
    key_uri: str | None
    """Where the key is, if it is in hardware."""
    public: list[str]
    """The ids of the published documents of which anonymous readers see anything."""


def status_of(core: Core) -> Status:
    with core.reading() as state:
        key_uri = core.folder.key_uri(state.keychain.current)
        return Status(
            key=fingerprint(state.keychain.current),
            checkpoint=state.row.sequence,
            expires=moment(state.checkpoint.body.expires) if state.checkpoint else None,
            documents=documents.listing(state.db),
            subjects=subjects.listing(state),
            publishers=publishers.listing(state.db),
            public=public_ids(state),
            key_uri=str(key_uri) if key_uri else None,
        )
