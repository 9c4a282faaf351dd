"""Databases that are frozen, set up in unusual ways, too old, or handed more than they can hold."""

import os
import signal
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import psycopg
import pytest
import sqlalchemy as sa

from proofpress.common import limits
from proofpress.common.errors import InputError, TransportError
from proofpress.common.protocol import messages
from proofpress.common.store import postgres as driver
from proofpress.common.store.database import Database
from proofpress.owner import Owner
from proofpress.publisher import Publisher
from tests.services.test_servers import children_of
from tests.services.tools import is_healthy, listing_request, numbered, post, send, subject_key
from tests.support.world import World

SCHEMA = sa.MetaData()
THINGS = sa.Table("things", SCHEMA, sa.Column("number", sa.Integer), sa.Column("body", sa.LargeBinary))


def run(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def opened(url):
    return closing(Database(url, SCHEMA, "test", 1))


@contextmanager
def frozen(processes):
    try:
        for process in processes:
            os.kill(process, signal.SIGSTOP)
        yield
    finally:
        for process in processes:
            os.kill(process, signal.SIGCONT)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(driver, "_SILENCE_SECONDS", 0.2)
    monkeypatch.setattr(driver, "_FROZEN_SECONDS", 0.5)
    monkeypatch.setitem(driver._DEFAULTS, "connect_timeout", 2)


def test_a_frozen_server_gives_503_and_blocks_no_stop(world, postgres_url, impatient):
    world.serve(numbered(1))
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        (folder,) = connection.execute("SHOW data_directory").fetchone()
    with open(f"{folder}/postmaster.pid") as file:
        postmaster = int(file.readline())
    with ThreadPoolExecutor(20) as pool, ExitStack() as lifetime:
        url = lifetime.enter_context(
            Publisher(world.folder / "second", world.owner_key, database=postgres_url).running()
        )
        world.owner.publish(url)
        arguments = subject_key(world), url, messages.QUERY, listing_request(world)
        with frozen([postmaster]), frozen(children_of(postmaster)):
            queries = [pool.submit(post, *arguments) for _ in range(20)]
            assert send(url, "/healthz")[0] == 503
            assert {query.result()[0] for query in queries} == {503}
            lifetime.close()


def test_a_connection_that_is_lost_on_a_live_server_is_replaced(postgres_url, impatient):
    with opened(postgres_url) as database:
        ((backend,),) = database.quick("SELECT pg_backend_pid()")
        with frozen([backend]):
            assert database.quick("SELECT pg_backend_pid()") != [(backend,)]
        with (
            pytest.raises(TransportError, match="stopped answering"),
            database.writing() as db,
            frozen([db.scalar(sa.select(sa.func.pg_backend_pid()))]),
        ):
            db.execute(THINGS.insert().values(number=1))
        with database.writing() as db:
            assert db.execute(THINGS.select()).all() == []


def test_a_slow_statement_is_not_taken_for_a_frozen_one(postgres_url, impatient):
    with opened(postgres_url) as database, database.writing() as db:
        assert db.scalar(sa.text("SELECT 1 FROM pg_sleep(1.5)")) == 1


def test_connections_are_bounded(postgres_url):
    def work(number):
        if number % 3 == 0:
            return database.quick("SELECT pg_backend_pid(), pg_sleep(0.02)")[0][0]
        with database.reading() if number % 3 == 1 else database.writing() as db:
            return db.scalar(sa.text(f"SELECT ({count}) FROM pg_sleep(0.02)"))

    count = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
    with opened(postgres_url) as database, ThreadPoolExecutor(60) as pool:
        results = list(pool.map(work, range(60)))
    assert len(set(results[::3])) <= 6
    assert max(results[1::3] + results[2::3]) <= 16  # 14, and a backend or two that have yet to exit


@pytest.mark.parametrize("level", ["repeatable read", "serializable"])
def test_a_writer_sees_what_was_committed_while_it_waited(postgres_url, level):
    name = sa.make_url(postgres_url).database
    run(postgres_url, f"ALTER DATABASE {name} SET default_transaction_isolation = '{level}'")
    together = threading.Barrier(2)

    def count_on(_):
        with opened(postgres_url) as database:
            together.wait(30)
            for _ in range(20):
                with database.writing() as db:
                    number = db.scalar(sa.select(sa.func.count()).select_from(THINGS))
                    db.execute(THINGS.insert().values(number=number))
            assert database.quick("SHOW transaction_isolation") == [("read committed",)]

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(count_on, range(2)))
    assert run(postgres_url, "SELECT number FROM things ORDER BY 1") == [(number,) for number in range(40)]


def encoded_as(url, encoding):
    name = f"{sa.make_url(url).database}_{encoding.lower()}"
    run(url, f"CREATE DATABASE {name} TEMPLATE template0 ENCODING '{encoding}' LOCALE 'C'")
    return sa.make_url(url).set(database=name).render_as_string()


def test_a_database_with_no_encoding_holds_any_name(tmp_path, postgres_url, monkeypatch):
    url = encoded_as(postgres_url, "SQL_ASCII")
    monkeypatch.setenv("PGCLIENTENCODING", "LATIN1")
    with World(tmp_path, owner_database=url, publisher_database=url) as world:
        world.serve("<r>ж</r>".encode(), document_id="отчёт.xml")
        assert world.result("reader", "отчёт.xml", "string(/r)") == "ж"


def test_a_narrow_encoding_serves_what_it_can_and_says_why_not_the_rest(tmp_path, postgres_url):
    url = encoded_as(postgres_url, "LATIN1")
    with Owner.create(tmp_path / "narrow", database=url) as owner, pytest.raises(InputError, match=r"encoding.*UTF8"):
        owner.add(b"<r/>", "отчёт.xml")
    with World(tmp_path, publisher_database=url) as world:
        world.serve("<r>ж</r>".encode(), document_id="café.xml")
        world.owner.add(b"<r/>", "отчёт.xml")
        assert "--encoding UTF8" in str(world.owner.publish().deliveries[0].error)
        assert world.result("reader", "café.xml", "string(/r)") == "ж" and is_healthy(world.url)


def test_bytes_come_back_in_binary_and_so_at_their_own_size(postgres_url):
    with opened(postgres_url) as database, database.writing() as db:
        db.execute(THINGS.insert().values(body=b"\x00\xff"))
        result = db.execute(THINGS.select())
        assert result.cursor.pgresult.get_value(0, 1) == b"\x00\xff"
        assert result.all() == [(None, b"\x00\xff")]


def test_a_document_that_no_row_can_hold_is_refused(tmp_path, postgres_url, monkeypatch):
    monkeypatch.setattr(limits, "POSTGRES_ROW_BYTES", 5000)
    with Owner.create(tmp_path / "owner", database=postgres_url) as owner:
        owner.add(b"<r/>", "doc.xml")
        for document_id in ("doc.xml", "new.xml"):
            with pytest.raises(InputError, match=r"PostgreSQL cannot hold.*split the document"):
                owner.add(f"<r>{os.urandom(6000).hex()}</r>".encode(), document_id)
        assert [(each.id, each.version) for each in owner.status().documents] == [("doc.xml", 1)]


def test_an_old_sqlite_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(InputError, match=r"SQLite 3\.34\.1.*needs 3\.35"):
        Owner.create(tmp_path / "owner")
