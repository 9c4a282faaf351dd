"""Whatever a host does with a site's files, a subject gets the right answer or an error, and sends it no query."""

import gzip
import shutil
import time
import tracemalloc

import pytest

from proofpress.common import limits
from proofpress.subject import (
    IncompleteError,
    ProofpressError,
    RollbackError,
    TamperedError,
    TransportError,
)
from tests.sites.clinic import DOCUMENT, of_patient, open_clinic, setting
from tests.support.sites import SiteWorld, serving

pytestmark = pytest.mark.slow

NAME = f"string({of_patient(41, 'c:name')})"


@pytest.fixture(scope="module")
def changed(tmp_path_factory):
    """A clinic after one change, with the files that it had `before`."""
    with SiteWorld(tmp_path_factory.mktemp("changed")) as world:
        world.before = open_clinic(world).files()
        world.owner.update(DOCUMENT, setting(of_patient(41, "c:name"), "Married"))
        world.publish()
        world.client("doctor-dana").documents()
        yield world


@pytest.fixture
def host(changed):
    with serving(changed.site) as server:
        yield server


def ask(world, *urls, **options):
    """With nothing cached."""
    shutil.rmtree(world.home("doctor-dana") / "cache", ignore_errors=True)
    with world.open_client("doctor-dana", *urls, **options) as client:
        return client.query(DOCUMENT, NAME, namespaces={"c": "urn:clinic"})


def path_of(handler):
    return handler.path[1:].partition("?")[0]


def only_for(path, lie):
    return lambda handler: path_of(handler) == path and lie(handler)


def streaming(start, piece, pause=0):
    """It stops after many times any limit, so that a fault fails a test and does not hang it."""

    def stream(handler):
        handler.close_connection = True
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n" + start)
        for _ in range(500):
            handler.wfile.write(piece)
            time.sleep(pause)
        return True

    return stream


def refusing(status):
    return lambda handler: handler.send_error(status) or True


def bomb(handler):
    handler.close_connection = True
    handler.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n" + BOMB)
    return True


BOMB = gzip.compress(b"<Site " + bytes(30 * limits.MB), 1)


def test_no_lie_about_any_file_is_accepted(changed, host):
    assert ask(changed, host.url).result == "Married"
    files, needed = changed.files(), [path[1:] for _, path in host.requests]
    assert len(needed) >= 5
    tracemalloc.start()
    try:
        for index, path in enumerate(needed):
            data, other = files[path], files[needed[index - 1]]
            middle = len(data) // 2
            lies = [
                lambda handler: handler.send(data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]),  # noqa: B023
                lambda handler: handler.send(data[:middle]),  # noqa: B023
                lambda handler: handler.send(other),  # noqa: B023
                refusing(404),
                streaming(data, b" " * limits.MB),
                bomb,
            ]
            for lie in lies:
                host.meddle = only_for(path, lie)
                with pytest.raises(ProofpressError) as refusal:
                    ask(changed, host.url)
                kinds = (TamperedError, IncompleteError) if index else (TamperedError, TransportError)
                assert isinstance(refusal.value, kinds)
        assert tracemalloc.get_traced_memory()[1] < 20 * limits.MB
    finally:
        tracemalloc.stop()


