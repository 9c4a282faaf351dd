"""The owner's tables.

The operator's changes are *drafts* until the next `publish`, and subjects deal only with what is published. So the
policy, each document and each subscription are held twice: as the operator last left them, and as published.
"""

from typing import Any

import sqlalchemy as sa

from ...common.store.database import Id
from .tracking import start_tracking

VERSION = 3
schema = sa.MetaData()
sa.event.listen(schema, "after_create", lambda _schema, db, **_: start_tracking(db))


def _required(name: str, kind: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


# One row.
state = sa.Table(
    "owner_state",
    schema,
    _required("secret", sa.LargeBinary),  # keys the users' tokens and the shelves' names
    _required("keychain", sa.Text),
    sa.Column("policy", sa.LargeBinary),
    _required("policy_serial", sa.BigInteger, default=0),
    _required("rule_numbers", sa.JSON, default={}),
    _required("sequence", sa.BigInteger, default=0),
    sa.Column("checkpoint", sa.Text),
    _required("directory_page", sa.BigInteger, default=0),
    sa.Column("listed_policy", sa.Text),  # the public rules under which the directory was last drawn up
    sa.Column("published_policy", sa.LargeBinary),
    # None in a store from schema 1 that cannot tell what it has published, until the next `publish`.
    sa.Column("published_policy_serial", sa.BigInteger, default=0),
    sa.Column("index_names", sa.Text),  # the indexed names in order, as JSON, or None for none
    sa.Column("published_index_names", sa.Text),
    # The change numbers up to which drafts have been published, and the directory has been drawn up.
    _required("settled_change", sa.BigInteger, server_default="0"),
    _required("listed_change", sa.BigInteger, server_default="0"),
)

# The last change to each row of the tables that `tracking.py` names. Only triggers write it. See `changes.py`.
changes = sa.Table(
    "owner_changes",
    schema,
    sa.Column("number", Id, primary_key=True, autoincrement=False),
    _required("name", sa.Text),  # the row's key
    _required("place", sa.Text),  # its table
    sa.Index("owner_changes_by_row", "name", "place", unique=True),
)

# Every checkpoint ever signed, by which the owner knows whether a publisher's past is its own.
checkpoints = sa.Table(
    "owner_checkpoints",
    schema,
    sa.Column("sequence", Id, primary_key=True, autoincrement=False),
    _required("digest", sa.LargeBinary),
    sa.Column("site_digest", sa.LargeBinary),  # of the site's checkpoint with this number, if one was signed
)

# A removed document keeps its row, so that its versions are never used again.
documents = sa.Table(
    "owner_documents",
    schema,
    sa.Column("id", sa.Text, primary_key=True),
    _required("version", sa.BigInteger),
    _required("removed", sa.Boolean),
    _required("size", sa.BigInteger),
    _required("digest", sa.LargeBinary),
    sa.Column("doctype_name", sa.Text),
    sa.Column("doctype_system_id", sa.Text),
    _required("numbering", sa.LargeBinary),
    _required("source", sa.LargeBinary),
    sa.Column("draft_base", sa.BigInteger),  # the version from which the draft set out, if subjects have written since
    sa.Column("conflict_version", sa.BigInteger),  # the published version with which `publish` could not merge it
)

versions = sa.Table(
    "owner_versions",
    schema,
    sa.Column("document", sa.Text, primary_key=True),
    sa.Column("version", sa.BigInteger, primary_key=True),
    _required("time", sa.BigInteger),
    sa.Column("author", sa.Text),
    sa.Column("changes", sa.JSON),
    sa.Column("request", sa.LargeBinary),
    sa.Column("signature", sa.Text),
    sa.Column("lineage", sa.LargeBinary),
    sa.Column("undo", sa.LargeBinary),  # turns this version's source into the one before
)

# The changes to a document's `source`, or to its edition's `memory`, since it was last stored whole. See `journal.py`.
journals = sa.Table(
    "owner_journals",
    schema,
    sa.Column("document", sa.Text, primary_key=True),
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("version", sa.BigInteger, primary_key=True),
    _required("entry", sa.LargeBinary),
)

# What each update request came to, so that one which is sent again applies once.
receipts = sa.Table(
    "owner_receipts",
    schema,
    sa.Column("signer", sa.LargeBinary, primary_key=True),
    sa.Column("request", sa.LargeBinary, primary_key=True),
    _required("outcome", sa.JSON),
    sa.Column("expires", sa.BigInteger, index=True),  # never, for one that made a version
)

# Each document as last signed.
editions = sa.Table(
    "owner_editions",
    schema,
    sa.Column("id", sa.Text, primary_key=True),
    _required("version", sa.BigInteger),
    _required("policy_serial", sa.BigInteger, index=True),
    _required("sequence", sa.BigInteger),
    sa.Column("previous_sequence", sa.BigInteger),
    _required("sign_digest", sa.LargeBinary),
    _required("root_marks", sa.Text),
    _required("sign", sa.Text),
    sa.Column("root_users", sa.LargeBinary),
    _required("head", sa.LargeBinary),
    sa.Column("previous_head", sa.LargeBinary),
    _required("memory", sa.LargeBinary),
    # As in `documents`, which may have moved on to a draft.
    sa.Column("doctype_name", sa.Text),
    sa.Column("doctype_system_id", sa.Text),
    sa.Column("numbering", sa.LargeBinary),
    sa.Column("compared", sa.LargeBinary),  # see `members.compared_codes`
    sa.Column("index_names", sa.Text),  # as `published_index_names` was
)

# See `mentions.py`.
mentions = sa.Table(
    "owner_mentions",
    schema,
    sa.Column("code", sa.LargeBinary, primary_key=True),
    sa.Column("document", sa.Text, primary_key=True, index=True),
)

# The next three are kept so that `publish` can warn without opening documents. See `publishing/review.py`.
# What each document's newest version shows of the policy.
examinations = sa.Table(
    "owner_examinations",
    schema,
    sa.Column("id", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), primary_key=True),
    _required("outcome", sa.LargeBinary),  # a digest of all in it but names
    _required("appearance", sa.Text, index=True),  # of its id; see `policy/likeness.py`
    _required("found", sa.LargeBinary),
    sa.Index("owner_examinations_by_outcome", "outcome", "id"),
)
# The codes of the users whose subscriptions bear on each examination.
watched = sa.Table(
    "owner_watched",
    schema,
    sa.Column("code", sa.LargeBinary, primary_key=True),
    sa.Column("document", sa.ForeignKey(examinations.c.id, ondelete="CASCADE"), primary_key=True, index=True),
)
# One row, once there has been a review.
last_review = sa.Table("owner_last_review", schema, _required("summary", sa.LargeBinary))

