"""An owner whose subjects read a site, from a plain file server on a real socket."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from proofpress.common.sites.blobs import blob_path
from tests.support.world import World


class FileServer(ThreadingHTTPServer):
    """`requests` has each method and path. `meddle` may answer a GET in place of the file, and then gives True."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), partial(_Handler, directory=folder))
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.meddle = [], lambda handler: False

    def handle_error(self, request, client_address):
        """Readers hang up on hosts that lie."""


class _Handler(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def parse_request(self):
        parsed = super().parse_request()
        self.server.requests.append((self.command, self.path))
        return parsed

    def do_GET(self):
        if not self.server.meddle(self):
            super().do_GET()

    def end_headers(self):
        self.send_header("Access-Control-Allow-Origin", "*")  # for the browser reader
        super().end_headers()

    def send(self, data):
        self.send_response(200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)
        return True

    def log_message(self, *_arguments):
        pass


@contextmanager
def serving(folder):
    with FileServer(folder) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


class SiteWorld(World):
    """As a `World`, with a site in place of the first publisher."""

    def start_publisher(self, name, options=None, database=None):
        if name != "publisher":
            return super().start_publisher(name, options, database)
        self.site = self.folder / "www"
        self.host = self.stack.enter_context(serving(self.site))
        return self.host.url

    def publish(self, *urls, **arguments):
        publication = self.owner.publish(*urls, sites=[self.site], **arguments)
        assert [delivery.error for delivery in publication.deliveries] == [None] * (1 + len(urls))
        return publication

    def files(self):
        """Every file of the site, by its path."""
        return {
            path.relative_to(self.site).as_posix(): path.read_bytes() for path in self.site.rglob("*") if path.is_file()
        }

    def blob(self, ref):
        return (self.site / blob_path(ref.digest)).read_bytes()
