"""The owner's console on a real socket, in a thread of this process."""

import json
from dataclasses import dataclass
from http.client import HTTPConnection
from urllib.parse import urlencode

from proofpress.common.web.options import ServerOptions
from proofpress.common.web.server import running
from proofpress.owner.console.app import make_app

TOKEN = "a-token-for-tests"


@dataclass(frozen=True)
class Console:
    url: str
    token: str = TOKEN

    @property
    def address(self):
        return f"{self.url}/#token={self.token}"

    def request(self, method, path, body=None, **headers):
        """Gives the status, the headers and the body."""
        connection = HTTPConnection(self.url.removeprefix("http://"), timeout=60)
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.headers, response.read()
        finally:
            connection.close()

    def call(self, name, status=200, **fields):
        got, _, body = self.request(
            "POST", f"/api/{name}", urlencode(fields, doseq=True), Authorization=f"Bearer {self.token}"
        )
        assert got == status, body
        return json.loads(body)


def start_console(world):
    owner = world.owner
    return Console(world.stack.enter_context(running(lambda: make_app(owner._core, TOKEN), ServerOptions())))
