"""Lets a web page at another origin call one route (CORS)."""

from aiohttp import web

from .requests import HEADER


def allow_browsers(app: web.Application, route: str) -> None:
    """Any origin may call: a request's only authority is its own signature, which a browser never adds by itself."""

    async def preflight(_request: web.Request) -> web.Response:
        allowed = {"Access-Control-Allow-Methods": "POST", "Access-Control-Allow-Headers": HEADER}
        return web.Response(status=204, headers=allowed)

    async def let_the_page_read(request: web.Request, response: web.StreamResponse) -> None:
        if request.path == route:  # refusals too, so that the page can say why
            response.headers["Access-Control-Allow-Origin"] = "*"

    app.router.add_route("OPTIONS", route, preflight)
    app.on_response_prepare.append(let_the_page_read)
