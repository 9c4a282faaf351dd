"""Requests made by hand, servers that misbehave, and small conveniences. Everything stays on loopback."""

import http.client
import ipaddress
import json
import socket
import socketserver
import sqlite3
import threading
import time
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from proofpress.common.proof import directory
from proofpress.common.protocol import messages
from proofpress.common.protocol.xupdate import OneLine, build_xupdate
from proofpress.common.system.keys import read_private_key
from proofpress.common.web.requests import HEADER, sign_request
from tests.support.commands import serving

SITE_ROUTE = "/" + messages.SITE_FILE


def policy_for(*names, priv="rw"):
    rules = (f'<policy_spec Id="{name}" subject="{name}" priv="{priv}" path="/"/>' for name in names)
    return f"<policy_base>{''.join(rules)}</policy_base>".encode()


def xupdate(*operation):
    return build_xupdate([OneLine(*operation)])


def numbered(version, items=40):
    """A document of several pages, in which every item says which version it belongs to."""
    return ("<list>" + "".join(f'<item id="i{n}"><v>{version}</v></item>' for n in range(items)) + "</list>").encode()


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def sql(file, statement, *parameters):
    with closing(sqlite3.connect(file)) as db, db:
        return db.execute(statement, parameters).fetchall()


def publisher_process(world, *options, name="process", **arguments):
    command = ("publisher", "--dir", world.folder / name, "serve", "--owner-key", world.owner_key)
    return serving(*command, *options, **arguments)


def service_process(world, *options, **arguments):
    return serving("owner", "--dir", world.folder / "owner", "serve", *options, **arguments)


def subject_key(world, name="reader"):
    return read_private_key(world.home(name) / "subject.key", None)


def owner_key(world):
    return read_private_key(world.folder / "owner" / "owner.key", None)


def listing_request(world, name="reader"):
    token = json.loads((world.home(name) / "trust.json").read_text())["token"]
    return messages.ReadRequest(directory.subject_key(token), None, (), ()).encode()


def signed(key, url, route, body):
    return {HEADER: sign_request(key, url, route, sha256(body).digest())}


def send(url, route, body=None, headers=None):
    """The status and the body. With no body it is a GET."""
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)) as connection:
        connection.connect()
        with suppress(ConnectionError):  # a refusal may come before the whole body has gone
            connection.request("GET" if body is None else "POST", route, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read()


def is_healthy(url):
    with suppress(ConnectionError):
        return send(url, "/healthz")[0] == 200
    return False


def post(key, url, route, body):
    return send(url, route, body, signed(key, url, route, body))


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=30)


def head(route, headers):
    lines = (f"{name}: {value}\r\n" for name, value in {"Host": "test", **headers}.items())
    return f"POST {route} HTTP/1.1\r\n{''.join(lines)}\r\n".encode()


def read_response(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, response.read()


@contextmanager
def fake_server(respond):
    """`respond(route, headers, body)` gives the pieces of a raw response."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            with suppress(OSError, IndexError):
                route = self.rfile.readline().split()[1].decode()
                headers = http.client.parse_headers(self.rfile)
                body = self.rfile.read(int(headers.get("Content-Length", 0)))
                for piece in no_site_file() if route == SITE_ROUTE else respond(route, headers, body):
                    self.wfile.write(piece)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def no_site_file():
    """What a publisher answers to a client that asks whether it is a site."""
    return response(b'{"error": "transport", "message": "Not Found"}', status=404)


def response(body, *headers, status=200):
    lines = "".join(f"{line}\r\n" for line in (f"Content-Length: {len(body)}", "Connection: close", *headers))
    return [f"HTTP/1.1 {status} X\r\n{lines}\r\n".encode(), body]


def certificate(folder):
    """Writes cert.pem and key.pem, for 127.0.0.1."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    made = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(days=1), now + timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(made.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return folder / "cert.pem", folder / "key.pem"
