"""What pages cost: to store, and to send to a subject who asks for the whole document."""

from dataclasses import dataclass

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
