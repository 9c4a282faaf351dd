"""A dishonest publisher. It changes an honest one's reply, keeping the digests true wherever it can."""

import asyncio
import copy
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, replace
from http.server import BaseHTTPRequestHandler, HTTPServer

from lxml import etree

from proofpress.common.errors import ProofpressError
from proofpress.common.proof import directory
from proofpress.common.protocol import messages
from proofpress.common.web.caller import Caller
from proofpress.common.xml.parts import Part
from proofpress.common.xpath.query import Query
from proofpress.common.xpath.results import to_plain
from proofpress.subject.gathering import listing_errand
from proofpress.subject.saved import Asked, saved_reply, verify_saved
from proofpress.subject.state import SubjectFolder
from proofpress.subject.verifier.reply import verify
from proofpress.subject.verifier.trust import Freshness, TrustState, check_header, open_reply
from tests.verifier import reference
from tests.verifier.reference import b64


@dataclass(frozen=True)
class Exchange:
    """A reply, and all else that the verifier takes. With no document it is a listing, unless it is `saved`."""

    reply: bytes
    trust: TrustState
    freshness: Freshness
    document: str | None = None
    query: Query | None = None
    saved: bool = False

    def verify(self):
        if self.saved:
            return verify_saved(self.reply, self.trust, self.freshness)
        if self.document is None:
            header = check_header(open_reply(Part(self.reply)), self.trust, self.freshness)
            return listing_errand("*").conclude(header, self.trust).matches.ids
        return verify(self.reply, self.trust, self.freshness, self.document, self.query)

    def outcome(self):
        """All that the subject concludes, in a form that can be compared. Any exception but ours escapes."""
        try:
            answer = self.verify()
        except ProofpressError as error:
            return {"error": error.kind}
        return {"result": answer} if isinstance(answer, list) else vars(answer) | {"result": to_plain(answer.result)}

    def but(self, **changes):
        return replace(self, **changes)

    def trusting(self, **changes):
        return self.but(trust=replace(self.trust, **changes))


def ask(world, name, document=None, xpath="/", *, url=None, planning="basic", widen=False, shapes=False, **options):
    """An honest publisher's whole reply, with nothing left to the subject's cache."""
    folder = SubjectFolder(world.home(name), None)
    trust, query = folder.trust(), Asked(xpath, **options).compile(planning) if document else None
    anchors = query.anchors if query else ()
    request = messages.ReadRequest(
        directory.subject_key(trust.token), document, anchors, (), widen=widen, shapes=shapes
    )

    async def post():
        caller = Caller(None)
        try:
            return await caller.post(url or world.url, messages.QUERY, request.encode(), folder.key)
        finally:
            await caller.close()

    return Exchange(asyncio.run(post()), trust, Freshness(int(time.time())), document, query)


def ask_and_save(world, name, document, xpath, *, url=None, planning="basic", **options):
    exchange = ask(world, name, document, xpath, url=url, planning=planning, **options)
    checkpoint = reference.statement_digest(reference.parse(exchange.reply).find("Trust/Checkpoint"))
    key = SubjectFolder(world.home(name), None).key
    data = saved_reply(exchange.reply, document, Asked(xpath, **options), exchange.query.anchors, checkpoint, key)
    return Exchange(data, exchange.trust, Freshness(None), saved=True)


