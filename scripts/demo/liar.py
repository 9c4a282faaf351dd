"""A dishonest publisher: it gets true replies from an honest one, and edits them on the way to the subject."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from xml.etree.ElementTree import Element, fromstring

import aiohttp
from aiohttp import web

from ...common.proof import digests
from ...common.proof.marks import ATTRIBUTE, ELEMENT
from ...common.protocol import messages
from ...common.web import server
from ...common.web.options import ServerOptions
from ...common.web.requests import HEADER
from ...common.xml import wire


@dataclass
class Liar:
    source: str = ""
    lie: Callable[[str], str] = str

    def running(self) -> AbstractContextManager[str]:
        return server.running(self._app, ServerOptions())

    def _app(self) -> web.Application:
        app = web.Application()
        app.add_routes([web.post(messages.QUERY, self._query)])
        return app

    async def _query(self, request: web.Request) -> web.Response:
        # A client first sends an unsigned request, to learn whether this is a publisher. It must stay unsigned.
        headers = {HEADER: request.headers[HEADER]} if HEADER in request.headers else {}
        body = await request.read()
        async with aiohttp.request("POST", self.source + messages.QUERY, headers=headers, data=body) as true:
            return web.Response(status=true.status, text=self.lie(await true.text()), content_type="application/xml")


def alter_value(reply: str) -> str:
    return reply.replace(">275000<", ">975000<")


def drop_last_fund(reply: str) -> str:
    """Puts the fund's true digest in its place, as if the query had not called for it. The signature still holds."""
    name = reply.rindex(' n="Fund"')
    start, end = reply.rindex("<e ", 0, name), reply.index("</e>", name) + len("</e>")
    marks = [entry.text or "" for entry in fromstring(reply[reply.index("<Marks>") : reply.index("<Content>")])]
    fund = fromstring(reply[start:end])
    # A node that gives no marks has its parent's.
    parent = fromstring(reply[reply.rindex("<e ", 0, at := reply.index(' n="Funds"')) : at] + "/>")
    stub = f"<MhPath>{fund.get('m', parent.attrib['m'])}:{wire.encode(_fund_digest(fund, marks))}</MhPath>"
    return reply[:start] + stub + reply[end:]


def _fund_digest(fund: Element, marks: list[str]) -> bytes:
    pairs = b""
    for attribute in fund:
        name = attribute.attrib["n"]
        label = digests.label_digest(_salt(attribute, "s"), name, attribute.text or "")
        body = digests.body_digest(_salt(attribute, "b"), ATTRIBUTE, digests.attribute_name_digest(name, ""))
        pairs += digests.marks_digest(marks[int(attribute.attrib["m"])]) + digests.node_digest(label, body)
    label = digests.element_label(_salt(fund, "s"), "Fund", "", None)
    return digests.node_digest(label, digests.body_digest(_salt(fund, "b"), ELEMENT, "", pairs))


def _salt(element: Element, name: str) -> bytes:
    return wire.decode(element.attrib[name], digests.SALT_BYTES)
