"""The console's server: the page's files, and the calls that the page makes."""

import asyncio
import secrets
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler

from ...common import limits
from ...common.web import server
from ...common.web.app import new_app
from ...common.web.options import ServerOptions
from ..core import Core
from . import browsing, overview
from .editing import Editor
from .forms import Form, Json
from .guard import protect

_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


def serve(core: Core, port: int, on_ready: Callable[[str], None]) -> None:
    """`on_ready` gets the address to open. Its token is in the fragment, which a browser does not send."""
    with core.reading() as state:
        _ = state.key  # asks for any passphrase now, while someone is at the terminal
    token = secrets.token_urlsafe(32)
    options = ServerOptions(host="127.0.0.1", port=port)
    server.serve(lambda: make_app(core, token), options, lambda url: on_ready(f"{url}/#token={token}"))


def make_app(core: Core, token: str) -> web.Application:
    editor = Editor(core)
    calls: dict[str, Callable[[Form], Json]] = {
        "summary": partial(overview.summary, core),
        "documents": partial(overview.list_documents, core),
        "subjects": partial(overview.list_subjects, core),
        "publishers": partial(overview.list_publishers, core),
        "expectations": partial(overview.list_expectations, core),
        "document": partial(browsing.describe_document, core),
        "nodes": partial(browsing.list_nodes, core),
        "audiences": partial(browsing.list_audiences, core),
        "explain": partial(browsing.explain_node, core),
        "policy": editor.policy,
        "preview": editor.preview,
        "differences": editor.differences,
        "apply": editor.apply,
        "publish": editor.publish,
    }
    app = new_app("console", dict)
    protect(app, token)
    app.add_routes(web.post(f"/api/{name}", _calling(call)) for name, call in calls.items())
    for file in files(__package__).iterdir():
        if content_type := _CONTENT_TYPES.get(PurePath(file.name).suffix):
            app.router.add_get("/" + file.name.removesuffix("index.html"), _sending(file.read_bytes(), content_type))
    return app


def _calling(call: Callable[[Form], Json]) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        body = await request.clone(client_max_size=limits.UPDATE_BYTES).read()
        return web.json_response(await asyncio.to_thread(lambda: call(Form(body))))

    return handle


def _sending(body: bytes, content_type: str) -> Handler:
    async def handle(_request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return handle