# `born` and `died` are sequence numbers. The directory's pages belong to the document ''.
pages = sa.Table(
    "owner_pages",
    schema,
    sa.Column("id", Id, primary_key=True, autoincrement=False),
    _required("document", sa.Text),
    _required("born", sa.BigInteger),
    sa.Column("died", sa.BigInteger),
    _required("child_digests", sa.LargeBinary),
    _required("body", sa.LargeBinary),
    sa.Column("ledger", sa.LargeBinary),
)
DIRECTORY = ""
_DEAD = pages.c.died.is_not(None)
sa.Index("owner_pages_by_birth", pages.c.document, pages.c.born)
sa.Index("owner_dead_pages", pages.c.died, sqlite_where=_DEAD, postgresql_where=_DEAD)

subjects = sa.Table(
    "owner_subjects",
    schema,
    sa.Column("name", sa.Text, primary_key=True),
    _required("key", sa.LargeBinary, index=True),
    _required("revoked", sa.Boolean),
    _required("roles", sa.JSON),
    _required("credentials", sa.JSON),
    _required("rules", sa.Text),  # the numbers of those that it holds under the policy
    sa.Column("is_draft", sa.Boolean, index=True),  # it may differ from its row in `published_subjects`
    sa.Column("appearance", sa.Text, index=True),  # of its name; see `policy/likeness.py`
)

# Those whom the directory holds, and who may write.
published_subjects = sa.Table(
    "owner_published_subjects",
    schema,
    sa.Column("name", sa.Text, primary_key=True),
    _required("key", sa.LargeBinary),
    _required("roles", sa.JSON),
    _required("credentials", sa.JSON),
    _required("rules", sa.Text),
    sa.Column("grants", sa.Text),  # what the published configuration says, to tell when it needs reissuing
    sa.Column("configuration", sa.Text),
    sa.Column("configuration_digest", sa.LargeBinary),
)

# The members of the published policy's families that published subjects hold.
published_members = sa.Table(
    "owner_published_members",
    schema,
    sa.Column("number", Id, primary_key=True, autoincrement=False),
    _required("rule", sa.Text),
    _required("variables", sa.JSON),
)