def test_an_older_site_is_a_rollback_though_all_its_files_are_there(changed, host):
    host.meddle = only_for("site.xml", lambda handler: handler.send(changed.before["site.xml"]))
    with pytest.raises(RollbackError):
        ask(changed, host.url)
    assert {path.partition("?")[0] for _, path in host.requests} == {"/site.xml"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_site_file_that_an_editor_has_saved_again_is_named_as_such(changed, host, encoding):
    saved = ("\ufeff" + changed.before["site.xml"].decode()).encode(encoding)
    host.meddle = only_for("site.xml", lambda handler: handler.send(saved))
    with pytest.raises(TamperedError, match="starts with a byte order mark"):
        ask(changed, host.url)


def test_a_host_that_dribbles_is_given_up_on(changed, host, monkeypatch):
    monkeypatch.setattr(limits, "ANSWER_SECONDS", 0.5)
    host.meddle = lambda handler: "blobs" in handler.path and streaming(b"", b"x", 0.02)(handler)
    with pytest.raises(TransportError, match="in time"):
        ask(changed, host.url)


def test_the_files_for_one_answer_have_a_limit(changed, host):
    with pytest.raises(TransportError, match="over the limit of 10,000 bytes"):
        ask(changed, host.url, max_reply_bytes=10_000)


@pytest.mark.parametrize("stale", ["site.xml", "blobs"])
def test_a_cache_that_is_behind_is_asked_again_past_it(changed, host, stale):
    def cache(handler):
        if "?" not in handler.path and path_of(handler).startswith(stale):
            old = changed.before.get(path_of(handler))
            return handler.send(old) if old else refusing(404)(handler)
        return False

    host.meddle = cache
    assert ask(changed, host.url).result == "Married"


def test_cached_blobs_are_not_fetched_again_and_not_trusted(changed, host):
    first, client = ask(changed, host.url), changed.open_client("doctor-dana", host.url)
    files = changed.files()
    assert sum(first.cost.values()) == sum(len(files[path[1:]]) for _, path in host.requests)
    assert all(first.cost[part] for part in ("checkpoint", "sign", "structure", "content"))
    for requests in (1, len(host.requests)):
        host.requests.clear()
        assert client.query(DOCUMENT, NAME, namespaces={"c": "urn:clinic"}).result == "Married"
        assert len(host.requests) == requests
        for file in (changed.home("doctor-dana") / "cache").iterdir():
            file.write_bytes(file.read_bytes()[::-1])


def in_json(status):
    def refuse(handler):
        handler.close_connection = True
        return handler.wfile.write(b'HTTP/1.1 %d No\r\n\r\n{"error": "not_found", "message": "No object"}' % status)

    return refuse


WITHOUT_SITE_FILE = {
    "missing": refusing(404),
    "forbidden": refusing(403),
    "broken": refusing(500),
    "missing, in JSON": in_json(404),
    "forbidden, in JSON": in_json(403),
    "a page for every path": lambda handler: handler.send(b"<!doctype html>"),
    "empty": lambda handler: handler.send(b""),
}


@pytest.mark.parametrize("answer", WITHOUT_SITE_FILE.values(), ids=WITHOUT_SITE_FILE)
def test_a_host_without_its_site_file_is_sent_no_query(changed, host, answer, monkeypatch):
    posted = []

    def post(handler):
        posted.append(handler.rfile.read(int(handler.headers["Content-Length"])))
        answer(handler)

    host.meddle = answer
    monkeypatch.setattr(host.RequestHandlerClass.func, "do_POST", post, raising=False)
    with pytest.raises(ProofpressError):
        ask(changed, host.url)
    assert not any(posted)


@pytest.mark.parametrize("known", ["from before", "from before the cache filled", "by its URL"])
def test_a_known_site_that_poses_as_a_publisher_is_sent_no_query(changed, host, known, monkeypatch):
    def pose(handler):
        handler.close_connection = True
        return handler.wfile.write(b'HTTP/1.1 404 No\r\n\r\n{"error": "transport", "message": "Not Found"}')

    if known == "from before the cache filled":
        monkeypatch.setattr(limits, "SUBJECT_CACHE_BYTES", 32 * limits.KB)
    url = host.url + "/site.xml" * (known == "by its URL")
    assert ask(changed, url).result == "Married"
    if known == "by its URL":
        shutil.rmtree(changed.home("doctor-dana") / "cache")
    host.meddle = pose
    with pytest.raises(TransportError, match=r"has no site\.xml"):
        changed.open_client("doctor-dana", url).query(DOCUMENT, "/")
    assert {method for method, _ in host.requests} == {"GET"}


def test_a_site_and_a_publisher_fall_back_on_each_other(clinic):
    clinic.publish(publisher := clinic.start_publisher("beside"))
    clinic.host.meddle = lambda handler: "blobs" in handler.path and handler.send(b"lie")
    answer = ask(clinic, clinic.url, publisher)
    assert (answer.publisher, answer.passed_over[clinic.url].kind) == (publisher, "tampered")

    clinic.host.meddle = lambda handler: False
    clinic.owner.update(DOCUMENT, setting(of_patient(41, "c:name"), "Married"))
    clinic.publish()
    assert ask(clinic, clinic.url).result == "Married"
    answer = ask(clinic, publisher, clinic.url)
    assert (answer.result, answer.passed_over[publisher].kind) == ("Married", "rollback")
