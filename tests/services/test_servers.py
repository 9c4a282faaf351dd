"""Both servers as real processes: workers, stopping, TLS, and a deployment behind nginx."""

import gzip
import os
import re
import shutil
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import pytest
import zstandard

from proofpress.common.errors import InputError, TransportError
from proofpress.common.protocol import messages
from proofpress.common.web.options import ServerOptions
from proofpress.owner import Owner
from tests.services.load import querying
from tests.services.tools import (
    certificate,
    connect,
    eventually,
    free_port,
    head,
    is_healthy,
    listing_request,
    numbered,
    policy_for,
    publisher_process,
    read_response,
    send,
    service_process,
    signed,
    subject_key,
    xupdate,
)
from tests.support.data import REPOSITORY
from tests.support.world import World

pytestmark = pytest.mark.slow


def children_of(pid):
    listing = subprocess.run(["ps", "-A", "-o", "pid=,ppid=,stat="], capture_output=True, text=True, check=True).stdout
    rows = map(str.split, listing.splitlines())
    return [int(child) for child, parent, state in rows if int(parent) == pid and not state.startswith("Z")]


def refuses_connections(url):
    with suppress(ConnectionError), connect(url):
        return False
    return True


def test_subjects_that_share_a_folder_query_through_50_republications(world):
    world.serve(numbered(1))
    with publisher_process(world, "--workers", 2) as publisher:
        world.owner.publish(publisher.url)
        with querying(world.home("reader"), publisher.url, 3) as load:
            eventually(lambda: load.has_seen(1))
            for version in range(2, 52):
                world.owner.add(numbered(version), "doc.xml")
                if version % 10 == 0:
                    world.owner.rotate_key()
                assert world.owner.publish(publisher.url).deliveries[0].error is None
            eventually(lambda: load.has_seen(51))
        assert list(load.outcomes) == ["right"]
        assert "<v>" not in publisher.log and "doc.xml" not in publisher.log


def test_workers_share_replays_and_metrics_and_are_replaced(world):
    world.serve(numbered(1))
    with publisher_process(world, "--workers", 2, env={"TMPDIR": str(world.folder)}) as publisher:
        url, body = publisher.url, listing_request(world)
        world.owner.publish(url)
        headers = signed(subject_key(world), url, messages.QUERY, body)
        assert send(url, messages.QUERY, body, headers)[0] == 200

        first = children_of(publisher.process.pid)
        assert len(first) == 2
        for worker in first:
            os.kill(worker, signal.SIGKILL)
        eventually(lambda: len(set(children_of(publisher.process.pid)) - set(first)) == 2)
        assert {send(url, messages.QUERY, body, headers)[0] for _ in range(6)} == {403}
        metrics = send(url, "/metrics")[1].decode()
        assert 'proofpress_publisher_requests_total{route="/v1/query",status="200"} 1.0' in metrics
        assert 'proofpress_publisher_requests_total{route="/v1/query",status="403"} 6.0' in metrics
        assert "proofpress_publisher_checkpoint 2\n" in metrics

        publisher.process.kill()  # the supervisor alone
        eventually(lambda: refuses_connections(url))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_stop_lets_a_request_in_hand_finish(world, workers):
    world.serve(numbered(1))
    with publisher_process(world, "--workers", workers) as publisher:
        url, body = publisher.url, listing_request(world)
        world.owner.publish(url)
        headers = signed(subject_key(world), url, messages.QUERY, body)
        with connect(url) as connection, connect(url):
            connection.sendall(head(messages.QUERY, headers | {"Content-Length": len(body), "Expect": "100-continue"}))
            assert b"100 Continue" in connection.recv(100)
            publisher.process.terminate()
            eventually(lambda: refuses_connections(url))
            connection.sendall(body)
            status, reply = read_response(connection)
            assert status == 200 and b"<Id>doc.xml</Id>" in reply
            assert publisher.process.wait(10) == 0


def test_the_service_replaces_its_writer_and_leaves_none_behind(world):
    world.serve(b"<log/>", policy_for("reader"))
    with service_process(world) as service:
        (writer,) = children_of(service.process.pid)
        os.kill(writer, signal.SIGKILL)
        eventually(lambda: not children_of(service.process.pid))
        assert world.client("reader").update(service.url, "doc.xml", xupdate("append", "/log", "SECRET")).version == 2
        (writer,) = children_of(service.process.pid)
        assert service.stop() == 0
        with pytest.raises(ProcessLookupError):
            os.kill(writer, 0)
        assert "/v1/update 200" in service.log and "SECRET" not in service.log


