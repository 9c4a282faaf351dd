"""Anonymous queries through caches, which may hold replies that are older than their readers will take."""

import shutil
import tempfile
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from proofpress.publisher import queries
from proofpress.subject import RollbackError, TransportError
from tests.services.test_anonymous import POLICY
from tests.services.test_servers import nginx
from tests.services.tools import certificate, free_port, send

pytestmark = pytest.mark.slow


def act(version):
    return f"<act>{version}</act>".encode()


@contextmanager
def keeping_for_ever(origins):
    """A cache that fills from the last of `origins`, and never lets go."""
    kept = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = kept.get(self.path) or kept.setdefault(self.path, send(origins[-1], self.path))
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")
def test_nginx_answers_from_its_cache_and_fails_no_reader_who_knows_better(world, monkeypatch):
    monkeypatch.setattr(queries, "_CACHE_SECONDS", 600)
    world.serve(act(1), POLICY, "act.xml")
    folder = Path(world.stack.enter_context(tempfile.TemporaryDirectory()))
    folder.chmod(0o755)  # under root, nginx's workers are another user
    port, (cert, _) = free_port(), certificate(folder)
    world.stack.enter_context(
        nginx(folder, {"443": port} | dict.fromkeys(("8471", "8472", "8473"), urlsplit(world.url).port))
    )

    def through_nginx(**options):
        client = world.anonymous(f"https://127.0.0.1:{port}/press", ca_file=cert, **options)
        return client.query("act.xml", "string(/)").result

    assert [through_nginx() for _ in range(3)] == ["1"] * 3
    assert 'route="/v1/public",status="200"} 1.0\n' in send(world.url, "/metrics")[1].decode()
    world.serve(act(2), POLICY, "act.xml")
    assert through_nginx() == "1"
    world.anonymous(folder=world.folder / "kept").documents()
    assert through_nginx(folder=world.folder / "kept") == "2"

    world.owner.rotate_key()
    world.serve(act(3), POLICY, "act.xml")
    assert through_nginx() == "3"  # to a new reader, who has only the new key


def test_a_cache_that_filled_from_a_lagging_replica_is_passed(world):
    world.serve(act(1), POLICY, "act.xml")
    origins = [world.start_publisher("replica")]
    world.owner.publish(origins[0])
    world.serve(act(2), POLICY, "act.xml")
    world.anonymous(folder=world.folder / "kept").documents()
    with keeping_for_ever(origins) as url:
        stranger = world.anonymous(url, folder=world.folder / "kept")
        with pytest.raises(RollbackError):
            stranger.query("act.xml", "/")
        origins.append(world.url)
        assert stranger.query("act.xml", "/").version == 2


def test_a_cached_reply_that_is_too_old_for_a_reader_is_passed(world, monkeypatch):
    world.serve(act(1), POLICY, "act.xml")
    with keeping_for_ever([world.url]) as url:
        world.anonymous(url).query("act.xml", "/")
        later = time.time() + 600
        monkeypatch.setattr(time, "time", lambda: later)
        world.serve(act(2), POLICY, "act.xml")
        assert world.anonymous(url).query("act.xml", "/").version == 1
        assert world.anonymous(url, max_age=60).query("act.xml", "/").version == 2


def test_a_server_without_the_route_is_named_as_the_cause(world):
    with pytest.raises(TransportError, match=r"it has no /v1/public, .* older one"):
        world.anonymous(world.start_service()).documents()
