"""The triggers and indexes by which the database itself tells what has changed, and which subjects are alike.

New stores and the step to schema 3 both run these statements. So a later schema adds others, and never edits these.
"""

import sqlalchemy as sa

# Each table whose changes are noted, with its key.
TRACKED = {
    "owner_documents": "id",
    "owner_editions": "id",
    "owner_subjects": "name",
    "owner_published_subjects": "name",
}


def start_tracking(db: sa.Connection) -> None:
    is_sqlite = db.dialect.name == "sqlite"
    for table, key in TRACKED.items():
        for statement in _sqlite_triggers(table, key) if is_sqlite else _postgres_triggers(table, key):
            db.exec_driver_sql(statement)
    cohort, name = cohort_key(db), "name" if is_sqlite else 'name COLLATE "C"'
    for statement in (
        f"CREATE INDEX owner_cohorts ON owner_subjects (({cohort}), {name}) "
        f"WHERE {'revoked = 0' if is_sqlite else 'NOT revoked'}",
        f"CREATE INDEX owner_published_cohorts ON owner_published_subjects (({cohort}), {name})",
    ):
        db.exec_driver_sql(statement)


def cohort_key(db: sa.Connection) -> str:
    """SQL that is equal for subjects with the same rules and roles. PostgreSQL indexes only short values."""
    if db.dialect.name == "sqlite":
        return "rules || roles"
    return "sha256(replace(rules || roles::text, chr(92), repeat(chr(92), 2))::bytea)"  # the cast reads backslashes


def _note(table: str, key: str) -> str:
    return (
        f"INSERT INTO owner_changes (number, name, place) "
        f"VALUES ((SELECT coalesce(max(number), 0) + 1 FROM owner_changes), {key}, '{table}') "
        "ON CONFLICT (name, place) DO UPDATE SET number = excluded.number;"
    )


def _sqlite_triggers(table: str, key: str) -> list[str]:
    return [
        f"CREATE TRIGGER {table}_{event.lower()} AFTER {event} ON {table} BEGIN {_note(table, f'{row}.{key}')} END"
        for event, row in (("INSERT", "NEW"), ("UPDATE", "NEW"), ("DELETE", "OLD"))
    ]


def _postgres_triggers(table: str, key: str) -> list[str]:
    return [
        f"CREATE OR REPLACE FUNCTION {table}_changed() RETURNS trigger LANGUAGE plpgsql "
        f"AS $$ BEGIN {_note(table, f'coalesce(NEW.{key}, OLD.{key})')} RETURN NULL; END $$",
        f"CREATE TRIGGER {table}_changed AFTER INSERT OR UPDATE OR DELETE ON {table} "
        f"FOR EACH ROW EXECUTE FUNCTION {table}_changed()",
    ]