# The next four say what the directory holds, so that drawing it up again can tell what a changed row calls for.
listed_editions = sa.Table(
    "owner_listed_editions",
    schema,
    sa.Column("id", sa.Text, primary_key=True),
    _required("sign_digest", sa.LargeBinary),
    _required("shelving", sa.LargeBinary),  # a digest of all in the edition that decides its shelves
)
listed_subjects = sa.Table("owner_listed_subjects", schema, sa.Column("name", sa.Text, primary_key=True))
shelves = sa.Table(
    "owner_shelves",
    schema,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("marks", sa.Text),  # of its documents' roots. A subject's own shelf has none
    _required("payload", sa.LargeBinary),
    sa.Column("listing", sa.Text),  # its documents' ids in order, a line each
)
_SHARED = shelves.c.marks.is_not(None)
sa.Index("owner_shared_shelves", shelves.c.name, sqlite_where=_SHARED, postgresql_where=_SHARED)
shelved = sa.Table(
    "owner_shelved",
    schema,
    sa.Column("shelf", sa.Text, primary_key=True),
    sa.Column("document", sa.Text, primary_key=True, index=True),
)

# An invitation's code is a private key. Only its public half is kept. A staff list can give one name several.
invitations = sa.Table(
    "owner_invitations",
    schema,
    _required("name", sa.Text, index=True),
    sa.Column("key", sa.LargeBinary, primary_key=True),
    _required("expires", sa.BigInteger),
    _required("roles", sa.JSON),
    _required("credentials", sa.JSON),
    sa.Column("used_by", sa.LargeBinary),
    sa.Column("appearance", sa.Text, index=True),
)

# Sites too: their `url` is a folder's absolute path, or starts with s3://.
publishers = sa.Table(
    "owner_publishers",
    schema,
    sa.Column("url", sa.Text, primary_key=True),
    _required("globs", sa.JSON),
    _required("sequence", sa.BigInteger, default=0),
    _required("documents", sa.BigInteger, default=0),
    sa.Column("error", sa.Text),
    sa.Column("last_upload", sa.LargeBinary),  # see `publishing/delivery.py`
)

# The site, as it was last built. It has one row while the owner has a site, and the tables below are empty otherwise.
site = sa.Table(
    "owner_site",
    schema,
    _required("sequence", sa.BigInteger),
    _required("file", sa.LargeBinary),
    _required("directory", sa.LargeBinary),
)

# Each document that the site has taken in. `basis` changes whenever one of its views may have.
site_documents = sa.Table(
    "owner_site_documents",
    schema,
    sa.Column("id", sa.Text, primary_key=True),
    _required("basis", sa.LargeBinary),
    _required("serial", sa.BigInteger),
    sa.Column("refusal", sa.Text),  # why some of its views are not carried
    _required("users", sa.LargeBinary),  # for whom a $USER rule selects something in it
)

# Each view on each shelf. One that the site does not carry has no digest, tree or memory.
site_editions = sa.Table(
    "owner_site_editions",
    schema,
    sa.Column("shelf", sa.Text, primary_key=True),
    sa.Column("document", sa.Text, primary_key=True, index=True),
    _required("version", sa.BigInteger),
    _required("size", sa.BigInteger),
    sa.Column("digest", sa.LargeBinary),
    sa.Column("tree", sa.LargeBinary),
    sa.Column("memory", sa.LargeBinary),
)

site_shelves = sa.Table(
    "owner_site_shelves",
    schema,
    sa.Column("name", sa.Text, primary_key=True),
    _required("contents", sa.LargeBinary),  # its key, and where its pages are
)

site_readers = sa.Table(
    "owner_site_readers",
    schema,
    sa.Column("name", sa.Text, primary_key=True),
    _required("key", sa.LargeBinary),
    _required("audience", sa.Text),
    _required("shelves", sa.Text),
    _required("configuration", sa.Text),
    _required("configuration_digest", sa.LargeBinary),
    _required("has_box", sa.Boolean),  # none can be sealed to a key of low order
)

# The blobs that are in use, as they are written to a site. `born` is a sequence number.
site_blobs = sa.Table(
    "owner_site_blobs",
    schema,
    sa.Column("digest", sa.LargeBinary, primary_key=True),
    _required("born", sa.BigInteger, index=True),
    _required("size", sa.BigInteger),
    _required("data", sa.LargeBinary),
    _required("ledgers", sa.LargeBinary),
)

# The blobs that have been written to each place, and not yet deleted. These rows outlast a site that is forgotten.
site_files = sa.Table(
    "owner_site_files",
    schema,
    sa.Column("site", sa.Text, primary_key=True),
    sa.Column("digest", sa.LargeBinary, primary_key=True),
    sa.Column("unused_since", sa.BigInteger),
)
