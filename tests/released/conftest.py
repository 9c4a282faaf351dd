import json
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
import sqlalchemy as sa

from proofpress.owner import Owner
from proofpress.publisher import Publisher
from proofpress.subject import Client

RELEASES = sorted(Path(__file__).parent.glob("format-*"))


class Release:
    """A copy of the folders that a release left, opened by today's code."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.owner_key = folder / "owner" / "owner.pub"
        self.owner = stack.enter_context(Owner.open(folder / "owner"))
        (self.remembered,) = self.owner.status().publishers
        self.owner.forget_publisher(self.remembered.url)  # its port is no longer ours

    def start_publisher(self, options=None):
        return self.stack.enter_context(Publisher(self.folder / "publisher", self.owner_key).running(options))

    def start_service(self, options=None):
        return self.stack.enter_context(self.owner.running(options))

    def client(self, name, url):
        return self.stack.enter_context(Client.open(self.folder / name, url))


def move_owner_to_postgres(folder, url):
    """Gives a release's owner the tables and rows that it would have had in PostgreSQL."""
    source = sa.create_engine(f"sqlite:///{folder / 'owner.db'}", poolclass=sa.NullPool)
    target = sa.create_engine(sa.make_url(url).set(drivername="postgresql+psycopg"), poolclass=sa.NullPool)
    tables = sa.MetaData()
    tables.reflect(source)
    with source.connect() as old, target.begin() as new:
        for table in tables.sorted_tables:
            for column in table.c:
                column.type, column.autoincrement = column.type.as_generic(), False
                if isinstance(column.type, sa.JSON):
                    column.type = sa.JSON(none_as_null=True)
                elif column.primary_key and isinstance(column.type, sa.Integer):
                    column.type = sa.BigInteger()
            for index in table.indexes:
                index.dialect_options["postgresql"]["where"] = index.dialect_options["sqlite"]["where"]
            table.create(new)
            if rows := old.execute(table.select()).mappings().all():
                new.execute(table.insert(), rows)
    (folder / "owner.db").unlink()
    settings = folder / "owner.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"database": url}))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def released_files(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


@pytest.fixture
def release(released_files, request):
    if getattr(request, "param", "sqlite") == "postgresql":
        move_owner_to_postgres(released_files / "owner", request.getfixturevalue("postgres_url"))
    with ExitStack() as stack:
        yield Release(released_files, stack)
