"""Brings an owner's tables from each released schema to the next.

Each step is plain SQL on the tables as they were then, so that later changes to `schema.py` cannot alter it.
"""

from collections import defaultdict

import sqlalchemy as sa

from ...common.pages import maps
from ...common.proof import directory
from ...common.store.database import Migration
from ..policy.likeness import appearance
from .pages import PageStore
from .state import keyed_name
from .tracking import TRACKED, start_tracking

_MEMBERSHIP = 'name, "key", roles, credentials, rules, grants, configuration, configuration_digest'


def _keep_drafts_apart(db: sa.Connection) -> None:
    """Schema 1 had one copy of the policy and of each subscription, whether published or not."""
    blob = "BLOB" if db.dialect.name == "sqlite" else "BYTEA"
    knows_what_is_published = _knows_what_is_published(db)
    for statement in (
        f"ALTER TABLE owner_state ADD published_policy {blob}",
        "ALTER TABLE owner_state ADD published_policy_serial BIGINT",
        "ALTER TABLE owner_documents ADD draft_base BIGINT",
        "ALTER TABLE owner_documents ADD conflict_version BIGINT",
        "ALTER TABLE owner_editions ADD doctype_name TEXT",
        "ALTER TABLE owner_editions ADD doctype_system_id TEXT",
        f"ALTER TABLE owner_editions ADD numbering {blob}",
        "UPDATE owner_editions SET doctype_name = d.doctype_name, doctype_system_id = d.doctype_system_id, "
        "numbering = CASE WHEN d.version = owner_editions.version THEN d.numbering END "
        "FROM owner_documents AS d WHERE d.id = owner_editions.id",
        f'CREATE TABLE owner_published_subjects (name TEXT NOT NULL PRIMARY KEY, "key" {blob} NOT NULL, '
        "roles JSON NOT NULL, credentials JSON NOT NULL, rules TEXT NOT NULL, "
        f"grants TEXT, configuration TEXT, configuration_digest {blob})",
        f"INSERT INTO owner_published_subjects ({_MEMBERSHIP}) "
        f"SELECT {_MEMBERSHIP} FROM owner_subjects WHERE grants IS NOT NULL AND NOT revoked",
        "ALTER TABLE owner_state ADD listed_policy TEXT",
        "CREATE TABLE owner_listed_editions "
        f"(id TEXT NOT NULL PRIMARY KEY, sign_digest {blob} NOT NULL, shelving {blob} NOT NULL)",
        "CREATE TABLE owner_listed_subjects (name TEXT NOT NULL PRIMARY KEY)",
        f"CREATE TABLE owner_shelves (name TEXT NOT NULL PRIMARY KEY, marks TEXT, payload {blob} NOT NULL)",
        "CREATE INDEX owner_shared_shelves ON owner_shelves (marks)",
        "CREATE TABLE owner_shelved (shelf TEXT NOT NULL, document TEXT NOT NULL, PRIMARY KEY (shelf, document))",
        "CREATE INDEX ix_owner_shelved_document ON owner_shelved (document)",
        "ALTER TABLE owner_subjects ADD is_draft BOOLEAN",
        "UPDATE owner_subjects SET is_draft = TRUE",
        "ALTER TABLE owner_editions DROP matched",
        "ALTER TABLE owner_subjects DROP grants",
        "ALTER TABLE owner_subjects DROP configuration",
        "ALTER TABLE owner_subjects DROP configuration_digest",
        "CREATE TABLE owner_journals (document TEXT NOT NULL, kind TEXT NOT NULL, version BIGINT NOT NULL, "
        f"entry {blob} NOT NULL, PRIMARY KEY (document, kind, version))",
        f"CREATE TABLE owner_examinations (id TEXT NOT NULL PRIMARY KEY, terms {blob} NOT NULL, found {blob} NOT NULL)",
    ):
        db.exec_driver_sql(statement)
    if knows_what_is_published:
        db.exec_driver_sql("UPDATE owner_state SET published_policy = policy, published_policy_serial = policy_serial")
    _add_families(db, blob)
    _add_sites(db, blob)
    _add_appearances(db, blob)
    for table, column in (("state", "index_names"), ("state", "published_index_names"), ("editions", "index_names")):
        db.exec_driver_sql(f"ALTER TABLE owner_{table} ADD {column} TEXT")