def test_tls(world):
    world.serve(numbered(1), policy_for("reader"))
    cert, key = certificate(world.folder)
    options = ServerOptions(tls_cert=cert, tls_key=key)
    url = world.start_publisher("secure", options)
    with pytest.raises(TransportError, match="certificate"):
        world.owner.publish(url)
    with Owner.open(world.folder / "owner", ca_file=cert) as owner, owner.running(options) as service:
        owner.publish(url)
        client = world.open_client("reader", url, ca_file=cert)
        assert client.update(service, "doc.xml", xupdate("update", "//v", "2")).publishers_behind == 0
        assert client.query("doc.xml", "sum(//v)").result == 80
    for wrong in (url, url.replace("https", "http")):
        with pytest.raises(TransportError):
            world.open_client("reader", wrong).documents()
    with pytest.raises(InputError, match="TLS certificate"):
        world.start_publisher("broken", ServerOptions(tls_cert=key))


@pytest.mark.parametrize(
    ("words", "codings", "unpack"),
    [(200, "gzip, zstd", gzip.decompress), (6000, "gzip", gzip.decompress), (6000, "gzip, zstd", zstandard.decompress)],
)
def test_a_large_reply_is_compressed_for_a_caller_that_asks(world, words, codings, unpack):
    world.serve(numbered("text " * words))
    assert world.view("reader", "doc.xml").count(b"text ") >= words
    body = listing_request(world).replace(b'"document":null', b'"document":"doc.xml"')
    body = body.replace(b'"anchors":[]', b'"anchors":[{"steps":[],"take":"subtree"}]')
    plain, packed = (
        send(world.url, messages.QUERY, body, signed(subject_key(world), world.url, messages.QUERY, body) | accepted)[1]
        for accepted in ({}, {"Accept-Encoding": codings})
    )
    assert unpack(packed) == plain and len(packed) < len(plain) / 5


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"clock_skew": float("nan")}, {"tls_key": "key"}, {"public_urls": ["ftp://host"]}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        ServerOptions(**options)


@contextmanager
def nginx(folder, ports):
    """The manual's own configuration, with nothing changed but where it listens and where the publishers do."""
    text = (REPOSITORY / "docs" / "nginx.conf").read_text()
    (folder / "nginx.conf").write_text(
        re.sub(r"(?:127\.0\.0\.1:|(?<=listen ))(\d+)", lambda found: f"127.0.0.1:{ports[found[1]]}", text)
    )
    with subprocess.Popen(
        ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "error.log", "-g", "daemon off;"]
    ) as process:
        try:
            eventually(lambda: not refuses_connections(f"http://127.0.0.1:{ports['443']}"))
            yield
        finally:
            process.terminate()


@pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")
def test_three_publishers_behind_nginx_outlive_a_kill_and_a_database_restart(tmp_path, own_postgres):
    port, (cert, _), database = free_port(), certificate(tmp_path), own_postgres.new_database()
    url = f"https://127.0.0.1:{port}/press"
    with World(tmp_path, owner_database=own_postgres.new_database()) as world, ExitStack() as stack:
        world.serve(numbered(1), policy_for("reader"))
        options = ("--database", database, "--public-url", url)
        publishers = [stack.enter_context(publisher_process(world, *options, name=name)) for name in "abc"]
        ports = {"443": port} | {str(8471 + number): each.port for number, each in enumerate(publishers)}
        stack.enter_context(nginx(tmp_path, ports))
        owner = stack.enter_context(Owner.open(tmp_path / "owner", ca_file=cert))
        owner.publish(url)
        service, client = stack.enter_context(owner.running()), world.open_client("reader", url, ca_file=cert)

        body = listing_request(world)
        headers = signed(subject_key(world), url, messages.QUERY, body)
        assert [send(each.url, messages.QUERY, body, headers)[0] for each in publishers] == [200, 403, 403]

        def republish(version):
            assert client.update(service, "doc.xml", xupdate("update", "//v", str(version))).version == version

        with querying(world.home("reader"), url, 2, ca_file=cert) as load:
            eventually(lambda: load.has_seen(1))
            republish(2)
            publishers[0].kill()
            republish(3)
            eventually(lambda: load.has_seen(3))
            own_postgres.stop()
            assert not is_healthy(publishers[1].url) and not is_healthy(service)
            with pytest.raises(TransportError, match="503"):
                republish(4)
            own_postgres.start()
            republish(4)
            eventually(lambda: load.has_seen(4))
        assert set(load.outcomes) == {"right", "transport"}
        assert [client.query("doc.xml", "sum(//v)").result for _ in range(10)] == [160] * 10
        for each in publishers[1:]:
            assert "/v1/query 200" in each.log and " 500 " not in re.sub(r"\d+ bytes", "", each.log)
