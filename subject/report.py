"""One self-contained web page that shows an answer and what was proved of it, or why there is no answer."""

import base64
from collections import Counter
from datetime import UTC, datetime
from hashlib import sha256
from importlib.resources import files
from typing import Any

import jinja2
from lxml import etree

from ..common.errors import ProofpressError, RefusedError, VerificationError
from ..common.proof.marks import RESTRICTED
from ..common.protocol.names import printable
from ..common.xpath.results import to_plain, to_text
from .client import FetchedAnswer
from .outline import outline
from .outline_shape import size_of
from .report_lines import Line, lay_out, path_of, plain
from .saved import SavedAnswer
from .verifier.reply import Answer

# Highlighting makes a page many times larger, so what comes after this much is set as plain text.
_HIGHLIGHTED_CHARACTERS = 500_000
_OUTLINED_ELEMENTS = 30_000  # an answer with more is shown only as XML

_MEANINGS = {
    "tampered": "The reply is not what the owner signed, or not what was asked for. Ask another publisher.",
    "incomplete": "The reply leaves out something that the query calls for. Ask another publisher.",
    "expired": "The owner does not vouch for this reply at this time. It may be out of date.",
    "rollback": "The reply is older than one that this subject has already accepted. Ask another publisher.",
    "denied": "The requester is unknown, or lacks a privilege.",
    "revoked": "The owner has ended this subscription.",
    "no-such-document": "The document does not exist, or lies wholly outside this subject's view.",
    "transport": "No reply came that could be checked.",
    "input": "The query, or a file that it needs, could not be used.",
}


def html_report(outcome: Answer | ProofpressError, *, document: str | None = None, query: str | None = None) -> str:
    """`document` and `query` say what was asked when it failed. An answer carries its own, verified."""
    now = datetime.now(UTC)
    if isinstance(outcome, ProofpressError):
        return _render(now=now, answer=None, document=document, query=query, **_failure(outcome))
    fetched = outcome if isinstance(outcome, FetchedAnswer) else None
    expired = outcome.expires < now
    retired = isinstance(outcome, SavedAnswer) and outcome.signer_retired
    caveat = ", but by a retired key" if retired else ", but expired" if expired else ""
    results = outcome.result if isinstance(outcome.result, list) else [outcome.result]
    elements = [element for element in map(_element_of, results) if element is not None]
    notes = _notes(outcome.withheld, elements[0].getroottree()) if elements else {}
    items = _items(results, notes)
    return _render(
        now=now,
        answer=outcome,
        document=outcome.document,
        query=outcome.query,
        tone="past" if caveat else "good",
        headline=f"Verified{caveat}",
        asked=getattr(outcome, "asked", None),
        fetched=fetched,
        expired=expired,
        retired=retired,
        items=items,
        outline=_outline(results, notes) if elements else None,
        restricted=any(RESTRICTED in piece.text for item in items for line in item for piece in line.pieces),
    )


def _failure(error: ProofpressError) -> dict[str, Any]:
    failed = isinstance(error, VerificationError)
    return {
        "tone": "bad" if failed else "none",
        "headline": "Failed verification" if failed else "Refused" if isinstance(error, RefusedError) else "No answer",
        "kind": error.kind,
        "meaning": _MEANINGS.get(error.kind, ""),
        "reason": str(error),
    }


def _element_of(result: Any) -> etree._Element | None:
    element = result.getroot() if isinstance(result, etree._ElementTree) else result
    return element if type(element) is etree._Element else None


def _outline(results: list[Any], notes: dict[str, str]) -> str | None:
    parts: list[etree._Element | str] = []
    room = _OUTLINED_ELEMENTS
    for result in results:
        element = _element_of(result)
        room -= 1 if element is None else 1 + size_of(element)
        if room < 0:
            return None
        parts.append(to_text(to_plain(result)) if element is None else element)
    return outline(parts, notes)


def _items(results: list[Any], notes: dict[str, str]) -> list[list[Line]]:
    items, room = [], _HIGHLIGHTED_CHARACTERS
    for result in results:
        text, element = to_text(to_plain(result)), _element_of(result)
        if element is not None and len(text) <= room:
            room -= len(text)
            items.append(lay_out(text, path_of(element.getparent()), notes))
        else:
            items.append(plain(text))
    return items


def _notes(withheld: dict[str, int], tree: etree._ElementTree) -> dict[str, str]:
    """The verifier counts by path, so a note can point at one element only if all at its path withhold something."""
    totals = Counter(map(path_of, tree.iter("*"))) if withheld else Counter()
    return {
        path: "parts withheld" if count == totals[path] else "may have parts withheld"
        for path, count in withheld.items()
    }


def _render(**values: Any) -> str:
    folder = files(__package__)
    style = "".join((folder / name).read_text("utf-8") for name in ("outline.css", "report.css"))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["printable"] = lambda value: printable(str(value))
    template = environment.from_string((folder / "report.html").read_text("utf-8"))
    return template.render(style=style, style_hash=base64.b64encode(sha256(style.encode()).digest()).decode(), **values)
