"""What pages cost: to store, and to send to a subject who asks for the whole document."""

from dataclasses import dataclass

from ...common.pages.items import Item
from ...common.pages.page import Body, Branch, Record
from ...common.proof.marks import ATTRIBUTE, ELEMENT, GROUP
from ...common.xml.escape import escape_text, escape_value, quote_markup

_ITEM_BYTES = 128  # the most that an item's tags, marks, salts and digests take in a reply


@dataclass
class Weight:
    """Of some pages, in bytes."""

    stored: int = 0
    sent: int = 0  # at most, whatever the subject may see of them
    largest: int = 0  # of one page, in either way

    def add(self, body: Body, body_bytes: int, ledger_bytes: int) -> None:
        sent = 0
        if isinstance(body, Record):
            sent = _sent(body.item)
        elif isinstance(body, Branch):
            sent = _ITEM_BYTES + _in_tag(*body.element or ())
        self.stored += body_bytes + ledger_bytes
        self.sent += sent
        self.largest = max(self.largest, body_bytes, sent)


def _sent(item: Item) -> int:
    kind = item[0]
    if kind in (ELEMENT, GROUP):
        return _ITEM_BYTES + _in_tag(*item[2:-1]) + sum([_sent(child) for child in item[-1]])
    if kind == ATTRIBUTE:
        return _ITEM_BYTES + _in_tag(*item[2:4]) + len(escape_text(item[4]).encode())
    return _ITEM_BYTES + len(quote_markup(item[2]).encode())


def _in_tag(*values: str | None) -> int:
    return len(escape_value("".join(filter(None, values))).encode())