def _add_sites(db: sa.Connection, blob: str) -> None:
    for statement in (
        f"ALTER TABLE owner_checkpoints ADD site_digest {blob}",
        f"CREATE TABLE owner_site (sequence BIGINT NOT NULL, file {blob} NOT NULL, directory {blob} NOT NULL)",
        f"CREATE TABLE owner_site_documents (id TEXT NOT NULL PRIMARY KEY, basis {blob} NOT NULL, "
        f"serial BIGINT NOT NULL, refusal TEXT, users {blob} NOT NULL)",
        "CREATE TABLE owner_site_editions (shelf TEXT NOT NULL, document TEXT NOT NULL, version BIGINT NOT NULL, "
        f"size BIGINT NOT NULL, digest {blob}, tree {blob}, memory {blob}, PRIMARY KEY (shelf, document))",
        "CREATE INDEX ix_owner_site_editions_document ON owner_site_editions (document)",
        f"CREATE TABLE owner_site_shelves (name TEXT NOT NULL PRIMARY KEY, contents {blob} NOT NULL)",
        f'CREATE TABLE owner_site_readers (name TEXT NOT NULL PRIMARY KEY, "key" {blob} NOT NULL, '
        "audience TEXT NOT NULL, shelves TEXT NOT NULL, configuration TEXT NOT NULL, "
        f"configuration_digest {blob} NOT NULL, has_box BOOLEAN NOT NULL)",
        f"CREATE TABLE owner_site_blobs (digest {blob} NOT NULL PRIMARY KEY, born BIGINT NOT NULL, "
        f"size BIGINT NOT NULL, data {blob} NOT NULL, ledgers {blob} NOT NULL)",
        "CREATE INDEX ix_owner_site_blobs_born ON owner_site_blobs (born)",
        f"CREATE TABLE owner_site_files (site TEXT NOT NULL, digest {blob} NOT NULL, unused_since BIGINT, "
        "PRIMARY KEY (site, digest))",
    ):
        db.exec_driver_sql(statement)


def _add_families(db: sa.Connection, blob: str) -> None:
    number = "INTEGER" if db.dialect.name == "sqlite" else "BIGINT"
    for statement in (
        f"ALTER TABLE owner_editions ADD compared {blob}",
        "CREATE INDEX ix_owner_editions_policy_serial ON owner_editions (policy_serial)",
        f"CREATE TABLE owner_published_members (number {number} NOT NULL PRIMARY KEY, rule TEXT NOT NULL, "
        "variables JSON NOT NULL)",
    ):
        db.exec_driver_sql(statement)


def _add_appearances(db: sa.Connection, blob: str) -> None:
    """Invitations are also keyed by their codes. Names that already look alike are left as they are."""
    invitation = 'name, "key", expires, roles, credentials, used_by'
    for statement in (
        "ALTER TABLE owner_subjects ADD appearance TEXT",
        "CREATE TABLE owner_old_invitations AS SELECT * FROM owner_invitations",
        "DROP TABLE owner_invitations",
        f'CREATE TABLE owner_invitations (name TEXT NOT NULL, "key" {blob} NOT NULL PRIMARY KEY, '
        f"expires BIGINT NOT NULL, roles JSON NOT NULL, credentials JSON NOT NULL, used_by {blob}, appearance TEXT)",
        f"INSERT INTO owner_invitations ({invitation}) SELECT {invitation} FROM owner_old_invitations",
        "DROP TABLE owner_old_invitations",
        "CREATE INDEX ix_owner_invitations_name ON owner_invitations (name)",
    ):
        db.exec_driver_sql(statement)
    for table in ("owner_subjects", "owner_invitations"):
        names = db.exec_driver_sql(f"SELECT name FROM {table}").scalars()
        if rows := [{"name": name, "appearance": appearance(name)} for name in names]:
            db.execute(sa.text(f"UPDATE {table} SET appearance = :appearance WHERE name = :name"), rows)
        db.exec_driver_sql(f"CREATE INDEX ix_{table}_appearance ON {table} (appearance)")


