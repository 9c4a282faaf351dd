"""What pages cost: to store, and to send to a subject who asks for the whole document."""

from dataclasses import dataclass
from typing import NamedTuple

from ...common import limits
from ...common.errors import InputError
from ...common.pages.items import AttributeItem, ElementItem, GroupItem, Item, LeafItem, RunItem
from ...common.pages.page import Branch, PageBody, Record
from ...common.xml.escape import escape_text, escape_value, quote_markup

_ITEM_BYTES = 128  # the most that an item's tags, marks, salts and digests take in a reply


@dataclass
class Weight:
    """Of some pages, in bytes."""

    stored: int = 0
    sent: int = 0  # at most, whatever the subject may see of them
    largest: int = 0  # of one page, in either way

    def add(self, body: PageBody, body_bytes: int, ledger_bytes: int) -> None:
        sent = 0
        if isinstance(body, Record):
            sent = _sent(body.item)
        elif isinstance(body, Branch):
            sent = _ITEM_BYTES + _in_tag(*body.element or ())
        self.stored += body_bytes + ledger_bytes
        self.sent += sent
        self.largest = max(self.largest, body_bytes, sent)


class PagesWeight(NamedTuple):
    """Of all the pages of an edition."""

    stored: int
    sent: int

    def after(self, came: Weight, went: Weight) -> "PagesWeight":
        return PagesWeight(self.stored + came.stored - went.stored, self.sent + came.sent - went.sent)


def check_start_tags(body: PageBody, body_bytes: int) -> None:
    """Names and namespaces stand in a reply's start tags, of which a subject reads none that is over a limit."""
    most = limits.REPLY_PART_BYTES - _ITEM_BYTES
    if body_bytes * len("&quot;") <= most:
        return
    sizes = [_in_tag(*body.element or ())] if isinstance(body, Branch) else []
    items = [body.item] if isinstance(body, Record) else []
    for item in items:
        if isinstance(item, ElementItem):
            sizes.append(_in_tag(item.name, item.namespace, item.default_namespace, item.declarations))
        elif isinstance(item, AttributeItem):
            sizes.append(_in_tag(item.name, item.namespace))
        items += item.items if isinstance(item, ElementItem | GroupItem) else ()
    if max(sizes, default=0) > most:
        raise InputError(f"the name and namespaces of one node are over the limit of {most:,} bytes")


def _sent(item: Item) -> int:
    if type(item) is ElementItem:
        tag = _in_tag(item.name, item.namespace, item.default_namespace, item.declarations)
        return _ITEM_BYTES + tag + sum([_sent(child) for child in item.items])
    if type(item) is GroupItem:
        return _ITEM_BYTES + sum([_sent(child) for child in item.items])
    if type(item) is AttributeItem:
        return _ITEM_BYTES + _in_tag(item.name, item.namespace) + len(escape_text(item.value).encode())
    assert isinstance(item, RunItem | LeafItem)
    return _ITEM_BYTES + len(quote_markup(item.xml).encode())


def _in_tag(*values: str | None) -> int:
    return len(escape_value("".join(filter(None, values))).encode())