class Forgery:
    """A reply to edit. Its content is spelled out as a rule, so that an item can be moved or replaced on its own."""

    def __init__(self, exchange, spelled_out=True):
        self.exchange, self.root, self._spelled_out = exchange, reference.parse(exchange.reply), spelled_out
        for content in self.root.iter("Content") if spelled_out else ():
            alone = etree.Element("Reply")
            alone.extend(copy.deepcopy([content.getprevious(), content]))
            content[:] = [reference.spelled_out(alone)]
            etree.strip_attributes(content, reference.IN_LIKE)

    def copy(self):
        twin = copy.copy(self)
        twin.root = copy.deepcopy(self.root)
        return twin

    def __getitem__(self, xpath):
        return self.root.xpath(xpath)[0]

    def items(self):
        """Every item beneath the top group, stubs too."""
        return self.root.xpath("//Content/g//*")

    def set(self, xpath, **attributes):
        self[xpath].attrib.update(attributes)
        return self

    def rewrite(self, xpath, old, new):
        element = self[xpath]
        assert old in element.text
        element.text = element.text.replace(old, new)
        return self

    def drop(self, xpath):
        element = self[xpath]
        element.getparent().remove(element)
        return self

    def put(self, xpath, element):
        swap(self[xpath], copy.deepcopy(element))
        return self

    def change(self, xpath, how):
        """`how` is `stubbed`, `masked` or the like."""
        return self.put(xpath, how(self[xpath]))

    def borrow(self, other, *xpaths):
        for xpath in xpaths:
            self.put(xpath, other[xpath])
        return self

    def open(self, item):
        """Shows an item from another reply, in place of whatever stands for it here."""
        (closed,) = (each for each in self.items() if reference.digest(each) == reference.digest(item))
        swap(closed, copy.deepcopy(item))
        return self

    def done(self):
        root = copy.deepcopy(self.root)
        for content in root.iter("Content") if self._spelled_out else ():
            _number_marks(content, next(content.itersiblings("Marks", preceding=True)))
        data = etree.tostring(root, encoding="utf-8")
        for envelope in (b"<SavedReply", b"<Reply"):
            data = data.replace(envelope, envelope + reference.NAMESPACE, 1)
        return self.exchange.but(reply=data)


def _number_marks(content, table):
    numbers = {}
    for item in content.iterdescendants():
        number = str(numbers.setdefault(item.get("m"), len(numbers)))
        if item.tag == "MhPath":
            del item.attrib["m"]
            item.text = f"{number}:{item.text}"
        else:
            item.set("m", number)
    table.clear()
    for marks in numbers:
        if marks.startswith("#"):
            etree.SubElement(table, "m", h=marks[1:])
        else:
            etree.SubElement(table, "m").text = marks


def swap(old, new):
    new.tail = old.tail
    old.getparent().replace(old, new)


# Each of these gives what may stand for an item with its digest unchanged, or None if the item has no such form.


def stubbed(item):
    stub = etree.Element("MhPath", m=item.get("m"))
    stub.text = b64(reference.digest(item))
    return stub


def stubbed_without_marks(item):
    stub = stubbed(item)
    stub.set("m", "#" + b64(reference.marks_digest(item)))
    return stub


def sealed(item):
    if item.tag in ("MhPath", "r", "g"):
        return None
    return etree.Element("x", m=item.get("m"), h=b64(reference.label(item)), body=b64(reference.body(item)))


def masked(item):
    """As RESTRICTED."""
    if item.tag not in ("e", "a", "t", "c", "p"):
        return None
    mask = copy.deepcopy(item)
    mask.set("h", b64(reference.label(item)))
    mask.text = None
    for secret in "" if item.get("m").endswith("?") else "s" if item.tag == "a" else "snud":
        mask.attrib.pop(secret, None)
    return mask


def left_to_search(item):
    """An attribute, as a hidden searchable one is shown."""
    if item.tag != "a":
        return None
    probe = masked(item)
    probe.set("k", reference.name_digest(item))
    for secret in "nu":
        probe.attrib.pop(secret, None)
    return probe


def emptied(item):
    """Open, but with a stub for each child."""
    if not len(item):
        return None
    shell = etree.Element(item.tag, item.attrib)
    shell.extend(map(stubbed, item))
    return shell


WITHHOLDINGS = (stubbed, stubbed_without_marks, sealed, masked, left_to_search, emptied)


@contextmanager
def serving(answer):
    """The URL of a publisher that meets every request with the bytes that `answer()` gives."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            reply = answer()
            self.send_response(200)
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        def log_message(self, *_arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()