def _knows_what_is_published(db: sa.Connection) -> bool:
    """False if a draft has overwritten the published policy, a published subscription, or a doctype that matters."""
    state = db.exec_driver_sql("SELECT secret, policy, policy_serial, directory_page FROM owner_state").first()
    if state is None:
        return True
    signed_under = set(db.exec_driver_sql("SELECT DISTINCT policy_serial FROM owner_editions").scalars())
    has_drafts = db.exec_driver_sql(
        "SELECT 1 FROM owner_editions AS e JOIN owner_documents AS d ON d.id = e.id WHERE d.version <> e.version"
    ).first()
    if (signed_under or {0}) != {state.policy_serial} or (has_drafts and b"doctype" in (state.policy or b"")):
        return False
    unpublished = db.exec_driver_sql("SELECT name FROM owner_subjects WHERE grants IS NULL AND NOT revoked").scalars()
    keys = [directory.subject_key(keyed_name(state.secret, "user", name)) for name in unpublished]
    return not any(maps.prove(PageStore(db, "", 0).read, state.directory_page, key)[1] for key in keys)


def _track_changes(db: sa.Connection) -> None:
    """Schema 2 found what had changed by comparing every row. Here each counts as changed, and is compared once more.

    Examinations are only a saving of work, so they are dropped, and the next `publish` makes them again.
    """
    is_sqlite = db.dialect.name == "sqlite"
    blob, number, ordered = ("BLOB", "INTEGER", "TEXT") if is_sqlite else ("BYTEA", "BIGINT", 'TEXT COLLATE "C"')
    rows = [f"SELECT {key} AS name, '{table}' AS place FROM {table}" for table, key in TRACKED.items()]
    rows += [
        "SELECT id, 'owner_editions' FROM owner_listed_editions",
        "SELECT name, 'owner_published_subjects' FROM owner_listed_subjects",  # a revocation may be unpublished
    ]
    for statement in (
        f"CREATE TABLE owner_changes (number {number} NOT NULL PRIMARY KEY, name TEXT NOT NULL, place TEXT NOT NULL)",
        "INSERT INTO owner_changes (number, name, place) "
        f"SELECT row_number() OVER (), name, place FROM ({' UNION '.join(rows)}) AS every_row",
        "CREATE UNIQUE INDEX owner_changes_by_row ON owner_changes (name, place)",
        "ALTER TABLE owner_state ADD settled_change BIGINT NOT NULL DEFAULT '0'",
        "ALTER TABLE owner_state ADD listed_change BIGINT NOT NULL DEFAULT '0'",
        f"ALTER TABLE owner_publishers ADD last_upload {blob}",
        "CREATE INDEX ix_owner_subjects_is_draft ON owner_subjects (is_draft)",
        f"CREATE TABLE owner_mentions (code {blob} NOT NULL, document TEXT NOT NULL, PRIMARY KEY (code, document))",
        "CREATE INDEX ix_owner_mentions_document ON owner_mentions (document)",
        "DROP TABLE owner_examinations",
        f"CREATE TABLE owner_examinations (id {ordered} NOT NULL PRIMARY KEY, outcome {blob} NOT NULL, "
        f"appearance TEXT NOT NULL, found {blob} NOT NULL)",
        "CREATE INDEX owner_examinations_by_outcome ON owner_examinations (outcome, id)",
        "CREATE INDEX ix_owner_examinations_appearance ON owner_examinations (appearance)",
        f"CREATE TABLE owner_watched (code {blob} NOT NULL, "
        f"document {ordered} NOT NULL REFERENCES owner_examinations (id) ON DELETE CASCADE, "
        "PRIMARY KEY (code, document))",
        "CREATE INDEX ix_owner_watched_document ON owner_watched (document)",
        f"CREATE TABLE owner_last_review (summary {blob} NOT NULL)",
        "DROP INDEX owner_shared_shelves",
        "CREATE INDEX owner_shared_shelves ON owner_shelves (name) WHERE marks IS NOT NULL",
        "ALTER TABLE owner_shelves ADD listing TEXT",
    ):
        db.exec_driver_sql(statement)
    listings = defaultdict(list)
    for shelf, document in db.exec_driver_sql("SELECT shelf, document FROM owner_shelved"):
        listings[shelf].append(document)
    if shelves := [{"name": name, "listing": "\n".join(sorted(ids))} for name, ids in listings.items()]:
        db.execute(sa.text("UPDATE owner_shelves SET listing = :listing WHERE name = :name"), shelves)
    start_tracking(db)


MIGRATIONS: list[Migration] = [_keep_drafts_apart, _track_changes]
