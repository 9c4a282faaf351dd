"""What the page sends with a call, and long answers cut into pages."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from urllib.parse import parse_qs

from ...common.errors import InputError

T = TypeVar("T")
Json = dict[str, Any]


class Form:
    """The fields of a form."""

    def __init__(self, body: bytes) -> None:
        self._fields = parse_qs(body.decode(errors="replace"))

    def texts(self, name: str) -> list[str]:
        return self._fields.get(name, [])

    def text(self, name: str) -> str:
        return next(iter(self.texts(name)), "")

    def number(self, name: str) -> int:
        return whole_number(self.text(name) or "0")

    def matches(self, *texts: str) -> bool:
        """Whether one of them holds what was typed as a filter."""
        wanted = self.text("filter").casefold()
        return not wanted or any(wanted in text.casefold() for text in texts)

    def page(self, items: Sequence[T], size: int, describe: Callable[[T], Json]) -> Json:
        start = self.number("start")
        return {
            "start": start,
            "size": size,
            "total": len(items),
            "items": [describe(item) for item in items[start : start + size]],
        }


def whole_number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise InputError(f"{text[:40]!r} is not a whole number")
    return int(text)
